"""The public calls that run an SDE."""

import contextlib
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, Unpack

from numpy.typing import NDArray

from cyem._distributed import executors
from cyem._frontend.program import Program
from cyem._model.checked_request import check_request
from cyem._model.keywords import EstimateOptions, RunOptions, SampleOptions, with_options
from cyem._model.options import Options
from cyem._model.request import Request
from cyem._model.sde import SDE
from cyem._montecarlo.estimate import Estimate
from cyem._montecarlo.paths import PathSampler
from cyem._montecarlo.progress import Progress
from cyem._montecarlo.resolve_options import prepare, restarting_after_blow_up, watching_stability
from cyem._montecarlo.results import average, collect, tallied
from cyem._montecarlo.retries import with_retries
from cyem._montecarlo.runners import LocalRunner, RunnerFactory
from cyem._montecarlo.tally import Tally
from cyem._montecarlo.thin_tails import with_sound_tails
from cyem._streams.given import as_array
from cyem._support import checks

Result = TypeVar("Result")


@with_options
def simulate(sde: SDE, **options: Unpack[RunOptions]) -> NDArray[Any]:
    """Return the states of many paths.

    The paths have about the right law. Except under "gaussian", a single one does not
    approximate a path of the SDE.

    Parameters
    ----------
    sde : SDE
        The model.
    **options

    Returns
    -------
    ndarray of shape (paths, *x.shape), after an axis for `save_at` if that was given

    Raises
    ------
    NonFiniteError
        If a state becomes NaN or infinite.
    """
    return _collect(check_request(simulate, sde, None, options), options)


@with_options
def sample(sde: SDE, f: Callable[..., Any], **options: Unpack[SampleOptions]) -> NDArray[Any]:
    """Return f(X_T) for each path, without storing the states: for quantiles and histograms.

    Parameters
    ----------
    sde : SDE
        The model.
    f : callable
        As in `expectation`, which averages these same values.
    **options

    Returns
    -------
    ndarray of shape (paths, ...), after an axis for `save_at` if that was given
    """
    return _collect(check_request(sample, sde, f, options), options)


@with_options
def expectation(sde: SDE, f: Callable[..., Any], **options: Unpack[EstimateOptions]) -> Estimate:
    """Estimate E f(X_T). Memory does not grow with `paths`.

    Given `atol` or `rtol` and no steps, it chooses the steps, scheme, increments and paths so that
    the whole error, bias included, is within the tolerance at 95%.

    Parameters
    ----------
    sde : SDE
        The model.
    f : callable
        `f(x)` for one path's state; returns a scalar or an array, real or complex.
    **options

    Returns
    -------
    Estimate

    Raises
    ------
    NonFiniteError
        If a state or a value of `f` becomes NaN or infinite.

    Warns
    -----
    BiasWarning
        If the step is unstable, the system does not suit the problem, float32 is too coarse, or
        a tolerance cannot vouch for the bias.
    PerformanceWarning
        If some function cannot be compiled.
    RuntimeWarning
        If the interval rests on a few paths, or a tolerance was not reached or would take hours.
    """
    started = time.perf_counter()
    return estimate(check_request(expectation, sde, f, options), options, started)


def estimate(request: Request, given: Mapping[str, Any], started: float) -> Estimate:
    """Estimate an expectation. `given` holds the keywords, and `started` the call's start."""
    samples = _sample_count(request.options)
    if request.options.steps is None and request.options.tolerance:
        from cyem._montecarlo.multilevel.driver import multilevel_estimate

        with _progress(request, given) as progress:
            return multilevel_estimate(
                request, samples, progress, _runners(progress, given), started
            )

    def consume(source: PathSampler, runner_for: RunnerFactory) -> Estimate:
        def run(paths: PathSampler) -> Tally:
            return tallied(runner_for(paths), samples)

        is_auto = request.options.system == "auto"
        return average(with_sound_tails(run(source), run) if is_auto else run(source), started)

    return _run(request, given, consume, True)


def _sample_count(options: Options) -> int | None:
    count, antithetic = options.paths, options.antithetic
    if count is None:
        if not options.tolerance:
            raise TypeError("expectation needs paths, or atol or rtol to decide when to stop")
        return None
    if antithetic and count % 2:
        raise ValueError(f"paths must be even with antithetic=True, which runs pairs; got {count}")
    return count // (1 + antithetic)


def _collect(request: Request, given: Mapping[str, Any]) -> NDArray[Any]:
    paths = checks.whole_number("paths", request.options.paths)
    return _run(request, given, lambda source, runner_for: collect(runner_for(source), paths))


def _progress(request: Request, given: Mapping[str, Any]) -> contextlib.closing[Progress]:
    executors.check_executor(given.get("executor"))
    shown = None if given.get("progress") is None else checks.flag("progress", given["progress"])
    return contextlib.closing(Progress(shown, 1 + request.options.antithetic))


def _run(
    request: Request,
    given: Mapping[str, Any],
    consume: Callable[[PathSampler, RunnerFactory], Result],
    is_averaged: bool = False,
) -> Result:
    if request.options.steps is None:
        raise TypeError("give steps or dt" + ", or a tolerance to choose them" * is_averaged)

    def attempt(program: Program, request: Request) -> Result:
        with _progress(request, given) as progress:
            source = prepare(program, request, is_averaged)
            if request.options.increments:
                source.increments = as_array(given["increments"])
            with restarting_after_blow_up(source), watching_stability(source):
                return consume(source, _runners(progress, given))

    return with_retries(request, attempt)


def _runners(progress: Progress, given: Mapping[str, Any]) -> RunnerFactory:
    """Return what makes the runner of a sampler's paths: here, or on the call's executor."""
    if (executor := given.get("executor")) is None:
        return lambda source: LocalRunner(source, progress)
    return lambda source: executors.ExecutorRunner(source, progress, executor)
