"""The cheapest sample counts that meet the tolerance. Errors are shares of the tolerance."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cyem._support.checks import Floats

# The bias's weight against the sampling error's, and multiples of the count that would do for the
# latter alone. Every combination is tried: the cost is flat near its least.
_MULTIPLIERS = np.array([0.03, 0.3, 1.0, 4.0])[:, None, None]
_SCALES = 2.0 ** np.arange(-3, 9, 1 / 8)[:, None]


class Term(NamedTuple):
    """One level's part in the errors.

    With n samples, its mean has the variance (variance + unseen / n) / n.
    """

    variance: float
    unseen: float
    cost: float  # of one sample
    drawn: float  # samples that it has
    least: float  # and that it must have
    weight: float  # in the half-width of the sampling error
    bias_weight: float = 0.0  # in the noise of the bound on the bias


def allot(terms: Sequence[Term], allowed: float) -> tuple[float, Floats]:
    """Return the further cost, and the counts, that bring the two errors' sum within `allowed`.

    Lagrange's condition makes each count proportional to sqrt(variance / cost) (Giles 2008).
    """
    variance, unseen, cost, drawn, least, weight, bias_weight = np.array(terms).T
    squares = weight**2 + _MULTIPLIERS * bias_weight**2
    shares = np.sqrt(squares * variance / cost)
    rare_shares = np.cbrt(2 * squares * unseen / cost)
    # The scales that the variances alone, and the unseen values alone, would ask for.
    usual = np.sum(shares * cost, axis=-1, keepdims=True) / allowed**2
    rare = (np.sum(rare_shares * cost, axis=-1, keepdims=True) / (2 * allowed**2)) ** 0.75
    scale = np.maximum(usual, rare) * _SCALES
    counts = np.maximum(scale * shares + scale ** (2 / 3) * rare_shares, np.maximum(drawn, least))
    squared = (variance + unseen / counts) / counts
    errors = sum(np.sqrt(np.sum(squared * w**2, axis=-1)) for w in (weight, bias_weight))
    costs = np.where(errors <= allowed, np.sum((counts - drawn) * cost, axis=-1), math.inf)
    best = np.unravel_index(costs.argmin(), costs.shape)
    return float(costs[best]), counts[best]
