"""A tolerance for the whole error: multilevel sampling, extrapolated from its finest pair.

Every decision follows from counts and results, never from the clock, threads or workers.
"""

import math
import time
from collections.abc import Callable

import numpy as np

from cyem._analysis import bias_warnings, stability
from cyem._frontend.program import Program
from cyem._model.decisions import Restart
from cyem._model.request import Request
from cyem._montecarlo import resolve_options, results, stopping
from cyem._montecarlo.estimate import Estimate
from cyem._montecarlo.forecast import Forecast
from cyem._montecarlo.multilevel.coarsest_level import coarsest_level
from cyem._montecarlo.multilevel.estimator import Estimator
from cyem._montecarlo.multilevel.hierarchy import BlowUp, Hierarchy, Level
from cyem._montecarlo.paths import PathSampler
from cyem._montecarlo.progress import Progress
from cyem._montecarlo.retries import with_retries
from cyem._montecarlo.runners import Runner
from cyem._runtime.sampler import BACKENDS
from cyem._support.errors import BiasWarning, PerformanceWarning, warn_user

_GROWTH = 8  # of a level's samples in one round, since early variances are rough
_WORTH = 0.85  # a change of levels must cut the cost to this share
_LEAST_COST_TO_MOVE = 2e7
_MOST_STEPS, _MOST_STALLS = 2**24, 8
_MOST_REFINEMENT, _MOST_WEAK2_REFINEMENT = 2**12, 2**4  # to escape states that are not finite


