"""The cheapest sample counts to finish with. Errors are shares of the tolerance."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

Key = tuple[int, bool]  # a level: its level, and whether it is a pair

_NOISES = (0.03, 0.06, 0.1, 0.16, 0.25, 0.36)  # that the check of the bias may be left with
_MOST_BIAS = 0.85
_QUANTILE = 1.98


class Term(NamedTuple):
    """One level's part in the sampling error.

    With n samples, its mean has the variance (variance + unseen / n) / n.
    """

    variance: float
    unseen: float
    cost: float  # of one sample
    drawn: float  # samples so far
    setup: float = 0.0  # the cost of a level that has yet to be made


class Check(NamedTuple):
    """One way to bound the bias: from some corrections, with these weights."""

    weights: Mapping[Key, float]
    bound: float
    signal: float  # what the bound would be without noise
    noise: float
    luck: float  # how many times the noise the bound usually is, without a signal


class Allocation(NamedTuple):
    """The samples to draw on each level, and what they will cost."""

    cost: float
    counts: dict[Key, float]


def allot(
    terms: Mapping[Key, Term], weights: Mapping[Key, float], error: float, least: dict[Key, float]
) -> dict[Key, float]:
    """The samples that give a weighted sum this standard error, and no fewer than `least`."""
    counts = {key: least[key] for key in weights}
    free = set(weights)
    for damping in (0.0, 0.4, 0.4, 0.0):
        spreads = {
            key: w * math.sqrt(terms[key].variance + terms[key].unseen / counts[key])
            for key, w in weights.items()
        }
        spent = sum(spread**2 / counts[key] for key, spread in spreads.items() if key not in free)
        total = sum(spreads[key] * math.sqrt(terms[key].cost) for key in weights if key in free)
        scale = total / max(error**2 - spent, 0.1 * error**2)
        ideal = {key: scale * s / math.sqrt(terms[key].cost) for key, s in spreads.items()}
        free = {key for key in weights if ideal[key] > least[key]} or free
        for key, count in ideal.items():
            counts[key] = max(least[key], count ** (1 - damping) * counts[key] ** damping)
    return least | counts


def _choices(terms: Mapping[Key, Term], check: Check) -> Iterator[tuple[float, dict[Key, float]]]:
    """Bounds on the bias, each with the samples that would bring it."""
    counts = {key: term.drawn for key, term in terms.items()}
    yield check.bound, counts
    for noise in _NOISES:
        if noise < 0.9 * check.noise:
            bound = math.hypot(check.signal, check.luck * noise)
            yield bound, allot(terms, check.weights, noise, counts) if bound < _MOST_BIAS else {}


def cheapest(
    terms: Mapping[Key, Term], weights: Mapping[Key, float], checks: Sequence[Check]
) -> Allocation:
    """Return the cheapest allocation for these weights.

    Its cost is infinite if the bias is too large.
    """
    best = Allocation(math.inf, {})
    setup = sum(terms[key].setup for key in weights)
    for check in checks:
        for bound, least in _choices(terms, check):
            if bound < _MOST_BIAS:
                counts = allot(terms, weights, (1 - bound) / _QUANTILE, least)
                cost = setup + sum((counts[key] - t.drawn) * t.cost for key, t in terms.items())
                best = Allocation(cost, counts) if cost < best.cost else best
    return best
