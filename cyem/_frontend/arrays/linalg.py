"""Linear algebra and order statistics: written out where tiny, or left to their libraries."""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from cyem._frontend.arrays import batched, products, shapes, tracer
from cyem._frontend.arrays.dispatch import generic_rule, rule
from cyem._frontend.arrays.indexing import as_array
from cyem._frontend.arrays.proxy import Proxy
from cyem._frontend.arrays.reductions import inexact
from cyem._frontend.arrays.refusal import refuse

_TINY = 2  # the largest matrix for which Cramer's rule is as accurate as elimination
_SMALL = 12  # and the largest that is eliminated within a kernel
_MOST_SOLVED = 16  # a solve is less code than an inverse: this takes about 2 s to compile
_MOST_INVERTED = 256  # the largest constant matrix that a solve is replaced by the inverse of
_WORST_CONDITION = 1e6


def _square(a: Any) -> Any:
    a = inexact(a)
    if a.ndim < 2 or a.shape[-1] != a.shape[-2]:
        raise ValueError("the last two axes must be square")
    return a


# np.linalg.eig is missing, because whether its result is complex depends on the values.
@generic_rule(np.linalg.eigh, np.linalg.eigvalsh, np.linalg.svd, np.linalg.svdvals, np.linalg.qr)
@generic_rule(np.linalg.pinv, np.linalg.slogdet, np.linalg.matrix_rank, np.linalg.cond)
def on_matrices(function: Any, a: Any, *args: Any, **options: Any) -> Any:
    """Leave a function that takes a stack of matrices to its library."""
    a, options, args = inexact(a), batched.fixed(options), tracer.plain(args)
    example = np.eye(*a.shape[-2:])
    return batched.call(function, lambda m: function(m, *args, **options), [a], [example])


def on_scipy_matrices(function: Any, a: Any, *args: Any, **options: Any) -> Any:
    """Leave a matrix function to SciPy, which before 1.16 mostly takes one matrix at a time."""
    is_old = np.lib.NumpyVersion(sys.modules["scipy"].__version__) < "1.16.0"

    @functools.wraps(function)
    def on_stack(stack: Any, *args: Any, **options: Any) -> Any:
        def stacked(parts: Any) -> Any:
            return np.reshape(parts, (*stack.shape[:-2], *parts[0].shape))

        if not is_old:
            result = function(stack, *args, **options)
            return tuple(result) if isinstance(result, list) else result
        results = [function(m, *args, **options) for m in stack.reshape(-1, *stack.shape[-2:])]
        is_tuple = isinstance(results[0], tuple)
        return tuple(map(stacked, zip(*results, strict=True))) if is_tuple else stacked(results)

    return on_matrices(on_stack, a, *args, **options)


def _matrix(rows: list[list[Any]]) -> Any:
    return np.stack([np.stack(shapes.broadcast_arrays(*row), -1) for row in rows], -2)


def _minor(a: Any, rows: list[int], columns: list[int]) -> Any:
    """The determinant of these rows and columns."""
    if len(rows) == 1:
        return a[..., rows[0], columns[0]]
    total: Any = None if rows else np.ones_like(a[..., 0, 0])
    for k, column in enumerate(columns):
        term = a[..., rows[0], column] * _minor(a, rows[1:], columns[:k] + columns[k + 1 :])
        total = term if not k else total - term if k % 2 else total + term
    return total


def _pivoted(rows: Any) -> tuple[Any, Any]:
    """Return the row with the largest first entry, and the others, as a swap leaves them."""
    count = rows.shape[-2]
    is_pivot = np.arange(count)[:, None] == np.argmax(abs(rows[..., :1]), -2, keepdims=True)
    pivot = np.where(is_pivot, rows, 0).sum(-2, keepdims=True)
    return pivot, np.where(is_pivot, rows[..., :1, :], rows)[..., 1:, :]


