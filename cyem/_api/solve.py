"""The public calls that run an SDE."""

import contextlib
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, Unpack

from numpy.typing import NDArray

from cyem._estimation import executors, runners
from cyem._estimation.bias import warn_of_bias
from cyem._estimation.estimate import Estimate
from cyem._estimation.paths import Paths
from cyem._estimation.progress import Progress
from cyem._estimation.results import average, collect
from cyem._problem.keywords import EstimateOptions, RunOptions, SampleOptions, with_options
from cyem._problem.options import Options
from cyem._problem.request import Request, check_request
from cyem._problem.sde import SDE
from cyem._support import checks
from cyem._support.errors import PerformanceWarning, Restart, warn_user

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
        If the system needs more steps at this noise dimension, or float32 needs fewer.
    PerformanceWarning
        If some function cannot be compiled.
    RuntimeWarning
        If `atol` was not reliably reached.
    """
    started = time.perf_counter()
    request = check_request(expectation, sde, f, options)
    samples, atol = _sample_count(request.options), request.options.atol
    return _run(request, options, lambda runner: average(runner, samples, atol, started))


def _sample_count(options: Options) -> int | None:
    count, antithetic = options.paths, options.antithetic
    if count is None:
        if options.atol is None:
            raise TypeError("expectation needs paths, or atol to decide when to stop")
        return None
    if antithetic and count % 2:
        raise ValueError(f"paths must be even with antithetic=True, which runs pairs; got {count}")
    return count // (1 + antithetic)


def _collect(request: Request, given: Mapping[str, Any]) -> NDArray[Any]:
    paths = checks.whole_number("paths", request.options.paths)
    return _run(request, given, lambda runner: collect(runner, paths))


def _run(
    request: Request, given: Mapping[str, Any], consume: Callable[[runners.Runner], Result]
) -> Result:
    executor, shown = given.get("executor"), given.get("progress")
    executors.check_executor(executor)
    shown = None if shown is None else checks.flag("progress", shown)
    if request.options.steps is None:
        raise TypeError("give steps or dt")
    if request.options.system == "auto":
        request = request.changed(system="rademacher")
    while True:
        source = Paths(request)
        if source.choice.slow_reason:
            warn_user(source.choice.slow_reason, PerformanceWarning)
        warn_of_bias(request.options, source.analysis.recipe.model.noise_dim)
        try:
            with contextlib.closing(Progress(shown, 1 + request.options.antithetic)) as progress:
                if executor is None:
                    return consume(runners.LocalRunner(source, progress))
                return consume(executors.ExecutorRunner(source, progress, executor))
        except Restart as restart:
            request = request.changed(**restart.changes)
