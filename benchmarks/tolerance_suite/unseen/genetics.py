"""Structured populations, cultures, breeding and dividing cells."""

import math
from typing import Any

import numpy as np
from scipy import linalg, special

import cyem

from ..problem import Problem, Problems, first, position, root
from ..references import quad


def stepping_stone(demes: int, migration: float, t_end: float, **accuracy: Any) -> Problem:
    """The local heterozygosity on a ring of demes, whose second moments are closed."""
    ahead = np.roll(np.eye(demes), 1, axis=1)
    pairs = 2 * migration * (ahead + ahead.T - 2 * np.eye(demes))
    pairs[0, 0] -= 1
    sde = cyem.SDE(
        np.full(demes, 0.5),
        lambda t, p: migration * (np.roll(p, 1) + np.roll(p, -1) - 2 * p),
        lambda t, p: root(p * (1 - p)),
    )
    value = linalg.expm(t_end * pairs)[0].sum() / 2
    return Problem(sde, lambda p: 2 * (p * (1 - p)).mean(), value, t_end=t_end, **accuracy)


def luria_delbruck(mutations: float, plated: float, t_end: float, **accuracy: Any) -> Problem:
    """The chance that a plated share of a growing culture holds no mutant (Campbell's formula)."""

    def rate(t: float) -> Any:
        return mutations * np.exp(t - t_end)

    sde = cyem.SDE(0.0, lambda t, x: x, jumps=cyem.Jumps(lambda t, x: rate(t), 1.0))
    exponent = quad(lambda t: rate(t) * math.expm1(-plated * math.exp(t_end - t)), 0, t_end)
    return Problem(
        sde, lambda x: np.exp(-plated * x[0]), math.exp(exponent), t_end=t_end, **accuracy
    )


def serial_passage(advantage: float, dilution: float, days: int, **accuracy: Any) -> Problem:
    """The chance that a branching mutant is seen after daily growth and dilution."""
    growth, exponent = math.log(dilution) + advantage, 1.0
    for _ in range(days):
        exponent /= dilution
        exponent *= math.exp(growth) / (1 + exponent * math.expm1(growth) / (2 * growth))
    sde = cyem.SDE(
        0.1,
        lambda t, x: growth * np.maximum(x, 0),
        lambda t, x: root(x),
        impulses=cyem.Impulse(np.arange(1.0, days + 1), lambda t, x: x / dilution),
    )
    value = -math.expm1(-0.1 * exponent)
    return Problem(
        sde, lambda x: 1 - np.exp(-np.maximum(x[0], 0)), value, t_end=float(days), **accuracy
    )


def best_line(lines: int, exchange: float, t_end: float, **accuracy: Any) -> Problem:
    """The lead of the best of many breeding lines that drift apart and exchange migrants."""
    spread = math.sqrt(-math.expm1(-2 * exchange * t_end) / (2 * exchange))
    value = spread * quad(lambda z: 1 - special.ndtr(z) ** lines, 0, 9)
    sde = cyem.SDE(np.zeros(lines), lambda t, x: exchange * (x.mean() - x), 1.0)
    return Problem(sde, lambda x: x.max() - x.mean(), value, t_end=t_end, **accuracy)


def cell_size(noise: float, times: Any, **accuracy: Any) -> Problem:
    """The mean size of a cell that halves on reaching 2.

    Its divisions count the doublings in the running maximum of its undivided size.
    """
    t, counts = np.array(times)[:, None], np.arange(1, 40)
    trend, levels, spread = 1 + noise**2 / 2, counts * math.log(2), noise * np.sqrt(t)
    mirrored = 2 * trend * levels / noise**2 + special.log_ndtr(-(levels + trend * t) / spread)
    reached = special.ndtr((trend * t - levels) / spread) + np.exp(mirrored)
    value = np.exp(times) * (1 - reached @ 0.5**counts)
    sde = cyem.SDE(
        1.0,
        lambda t, x: x,
        lambda t, x: noise * x,
        after_step=lambda t, x: np.where(x >= 2, x / 2, x),
    )
    return Problem(sde, first, value, t_end=times[-1], save_at=times, **accuracy)


def environmental_load(noise: float, t_end: float, **accuracy: Any) -> Problem:
    """How a logistic population's long-run mean, 1 - noise^2 / 2, changes with the noise."""
    args, track = {"sigma": noise}, {"size": cyem.Average(position, start=t_end / 2)}
    sde = cyem.SDE(1.0, lambda t, x: x * (1 - x), lambda t, x, sigma: sigma * x, args=args)
    return Problem(
        sde, lambda x, size: size, -noise, t_end=t_end, track=track, wrt="sigma", **accuracy
    )


UNSEEN: Problems = {
    "stepping-stone": lambda: stepping_stone(40, 0.5, 6.0, rtol=0.012),
    "luria-delbruck": lambda: luria_delbruck(10.0, 0.02, 20.0, atol=0.006),
    "serial-passage": lambda: serial_passage(0.3, 100.0, 8, rtol=0.07),
    "best-line": lambda: best_line(1500, 2.0, 2.0, rtol=0.013),
    "cell-size": lambda: cell_size(0.04, [2.0, 4.0, 8.0], atol=0.008),
    "environmental-load": lambda: environmental_load(0.6, 40.0, rtol=0.015),
}
