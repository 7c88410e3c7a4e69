"""A program against the interface at commit 3f82615. It must never be edited to suit a later one.

`python program_3f82615.py` prints its results, and recorded_3f82615.json holds that commit's.
"""

import json
import math
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.interpolate

import cyem

SIZES = {"steps": 16, "paths": 96, "seed": 11}
X0 = np.linspace(0.5, 1.5, 4)
STOCK = cyem.SDE(100.0, lambda t, s: 0.05 * s, lambda t, s: 0.25 * s)
WELL = cyem.SDE(X0, lambda t, x: x - x**3 + 0.3 * np.roll(x, 1), 0.5)


def summary(estimate):
    mean = np.asarray(estimate.mean)
    numbers = [mean.real, mean.imag, estimate.stderr, estimate.dt]
    return [*numbers, estimate.steps, estimate.system, estimate.scheme, estimate.backend]


def level(t, x):
    return x[0]


def trackers():
    track = {
        "area": cyem.Integral(lambda t, x: t * x, start=0.3),
        "mean": cyem.Average(level),
        "fixed": cyem.Average(level, times=[0.25, 0.5, 1]),
        "top": cyem.Maximum(level),
        "low": cyem.Minimum(level, times=[0.5, 0.75]),
        "half": cyem.At(0.5, lambda t, x: x[1] ** 2),
    }

    def every(x, area, mean, fixed, top, low, half):
        return np.array([area.sum(), mean, fixed, top, low, half])

    yield summary(cyem.expectation(WELL, every, track=track, save_at=[0.5, 1], **SIZES))

    def knocked_out(s, out):
        return np.where(out.happened, out.time, np.maximum(s[0] - 100, 0))

    for times in (None, np.arange(1, 5) / 4):
        track = {"out": cyem.Exit(lambda t, s: s - 90, times=times)}
        yield summary(cyem.expectation(STOCK, knocked_out, track=track, **SIZES))
    track, walk = {"out": cyem.Exit(lambda t, x: 1 - x**2)}, cyem.SDE(0.0, None, 1.0)
    endless = {"dt": 0.02, "t_end": np.inf, "paths": 50, "seed": 1}
    yield summary(cyem.expectation(walk, lambda x, out: out.time, track=track, **endless))


def jumps_and_walls():
    crash = cyem.Jumps(0.8, lambda t, s, z: s * np.expm1(-0.1 + 0.2 * z))
    births = [cyem.Jumps(lambda t, x: 1 + np.tanh(x), 0.5), cyem.Jumps(0.5, -0.25)]
    for sde in (
        cyem.SDE(100.0, None, lambda t, s: 0.2 * s, jumps=crash),
        cyem.SDE(X0, lambda t, x: -x, 0.1, jumps=births),
        cyem.SDE(X0, -1.0, 1.0, reflect=(0, 2)),
        cyem.SDE(X0, 1.0, 1.0, after_step=lambda t, x: x / np.linalg.norm(x)),
    ):
        yield summary(cyem.expectation(sde, lambda x: x**2, **SIZES))


def schemes():
    def mixed(t, x, dw):
        return np.sin(x) * dw[0] + 0.2 * x[::-1] * dw[1]

    heat = cyem.SDE(X0, lambda t, u: 90 * (np.roll(u, 1) - 2 * u + np.roll(u, -1)) - u**3, 1.0)
    many = cyem.SDE(np.ones(6), lambda t, x: -x, lambda t, x: 0.3 * np.roll(x, 1))
    for sde, scheme in (
        (WELL, "weak2"),
        (STOCK, "weak2"),
        (cyem.SDE(X0, lambda t, x: -t * x, noise=mixed, noise_dim=2), "weak2"),
        (many, "weak2"),
        (heat, "sk-rock"),
        (cyem.SDE(X0, None, lambda t, x: np.cos(x), calculus="stratonovich"), "euler"),
        (cyem.SDE(X0, None, lambda t, x: np.cos(x), calculus="stratonovich"), "weak2"),
    ):
        yield summary(cyem.expectation(sde, lambda x: np.mean(x**2), scheme=scheme, **SIZES))
    for system in ("four-point", "gaussian"):
        options = {"system": system, "extrapolate": True, **SIZES}
        yield summary(cyem.expectation(WELL, np.mean, **options))


