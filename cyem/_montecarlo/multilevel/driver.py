"""A tolerance for the whole error, by multilevel sampling (Giles 2008), in four stages.

1. `coarsest_level` finds a grid that resolves the model.
2. `search` plans the levels on pilot samples,
3. and estimates on fresh ones.
4. `check` compares the result with an independent run on a far finer grid.

Every decision follows from counts and results, never from the clock, threads or workers.
"""

import math
import time

import numpy as np

from cyem._analysis import bias_warnings
from cyem._frontend.program import Program
from cyem._model.decisions import Restart
from cyem._model.request import Request
from cyem._montecarlo import resolve_options, results
from cyem._montecarlo.estimate import Estimate
from cyem._montecarlo.forecast import Forecast
from cyem._montecarlo.multilevel import check, gradient_variance
from cyem._montecarlo.multilevel.coarsest_level import coarsest_level
from cyem._montecarlo.multilevel.estimator import Estimator
from cyem._montecarlo.multilevel.hierarchy import BlowUp, Hierarchy, Key
from cyem._montecarlo.multilevel.search import Search
from cyem._montecarlo.progress import Progress
from cyem._montecarlo.retries import with_retries
from cyem._montecarlo.runners import RunnerFactory
from cyem._runtime.sampler import BACKENDS
from cyem._support.errors import BiasWarning, PerformanceWarning, warn_user

_MOST_DISAGREEMENTS = 2  # after which a further one is no false alarm, and finer starts do not help
# States that are not finite: from the first refinement on, a scheme that looks off the path may be
# the cause, and from the second, the steps are not.
_SUSPECT_REFINEMENT, _MOST_REFINEMENT = 2**4, 2**12


class _Attempts:
    """Goes through the stages, and starts finer after a blow-up or a failed check."""

    def __init__(
        self, request: Request, cap: float, progress: Progress, make_runner: RunnerFactory
    ) -> None:
        self.cap, self.progress, self.make_runner = cap, progress, make_runner
        self.forecast = Forecast(request.options.tolerance)
        self.disagreements = self.samples = 0  # of the attempts that reached the check

    def __call__(self, program: Program, request: Request) -> Estimator:
        start = coarsest_level(program, request)
        if request.options.wrt:
            program.cached("variance", lambda: gradient_variance.check(program, start.request))
        first_step = program.cached("first step", lambda: start.request.options.grid.longest)
        try:
            return self._checked(
                Hierarchy(program, start, self.progress, self.make_runner, self.disagreements)
            )
        except BlowUp as blow_up:
            refinement = first_step / blow_up.step
            if refinement >= _MOST_REFINEMENT:
                raise blow_up.error from None
            has_overflowed = refinement >= _SUSPECT_REFINEMENT
            changes = {"longest_step": blow_up.step / 2, "has_overflowed": has_overflowed}
            raise Restart(changes) from None

    def _checked(self, hierarchy: Hierarchy) -> Estimator:
        if reason := hierarchy[Key(1, True)].source.choice.slow_reason:
            warn_user(reason, PerformanceWarning)
        search = Search(hierarchy, self.cap - self.samples, self.forecast)
        now = search.run()
        found = None if search.has_warned else check.disagreement(now, search.spare)
        self.samples += hierarchy.samples
        if found is None:
            return now
        if self.disagreements < _MOST_DISAGREEMENTS and search.spare > hierarchy.samples:
            self.disagreements += 1
            # What the levels missed lies between their finest step and the check's. The next
            # hierarchy's finest step is an eighth of its first.
            finest = hierarchy.request.options.grid.longest / 2**now.plan.top
            raise Restart({"longest_step": min(finest, 2 * math.sqrt(finest * found.step))})
        tolerance = hierarchy.request.options.tolerance
        warn_user(
            f"cannot vouch for {tolerance}: an independent run with dt={found.step:.2g} "
            f"differs from the result by {np.abs(found.gap).max():.2g}. The model may have finer "
            "features than these steps see, or depend on the step itself. Give a small dt, and "
            "let convergence() show the trend.",
            BiasWarning,
        )
        now.bias = now.bias._replace(bound=np.where(found.gap != 0, np.inf, now.bias.bound))
        return now


def multilevel_estimate(
    request: Request,
    cap: int | None,
    progress: Progress,
    make_runner: RunnerFactory,
    started: float,
) -> Estimate:
    """Estimate an expectation to the request's tolerance, with at most `cap` samples."""
    attempts = _Attempts(request, cap or math.inf, progress, make_runner)
    with np.errstate(all="ignore"):
        now = with_retries(request, attempts)
    finest = now.pairs[-1].source
    if request.options.system != "auto":
        resolve_options.warn_of_system(finest)
    bias_warnings.warn_of_rounding(finest.grids[-1].choice.executable)
    return _estimate(now, request, attempts.samples, time.perf_counter() - started)


def _estimate(now: Estimator, request: Request, samples: int, seconds: float) -> Estimate:
    """Return the Estimate of a search that has ended."""
    source, hierarchy, top, plan = now.source, now.hierarchy, now.pairs[-1], now.plan
    options = hierarchy.request.refined(2 ** max(plan.base, plan.top)).options
    samples_by_steps = dict.fromkeys(sorted(level.steps for level in now.weights), 0)
    for level in now.weights:
        samples_by_steps[level.steps] += level.fresh or level.count
    bound = np.minimum(now.bias.bound, 1e308) if source.problem.is_complex else now.bias.bound
    return Estimate(
        results.shaped(source, now.mean),
        results.squared(results.shaped_spread(source, top.values.deviation)),
        results.shaped_spread(source, now.stderr),
        samples * (1 + options.antithetic),
        options.grid.steps,
        source.options.system,
        request.options.seed,
        seconds,
        max((level.runner.backend for level in hierarchy.levels.values()), key=BACKENDS.index),
        now.samples,
        results.shaped(source, -plan.gain * top.fresh_mean),
        results.shaped_spread(source, plan.gain * now.error(top, top.fresh)),
        options.scheme or "euler",
        options.grid.h,
        results.shaped_spread(source, bound),
        samples_by_steps,
        results.save_times(source),
        source.options.sampling or "independent",
    )
