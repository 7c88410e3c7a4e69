"""Stage 4: an independent run on a far finer grid, since levels that agree prove nothing."""

import math
from typing import NamedTuple

import numpy as np

from cyem._montecarlo.estimate import t_quantile
from cyem._montecarlo.multilevel.estimator import Estimator
from cyem._montecarlo.multilevel.hierarchy import LEAST_SAMPLES
from cyem._support.checks import Floats

_SHARE_OF_WORK, _LEAST_WORK = 0.05, 8e6
_PATHS = 512  # enough to show an error of a sixth of f's deviation
_LEAST_REFINEMENT = 3
_MOST_STEPS = 2**16  # unless the levels are finer; further work buys paths
_FALSE_ALARMS = 1e-3


class Disagreement(NamedTuple):
    """What the finer run found."""

    step: float
    gap: Floats  # from the estimate, in the columns that disagree; else 0


def _prime_from(number: int) -> int:
    while any(number % factor == 0 for factor in range(2, math.isqrt(number) + 1)):
        number += 1
    return number


def disagreement(now: Estimator, spare: float) -> Disagreement | None:
    """Run at most `spare` paths on a far finer grid, and return what contradicts the estimate."""
    hierarchy, top = now.hierarchy, now.pairs[-1]
    finest = hierarchy.steps(max(now.plan.base, now.plan.top))
    work = max(_LEAST_WORK, _SHARE_OF_WORK * hierarchy.work)
    deviation = now.plain.values.deviation
    # No more paths than would find the mean to half of the tolerance.
    paths = max(now.plain.least, min(_PATHS, (2 * now.worst(deviation)) ** 2))
    steps = max(_LEAST_REFINEMENT * finest, min(_MOST_STEPS, work / paths / hierarchy.step_cost))
    affordable = work / hierarchy.cost_of(steps)
    paths = int(min(spare, max(now.plain.least, affordable) if now.plain.is_random else 2))
    if paths < min(LEAST_SAMPLES, now.plain.least):
        return None
    # An odd prime cuts each step at other phases than the levels' halvings, whatever they alias.
    request = hierarchy.request.refined(_prime_from(math.ceil(steps / hierarchy.steps(0))))
    level = hierarchy.made(request.changed(sampling="independent"), steps, False)
    hierarchy.extend({level: paths})
    error = np.maximum(deviation, level.values.deviation) / math.sqrt(paths)
    # A few paths may also miss, or meet, a rare value.
    error = np.hypot(error, now.plain.values.reach / paths)
    quantile = t_quantile(1 - _FALSE_ALARMS / len(now.mean), max(paths, LEAST_SAMPLES))
    ratio = now.bias.ratio  # the finer run has a bias of its own
    own = (
        np.abs(top.terms.mean)
        / (ratio - 1)
        * ratio ** -math.log2(steps / hierarchy.steps(now.plan.top))
    )
    gap, moduli = level.values.mean - now.mean, now.source.moduli
    is_off = moduli(gap) > now.allowed + moduli(quantile * error + own)
    return Disagreement(request.options.grid.longest, gap * is_off) if is_off.any() else None
