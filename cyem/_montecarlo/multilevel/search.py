"""Stages 2 and 3: plans the levels on pilot samples, and then estimates on fresh ones."""

import math

from cyem._montecarlo.forecast import Forecast
from cyem._montecarlo.multilevel import cost
from cyem._montecarlo.multilevel.design_choice import LEAST_NET, DesignChoice
from cyem._montecarlo.multilevel.estimator import Allocation, Estimator, Plan
from cyem._montecarlo.multilevel.hierarchy import LEAST_SAMPLES, Hierarchy, Key
from cyem._montecarlo.multilevel.limits import HOURS_OF_WORK, PATIENCE, Limits

_GROWTH = 7  # of a level's samples in one round, since early variances are rough
_PILOT_SHARE = 1 / 16  # of the work: little to lose, and its errors are only 4 times the final ones
_LONG_ROUND = 25 * cost.SETUP  # beside which planning one more round costs nothing
# On each level. Past it a quarter of the share will do; and none, if a forecast of hours is due.
_MOST_PILOT_WORK = 1e8
_WORTH = 0.8  # a new plan must cut the cost to this share, which is beyond the noise in a cost
# A trend that is read off three corrections is carried over as many halvings of the bias.
_MOST_LEAD = 3
_NEGLIGIBLE = 0.02  # of the tolerance: corrections this small may fail to fall