def automatic_systems():
    squared = cyem.SDE(0.0, noise=lambda t, x, dw: dw**2)
    yield summary(cyem.expectation(squared, np.sum, **SIZES))
    yield summary(cyem.expectation(STOCK, lambda s: s[0] > 103, **SIZES))
    yield summary(cyem.expectation(STOCK, lambda s: s[0] > 103, scheme="weak2", **SIZES))
    yield summary(cyem.expectation(STOCK, lambda s: s[0] - 100 if s[0] > 100 else 0, **SIZES))
    with warnings.catch_warnings(action="ignore", category=cyem.PerformanceWarning):
        yield summary(cyem.expectation(STOCK, lambda s: float(f"{s[0] > 103:d}"), **SIZES))
        yield summary(cyem.expectation(STOCK, lambda s: float(f"{s[0]:.17g}"), **SIZES))


def gradients():
    args = {"rate": 0.7, "weights": np.array([1.0, 2.0, 0.5, 0.0]), "strike": 0.4}
    sde = cyem.SDE(X0, lambda t, x, rate: -rate * x**3, lambda t, x: 0.3 * x, args=args)
    track = {"mean": cyem.Average(lambda t, x, weights: weights @ x)}

    def asian(x, mean, strike):
        return np.maximum(mean - strike, 0)

    found = cyem.gradient(sde, asian, wrt=["x0", *args], track=track, **SIZES)
    yield [summary(estimate) for estimate in found.values()]
    yield summary(cyem.gradient(WELL, np.prod, scheme="weak2", save_at=[0.5, 1], **SIZES))
    yield summary(cyem.gradient(STOCK, lambda s: np.maximum(s[0] - 100, 0), **SIZES))


def arguments():
    by_place = cyem.SDE(X0, lambda t, x, a, b: b - a * x, lambda t, x, a, b: b, args=(2.0, 0.5))
    as_odeint = cyem.SDE(X0, lambda y, t, a: -a * y * t, 1.0, args={"a": 2.0, "power": 3})
    yield summary(cyem.expectation(by_place, np.sum, t_start=-1, t_end=0.5, **SIZES))
    yield summary(cyem.expectation(as_odeint, lambda x, power: x**power, **SIZES))
    with ThreadPoolExecutor(2) as pool:
        yield summary(cyem.expectation(as_odeint, np.sum, executor=pool, **SIZES))


def shaped_states():
    spinning = cyem.SDE(X0 * 1j, lambda t, z: (1j - abs(z) ** 2) * z, lambda t, z: 0.2j * z)
    grid = cyem.SDE(np.eye(3), lambda t, u: np.roll(u, 1, 0) + np.roll(u, 1, 1) - 2 * u, 0.1)
    yield summary(cyem.expectation(spinning, lambda z: z**2, **SIZES))
    yield summary(cyem.gradient(spinning, lambda z: np.sum(abs(z) ** 2), **SIZES))
    yield cyem.simulate(grid, steps=4, paths=1, seed=0)


def python_code():
    curve, doses = scipy.interpolate.CubicSpline([0, 0.4, 1], [1, 3, 2]), {0: 1.0, 1: -2.0, 2: 0.0}

    def looped(t, x):
        return [(x[(i + 1) % 40] - x[i - 2]) * x[i - 1] - x[i] + 2 for i in range(40)]

    for sde in (
        cyem.SDE(np.cos(np.arange(40)), looped, 0.1),
        cyem.SDE(X0, lambda t, x: doses[int(2 * t)] - curve(t) * x, 0.1),
        cyem.SDE(X0, lambda t, x: x if t < 0.3 else -math.factorial(int(3 * t)) * x, 0.1),
        cyem.SDE(0.5, lambda t, x: math.sin(x), lambda t, x: max(x, 0.2)),
    ):
        yield summary(cyem.expectation(sde, lambda x: max(x[0], 0), **SIZES))
    yield np.shape(cyem.expectation(STOCK, lambda s: max(s - 100, 0), **SIZES).mean)


PARTS = {
    part.__name__: part
    for part in (
        *(trackers, jumps_and_walls, schemes, automatic_systems),
        *(gradients, arguments, shaped_states, python_code),
    )
}


def results(name):
    return json.loads(json.dumps(list(PARTS[name]()), default=lambda array: array.tolist()))


if __name__ == "__main__":
    print("{" + ",\n".join(f'"{name}": {json.dumps(results(name))}' for name in PARTS) + "}")
