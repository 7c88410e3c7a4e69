"""The public calls that run an SDE."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from cyem import _checks, _machine, _sde, theory
from cyem._checks import Floats
from cyem._errors import BiasWarning, PerformanceWarning, warn_user
from cyem._estimation import runners
from cyem._estimation.estimate import Estimate
from cyem._estimation.moments import Moments
from cyem._estimation.paths import Paths
from cyem._estimation.progress import Progress
from cyem._estimation.stopping import Stopping
from cyem._sde import SDE
from cyem._settings import Settings, check_settings

# Equal increments round the same way at every step, so the error grows as n, not as its root.
_MOST_FLOAT32_STEPS = 2**14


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
    atol = None if atol is None else _checks.positive_number("atol", atol)
    samples = _sample_count(paths, atol, settings.antithetic)
    with _running(sde, f, settings, progress, executor) as runner:
        source = runner.paths
        moments = Moments(source.rows * source.outputs)
        stopping = None if atol is None else Stopping(atol, samples, _random_columns(source, sde))
        while (
            target := stopping.next_count(moments) if stopping else samples or 0
        ) > moments.count:
            with contextlib.closing(runner.batches(moments.count, target)) as batches:
                for values in batches:
                    moments.add(values.transpose(1, 0, 2).reshape(values.shape[1], -1))
    return _estimate(moments, source, runner.backend, time.perf_counter() - started)


def _sample_count(paths: Any, atol: float | None, antithetic: bool) -> int | None:
    if paths is None:
        if atol is None:
            raise TypeError("expectation needs paths, or atol to decide when to stop")
        return None
    count = _checks.whole_number("paths", paths)
    if antithetic and count % 2:
        raise ValueError(f"paths must be even with antithetic=True, which runs pairs; got {count}")
    return count // (1 + antithetic)


def _random_columns(source: Paths, sde: SDE) -> Any:
    """The means that have an error to control: not the bias, nor f of a fixed initial state."""
    rows = np.zeros(source.rows, dtype=bool)
    rows[: len(source.settings.saves)] = (source.settings.saves > 0) | callable(sde.x0)
    return np.repeat(rows, source.outputs)


def _estimate(moments: Moments, source: Paths, backend: str, seconds: float) -> Estimate:
    settings, count = source.settings, moments.count
    mean, squares, _ = moments.summary()
    variance = squares / (count - 1 or math.nan)
    if not np.isfinite(mean).all():
        raise OverflowError("the values of f are too large to average in float64; rescale f")

    def shaped(columns: Floats, part: int = 0) -> Any:
        by_save = columns.reshape(-1, len(settings.saves), *source.choice.shape)[part]
        value = by_save[0] if settings.save_order is None else by_save[settings.save_order]
        return value if value.ndim else float(value)

    stderr = np.sqrt(variance / count)
    return Estimate(
        shaped(mean),
        shaped(variance),
        shaped(stderr),
        count * (1 + settings.antithetic),
        settings.steps,
        settings.system,
        settings.seed,
        seconds,
        backend,
        count,
        *((shaped(mean, 1), shaped(stderr, 1)) if settings.extrapolate else ()),
    )


def _collect(
    sde: SDE, f: Any, settings: Settings, paths: Any, progress: Any, executor: Any
) -> Floats:
    paths = _checks.whole_number("paths", paths)
    with _running(sde, f, settings, progress, executor) as runner:
        out = runner.paths.empty(paths)
        order = settings.save_order
        is_sorted = order is None or np.array_equal(order, np.arange(len(out)))
        if order is not None and not is_sorted:
            _machine.require_memory(
                out[0].nbytes * (len(out) + len(order)),
                "putting the result in the order of save_at",
                "Give save_at in increasing order, without repeats.",
            )
        for _ in runner.batches(0, paths, out):
            pass
    out = out.reshape(len(out), paths, *runner.paths.choice.shape)
    if order is None:
        return out[0]
    return out if is_sorted else out[order]


@contextlib.contextmanager
def _running(
    sde: SDE, f: Any, settings: Settings, shown: Any, executor: Any
) -> Iterator[runners.Runner]:
    runners.check_executor(executor)
    shown = None if shown is None else _checks.flag("progress", shown)
    source = Paths(sde, f, settings)
    if source.choice.slow_reason:
        message = f"{source.choice.slow_reason} The answer is right, but it takes much longer."
        warn_user(message, PerformanceWarning)
    _warn_of_bias(settings, source.choice.noise_dim)
    with contextlib.closing(Progress(shown, 1 + settings.antithetic)) as progress:
        if executor is None:
            yield runners.LocalRunner(source, progress)
        else:
            yield runners.ExecutorRunner(source, progress, executor)


def _warn_of_bias(settings: Settings, noise_dim: int) -> None:
    if settings.dtype.itemsize == 4 and settings.steps > _MOST_FLOAT32_STEPS:
        warn_user(
            f"in float32, rounding can add up over steps={settings.steps} to a relative error of "
            f"{settings.steps * 2.0**-24:.1g} in the state. Use dtype=np.float64, or fewer steps.",
            BiasWarning,
        )
    if settings.system not in ("haar", "walsh", "walsh-bitmask"):
        return
    needed = theory.minimum_steps(settings.system, noise_dim, max(1.0, settings.t_end))
    if settings.steps < needed:
        warn_user(
            f"system {settings.system!r} needs at least {needed} steps at noise dimension "
            f"{noise_dim} and t_end={settings.t_end:g}, but steps is {settings.steps}. The result "
            "can be far off, with a tight confidence interval. 'rademacher', 'walsh-bch' and "
            "'gaussian' are safe here.",
            BiasWarning,
        )
