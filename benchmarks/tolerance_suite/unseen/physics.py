"""Traps, spins, oscillators, flows and patterns."""

import math
from typing import Any

import numpy as np
from scipy import linalg, optimize

import cyem

from ..problem import Problem, Problems
from ..references import Backward
from .solvers import Ring, ode


def paul_trap(q: float, cycles: int, **accuracy: Any) -> Problem:
    """The heating of an ion that only a fast alternating field confines, by symplectic Euler."""
    damping, t_end = 0.02, cycles * math.pi

    def step(t: float, x: Any, h: float, dw: Any) -> Any:
        velocity = x[1] + h * (2 * q * np.cos(2 * t) * x[0] - damping * x[1]) + 0.1 * dw[0]
        return np.array([x[0] + h * velocity, velocity])

    def moments(t: float, m: Any) -> Any:
        pull = 2 * q * math.cos(2 * t)
        xx, xv, vv = m
        return [2 * xv, vv + pull * xx - damping * xv, 2 * (pull * xv - damping * vv) + 0.01]

    sde = cyem.SDE([0.0, 0.0], step=step, noise_dim=1)
    value = ode(moments, np.zeros(3), [t_end])[0, 2]
    return Problem(sde, lambda x: x[1] ** 2, value, t_end=t_end, **accuracy)


def landau_zener(sweep: float, noise: float, t_end: float, **accuracy: Any) -> Problem:
    """The population left by a sweep through an avoided crossing, by Bloch's equations."""
    signs = np.array([1.0, -1.0])

    def bloch(t: float, r: Any) -> Any:
        detuning, loss = sweep * (t - t_end / 2), noise**2 / 2
        return [-detuning * r[1] - loss * r[0], detuning * r[0] - r[2] - loss * r[1], r[1]]

    sde = cyem.SDE(
        np.array([1, 0j]),
        lambda t, psi: -0.5j * (sweep * (t - t_end / 2) * signs * psi + psi[::-1]),
        noise=lambda t, psi, dw: -0.5j * noise * signs * psi * dw[0],
        noise_dim=1,
        calculus="stratonovich",
    )
    value = (1 + ode(bloch, [0.0, 0.0, 1.0], [t_end])[0, 2]) / 2
    return Problem(sde, lambda psi: np.abs(psi[0]) ** 2, value, t_end=t_end, **accuracy)


def kicked_junction(bias: float, period: float, kicks: int, **accuracy: Any) -> Problem:
    """The locking of a running Josephson phase to a train of kicks."""

    def drift(x: Any) -> Any:
        return bias - 4 * np.sin(x)

    def kicked(x: Any) -> Any:
        return x - 0.6 * np.sin(x)

    ring = Ring(2 * np.pi, 800)
    flow, values = ring.flow(drift, lambda x: 0.3, period)[:-1, :-1], np.sin(ring.nodes)
    for _ in range(kicks):
        values = flow @ ring.at(kicked(ring.nodes), values)
    times = period * np.arange(1, kicks + 1)
    train = cyem.Impulse(times, lambda t, x: kicked(x))
    sde = cyem.SDE(0.0, lambda t, x: drift(x), 0.3, impulses=train)
    return Problem(sde, lambda x: np.sin(x[0]), ring.at(0, values), t_end=times[-1], **accuracy)


def swift_hohenberg(count: int, noise: float, t_end: float, **accuracy: Any) -> Problem:
    """The steady power of a pattern with global saturation, in its Fourier modes.

    The Gibbs law is Gaussian given one auxiliary field (the Hubbard-Stratonovich transform).
    """
    growth = 0.3 - (1 - (np.arange(1, count + 1) / 8) ** 2) ** 2
    saddle = optimize.brentq(lambda c: np.sum(noise**2 / (2 * (c - growth))) - c, 0.301, 10)
    fields = np.linspace(-8, 8, 801) / noise
    variances = 1 / (2 * (saddle - growth) / noise**2 - 2j * fields[:, None])
    logs = np.log(variances / variances[400]).sum(axis=1) / 2
    weights = np.exp(logs - (noise * fields) ** 2 / 2 - 1j * saddle * fields)
    value = (weights @ variances.sum(axis=1) / weights.sum()).real
    sde = cyem.SDE(np.zeros(count), lambda t, a: -(a * a).sum() * a, noise, linear=growth)
    return Problem(sde, lambda a: (a * a).sum(), value, t_end=t_end, **accuracy)