class Search:
    """Adds levels and samples until the bias and the sampling error are within the tolerance."""

    def __init__(self, hierarchy: Hierarchy, cap: int | None, forecast: Forecast) -> None:
        self.hierarchy, self.cap, self.forecast = hierarchy, cap, forecast
        self.top, self.stalls = hierarchy.least_top, 0
        self.base = 0 if hierarchy.telescopes else self.top
        options = hierarchy.coarsest.request.options
        self.tolerance, self._may_try_antithetic = options.tolerance, not options.antithetic

    @property
    def _spare(self) -> float:
        return math.inf if self.cap is None else self.cap - self.hierarchy.samples

    def _estimator(self) -> Estimator:
        hierarchy, last = self.hierarchy, max(self.top, self.hierarchy.sentinel)
        levels = [
            hierarchy.plain(self.base, self.top),
            *(hierarchy.pair(k + 1) for k in range(last)),
        ]
        if new := [level for level in levels if not level.count]:
            share = self._spare / (2 * len(new))
            hierarchy.extend({level: int(max(2, min(level.pilot, share))) for level in new})
        return Estimator(hierarchy, self.base, self.top, last)

    def run(self) -> Estimator:
        """Refine and draw until the tolerance is met, the cap is reached, or the bias will not
        fall.
        """
        if self._spare < 4 * (self.hierarchy.sentinel + 1):
            raise ValueError(
                f"paths is too small a cap for choosing the steps, which takes at least "
                f"{4 * (self.hierarchy.sentinel + 1)} samples. Raise it, leave it out, or give "
                "steps."
            )
        while True:
            now = self._estimator()
            is_stalled = now.worst(now.bias.sure * now.bias.is_stalled) > 0.05
            if now.is_precise and not is_stalled and now.is_trusted:
                return now
            if self._spare < 4:
                return self._end_at_cap(now)
            base, top, counts = self._best_levels(now, is_stalled)
            if top > self.top:
                self.stalls = self.stalls + 1 if is_stalled else 0
                if self.stalls > _MOST_STALLS or self.hierarchy.steps(self.top) >= _MOST_STEPS:
                    return self._end_in_doubt(now)
                self._forecast_steps(now)
            if (base, top) != (self.base, self.top):
                self.base, self.top = base, top
            elif now.is_precise and self.cap is None and now.plain.count >= stopping.PATIENCE:
                stopping.warn_of_support(now.plain.count)
                return now
            elif self._may_try_antithetic and self._is_far_off(now.plain, counts):
                self._may_try_antithetic = False
                self.hierarchy.try_antithetic(base, now.worst)
            else:
                self._draw(now, counts)

    def _is_far_off(self, plain: Level, counts: dict[Level, float]) -> bool:
        wanted = min(self._spare, counts.get(plain, 0) - plain.count)
        return wanted > _GROWTH * plain.count and wanted * plain.cost > _LEAST_COST_TO_MOVE

    def _best_levels(self, now: Estimator, is_stalled: bool) -> tuple[int, int, dict[Level, float]]:
        """The base and the top to go on with; and, if they stay, the samples wanted in the end."""
        base, top = self.base, self.top
        # A plain run with cheap increments must stay above the pairs.
        here, is_tied = now.allocate(base, top), base == top + 1 or not self.hierarchy.telescopes
        if is_stalled or math.isinf(here.cost):
            return base + is_tied, top + 1, {}
        moves = [(index, top) for index in range(base + 1, top + self.hierarchy.most_lead + 1)]
        moves += [(base + 1, top + 1)] * (base >= top)
        moves += [(base, top + 1)] * (not is_tied)
        if here.cost > _LEAST_COST_TO_MOVE:
            cost, move = min((now.allocate(*move).cost, move) for move in moves)
            if cost < _WORTH * here.cost:
                return *move, {}
        levels = self.hierarchy.levels
        return base, top, {levels[key]: n for key, n in here.counts.items() if key in levels}

    def _draw(self, now: Estimator, counts: dict[Level, float]) -> None:
        """Draw one round of samples towards the allocation."""
        if now.is_precise:  # but it rests on a few paths
            effort = now.plain.count * now.plain.cost / len(now.weights)
            counts = {level: effort / level.cost for level in now.weights}
            counts[now.plain] = 2 * now.plain.count
        elif all(count <= level.count for level, count in counts.items()):
            counts = {level: 1.1 * level.count for level in now.weights}
        extra = {
            level: count - level.count for level, count in counts.items() if count > level.count
        }
        cut = min(1.0, self._spare / sum(extra.values()))
        planned = self.hierarchy.samples + cut * sum(extra.values())
        timed = [cut * n * level.pace.seconds for level, n in extra.items() if level.pace.is_known]
        self.forecast.check(planned, sum(timed))
        wanted, spare = {}, self._spare
        for level, number in extra.items():
            # Near the end a round stops short, so that the last one is planned on good figures.
            number = min(
                (_GROWTH - 1) * level.count, cut * number * (0.8 if number > level.count else 1)
            )
            more = int(min(spare, 16 * math.ceil(number / 16)))
            wanted[level], spare = level.count + more, spare - more
        self.hierarchy.extend(wanted, planned)

    def _forecast_steps(self, now: Estimator) -> None:
        """Forecast the cost of the steps still needed, at the best order of extrapolation."""
        top = self.hierarchy.pair(self.top)
        finer = max(2.0, now.worst(now.bias.sure) ** (1 / (now.order + 1)))
        if top.count * top.pace.seconds > 0.5 and finer * top.steps <= _MOST_STEPS:
            self.forecast.check(self.hierarchy.samples, 2 * finer * top.pilot * top.pace.seconds)

    def _end_at_cap(self, now: Estimator) -> Estimator:
        if now.is_precise:
            stopping.warn_of_support(now.samples)
        else:
            stopping.warn_of_cap((now.half_width + now.bound).max(), self.tolerance)
        return now

    def _end_in_doubt(self, now: Estimator) -> Estimator:
        """Warn that the bias cannot be bounded, and return the estimate so far."""
        correction = np.abs(now.correction(self.hierarchy.pair(self.top))).max()
        trend = "and the changes are not dying out" if self.stalls else "which is too much"
        warn_user(
            f"cannot vouch for {self.tolerance}: doubling the steps to "
            f"{self.hierarchy.steps(self.top)} still changed the result by {correction:.2g}, "
            f"{trend}. The expectation may be infinite, or the model too rough. convergence() "
            "shows the trend.",
            BiasWarning,
        )
        if not self.stalls:
            return now
        now.bias = now.bias._replace(bound=np.where(now.bias.is_stalled, np.inf, now.bias.bound))
        return now


