"""Enzymes, single molecules, polymers and motors."""

import itertools
import math
from typing import Any

import numpy as np
from scipy import linalg, stats

import cyem

from ..problem import Problem, Problems, first, survived
from ..references import Backward
from .solvers import Ring


def enzyme(substrate: int, enzymes: int, level: int, t_end: float, **accuracy: Any) -> Problem:
    """The chance of enough product, when binding is far faster than catalysis.

    The state is the counts of complex and product, and the value is from the master equation.
    """
    reactions: list[tuple[Any, tuple[int, int]]] = [
        (lambda t, x: 3 * np.maximum((substrate - x[0] - x[1]) * (enzymes - x[0]), 0), (1, 0)),
        (lambda t, x: 40 * np.maximum(x[0], 0), (-1, 0)),
        (lambda t, x: 2 * np.maximum(x[0], 0), (-1, 1)),
    ]
    states = list(itertools.product(range(enzymes + 1), range(substrate + 1)))
    rates = np.zeros((len(states), len(states)))
    for (row, x), (rate, change) in itertools.product(enumerate(states), reactions):
        if (target := (x[0] + change[0], x[1] + change[1])) in states:
            rates[row, states.index(target)] = rate(0, x)
    law = linalg.expm(t_end * (rates - np.diag(rates.sum(axis=1))))[0]
    jumps = [cyem.Jumps(rate, np.array(change, float)) for rate, change in reactions]
    sde, value = cyem.SDE([0.0, 0.0], jumps=jumps), law @ (np.array(states)[:, 1] >= level)
    return Problem(sde, lambda x: x[1] > level - 0.5, value, t_end=t_end, **accuracy)


def jarzynski(stiffness: float, time: float, width: float, **accuracy: Any) -> Problem:
    """E exp(-work) as a trap is suddenly stiffened, which is a ratio of partition functions."""
    half = (stiffness - 1) / 2

    def power(t: float, x: Any) -> Any:
        return half / width * (1 - np.tanh((t - time) / width) ** 2) * x[0] ** 2 / 2

    sde = cyem.SDE(
        lambda rng: rng.normal(),
        lambda t, x: -(1 + half * (1 + np.tanh((t - time) / width))) * x,
        math.sqrt(2),
    )
    track = {"work": cyem.Integral(power)}
    return Problem(sde, lambda x, work: np.exp(-work), stiffness**-0.5, track=track, **accuracy)


def rouse_contact(beads: int, radius: float, t_end: float, **accuracy: Any) -> Problem:
    """The chance that the ends of a released polymer are close. Their distance is Gaussian."""
    bonds = np.diff(np.eye(beads), axis=0)
    springs, x0 = 3 * bonds.T @ bonds, np.outer(np.arange(beads), [0.8, 0.0, 0.0])
    rates, shapes = (part[..., 1:] for part in linalg.eigh(springs))
    ends = shapes[-1] - shapes[0]
    mean = ends * np.exp(-rates * t_end) @ shapes.T @ x0[:, 0]
    variance = ends**2 @ (-np.expm1(-2 * rates * t_end) / rates)
    value = stats.ncx2.cdf(radius**2 / variance, 3, mean**2 / variance)

    def drift(t: float, x: Any) -> Any:
        padded = np.concatenate([x[:1], x, x[-1:]])
        return 3 * (padded[2:] - 2 * x + padded[:-2])

    sde = cyem.SDE(x0, drift, math.sqrt(2))
    return Problem(
        sde, lambda x: ((x[-1] - x[0]) ** 2).sum() < radius**2, value, t_end=t_end, **accuracy
    )


def flashing_ratchet(height: float, period: float, cycles: int, **accuracy: Any) -> Problem:
    """The travel of a motor in a sawtooth potential that is on for half of each cycle."""

    def force(x: Any) -> Any:
        return np.where(x - np.floor(x) < 0.75, height / 0.75, -height / 0.25)

    ring = Ring(1.0)
    on = ring.flow(force, lambda x: math.sqrt(2), period / 2)
    off = ring.flow(np.zeros_like, lambda x: math.sqrt(2), period / 2)
    travel = np.linalg.matrix_power(on @ off, cycles)[:, -1]
    sde = cyem.SDE(0.75, lambda t, x: (t / period % 1 < 0.5) * force(x), math.sqrt(2))
    return Problem(sde, first, 0.75 + ring.at(0.75, travel), t_end=period * cycles, **accuracy)


def electrodes(t_end: float, **accuracy: Any) -> Problem:
    """The chance that an ion avoids three faces of a flat cell, which repel it.

    The other three reflect. The coordinates are independent, so their chances multiply.
    """
    sides, forces = np.array([2.0, 1.0, 0.25]), np.array([1.0, 3.0, 16.0])

    def survival(side: float, force: float) -> float:
        equation = Backward(lambda x: force, lambda x: 1, 0, side, (True, False))
        return equation.survival(0.8 * side, t_end)

    value = math.prod(map(survival, sides, forces))
    sde = cyem.SDE(0.8 * sides, forces, 1.0, reflect=(-np.inf, sides))
    track = {"out": cyem.Exit(lambda t, x: x)}
    return Problem(sde, survived, value, t_end=t_end, track=track, **accuracy)


UNSEEN: Problems = {
    "enzyme": lambda: enzyme(20, 3, 12, 4.0, atol=0.04),
    "jarzynski": lambda: jarzynski(25.0, 0.59, 0.003, rtol=0.025),
    "rouse-contact": lambda: rouse_contact(16, 2.5, 12.0, rtol=0.05),
    "flashing-ratchet": lambda: flashing_ratchet(5.0, 0.125, 4, atol=0.012),
    "electrodes": lambda: electrodes(2.0, atol=0.02),
}