def taylor_dispersion(speed: float, t_end: float, **accuracy: Any) -> Problem:
    """The spread of a solute along a channel with a parabolic flow, by its transverse modes."""
    waves = np.pi * np.arange(1, 200)
    rates = 4 * waves**2
    memory = t_end / rates + np.expm1(-rates * t_end) / rates**2
    sde = cyem.SDE(
        lambda rng: np.array([0.0, rng.uniform()]),
        lambda t, x: np.array([speed * (6 * x[1] * (1 - x[1]) - 1), 0.0]),
        math.sqrt(2),
        reflect=([-np.inf, 0], [np.inf, 1]),
    )
    value = 2 * t_end + 36 * speed**2 * np.sum(memory / waves**4)
    return Problem(sde, lambda x: x[0] ** 2, value, t_end=t_end, **accuracy)


def neel_relaxation(barrier: float, times: Any, **accuracy: Any) -> Problem:
    """The decay of a nanomagnet's moment, a unit vector that precesses and flips."""

    def drift(t: float, m: Any) -> Any:
        return barrier * m[2] * np.array([m[1] - m[2] * m[0], -m[0] - m[2] * m[1], 1 - m[2] ** 2])

    sde = cyem.SDE(
        [0.0, 0.0, 1.0],
        drift,
        noise=lambda t, m, dw: np.cross(m, dw),
        calculus="stratonovich",
        after_step=lambda t, m: m / np.sqrt((m * m).sum()),
    )
    height = Backward(lambda z: barrier * z * (1 - z * z) - z, lambda z: np.sqrt(1 - z * z), -1, 1)
    value = np.array([height.mean(lambda z: z, 1, time) for time in times])
    return Problem(sde, lambda m: m[2], value, t_end=times[-1], save_at=times, **accuracy)


def resonance_slope(frequency: float, t_end: float, **accuracy: Any) -> Problem:
    """How a cantilever's energy changes with the drive's frequency, on a resonance's flank."""
    spring = np.array([[0.0, 1.0], [-25.0, -0.3]])

    def energy(x: Any) -> Any:
        return (25 * x[0] ** 2 + x[1] ** 2) / 2

    def response(omega: float) -> float:
        driven = linalg.block_diag(spring, [[0, -omega], [omega, 0]])
        driven[1, 2] = 1
        return energy(linalg.expm(t_end * driven)[:, 2])

    sde = cyem.SDE(
        [0.0, 0.0],
        lambda t, x, omega: np.array([0.0, np.cos(omega * t)]),
        np.array([0.0, 0.5]),
        linear=spring,
        args={"omega": frequency},
    )
    value = (response(frequency + 1e-5) - response(frequency - 1e-5)) / 2e-5
    return Problem(sde, energy, value, t_end=t_end, wrt="omega", **accuracy)


UNSEEN: Problems = {
    "paul-trap": lambda: paul_trap(0.7, 32, rtol=0.02),
    "landau-zener": lambda: landau_zener(4.0, 0.5, 6.0, atol=0.012),
    "kicked-junction": lambda: kicked_junction(8.0, 0.9, 20, atol=0.005),
    "swift-hohenberg": lambda: swift_hohenberg(64, 0.25, 15.0, rtol=0.012),
    "taylor-dispersion": lambda: taylor_dispersion(40.0, 8.0, rtol=0.025),
    "neel-relaxation": lambda: neel_relaxation(4.0, [1.0, 4.0, 16.0], atol=0.03),
    "resonance-slope": lambda: resonance_slope(5.1, 24.0, rtol=0.012),
}
