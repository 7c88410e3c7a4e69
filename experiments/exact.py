"""Exact values that the experiments are compared with."""

import math

import numpy as np

import cyem


def case1(system: str, dim: int, steps: int) -> float:
    """The scheme's own E cos(mean X_1): the drift sums to zero, so the mean is a random walk."""
    if system == "gaussian":
        return math.cos(1) * math.exp(-1 / (2 * dim))
    jumps = cyem.atoms(system, dim).mean(axis=1) / math.sqrt(steps)
    return float(math.cos(1) * np.cos(jumps).mean() ** steps)


def case1_spread(dim: int, steps: int) -> float:
    """The scheme's mean variance across coordinates, which does depend on the drift."""
    growth = (1 + 1 / steps) ** 2
    return float((1 - 1 / dim) / steps * (growth**steps - 1) / (growth - 1))


# Of each coordinate of dX = -X dt + dW at time 1, from 0.
OU_VARIANCE = (1 - math.exp(-2)) / 2


def brownian(functional: str, dim: int) -> float:
    """E f(W_1) for the functionals in runs/beyond.py, from characteristic functions."""
    if functional == "sum":
        return math.exp(-0.5)
    if functional == "squares":
        s = 1 / math.sqrt(2 * dim)
        return float(np.exp(-1j * s * dim - dim / 2 * np.log(1 - 2j * s)).real)
    if functional == "neighbours":
        eigenvalues = np.cos(np.arange(1, dim + 1) * np.pi / (dim + 1))
        return float(np.exp(-np.log(1 - 2j * eigenvalues / math.sqrt(dim)).sum() / 2).real)
    from scipy import integrate, special

    return float(
        integrate.quad(lambda x: 1 - special.ndtr(x) ** dim - special.ndtr(-x) ** dim, 0, 12)[0]
    )