@rule(np.linalg.det)
def det(a: Any) -> Any:
    """Trace np.linalg.det.

    Cofactors are stable up to 2 x 2, so a 3 x 3 matrix takes one step of elimination first.
    """
    a = _square(a)
    every = list(range(a.shape[-1]))
    if len(every) > _TINY + 1:
        return on_matrices(np.linalg.det, a)
    if len(every) <= _TINY:
        return _minor(a, every, every)[()]
    pivot, rest = _pivoted(a)
    rest = rest[..., 1:] - rest[..., :1] * (pivot[..., 1:] / pivot[..., :1])
    corner, is_swapped = pivot[..., 0, 0], np.argmax(abs(a[..., 0]), -1) > 0
    eliminated = np.where(is_swapped, -corner, corner) * _minor(rest, [0, 1], [0, 1])
    return np.where(corner == 0, _minor(a, every, every), eliminated)[()]


def _eliminated(a: Any, b: Any) -> Any:
    """Gauss-Jordan with partial pivoting. Each round drops a column, and finishes a row."""
    stack = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    left = np.concatenate([shapes.broadcast_to(m, stack + m.shape[-2:]) for m in (a, b)], -1)
    done = left[..., :0, :]
    for _ in range(a.shape[-1]):
        pivot, left = _pivoted(left)
        pivot = pivot[..., 1:] / pivot[..., :1]
        left, done = (rows[..., 1:] - rows[..., :1] * pivot for rows in (left, done))
        done = np.concatenate([done, pivot], -2)
    return done


@rule(np.linalg.inv)
def inv(a: Any) -> Any:
    a = _square(a)
    every = list(range(a.shape[-1]))
    if len(every) > _SMALL:
        return on_matrices(np.linalg.inv, a)
    if len(every) > _TINY:
        return _eliminated(a, np.eye(len(every)))
    others = [every[:k] + every[k + 1 :] for k in every]
    cofactors = [[(-1) ** (i + j) * _minor(a, others[j], others[i]) for j in every] for i in every]
    return _matrix(cofactors) / det(a)[..., None, None]


def is_unrolled(a: Any) -> bool:
    """Whether the Cholesky factor of a matrix is computed within the graph."""
    a = tracer.as_tracer(a)
    return bool(a.ndim >= 2 and a.shape[-1] <= _SMALL and a.dtype.kind != "c")


@rule(np.linalg.cholesky)
def cholesky(a: Any, *, upper: bool = False) -> Any:
    a = _square(a)
    n = a.shape[-1]
    if not is_unrolled(a):
        return on_matrices(np.linalg.cholesky, a, upper=upper)
    rest, columns = a.mT if upper else a, []
    for k in range(n):
        column = rest[..., :1] / np.sqrt(rest[..., :1, :1])
        columns.append(np.concatenate([np.zeros((*a.shape[:-2], k, 1)), column], -2))
        rest = rest[..., 1:, 1:] - column[..., 1:, :] * column[..., 1:, :].mT
    low = np.concatenate(columns, -1)
    return low.mT if upper else low


def linear(what: Any, apply: Callable[[Any], Any], b: Any) -> Any:
    """Trace `apply(b)`, for a fixed linear map of each column of `b`, such as a solve."""
    b = inexact(b)
    if b.ndim not in (1, 2):
        raise ValueError("the right-hand side must be a vector or a matrix")
    if len(b) <= _MOST_INVERTED:
        matrix = np.asarray(apply(np.eye(len(b))))
        if matrix.shape != (len(b), len(b)) or not np.isfinite(matrix).all():
            return products.matmul(matrix, b)
        sizes = np.abs(matrix).max(axis=1, keepdims=True)
        if sizes.all() and np.linalg.cond(matrix / sizes, 1) < _WORST_CONDITION:
            return products.matmul(matrix, b)

    def on_batch(batch: Any) -> Any:
        columns = np.moveaxis(batch, 0, -1)
        result = np.reshape(apply(columns.reshape(len(columns), -1)), (-1, *columns.shape[1:]))
        return np.moveaxis(result, -1, 0)

    return batched.call(what, on_batch, [b])


