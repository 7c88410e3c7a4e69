"""Turns a runner's batches into what a call returns: an estimate, or every path's values."""

import contextlib
import math
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cyem._estimation.estimate import Estimate
from cyem._estimation.moments import Moments
from cyem._estimation.paths import Paths
from cyem._estimation.runners import Runner
from cyem._estimation.stopping import Stopping
from cyem._support import machine
from cyem._support.checks import Floats


def average(runner: Runner, samples: int | None, atol: float | None, started: float) -> Estimate:
    """With `atol`, `samples` is an optional cap. `started` is the call's `perf_counter`."""
    source = runner.paths
    moments = Moments(source.rows * source.outputs)
    stopping = None if atol is None else Stopping(atol, samples, _random_columns(source))
    while (target := stopping.next_count(moments) if stopping else samples or 0) > moments.count:
        with contextlib.closing(runner.batches(moments.count, target)) as batches:
            for values in batches:
                moments.add(values.transpose(1, 0, 2).reshape(values.shape[1], -1))
    return _estimate(moments, source, runner.backend, time.perf_counter() - started)


def _random_columns(source: Paths) -> NDArray[np.bool_]:
    """The means that have an error to control: not the bias, nor f of a fixed initial state."""
    rows = np.zeros(source.rows, dtype=bool)
    rows[: len(source.saves)] = (source.saves > 0) | source.has_random_start
    return np.repeat(rows, source.outputs)


def _shaped(values: Floats, source: Paths) -> NDArray[Any]:
    """Gives the last axis, of outputs, the result's own shape and type."""
    if source.analysis.is_complex:
        real, imaginary = np.split(values, 2, axis=-1)
        values = real + 1j * imaginary
    return values.reshape(values.shape[:-1] + source.analysis.shape)


def _estimate(moments: Moments, source: Paths, backend: str, seconds: float) -> Estimate:
    options, count = source.options, moments.count
    mean, squares, _ = moments.summary()
    variance = squares / (count - 1 or math.nan)
    if not np.isfinite(mean).all():
        raise OverflowError("the values of f are too large to average in float64; rescale f")

    def shaped(columns: Floats, part: int = 0, is_spread: bool = False) -> Any:
        """The spread of a complex number is the sum of its parts' variances."""
        by_save = _shaped(columns.reshape(-1, len(source.saves), source.outputs)[part], source)
        value = by_save[0] if source.save_order is None else by_save[source.save_order]
        value = value.real + value.imag if is_spread else value
        return value if value.ndim else value.item()

    def stderr(part: int) -> Any:
        return (shaped(variance, part, is_spread=True) / count) ** 0.5

    return Estimate(
        shaped(mean),
        shaped(variance, is_spread=True),
        stderr(0),
        count * (1 + options.antithetic),
        options.grid.steps,
        options.system,
        options.seed,
        seconds,
        backend,
        count,
        *((shaped(mean, 1), stderr(1)) if options.extrapolate else ()),
    )


def collect(runner: Runner, paths: int) -> Floats:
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
