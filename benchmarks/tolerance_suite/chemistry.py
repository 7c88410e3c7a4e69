"""Reactions, as jumps of counts and as diffusion over barriers."""

import math
from typing import Any

import numpy as np
from scipy import stats

import cyem

from .problem import Problem, Problems, exit_time, first, position, reaching
from .references import Backward, Function, master_equation

LARGEST_COUNT = 200


def reacting(
    reactions: list[tuple[Function, int]], start: int, f: Function, t_end: float, **accuracy: Any
) -> Problem:
    """E f(count) of one species, from each reaction's rate and change."""

    def jumps(rate: Function, change: int) -> cyem.Jumps:
        return cyem.Jumps(lambda t, x: np.maximum(rate(x[0]), 0), float(change))

    law = master_equation(reactions, LARGEST_COUNT, start, t_end)
    sde = cyem.SDE(float(start), jumps=[jumps(*reaction) for reaction in reactions])
    value = law @ f(np.arange(LARGEST_COUNT + 1))
    return Problem(sde, lambda x: f(x[0]), value, t_end=t_end, **accuracy)


def dimerisation(start: int, rate: float, t_end: float, **accuracy: Any) -> Problem:
    return reacting([(lambda n: rate * n * (n - 1), -2)], start, lambda n: n, t_end, **accuracy)


def overshoot(supply: float, level: int, t_end: float, **accuracy: Any) -> Problem:
    """The chance that a species which is made and degraded exceeds a level."""
    reactions: list[tuple[Function, int]] = [(lambda n: supply + 0 * n, 1), (lambda n: n, -1)]
    return reacting(reactions, 0, lambda n: n > level + 0.5, t_end, **accuracy)


def _double_well(x0: float, noise: float) -> cyem.SDE:
    return cyem.SDE(x0, lambda t, x: x - x**3, noise)


def kramers(noise: float, **accuracy: Any) -> Problem:
    """The mean time from one minimum of a double well to the other."""
    value = Backward(lambda x: x - x**3, lambda x: noise, -3, 1, (False, True)).exit_time(-1)
    sde = _double_well(-1.0, noise)
    return Problem(sde, exit_time, value, t_end=np.inf, track=reaching(1), **accuracy)


def isomerisation(x0: float, noise: float, t_end: float, **accuracy: Any) -> Problem:
    """The share of molecules in the right-hand well."""
    equation = Backward(lambda x: x - x**3, lambda x: noise, -abs(x0) - 2, abs(x0) + 2)
    value = equation.mean(lambda x: np.heaviside(x, 0.5), x0, t_end)
    return Problem(_double_well(x0, noise), lambda x: x[0] > 0, value, t_end=t_end, **accuracy)


def narrow_sink(width: float, centre: float, t_end: float, **accuracy: Any) -> Problem:
    """The chance that a tethered molecule survives a narrow reactive site."""

    def rate(x: Any) -> Any:
        return np.exp(-(((x - centre) / width) ** 2)) / width

    return Problem(
        cyem.SDE(0.0, lambda t, x: -x, 1.0),
        lambda x, dose: np.exp(-dose),
        Backward(lambda x: -x, lambda x: 1, -5, 5, killing=rate).survival(0, t_end),
        t_end=t_end,
        track={"dose": cyem.Integral(lambda t, x: rate(x[0]))},
        **accuracy,
    )


def flash(time: float, width: float, dose: float, **accuracy: Any) -> Problem:
    """The chance that a molecule is excited by a Gaussian flash of light."""
    peak = dose / (width * math.sqrt(math.pi))
    photons = cyem.Jumps(lambda t, x: peak * np.exp(-(((t - time) / width) ** 2)), 1.0)
    return Problem(
        cyem.SDE(0.0, jumps=photons), lambda x: x[0] > 0.5, -math.expm1(-dose), **accuracy
    )


def bond_length(stiffness: float, t_end: float, **accuracy: Any) -> Problem:
    """The time average of the length of an anharmonic bond, after a burn-in."""
    x = np.linspace(-3, 3, 6001)
    weights = np.exp(-2 * stiffness * (np.exp(-x) + x))
    return Problem(
        cyem.SDE(0.0, lambda t, x: stiffness * np.expm1(-x), 1.0),
        lambda x, length: length,
        weights @ x / weights.sum(),
        t_end=t_end,
        track={"length": cyem.Average(position, start=t_end / 2)},
        **accuracy,
    )


def decay_curve(rate: float, times: Any, **accuracy: Any) -> Problem:
    """The mean concentration at several times, from a random start."""
    sde = cyem.SDE(lambda rng: rng.gamma(4.0), lambda t, x: -rate * x, lambda t, x: 0.3 * x)
    value = stats.gamma(4).mean() * np.exp(-rate * np.array(times))
    return Problem(sde, first, value, t_end=times[-1], save_at=times, **accuracy)


DEVELOPMENT: Problems = {
    "dimerisation": lambda: dimerisation(100, 0.05, 1.0, rtol=0.02),
    "overshoot": lambda: overshoot(10.0, 16, 3.0, rtol=0.15),
    "kramers": lambda: kramers(0.5, rtol=0.05),
    "isomerisation": lambda: isomerisation(-1.0, 0.4, 50.0, atol=0.012),
    "far-start": lambda: isomerisation(-8.0, 0.7, 3.0, atol=8e-3),
    "narrow-sink": lambda: narrow_sink(0.03, 0.7, 2.0, atol=0.01),
    "flash": lambda: flash(0.41, 0.002, 1.0, atol=0.015),
    "stiff-bond": lambda: bond_length(20.0, 4.0, rtol=0.08),
    "decay-curve": lambda: decay_curve(1.5, [0.5, 1.0, 2.0, 4.0], rtol=0.02),
}
