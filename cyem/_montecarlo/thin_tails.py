"""Guards a rare event against two-point increments, whose sums have thinner tails than normals.

By Edgeworth's expansion, a sum of n of them lacks a share z^4 / (12 n) of the chance to lie z
standard deviations out. That is a bound, since an event may rest on many coordinates' increments.
So where it is large, a second run under normals measures the bias.
"""

from collections.abc import Callable

import numpy as np

from cyem._montecarlo import rare_events
from cyem._montecarlo.paths import PathSampler
from cyem._montecarlo.tally import Tally
from cyem._support.errors import BiasWarning, warn_user

_RARE = 0.01  # for a likelier event the term is no larger than the scheme's other first-order ones
_HARMFUL_SHARE = 0.1
_LEVEL = 0.05  # of the test that the two runs agree


def _normal_quantile(chance: float) -> float:
    from statistics import NormalDist  # slow to import

    return -NormalDist().inv_cdf(chance)


def _suspects(tally: Tally) -> rare_events.Columns:
    """Return the means that rest on a rare event, and whose bias may exceed their error."""
    source, summary = tally.runner.paths, tally.part(0)
    # An event of chance p has a squared skewness of 1 / p. One never seen counts as seen once.
    chance = np.maximum(1.0, np.where(summary.is_constant, 1.0, summary.balance)) / tally.count
    suspects = (chance < _RARE) & rare_events.random_columns(source)
    if not suspects.any():
        return suspects
    z = np.vectorize(_normal_quantile)(chance[suspects])
    share = np.zeros_like(chance)
    share[suspects] = z**4 / (12 * np.maximum(1, np.repeat(source.saves, source.outputs)[suspects]))
    suspects &= (share > _HARMFUL_SHARE) & (share * np.abs(summary.mean) >= tally.stderr(0))
    if (suspects & summary.is_constant).any():
        suspects &= ~summary.is_constant | rare_events.could_vary(source)
    return suspects


def with_sound_tails(tally: Tally, run: Callable[[PathSampler], Tally]) -> Tally:
    """Return a run whose increments cyem chose, or its repeat under normals if that differs."""
    source = tally.runner.paths
    if not source.options.system.startswith("rademacher") or not source.problem.model.has_noise:
        return tally
    if not (suspects := _suspects(tally)).any():
        return tally
    if source.choice.is_stateful or source.design is not None:
        advice = "sampling='sobol'" if source.design else "system='gaussian'"
        warn_user(
            f"the result rests on a rare event{rare_events.entry_names(source, suspects)}, which "
            f"so few two-point increments make too rare. Use {advice}, or more steps.",
            BiasWarning,
        )
        return tally
    normal = run(PathSampler(source.problem.program, source.request.changed(system="gaussian")))
    gap = np.abs(normal.part(0).mean - tally.part(0).mean)
    error = np.hypot(normal.stderr(0), tally.stderr(0))
    allowed = _normal_quantile(_LEVEL / (2 * int(suspects.sum())))
    return normal if (gap > allowed * error)[suspects].any() else tally
