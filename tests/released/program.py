"""A program against the interface of release 0.1.0. It must never be edited to suit a later one.

`python program.py` prints its results; recorded.json holds what that release printed.
"""

import dataclasses
import json
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.sparse

import cyem

SYSTEMS = ("gaussian", "haar", "walsh", "walsh-bitmask", "rademacher", "walsh-bch")
SIZES = {"steps": 16, "paths": 64, "seed": 7}
X0 = np.linspace(0.5, 1.5, 5)
MATRIX = np.sin(np.arange(15.0)).reshape(5, 3) / 4


def summary(estimate):
    numbers = [estimate.mean, estimate.variance, estimate.stderr, *estimate.interval(0.9)]
    counts = [estimate.paths, estimate.samples, estimate.steps, estimate.seed]
    return [np.array(numbers), counts, estimate.system, estimate.backend]


def paper():
    for case in (1, 2, 3):
        for system in SYSTEMS:
            yield summary(cyem.expectation(*cyem.paper.case(case, 9), system=system, **SIZES))
        yield summary(cyem.expectation(*cyem.paper.case(case, 5000), steps=4, paths=3, seed=1))
    yield cyem.sample(cyem.paper.case(2, 4)[0], lambda x: x[:2] ** 2, **SIZES)[:3]


def models():
    ring = cyem.SDE(0.0, lambda t, u: np.roll(u, 1) - u**3 + np.sin(t), 0.3, dim=3000)
    for sde in (
        cyem.SDE(X0, lambda t, x: x.mean() - x, lambda t, x: 0.2 * x),
        cyem.SDE(X0, -X0, MATRIX),
        cyem.SDE(X0, None, scipy.sparse.csr_array(MATRIX)),
        cyem.SDE(X0, noise=lambda t, x, dw: x * dw[1:] + 0.1 * dw[0], noise_dim=6),
        cyem.SDE(lambda rng: rng.normal(size=4), lambda t, x: -t * x, 1.0),
        dataclasses.replace(ring, diffusion=0.5),
    ):
        yield summary(cyem.expectation(sde, lambda x: np.array([x.var(), x[0]]), **SIZES))


def scalar_start():
    sde = cyem.SDE(100.0, lambda t, s: 0.05 * s, lambda t, s: 0.2 * s[0])
    yield [sde.dim], cyem.simulate(sde, steps=8, paths=2, seed=0)
    yield summary(cyem.expectation(sde, lambda s: np.maximum(s - 100, 0), **SIZES))
    yield summary(cyem.expectation(sde, lambda s: np.maximum(s[0] - 100, 0), **SIZES))


def options():
    sde, f = cyem.SDE(X0, lambda t, x: -x, 1.0), lambda x: np.cos(x).mean()
    yield cyem.simulate(sde, steps=10, paths=2, t_end=2.5, seed=3, save_at=[2.5, 0, 0.75])
    yield summary(cyem.expectation(sde, f, antithetic=True, threads=1, progress=False, **SIZES))
    yield summary(cyem.expectation(sde, f, steps=8, atol=0.004, seed=2, system="Gaussian"))
    extrapolated = cyem.expectation(sde, f, extrapolate=True, save_at=[0.5, 1], **SIZES)
    yield summary(extrapolated), extrapolated.bias, extrapolated.bias_stderr
    yield str(cyem.simulate(sde, dtype=np.float32, **SIZES).dtype)
    with ThreadPoolExecutor(2) as pool:
        yield summary(cyem.expectation(sde, f, executor=pool, **SIZES))
    study = cyem.convergence(sde, f, steps=[4, 8], systems=["walsh", "gaussian"], paths=50, seed=0)
    yield [summary(study.estimates[system, n]) for system in study.systems for n in study.steps]


def systems():
    yield list(cyem.SYSTEMS[:6]), cyem.odd_ordered_map([1, 5, 9]), [cyem.theory.order(9)]
    for system in SYSTEMS:
        yield cyem.increments(system, 3, steps=2, paths=2, t_end=0.3, seed=5)
        theory = cyem.theory
        yield theory.moment(system, 5, 3), theory.minimum_steps(system, 5, 2.0)
        yield theory.dimension_factor(system, 5), theory.fourth_power_error(system, 5, 4)
    yield cyem.atoms("walsh-bch", 2)


def errors():
    try:
        cyem.simulate(cyem.SDE([0.1, 9.0], None, lambda t, x: np.sqrt(x)), steps=8, paths=1, seed=1)
    except cyem.NonFiniteError as error:
        yield [error.path, error.step, error.coordinate]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cyem.simulate(cyem.paper.case(3, 40)[0], steps=2, paths=1, system="walsh")
    yield [warning.category is cyem.BiasWarning for warning in caught]
    yield {"cache", "compiler", "cpu_level", "threads", "version"} <= set(cyem.get_config())


PARTS = {part.__name__: part for part in (paper, models, scalar_start, options, systems, errors)}


def results(name):
    return json.loads(json.dumps(list(PARTS[name]()), default=lambda array: array.tolist()))


if __name__ == "__main__":
    print("{" + ",\n".join(f'"{name}": {json.dumps(results(name))}' for name in PARTS) + "}")
