"""The cheapest sample counts that meet the tolerance. Errors are shares of the tolerance."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cyem._support.checks import Floats

# The bias's weight against the sampling error's, and multiples of the count that would do for the
# latter alone. Every combination is tried: the cost is flat near its least.
_MULTIPLIERS = np.array([0.03, 0.3, 1.0, 4.0])[:, None, None]
_SCALES = 2.0 ** np.arange(-4, 8, 1 / 8)[:, None]


class Variance(NamedTuple):
    """With n samples, a level's mean has the variance usual (size / n)^power / n + unseen / n^2."""

    usual: float
    unseen: float = 0.0
    size: float = 1.0  # at which a net's was measured
    power: float = 0.0  # by which that falls faster than for independent samples

    @property
    def must_double(self) -> bool:
        """Whether a net would lose more by stopping between two doublings than it would save."""
        return self.power > 0.25


class Term(NamedTuple):
    """One level's part in the errors."""

    variance: Variance
    cost: float  # of one sample
    drawn: float  # samples that it has
    least: float  # and that it must have
    weight: float  # in the half-width of the sampling error
    bias_weight: float = 0.0  # in the noise of the bound on the bias


def allot(terms: Sequence[Term], allowed: float) -> tuple[float, Floats]:
    """Return the further cost, and the counts, that bring the two errors' sum within `allowed`.

    Lagrange's condition makes each count proportional to sqrt(variance / cost) (Giles 2008).
    """
    rows = np.array([(*term.variance, *term[1:]) for term in terms])
    usual, unseen, size, power, cost, drawn, least, weight, bias_weight = rows.T
    squares = weight**2 + _MULTIPLIERS * bias_weight**2
    marginal, rare = squares * usual / cost, np.cbrt(2 * squares * unseen / cost)
    # The scales that the usual values alone, and the unseen ones alone, would ask for.
    scale = np.maximum(
        np.sum(np.sqrt(marginal) * cost, axis=-1, keepdims=True) / allowed**2,
        (np.sum(rare * cost, axis=-1, keepdims=True) / (2 * allowed**2)) ** 0.75,
    )
    scale = scale * _SCALES ** (1 + 2 * power.max() * (_SCALES < 1))  # nets may need far less
    counts = (scale**2 * marginal * (1 + power) * size**power) ** (1 / (2 + power))
    counts = np.maximum(counts + scale ** (2 / 3) * rare, np.maximum(drawn, least))
    if (is_net := (drawn > 0) & [term.variance.must_double for term in terms]).any():
        counts[..., is_net] = (
            drawn[is_net] * 2 ** np.rint(np.log2(counts / np.maximum(drawn, 1)))[..., is_net]
        )
    squared = (usual * (size / counts) ** power + unseen / counts) / counts
    errors = np.sqrt(squared @ weight**2) + np.sqrt(squared @ bias_weight**2)
    costs = np.where(errors <= allowed, (counts - drawn) @ cost, math.inf)
    best = np.unravel_index(costs.argmin(), costs.shape)
    return float(costs[best]), counts[best]
