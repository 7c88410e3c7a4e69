"""Allele frequencies, branching populations and gene expression."""

import math
from typing import Any

import numpy as np
from scipy import special

import cyem

from .chemistry import reacting
from .problem import Problem, Problems, exit_time, first, leaving, root
from .references import Backward, Function


def _sampling(x: Any) -> Any:
    return root(x * (1 - x))


def _wright_fisher(x0: float, selection: float = 0.0) -> cyem.SDE:
    return cyem.SDE(x0, lambda t, x: selection * _sampling(x) ** 2, lambda t, x: _sampling(x))


def heterozygosity(x0: float, times: Any, **accuracy: Any) -> Problem:
    value = 2 * x0 * (1 - x0) * np.exp(-np.array(times))
    return Problem(
        _wright_fisher(x0),
        lambda x: 2 * _sampling(x[0]) ** 2,
        value,
        t_end=times[-1],
        save_at=times,
        **accuracy,
    )


def fixation(x0: float, selection: float, **accuracy: Any) -> Problem:
    """Kimura's chance that an allele takes over (1962)."""
    value = math.expm1(-2 * selection * x0) / math.expm1(-2 * selection)
    sde = _wright_fisher(x0, selection)
    return Problem(sde, lambda x: x[0] > 0.5, value, t_end=np.inf, track=leaving(0, 1), **accuracy)


def absorption_time(x0: float, **accuracy: Any) -> Problem:
    """The mean time until a neutral allele is lost or fixed."""
    value = 2 * (special.entr(x0) + special.entr(1 - x0))
    sde = _wright_fisher(x0)
    return Problem(sde, exit_time, value, t_end=np.inf, track=leaving(0, 1), **accuracy)


def balance(mutation: float, selection: float, t_end: float, **accuracy: Any) -> Problem:
    """The mean frequency under selection and mutation both ways."""

    def drift(x: Any) -> Any:
        return mutation * (1 - 2 * x) + selection * _sampling(x) ** 2

    value = Backward(drift, _sampling, 0, 1).mean(lambda x: x, 0.5, t_end)
    sde = cyem.SDE(0.5, lambda t, x: drift(x), lambda t, x: _sampling(x))
    return Problem(sde, first, value, t_end=t_end, **accuracy)


def lineage(x0: float, growth: float, t_end: float, **accuracy: Any) -> Problem:
    """E exp(-x) of Feller's branching diffusion, which may die out."""
    sde = cyem.SDE(x0, lambda t, x: growth * np.maximum(x, 0), lambda t, x: root(x))
    exponent = math.exp(growth * t_end) / (1 + math.expm1(growth * t_end) / (2 * growth))
    value = math.exp(-x0 * exponent)
    return Problem(sde, lambda x: np.exp(-np.maximum(x[0], 0)), value, t_end=t_end, **accuracy)


def moran(size: int, fitness: float, t_end: float, **accuracy: Any) -> Problem:
    """The mean share of a single mutant's descendants in Moran's model."""
    reactions: list[tuple[Function, int]] = [
        (lambda n: fitness * n * np.maximum(size - n, 0) / size, 1),
        (lambda n: n * np.maximum(size - n, 0) / size, -1),
    ]
    return reacting(reactions, 1, lambda n: n / size, t_end, **accuracy)


def bursts(on: float, off: float, t_end: float, **accuracy: Any) -> Problem:
    """The mean product of a gene that is expressed only while its promoter is on."""
    flips = cyem.Jumps(
        lambda t, x: np.where(x[0] > 0.5, off, on), lambda t, x, z: np.array([1 - 2 * x[0], 0.0])
    )
    sde = cyem.SDE([0.0, 0.0], lambda t, x: np.array([0.0, off * x[0] - x[1]]), jumps=flips)
    total = on + off
    transient = (math.exp(-t_end) - math.exp(-total * t_end)) / (total - 1)
    value = off * on / total * (-math.expm1(-t_end) - transient)
    return Problem(sde, lambda x: x[1], value, t_end=t_end, **accuracy)


def trait_gradient(traits: int, strength: float, t_end: float, **accuracy: Any) -> Problem:
    """How the mean square of traits under stabilising selection changes with its strength."""
    sde = cyem.SDE(np.ones(traits), lambda t, x, pull: -pull * x, 1.0, args={"pull": strength})
    decay = math.exp(-2 * strength * t_end)
    value = t_end * decay * (1 / strength - 2) - (1 - decay) / (2 * strength**2)
    return Problem(sde, lambda x: (x * x).mean(), value, t_end=t_end, wrt="pull", **accuracy)


DEVELOPMENT: Problems = {
    "heterozygosity": lambda: heterozygosity(0.3, [0.5, 1.0, 2.0], atol=3e-3),
    "fixation": lambda: fixation(0.02, 5.0, atol=0.01),
    "absorption-time": lambda: absorption_time(0.3, rtol=0.03),
    "mutation-balance": lambda: balance(1.0, 4.0, 20.0, atol=6e-3),
    "lineage": lambda: lineage(0.2, 0.5, 3.0, atol=6e-3),
    "moran": lambda: moran(20, 1.5, 10.0, atol=0.012),
    "gene-bursts": lambda: bursts(0.5, 40.0, 5.0, rtol=0.05),
    "trait-gradient": lambda: trait_gradient(16, 2.0, 3.0, rtol=0.01),
}
