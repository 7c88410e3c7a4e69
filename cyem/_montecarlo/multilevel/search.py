"""Stages 2 and 3: plans the levels on pilot samples, and then estimates on fresh ones."""

import math

import numpy as np

from cyem._montecarlo import stopping
from cyem._montecarlo.forecast import Forecast
from cyem._montecarlo.multilevel import cost
from cyem._montecarlo.multilevel.estimator import Allocation, Estimator, Plan
from cyem._montecarlo.multilevel.hierarchy import LEAST_SAMPLES, Hierarchy, Key, Level
from cyem._support.errors import BiasWarning, warn_user

_GROWTH = 7  # of a level's samples in one round, since early variances are rough
_PILOT_SHARE = 1 / 16  # of the work: little to lose, and its errors are only 4 times the final ones
_MOST_PILOT_WORK = 1e8  # on each level, so that a hopeless tolerance is soon forecast
_WORTH = 0.8  # a new plan must cut the cost to this share, which is beyond the noise in a cost
# A trend that is read off three corrections is carried over as many halvings of the bias.
_MOST_LEAD = 3
_MOST_STEPS, _MOST_STALLS = 2**24, 8
_RARE = 2**10  # samples that must miss an event before it is called rare
_NEGLIGIBLE = 0.02  # of the tolerance: corrections this small may fail to fall
# Without a cap, it waits some seconds for rare values or for convergence, and accepts half a
# minute of work at an order below 3/4. Then it says why it stopped.
_PATIENCE, _MOST_SLOW_WORK, _SLOW_RATIO = 3e9, 3e10, 2**0.75