@rule(np.linalg.solve)
def solve(a: Any, b: Any) -> Any:
    """Trace np.linalg.solve: by an inverse if `a` is constant, by elimination if it is small."""
    a, b = _square(a), inexact(b)
    if a.is_known and a.ndim == 2 and b.ndim <= 2:
        return linear(np.linalg.solve, functools.partial(np.linalg.solve, tracer.concrete(a)), b)
    if b.ndim == 1:
        return solve(a, b[:, None])[..., 0]
    if a.shape[-1] <= _TINY:
        return inv(a) @ b
    if a.shape[-1] <= _MOST_SOLVED:
        return _eliminated(a, b)
    rank = max(a.ndim, b.ndim)

    def on_batch(left: Any, right: Any) -> Any:
        return np.linalg.solve(batched.ranked(left, rank), batched.ranked(right, rank))

    return batched.call(np.linalg.solve, on_batch, [a, b], [np.eye(a.shape[-1])])


class _Residuals(Proxy):
    """A proxy for lstsq's residuals, whose length depends on the rank. Most code ignores them."""

    def settled(self, *args: Any) -> Any:
        refuse("the residuals of np.linalg.lstsq (compute a @ x - b)")

    __getitem__ = __len__ = apply_function = apply_ufunc = settled


@rule(np.linalg.lstsq)
def _lstsq(a: Any, b: Any, rcond: float | None = None) -> Any:
    a, rcond = inexact(a), tracer.plain(rcond)
    if a.ndim != 2 or not (rcond is None or rcond == -1 or 0 < rcond < 1):
        raise ValueError("it takes one matrix, and a cut-off below 1")
    epsilon = np.finfo(float).eps
    cutoff = epsilon * max(a.shape) if rcond is None else max(rcond, epsilon / 2)
    values = np.linalg.svd(a, compute_uv=False)
    rank = np.sum(values > cutoff * values[0])
    return np.linalg.pinv(a, cutoff) @ inexact(b), _Residuals(), rank, values


@rule(np.polyfit)
def _polyfit(x: Any, y: Any, deg: int, *, w: Any = None) -> Any:
    fixed = batched.fixed({"x": x, "deg": deg, "w": w})
    return linear(np.polyfit, lambda columns: np.polyfit(y=columns, **fixed), y)


@generic_rule(np.argsort, np.argpartition, method=True)
@generic_rule(np.partition, np.nanmedian, np.unwrap)
def over_axes(function: Any, *args: Any, **options: Any) -> Any:
    """Leave a function that takes `axis` or `axes`, such as an FFT or a sort, to its library."""
    bound = inspect.signature(function).bind(*args, **options)
    options = dict(bound.arguments)
    a = as_array(options.pop(next(iter(options))))
    for name in ("overwrite_x", "overwrite_input"):
        options.pop(name, None)
    bound.apply_defaults()
    if "axis" in bound.arguments:
        return batched.along_axis(function, a, **{**options, "axis": bound.arguments["axis"]})
    axes, lengths = bound.arguments["axes"], options.get("s", options.get("shape"))
    axes = range(-(a.ndim if lengths is None else len(lengths)), 0) if axes is None else axes
    shifted = [axis + 1 for axis in normalize_axis_tuple(axes, a.ndim)]
    options = batched.fixed({**options, "axes": shifted})
    return batched.call(function, lambda batch: function(batch, **options), [a])


@generic_rule(np.quantile, np.percentile, np.nanquantile, np.nanpercentile)
def _quantiles(function: Any, a: Any, q: Any, axis: Any = None, **options: Any) -> Any:
    levels = batched.fixed({"q": q})["q"]

    @functools.wraps(function)
    def paths_first(batch: Any, **options: Any) -> Any:
        return np.moveaxis(function(batch, levels, **options), np.ndim(levels), 0)

    if axis is None and options.get("keepdims"):
        axis = tuple(range(np.ndim(a)))
    return batched.along_axis(paths_first, a, axis=axis, **options)


@rule(np.cov)
def _cov(m: Any, y: Any = None, rowvar: bool = True, bias: bool = False, ddof: Any = None) -> Any:
    tables = [inexact(a) for a in (m, y) if a is not None]
    rows = np.concatenate([np.atleast_2d(a if rowvar else a.T) for a in tables])
    rows = rows - rows.mean(axis=1, keepdims=True)
    return np.squeeze(rows @ rows.T.conj() / (rows.shape[1] - (1 - bias if ddof is None else ddof)))