def _check_stiffness(hierarchy: Hierarchy, index: int) -> None:
    """Restart if visited states are much stiffer than the start. A bounded f would not show it."""
    executable = hierarchy.pair(index).source.grids[-1].choice.executable
    rate = resolve_options.SAFETY * stability.usual_decay(executable)
    options = hierarchy.coarsest.request.options
    if rate > 2 * hierarchy.coarsest.stiffness and rate * options.grid.h > 8:
        raise Restart({"stiffness": min(rate, 16 * 2**index / options.grid.h)})


def _search(hierarchy: Hierarchy, cap: int | None, forecast: Forecast) -> Estimator:
    _check_stiffness(hierarchy, hierarchy.sentinel)
    if reason := hierarchy.pair(1).source.choice.slow_reason:
        warn_user(reason, PerformanceWarning)
    return Search(hierarchy, cap, forecast).run()


def multilevel_estimate(
    request: Request,
    cap: int | None,
    progress: Progress,
    make_runner: Callable[[PathSampler], Runner],
    started: float,
) -> Estimate:
    """Estimate an expectation to the request's tolerance, with at most `cap` samples."""
    forecast = Forecast(request.options.tolerance)

    def attempt(program: Program, request: Request) -> Estimator:
        start = coarsest_level(program, request)
        first_step = program.cached("first step", lambda: start.request.options.grid.h)
        try:
            return _search(Hierarchy(program, start, progress, make_runner), cap, forecast)
        except BlowUp as blow_up:
            refinement = first_step / blow_up.step
            if refinement >= _MOST_REFINEMENT:
                raise blow_up.error from None
            has_overflowed = refinement >= _MOST_WEAK2_REFINEMENT
            changes = {"longest_step": 0.51 * blow_up.step, "has_overflowed": has_overflowed}
            raise Restart(changes) from None

    with np.errstate(all="ignore"):
        now = with_retries(request, attempt)
    finest = now.hierarchy.pair(now.top).source
    if request.options.system != "auto":
        resolve_options.warn_of_system(finest)
    bias_warnings.warn_of_rounding(finest.grids[-1].choice.executable)
    return _estimate(now, request, time.perf_counter() - started)


def _estimate(now: Estimator, request: Request, seconds: float) -> Estimate:
    """Return the Estimate of a search that has ended."""
    source, hierarchy, top = now.source, now.hierarchy, now.hierarchy.pair(now.top)
    options = hierarchy.coarsest.request.options.refined(2 ** max(now.base, now.top))
    share = now.to_come(now.base - now.top)
    samples_by_steps = dict.fromkeys(sorted(level.steps for level in now.weights), 0)
    for level in now.weights:
        samples_by_steps[level.steps] += level.count
    bound = np.minimum(now.bias.bound, 1e308) if source.problem.is_complex else now.bias.bound
    return Estimate(
        results.shaped(source, now.mean),
        results.squared(results.shaped_spread(source, top.part(0).deviation)),
        results.shaped_spread(source, now.stderr),
        hierarchy.samples * (1 + options.antithetic),
        options.grid.steps,
        source.options.system,
        request.options.seed,
        seconds,
        max((level.runner.backend for level in hierarchy.levels.values()), key=BACKENDS.index),
        now.samples,
        results.shaped(source, -share * now.correction(top)),
        results.shaped_spread(source, share * now.error(top)),
        options.scheme or "euler",
        options.grid.h,
        results.shaped_spread(source, bound),
        samples_by_steps,
        results.save_times(source),
    )
