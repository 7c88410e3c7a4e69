"""When a search ends short of its tolerance, and what it then tells the caller."""

import math

import numpy as np

from cyem._montecarlo import stopping
from cyem._montecarlo.forecast import Forecast
from cyem._montecarlo.multilevel.estimator import Estimator
from cyem._montecarlo.multilevel.hierarchy import LEAST_SAMPLES, Hierarchy
from cyem._support.errors import BiasWarning, warn_user

_MOST_STEPS, _MOST_STALLS = 2**24, 8
_RARE = 2**10  # samples that must miss an event before it is called rare
# Without a cap, it waits some seconds for convergence and ten times that for rare values, and
# accepts about a minute of work at an order below 3/4.
PATIENCE, _MOST_SLOW_WORK, _SLOW_RATIO = 3e9, 1.5e11, 2**0.75
HOURS_OF_WORK = 5e12  # a forecast of this much that rests on outliers would name the wrong cause


class Limits:
    """Decides whether a search should go on. Each refusal comes with its warning."""

    def __init__(self, hierarchy: Hierarchy, cap: float, forecast: Forecast) -> None:
        self._hierarchy, self._is_uncapped, self._forecast = hierarchy, math.isinf(cap), forecast
        self._stalls = 0  # levels in a row whose corrections did not fall

    @property
    def _is_impatient(self) -> bool:
        return self._is_uncapped and self._hierarchy.work > PATIENCE

    def warn_of_cap(self, now: Estimator) -> None:
        if now.is_precise:
            stopping.warn_of_support(now.samples)
        else:
            tolerance = self._hierarchy.request.options.tolerance
            stopping.warn_of_cap((now.half_width + now.bound).max(), tolerance)

    def refuses_finer_level(self, now: Estimator, is_stalled: bool) -> bool:
        """Whether the corrections have not fallen for too long, or the steps are too many."""
        self._stalls = self._stalls + 1 if is_stalled else 0
        most = 2 if self._is_impatient else _MOST_STALLS
        if self._stalls <= most and now.pairs[-1].steps < _MOST_STEPS:
            return False
        self._warn_of_bias(now, "and the changes are not dying out" if self._stalls else None)
        return True

    def refuses_work(self, now: Estimator, cost: float) -> bool:
        """Whether a low order or heavy tails put a plan of this cost out of reach."""
        hierarchy, top, remaining = self._hierarchy, now.pairs[-1], cost
        ratio = now.ratio_of(now.bias)
        if math.isinf(cost):  # at least the pilots of the levels that the bias asks for
            finer = max(2.0, now.worst(now.bias.signal)) ** (1 / math.log2(2 * ratio))
            remaining = 2 * finer * top.pilot * top.cost
            if top.count * top.pace.seconds > 0.5 and finer * top.steps <= _MOST_STEPS:
                self._forecast.check(hierarchy.samples, remaining / top.cost * top.pace.seconds)
        if not self._is_uncapped:
            return False
        is_long = remaining > (4 * hierarchy.work if self._is_impatient else HOURS_OF_WORK)
        is_slow = self._is_impatient and ratio < _SLOW_RATIO and now.is_measured_below(_SLOW_RATIO)
        # A new level's first few samples may overstate its variance a hundredfold.
        is_known = math.isinf(cost) or top.count > 4 * LEAST_SAMPLES
        # A caller who has already waited long would rather have the answer.
        most = _MOST_SLOW_WORK if hierarchy.work < 10 * PATIENCE else HOURS_OF_WORK
        if is_long and is_slow and is_known and remaining > most:
            self._warn_of_bias(
                now,
                f"and the changes fall only as dt^{math.log2(ratio):.1g}, so that going on would "
                f"take {remaining / hierarchy.work:.0f} times as long or more. A cap on paths "
                "lets it",
            )
            return True
        count = now.plain.count
        has_waited = count >= stopping.PATIENCE or (
            self._is_impatient and (count >= _RARE or hierarchy.work > 10 * PATIENCE)
        )
        is_hopeless = is_long and now.is_heavy_tailed(_RARE)
        if is_hopeless or (has_waited and now.is_precise and not now.is_trusted):
            stopping.warn_of_support(count)
            return True
        return False

    def _warn_of_bias(self, now: Estimator, trend: str | None) -> None:
        tolerance, top = self._hierarchy.request.options.tolerance, now.pairs[-1]
        warn_user(
            f"cannot vouch for {tolerance}: doubling the steps to {top.steps} still changed the "
            f"result by {np.abs(top.terms.mean).max():.2g}, {trend or 'which is too much'}. The "
            "expectation may be infinite, or the model too rough: loosen the tolerance, smooth the "
            "model, or give it a step of its own. convergence() shows the trend.",
            BiasWarning,
        )
        if self._stalls:
            bound = np.where(now.bias.is_stalled, np.inf, now.bias.bound)
            now.bias = now.bias._replace(bound=bound)
