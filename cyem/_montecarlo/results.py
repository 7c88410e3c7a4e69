"""Turns a runner's batches into what a call returns: an estimate, or every path's values."""

import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cyem._montecarlo.estimate import Estimate
from cyem._montecarlo.paths import PathSampler
from cyem._montecarlo.rare_events import probed_range, random_columns, warn_if_few
from cyem._montecarlo.runners import Runner
from cyem._montecarlo.stopping import Stopping
from cyem._montecarlo.tally import Tally
from cyem._streams.nets import Design
from cyem._support import machine
from cyem._support.checks import Floats


def tallied(runner: Runner, samples: int | None) -> Tally:
    """Run paths, and return their moments. With a tolerance, `samples` is an optional cap."""
    tally = Tally(runner)
    if runner.paths.options.tolerance:
        Stopping(tally, samples).run()
    else:
        _check_rows(tally, samples or 0)
        tally.extend(samples or 0)
    return tally


def _check_rows(tally: Tally, paths: int) -> None:
    """Refuse to round the paths up if each is a row of the caller's."""
    source = tally.runner.paths
    if tally.design and source.request.sde.per_path and tally.rounded(paths) != paths:
        fewer = Design.within(paths).size
        raise ValueError(
            f"sampling={source.options.sampling!r} runs replicates of equal size, so it cannot "
            f"average {paths} rows of PerPath. Use "
            + f"paths={fewer}, or " * (fewer < paths)
            + f"{tally.rounded(paths)} rows."
        )


def average(tally: Tally, started: float) -> Estimate:
    """Return the estimate of a run's mean. `started` is the call's `perf_counter`."""
    runner = tally.runner
    source, options = runner.paths, runner.paths.options
    if not options.tolerance:
        warn_if_few(source, tally.part(0), tally.count)
    means, stderr = tally.part(0), tally.stderr(0)
    if tally.design and (is_unmoved := means.is_constant & random_columns(source)).any():
        # The replicates may agree only by chance: as for a tie, allow for one more path.
        stderr = np.maximum(stderr, is_unmoved * 2 * probed_range(source) / tally.count)
    removed = {}
    if options.extrapolate:
        removed["bias"] = shaped(source, tally.part(1).mean)
        removed["bias_stderr"] = shaped_spread(source, tally.stderr(1))
    deviation = shaped_spread(source, means.deviation)
    return Estimate(
        shaped(source, means.mean),
        squared(deviation),
        shaped_spread(source, stderr),
        tally.count * (1 + options.antithetic),
        options.grid.steps,
        "increments" if options.increments else options.system,
        options.seed,
        time.perf_counter() - started,
        runner.backend,
        tally.samples,
        **removed,
        scheme=options.scheme or "euler",
        dt=options.grid.h,
        times=save_times(source),
        sampling=options.sampling or "independent",
    )


def squared(deviation: Any) -> Any:
    """A variance may overflow where its root does not."""
    if isinstance(deviation, float):
        return deviation * deviation
    with np.errstate(over="ignore", under="ignore"):
        return deviation * deviation


def save_times(source: PathSampler) -> Floats | None:
    if source.save_order is None:
        return None
    return source.options.grid.time(source.saves[source.save_order])


def _shaped(values: Floats, source: PathSampler) -> NDArray[Any]:
    """Gives the last axis, of outputs, the result's own shape and type."""
    if source.problem.is_complex:
        real, imaginary = np.split(values, 2, axis=-1)
        values = real + 1j * imaginary
    return values.reshape(values.shape[:-1] + source.problem.shape)


def shaped(source: PathSampler, columns: Floats) -> Any:
    """The means' columns, as the caller knows them."""
    by_save = _shaped(columns.reshape(len(source.saves), source.outputs), source)
    value = by_save[0] if source.save_order is None else by_save[source.save_order]
    return value if value.ndim else value.item()


def shaped_spread(source: PathSampler, columns: Floats) -> Any:
    """The variance of a complex number is the sum of its parts'."""
    return abs(shaped(source, columns))


def collect(runner: Runner, paths: int) -> Floats:
    """Return every path's result, in the order of `save_at`."""
    out, order = runner.paths.empty(paths), runner.paths.save_order
    is_sorted = order is None or np.array_equal(order, np.arange(len(out)))
    if order is not None and not is_sorted:
        machine.require_memory(
            out[0].nbytes * (len(out) + len(order)),
            "putting the result in the order of save_at",
            "Give save_at in increasing order, without repeats.",
        )
    for _ in runner.batches(0, paths, out):
        pass
    out = _shaped(out, runner.paths)
    if order is None:
        return out[0]
    return out if is_sorted else out[order]
