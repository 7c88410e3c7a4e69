"""The public calls that run an SDE."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from cyem._estimation import executors, runners
from cyem._estimation.bias import warn_of_bias
from cyem._estimation.estimate import Estimate
from cyem._estimation.paths import Paths
from cyem._estimation.progress import Progress
from cyem._estimation.results import average, collect
from cyem._problem import sde as _sde
from cyem._problem.options import Settings, check_settings
from cyem._problem.sde import SDE
from cyem._support import checks
from cyem._support.checks import Floats
from cyem._support.errors import PerformanceWarning, warn_user


def simulate(
    sde: SDE,
    *,
    steps: int,
    paths: int,
    t_end: float = 1.0,
    system: str = "rademacher",
    seed: int | None = None,
    threads: int | None = None,
    save_at: ArrayLike | None = None,
    dtype: DTypeLike = np.float64,
    progress: bool | None = None,
    executor: Any = None,
) -> Floats:
    """Return the states of many Euler-Maruyama paths.

    The paths have about the right law. Except under "gaussian", a single one does not
    approximate a path of the SDE.

    Parameters
    ----------
    sde : SDE
        The model.
    steps, paths : int
        The numbers of time steps and of paths.
    t_end, system, seed, threads, save_at, dtype, progress, executor
        As in `expectation`.

    Returns
    -------
    ndarray of shape (paths, d), or (len(save_at), paths, d)

    Raises
    ------
    NonFiniteError
        If a state becomes NaN or infinite.
    """
    settings = check_settings(steps, t_end, system, seed, threads, save_at, dtype)
    return _collect(sde, None, settings, paths, progress, executor)


def sample(
    sde: SDE,
    f: Callable[[Any], Any],
    *,
    steps: int,
    paths: int,
    t_end: float = 1.0,
    system: str = "rademacher",
    seed: int | None = None,
    threads: int | None = None,
    save_at: ArrayLike | None = None,
    dtype: DTypeLike = np.float64,
    progress: bool | None = None,
    executor: Any = None,
) -> Floats:
    """Return f(X_T) for each path, without storing the states: for quantiles and histograms.

    Parameters
    ----------
    sde, f, steps, paths, t_end, system, seed, threads, save_at, dtype, progress, executor
        As in `expectation`, which averages these same values.

    Returns
    -------
    ndarray of shape (paths, ...), or (len(save_at), paths, ...)
    """
    settings = check_settings(steps, t_end, system, seed, threads, save_at, dtype)
    _sde.check_payoff(f)
    return _collect(sde, f, settings, paths, progress, executor)


def expectation(
    sde: SDE,
    f: Callable[[Any], Any],
    *,
    steps: int,
    paths: int | None = None,
    t_end: float = 1.0,
    system: str = "rademacher",
    seed: int | None = None,
    threads: int | None = None,
    save_at: ArrayLike | None = None,
    dtype: DTypeLike = np.float64,
    progress: bool | None = None,
    executor: Any = None,
    atol: float | None = None,
    antithetic: bool = False,
    extrapolate: bool = False,
) -> Estimate:
    """Estimate E f(X_T) by weak Euler-Maruyama. Memory does not grow with `paths`.

    Parameters
    ----------
    sde : SDE
        The model.
    f : callable
        `f(x)` for one path's state; returns a scalar or an array.
    steps : int
        The number of equal time steps.
    paths : int, optional
        The number of paths. With `atol` it is an optional cap.
    t_end : float
        The time horizon T.
    system : str
        The increments: one of `SYSTEMS`, in any letter case.
    seed : int, optional
        A non-negative integer. By default a fresh one, kept in `Estimate.seed`.
    threads : int, optional
        By default `OMP_NUM_THREADS`, or else the cores that this process may use; one for each
        task of an executor. The result does not depend on it.
    save_at : array_like, optional
        Times on the step grid at which to evaluate `f`, instead of at `t_end`.
    dtype : np.float64 or np.float32
        The state's type. `f` and the averages are always in float64.
    progress : bool, optional
        Whether to show a bar. By default, long runs in a terminal or notebook do.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run the paths.
    atol : float, optional
        Run until every entry's 95% interval has at most this half-width.
    antithetic : bool
        Run paths in pairs with opposite increments. `paths` must then be even.
    extrapolate : bool
        Remove the first-order bias, by Richardson extrapolation from independent runs with
        `steps` and `2 * steps` steps.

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
    settings = check_settings(
        steps, t_end, system, seed, threads, save_at, dtype, antithetic, extrapolate
    )
    _sde.check_payoff(f)
    atol = None if atol is None else checks.positive_number("atol", atol)
    samples = _sample_count(paths, atol, settings.antithetic)
    with _running(sde, f, settings, progress, executor) as runner:
        return average(runner, samples, atol, started)


def _sample_count(paths: Any, atol: float | None, antithetic: bool) -> int | None:
    if paths is None:
        if atol is None:
            raise TypeError("expectation needs paths, or atol to decide when to stop")
        return None
    count = checks.whole_number("paths", paths)
    if antithetic and count % 2:
        raise ValueError(f"paths must be even with antithetic=True, which runs pairs; got {count}")
    return count // (1 + antithetic)


def _collect(
    sde: SDE, f: Any, settings: Settings, paths: Any, progress: Any, executor: Any
) -> Floats:
    paths = checks.whole_number("paths", paths)
    with _running(sde, f, settings, progress, executor) as runner:
        return collect(runner, paths)


@contextlib.contextmanager
def _running(
    sde: SDE, f: Any, settings: Settings, shown: Any, executor: Any
) -> Iterator[runners.Runner]:
    executors.check_executor(executor)
    shown = None if shown is None else checks.flag("progress", shown)
    source = Paths(sde, f, settings)
    if source.choice.slow_reason:
        message = f"{source.choice.slow_reason} The answer is right, but it takes much longer."
        warn_user(message, PerformanceWarning)
    warn_of_bias(settings, source.choice.noise_dim)
    with contextlib.closing(Progress(shown, 1 + settings.antithetic)) as progress:
        if executor is None:
            yield runners.LocalRunner(source, progress)
        else:
            yield executors.ExecutorRunner(source, progress, executor)
