"""A tolerance for the whole error: multilevel sampling, extrapolated from its finest pair.

Every decision follows from counts and results, never from the clock, threads or workers.
"""

import math
import time
from typing import Any

import numpy as np

from cyem._analysis import bias_warnings, stability
from cyem._model.request import Request
from cyem._montecarlo import resolve_options, results, stopping
from cyem._montecarlo.estimate import Estimate
from cyem._montecarlo.forecast import Forecast
from cyem._montecarlo.multilevel.coarsest_level import Lessons, outset
from cyem._montecarlo.multilevel.estimator import Standing
from cyem._montecarlo.multilevel.hierarchy import BlowUp, Ladder, Rung
from cyem._montecarlo.progress import Progress
from cyem._runtime.sampler import BACKENDS
from cyem._support.errors import BiasWarning, PerformanceWarning, Restart, warn_user

_GROWTH = 8  # of a rung's samples in one round, since early variances are rough
_WORTH = 0.85  # a change of levels must cut the cost to this share
_LEAST_COST_TO_MOVE = 2e7
_MOST_STEPS, _MOST_STALLS = 2**24, 8
_MOST_REFINEMENT, _MOST_WEAK2_REFINEMENT = 2**12, 2**4  # to escape states that are not finite


class Search:
    def __init__(self, ladder: Ladder, cap: int | None, forecast: Forecast) -> None:
        self.ladder, self.cap, self.forecast = ladder, cap, forecast
        self.top, self.stalls = ladder.least_top, 0
        self.base = 0 if ladder.telescopes else self.top
        options = ladder.outset.request.options
        self.tolerance, self._may_mirror = options.tolerance, not options.antithetic

    @property
    def _spare(self) -> float:
        return math.inf if self.cap is None else self.cap - self.ladder.samples

    def _standing(self) -> Standing:
        ladder, last = self.ladder, max(self.top, self.ladder.sentinel)
        rungs = [ladder.plain(self.base, self.top), *(ladder.pair(k + 1) for k in range(last))]
        if new := [rung for rung in rungs if not rung.count]:
            share = self._spare / (2 * len(new))
            ladder.extend({rung: int(max(2, min(rung.pilot, share))) for rung in new})
        return Standing(ladder, self.base, self.top, last)

    def run(self) -> Standing:
        if self._spare < 4 * (self.ladder.sentinel + 1):
            raise ValueError(
                f"paths is too small a cap for choosing the steps, which takes at least "
                f"{4 * (self.ladder.sentinel + 1)} samples. Raise it, leave it out, or give steps."
            )
        while True:
            now = self._standing()
            is_stalled = now.worst(now.bias.sure * now.bias.is_stalled) > 0.05
            if now.is_precise and not is_stalled and now.is_trusted:
                return now
            if self._spare < 4:
                return self._end_at_cap(now)
            base, top, counts = self._best_levels(now, is_stalled)
            if top > self.top:
                self.stalls = self.stalls + 1 if is_stalled else 0
                if self.stalls > _MOST_STALLS or self.ladder.steps(self.top) >= _MOST_STEPS:
                    return self._end_in_doubt(now)
                self._forecast_steps(now)
            if (base, top) != (self.base, self.top):
                self.base, self.top = base, top
            elif now.is_precise and self.cap is None and now.plain.count >= stopping.PATIENCE:
                stopping.warn_of_support(now.plain.count)
                return now
            elif self._may_mirror and self._is_far_off(now.plain, counts):
                self._may_mirror = False
                self.ladder.try_mirroring(base, now.worst)
            else:
                self._draw(now, counts)

    def _is_far_off(self, plain: Rung, counts: dict[Rung, float]) -> bool:
        wanted = min(self._spare, counts.get(plain, 0) - plain.count)
        return wanted > _GROWTH * plain.count and wanted * plain.cost > _LEAST_COST_TO_MOVE

    def _best_levels(self, now: Standing, is_stalled: bool) -> tuple[int, int, dict[Rung, float]]:
        """The base and the top to go on with; and, if they stay, the samples wanted in the end."""
        base, top = self.base, self.top
        # A plain run with cheap increments must stay above the pairs.
        here, is_tied = now.budget(base, top), base == top + 1 or not self.ladder.telescopes
        if is_stalled or math.isinf(here.cost):
            return base + is_tied, top + 1, {}
        moves = [(level, top) for level in range(base + 1, top + self.ladder.most_lead + 1)]
        moves += [(base + 1, top + 1)] * (base >= top)
        moves += [(base, top + 1)] * (not is_tied)
        if here.cost > _LEAST_COST_TO_MOVE:
            cost, move = min((now.budget(*move).cost, move) for move in moves)
            if cost < _WORTH * here.cost:
                return *move, {}
        rungs = self.ladder.rungs
        return base, top, {rungs[key]: n for key, n in here.counts.items() if key in rungs}

    def _draw(self, now: Standing, counts: dict[Rung, float]) -> None:
        if now.is_precise:  # but it rests on a few paths
            effort = now.plain.count * now.plain.cost / len(now.weights)
            counts = {rung: effort / rung.cost for rung in now.weights}
            counts[now.plain] = 2 * now.plain.count
        elif all(count <= rung.count for rung, count in counts.items()):
            counts = {rung: 1.1 * rung.count for rung in now.weights}
        extra = {rung: count - rung.count for rung, count in counts.items() if count > rung.count}
        cut = min(1.0, self._spare / sum(extra.values()))
        planned = self.ladder.samples + cut * sum(extra.values())
        timed = [cut * n * rung.pace.seconds for rung, n in extra.items() if rung.pace.is_known]
        self.forecast.check(planned, sum(timed))
        wanted, spare = {}, self._spare
        for rung, number in extra.items():
            # Near the end a round stops short, so that the last one is planned on good figures.
            number = min(
                (_GROWTH - 1) * rung.count, cut * number * (0.8 if number > rung.count else 1)
            )
            more = int(min(spare, 16 * math.ceil(number / 16)))
            wanted[rung], spare = rung.count + more, spare - more
        self.ladder.extend(wanted, planned)

    def _forecast_steps(self, now: Standing) -> None:
        """At the best order that extrapolation could give."""
        top = self.ladder.pair(self.top)
        finer = max(2.0, now.worst(now.bias.sure) ** (1 / (now.order + 1)))
        if top.count * top.pace.seconds > 0.5 and finer * top.steps <= _MOST_STEPS:
            self.forecast.check(self.ladder.samples, 2 * finer * top.pilot * top.pace.seconds)

    def _end_at_cap(self, now: Standing) -> Standing:
        if now.is_precise:
            stopping.warn_of_support(now.samples)
        else:
            stopping.warn_of_cap((now.half_width + now.bound).max(), self.tolerance)
        return now

    def _end_in_doubt(self, now: Standing) -> Standing:
        gain = np.abs(now.gain(self.ladder.pair(self.top))).max()
        trend = "and the changes are not dying out" if self.stalls else "which is too much"
        warn_user(
            f"cannot vouch for {self.tolerance}: doubling the steps to "
            f"{self.ladder.steps(self.top)} still changed the result by {gain:.2g}, {trend}. The "
            "expectation may be infinite, or the model too rough. convergence() shows the trend.",
            BiasWarning,
        )
        if not self.stalls:
            return now
        now.bias = now.bias._replace(bound=np.where(now.bias.is_stalled, np.inf, now.bias.bound))
        return now