class Search:
    """Adds levels and samples until the bias and the sampling error are within the tolerance."""

    def __init__(self, hierarchy: Hierarchy, cap: float, forecast: Forecast) -> None:
        self.hierarchy, self.cap, self.forecast = hierarchy, cap, forecast
        top = hierarchy.least_top
        self.plan = Plan(0 if hierarchy.telescopes else top, top, hierarchy.gain)
        self.tolerance, self._stalls = hierarchy.request.options.tolerance, 0
        self._is_planning = True
        self.has_warned = False

    @property
    def spare(self) -> float:
        return self.cap - self.hierarchy.samples

    def run(self) -> Estimator:
        """Return an estimate that meets the tolerance, or warn and return the best so far."""
        if self.spare < (least := 4 * (self.plan.top + 1)):
            raise ValueError(
                f"paths is too small a cap for choosing the steps, which takes at least {least} "
                "samples. Raise it, leave it out, or give steps."
            )
        while True:
            now = self._estimator()
            is_stalled = now.worst(now.bias.signal * now.bias.is_stalled) > _NEGLIGIBLE
            is_fresh = not self._is_planning and all(v.fresh >= v.least for v in now.weights)
            if is_fresh and now.is_precise and now.is_trusted and not is_stalled:
                return now
            plan, allocation = self._next_plan(now, is_stalled)
            if self._explores(now, allocation):
                continue
            if plan.top > self.plan.top:
                self._stalls = self._stalls + 1 if is_stalled else 0
            if self._gives_up(now, plan, allocation):
                self.has_warned = True
                return now
            self._is_planning |= plan.base != self.plan.base
            is_new, self.plan = any(k not in self.hierarchy.levels for k in _keys(plan)), plan
            if not is_new:
                self._draw(now, allocation)

    def _explores(self, now: Estimator, allocation: Allocation) -> bool:
        """Draw a round of pilot samples, if too few are known to decide on this much work.

        Each level gets the same work, so that the cheap ones show the order well.
        """
        hierarchy, levels, work = self.hierarchy, [now.plain, *now.pairs], allocation.cost
        if math.isinf(work):  # finer levels will cost at least what sampling would here
            work = now.allocate(self.plan._replace(base=min(self.plan[:2]), gain=0.0), False, True).cost
        each = min(_PILOT_SHARE * work / len(levels), _MOST_PILOT_WORK)
        extra = {level: each / level.cost - level.count for level in levels}
        extra = {level: n for level, n in extra.items() if n > level.count and level.is_random}
        if sum(n * level.cost for level, n in extra.items()) < cost.SETUP:
            return False
        if hierarchy.samples + sum(min(n, _GROWTH * v.count) for v, n in extra.items()) > self.cap / 4:
            return False
        self._extend(extra, 0.0)
        return True

    def _estimator(self) -> Estimator:
        """Draw a pilot on each new level, and return what all the samples say."""
        levels = [self.hierarchy[key] for key in _keys(self.plan)]
        if new := [level for level in levels if not level.count]:
            share = self.spare / (4 * len(new))
            self.hierarchy.extend({level: int(max(2, min(level.pilot, share))) for level in new})
        return Estimator(self.hierarchy, self.plan)

    def _next_plan(self, now: Estimator, is_stalled: bool) -> tuple[Plan, Allocation]:
        """Return the cheapest plan to go on with; a finer one if no plan's bias is small enough."""
        hierarchy, (base, top, gain) = self.hierarchy, self.plan
        finer = Plan(base + (not hierarchy.telescopes), top + 1, gain), Allocation(math.inf, {})
        if is_stalled:
            return finer

        def priced(plan: Plan) -> tuple[Plan, Allocation]:
            # Samples are never picked by their values: a new base makes pilots of them all.
            return plan, now.allocate(plan, not self._is_planning and plan.base == base)

        here = priced(self.plan)
        if here[1].cost < cost.SETUP:
            return here
        plans, order = [], math.log2(now.ratio_of(now.bias))
        lead = round(_MOST_LEAD / min(1.0, max(0.5, order)))
        for last in (top, top + 1):
            bases = range(base, last + 1) if hierarchy.telescopes else [last]
            plans += [Plan(index, last, g) for index in bases for g in (hierarchy.gain, 0.0)]
            beyond = range(max(base, last + 1), last + 1 + lead * hierarchy.has_trend)
            plans += [Plan(index, last, 0.0) for index in beyond]
        best = min(map(priced, plans), key=lambda option: option[1].cost)
        if math.isinf(best[1].cost):
            return finer
        return best if best[1].cost < _WORTH * here[1].cost else here

    def _draw(self, now: Estimator, allocation: Allocation) -> None:
        """Draw one round of samples towards the allocation."""
        hierarchy = self.hierarchy
        extra = {hierarchy[key]: number for key, number in allocation.extra.items()}
        if not now.is_trusted:  # the plain run must meet more of its rare values
            extra[now.plain] = max(extra.get(now.plain, 0), now.plain.count)
        cut = min(1.0, self.spare / max(1.0, sum(extra.values())))
        planned = hierarchy.samples + cut * sum(extra.values())
        timed = [cut * n * level.pace.seconds for level, n in extra.items() if level.pace.is_known]
        self.forecast.check(planned, sum(timed))
        if self._is_planning:
            self._is_planning = False
            for level in hierarchy.levels.values():
                level.set_aside()
        if not any(number >= 1 for number in extra.values()):  # the bound was unlucky
            extra = {level: level.count / 4 for level in extra}
        # A round stops short of a far target, so that the last one is planned on good figures.
        rounds = {v: cut * n * (0.75 if n > 4 * v.count > 4 * v.pilot else 1) for v, n in extra.items()}
        self._extend(rounds, planned)

    def _extend(self, extra: dict[Level, float], planned: float) -> None:
        """Draw towards these further counts, but not so far that a fault would show late."""
        extra = {v: min(n, max(_GROWTH * v.count, cost.SETUP / v.cost)) for v, n in extra.items()}
        work = sum(number * level.cost for level, number in extra.items())
        cut = min(1.0, max(_PATIENCE / 3, 3 * self.hierarchy.work) / (work or 1.0))
        counts, spare = {}, self.spare
        for level, whole in extra.items():
            number = cut * whole
            unit = LEAST_SAMPLES if self.spare > 64 * LEAST_SAMPLES and level.is_random else 1
            more = int(min(spare, unit * math.ceil(number / unit)))
            counts[level], spare = level.count + more, spare - more
        self.hierarchy.extend(counts, planned)

    def _gives_up(self, now: Estimator, plan: Plan, allocation: Allocation) -> bool:
        """Warn, and return True, if the search should end short of the tolerance."""
        hierarchy, top = self.hierarchy, now.pairs[-1]
        if self.spare < 4:
            if now.is_precise:
                stopping.warn_of_support(now.samples)
            else:
                stopping.warn_of_cap((now.half_width + now.bound).max(), self.tolerance)
            return True
        is_impatient = math.isinf(self.cap) and hierarchy.work > _PATIENCE
        is_finer = plan.top > self.plan.top
        if is_finer and (
            self._stalls > (2 if is_impatient else _MOST_STALLS) or top.steps >= _MOST_STEPS
        ):
            self._warn_of_bias(now, "and the changes are not dying out" if self._stalls else None)
            return True
        ratio, remaining = now.ratio_of(now.bias), allocation.cost
        if math.isinf(remaining):  # at least the pilots of the levels that the bias asks for
            finer = max(2.0, now.worst(now.bias.signal)) ** (1 / math.log2(2 * ratio))
            remaining = 2 * finer * top.pilot * top.cost
            if top.count * top.pace.seconds > 0.5 and finer * top.steps <= _MOST_STEPS:
                self.forecast.check(hierarchy.samples, remaining / top.cost * top.pace.seconds)
        is_slow = ratio < _SLOW_RATIO and now.is_measured_below(_SLOW_RATIO)
        if is_impatient and is_slow and remaining > _MOST_SLOW_WORK:
            order = math.log2(ratio)
            self._warn_of_bias(
                now,
                f"and the changes fall only as dt^{order:.1g}, so that going on would take "
                f"{remaining / hierarchy.work:.0f} times as long or more. A cap on paths lets it",
            )
            return True
        count = now.plain.count if math.isinf(self.cap) else 0
        has_waited = count >= stopping.PATIENCE or (
            is_impatient and (count >= _RARE or hierarchy.work > _MOST_SLOW_WORK)
        )
        is_hopeless = is_impatient and remaining > 4 * hierarchy.work and now.is_heavy_tailed
        if is_hopeless or (has_waited and now.is_precise and not now.is_trusted):
            stopping.warn_of_support(now.plain.count)
            return True
        return False

    def _warn_of_bias(self, now: Estimator, trend: str | None) -> None:
        correction = np.abs(now.pairs[-1].terms.mean).max()
        warn_user(
            f"cannot vouch for {self.tolerance}: doubling the steps to {now.pairs[-1].steps} still "
            f"changed the result by {correction:.2g}, {trend or 'which is too much'}. The "
            "expectation may be infinite, or the model too rough: loosen the tolerance, smooth the "
            "model, or give it a step of its own. convergence() shows the trend.",
            BiasWarning,
        )
        if self._stalls:
            bound = np.where(now.bias.is_stalled, np.inf, now.bias.bound)
            now.bias = now.bias._replace(bound=bound)


def _keys(plan: Plan) -> list[Key]:
    """Return a plan's levels, with the pairs below its base, which show the trend."""
    return [Key(plan.base, False), *(Key(index + 1, True) for index in range(plan.top))]