class Search:
    """Adds levels and samples until the bias and the sampling error are within the tolerance."""

    def __init__(self, hierarchy: Hierarchy, cap: float, forecast: Forecast) -> None:
        self.hierarchy, self.cap, self.forecast = hierarchy, cap, forecast
        top = hierarchy.least_top
        self.plan = Plan(0 if hierarchy.telescopes else top, top, hierarchy.gain)
        self._is_planning, self._worth = True, _WORTH
        self.has_warned = self._is_at_cap = False
        self._designs, self._limits = DesignChoice(hierarchy), Limits(hierarchy, cap, forecast)

    @property
    def spare(self) -> float:
        return self.cap - self.hierarchy.samples

    def run(self) -> Estimator:
        """Return an estimate that meets the tolerance, or warn and return the best so far."""
        each = 4 if self.hierarchy.request.options.sampling in (None, "independent") else 64
        if self.spare < (least := each * (self.plan.top + 1)):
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
            if not now.has_blown_up and self._explores(now, allocation):
                continue
            if self._gives_up(now, plan, allocation, is_stalled):
                self.has_warned = True
                return now
            if plan.base != self.plan.base:  # each move must gain more than the last, so they end
                self._is_planning, self._worth = True, self._worth * _WORTH
            is_new, self.plan = any(k not in self.hierarchy.levels for k in _keys(plan)), plan
            if not is_new:
                self._draw(now, allocation)

    def _gives_up(
        self, now: Estimator, plan: Plan, allocation: Allocation, is_stalled: bool
    ) -> bool:
        """Warn, and return True, if the search should end short of the tolerance."""
        if self.spare < 4 or self._is_at_cap:
            self._limits.warn_of_cap(now)
            return True
        if plan.top > self.plan.top and self._limits.refuses_finer_level(now, is_stalled):
            return True
        return self._limits.refuses_work(now, allocation.cost)

    def _explores(self, now: Estimator, allocation: Allocation) -> bool:
        """Draw a round of pilot samples, if too few are known to decide on this much work.

        Each level gets the same work, so that the cheap ones show the order well.
        """
        hierarchy, keys, work = self.hierarchy, _keys(self.plan), allocation.cost
        if math.isinf(work):  # finer levels will cost at least what sampling would here
            if now.worst(now.bias.signal) > now.worst(now.bias.bound) / 2:
                return False  # the bias is plain already
            plain = self.plan._replace(base=min(self.plan.base, self.plan.top), gain=0.0)
            work = now.allocate(plain, False, is_unbiased=True).cost
        each = _PILOT_SHARE * work / len(keys)
        each = max(min(each, _MOST_PILOT_WORK), each / 4 * (work < HOURS_OF_WORK))
        levels = {key: hierarchy[key] for key in keys if hierarchy[key].is_random}
        extra = {key: each / level.cost - level.count for key, level in levels.items()}
        extra = {key: number for key, number in extra.items() if number > levels[key].count}
        if sum(number * levels[key].cost for key, number in extra.items()) < cost.SETUP:
            return False
        is_affordable = hierarchy.samples + sum(extra.values()) <= self.cap / 4
        return is_affordable and self._extend(now, extra, 0.0, is_pilot=True)

    def _estimator(self) -> Estimator:
        """Draw a pilot on each new level, and return what all the samples say."""
        hierarchy = self.hierarchy
        known = {key for key, level in hierarchy.levels.items() if level.count}
        if new := [key for key in _keys(self.plan) if key not in known]:
            sizes = {
                key: self._designs.first_pilot(key, self.spare / (4 * len(new))) for key in new
            }
            hierarchy.extend({hierarchy[key]: int(max(2, size)) for key, size in sizes.items()})
        now = Estimator(hierarchy, self.plan)
        self._designs.note_gains(now)
        return now

    def _next_plan(self, now: Estimator, is_stalled: bool) -> tuple[Plan, Allocation]:
        """Return the cheapest plan to go on with; a finer one if no plan's bias is small enough."""
        hierarchy, (base, top, gain) = self.hierarchy, self.plan
        is_tied = not hierarchy.telescopes
        finer = Plan(base + is_tied, top + 1, gain), Allocation(math.inf, {})
        if is_stalled or now.has_blown_up:
            return finer

        def priced(plan: Plan) -> tuple[Plan, Allocation]:
            # Samples are never picked by their values: a new base makes pilots of them all.
            return plan, now.allocate(plan, not self._is_planning and plan.base == base)

        here = priced(self.plan)
        if here[1].cost < cost.SETUP:
            return here
        lead = round(_MOST_LEAD / min(1.0, max(0.5, math.log2(now.ratio_of(now.bias)))))
        options: list[tuple[Plan, Allocation]] = []
        for last in range(top, top + _MOST_LEAD + 1):
            near = {0, last, *range(max(0, base - 2), base + 3)} if hierarchy.telescopes else {last}
            plans = [Plan(b, last, g) for b in near if b <= last for g in (hierarchy.gain, 0.0)]
            if hierarchy.has_trend:
                plans += [Plan(last + k + 1, last, 0.0) for k in range(lead)]
            cheapest = min(map(priced, plans), key=_price)
            # Further levels only cost more, once one plan that extrapolates has been seen.
            is_past = options and _price(cheapest) > min(map(_price, options))
            options.append(cheapest)
            if is_past and now.worst(now.bias_of(Plan(0, last, hierarchy.gain)).signal) < 0.2:
                break
        plan, allocation = min(options, key=_price)
        if math.isinf(allocation.cost):
            return finer
        if allocation.cost >= self._worth * here[1].cost:
            return here
        # A finer level is looked at before anything is decided by a guess at it.
        return (plan, allocation) if plan.top == top else (finer[0], allocation)

    def _draw(self, now: Estimator, allocation: Allocation) -> None:
        """Draw one round of fresh samples towards the allocation."""
        hierarchy, extra = self.hierarchy, dict(allocation.extra)
        if not now.is_trusted:  # the plain run must meet more of its rare values, or all be surer
            for key in self.plan.weights if now.is_precise else [Key(self.plan.base, False)]:
                extra[key] = max(extra[key], hierarchy[key].count)
        levels = {key: hierarchy[key] for key in extra}
        cut = min(1.0, self.spare / max(1.0, sum(extra.values())))
        planned = hierarchy.samples + cut * sum(extra.values())
        paces = {key: level.pace.seconds for key, level in levels.items() if level.pace.is_known}
        seconds = [cut * extra[key] * pace for key, pace in paces.items()]
        self.forecast.check(planned, sum(seconds))
        if self._is_planning:
            self._is_planning = False
            for level in hierarchy.levels.values():
                level.set_aside()
        if self._renews_nets(now, extra, planned):
            return
        if not any(number >= 1 for number in extra.values()):  # the bound was unlucky
            extra = {key: level.count / 4 for key, level in levels.items()}
        for key, level in levels.items():
            if level.design:  # it may gain more than was foreseen
                is_long = extra[key] * level.cost > _LONG_ROUND and extra[key] > level.count / 2
                extra[key] *= 0.5 if is_long or extra[key] > 3 * level.count else 1
            elif extra[key] > 4 * level.count > 4 * level.pilot:
                extra[key] *= 0.75  # the last round is then planned on good figures
        self._is_at_cap = not self._extend(now, {k: cut * n for k, n in extra.items()}, planned)

    def _renews_nets(self, now: Estimator, extra: dict[Key, float], planned: float) -> bool:
        """Replace the nets that do not pay, and those that served as pilots; say if any were."""
        hierarchy, has_changed = self.hierarchy, False
        for key, number in extra.items():
            level = hierarchy[key]
            is_used = bool(level.design) and key in self.plan.weights and not level.fresh
            if (is_used or number > level.count / 2) and self._designs.gives_up(now, key, number):
                has_changed = True
            elif is_used:
                count, has_changed = min(level.count, max(LEAST_NET, number)), True
                level = hierarchy.renew(key, level.source.options.sampling, count)
                hierarchy.extend({level: int(max(2, min(count, self.spare / 2)))}, planned)
        return has_changed

    def _extend(
        self, now: Estimator, extra: dict[Key, float], planned: float, is_pilot: bool = False
    ) -> bool:
        """Draw towards these further counts, and return whether the cap left room for any."""
        hierarchy, counts, spare = self.hierarchy, {}, self.spare
        levels = {key: hierarchy[key] for key in extra}
        # No round goes so far that a fault would show late.
        most = {key: max(_GROWTH * v.count, cost.SETUP / v.cost) for key, v in levels.items()}
        work = sum(min(extra[key], most[key]) * level.cost for key, level in levels.items())
        cut = min(1.0, max(PATIENCE / 3, 3 * hierarchy.work) / (work or 1.0))
        for key, level in levels.items():
            if not (number := cut * min(extra[key], most[key])) > 0:
                continue
            must_double = now.must_double(key)
            if spare > 4 * extra[key] and (size := self._designs.trial(key, extra[key], is_pilot)):
                level, number, must_double = hierarchy[key], max(LEAST_NET, min(number, size)), True
            unit = LEAST_SAMPLES if spare > 64 * LEAST_SAMPLES and level.is_random else 1
            count = level.count + int(min(spare, unit * math.ceil(number / unit)))
            if level.design and must_double:  # the nearest doubling
                count = level.design.at_least(max(level.count + 1, 0.7 * count))
            count = level.rounded(count)
            if 0 < count - level.count <= spare:
                counts[level], spare = count, spare - (count - level.count)
        hierarchy.extend(counts, planned)
        return bool(counts)


def _keys(plan: Plan) -> list[Key]:
    """Return a plan's levels, with the pairs below its base, which show the trend."""
    return [Key(plan.base, False), *(Key(index + 1, True) for index in range(plan.top))]


def _price(option: tuple[Plan, Allocation]) -> float:
    return option[1].cost