def _check_stiffness(ladder: Ladder, level: int) -> None:
    """The start alone may not show it, and with a bounded f no gain would."""
    assembly = ladder.pair(level).source.levels[-1].choice.assembly
    rate, options = (
        resolve_options.SAFETY * stability.usual_decay(assembly),
        ladder.outset.request.options,
    )
    if rate > 2 * ladder.outset.stiffness and rate * options.grid.h > 8:
        raise Restart({"scheme_detail": min(rate, 16 * 2**level / options.grid.h)})


def _search(ladder: Ladder, cap: int | None, forecast: Forecast, said: set[str]) -> Standing:
    search = Search(ladder, cap, forecast)
    _check_stiffness(ladder, ladder.sentinel)
    reason = ladder.pair(1).source.choice.slow_reason
    if reason and reason not in said:
        said.add(reason)
        warn_user(reason, PerformanceWarning)
    return search.run()


def whole_error(
    request: Request, cap: int | None, progress: Progress, executor: Any, started: float
) -> Estimate:
    """`cap` counts samples."""
    lessons, forecast, said = Lessons(), Forecast(request.options.tolerance), set[str]()
    first_step = 0.0
    while True:
        with np.errstate(all="ignore"):
            start = outset(request, lessons)
            first_step = first_step or start.request.options.grid.h
            try:
                now = _search(Ladder(start, progress, executor), cap, forecast, said)
                break
            except Restart as restart:
                changes: dict[str, Any] = dict(restart.changes)
                lessons = lessons._replace(
                    stiffness=changes.pop("scheme_detail", lessons.stiffness)
                )
                request = request.changed(**changes)
            except BlowUp as blow_up:
                refinement = first_step / blow_up.step
                if refinement >= _MOST_REFINEMENT:
                    raise blow_up.error from None
                lessons = lessons._replace(
                    longest_step=blow_up.step * 0.51,
                    has_overflowed=refinement >= _MOST_WEAK2_REFINEMENT,
                )
    finest = now.ladder.pair(now.top).source
    if request.options.system != "auto":
        resolve_options.warn_of_system(finest)
    bias_warnings.warn_of_rounding(finest.levels[-1].choice.assembly)
    return _estimate(now, request, time.perf_counter() - started)


def _estimate(now: Standing, request: Request, seconds: float) -> Estimate:
    source, ladder, top = now.source, now.ladder, now.ladder.pair(now.top)
    options = ladder.outset.request.options.refined(2 ** max(now.base, now.top))
    share = now.to_come(now.base - now.top)
    levels = dict.fromkeys(sorted(rung.steps for rung in now.weights), 0)
    for rung in now.weights:
        levels[rung.steps] += rung.count
    bound = np.minimum(now.bias.bound, 1e308) if source.analysis.is_complex else now.bias.bound
    return Estimate(
        results.shaped(source, now.mean),
        results.squared(results.shaped_spread(source, top.part(0).deviation)),
        results.shaped_spread(source, now.stderr),
        ladder.samples * (1 + options.antithetic),
        options.grid.steps,
        source.options.system,
        request.options.seed,
        seconds,
        max((rung.runner.backend for rung in ladder.rungs.values()), key=BACKENDS.index),
        now.samples,
        results.shaped(source, -share * now.gain(top)),
        results.shaped_spread(source, share * now.error(top)),
        options.scheme or "euler",
        options.grid.h,
        results.shaped_spread(source, bound),
        levels,
        results.save_times(source),
    )
