"""Sums, extremes and the statistics that are made from them."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from cyem._frontend.arrays import batched, dtypes, layout, shapes, tracer
from cyem._frontend.arrays.dispatch import generic_rule, named, rule
from cyem._frontend.arrays.elementwise import astype, cast
from cyem._frontend.arrays.indexing import as_array
from cyem._frontend.arrays.joining import concatenate
from cyem._frontend.arrays.shapes import along, axes_of
from cyem._frontend.arrays.tracer import as_tracer
from cyem._ir import nodes as graph
from cyem._ir.evaluation import REDUCTIONS
from cyem._ir.integers import power_bound
from cyem._ir.nodes import BOOL, FLOAT, INT, Node

_MOST_UNROLLED = 16  # the longest running product that becomes separate multiplications


def _count(a: Any, axis: Any) -> int:
    return math.prod(a.shape[number] for number in axes_of(a, axis))


def _bounded(result: Node, source: Node, growth: Callable[[float], float], dtype: Any) -> Node:
    """Give a result of integers its bound."""
    if dtype.kind != "i" or result.op not in ("reduce", "cumsum") or result is source:
        return result
    return dtypes.checked_integer(result, growth(dtypes.bound(source)), dtype)


def _summed_type(a: Any, dtype: Any) -> Any:
    return dtypes.check_held(np.dtype(dtype or (INT if a.dtype.kind in "bi" else a.dtype)))


def _reduce(
    kind: str,
    a: Any,
    axis: Any = None,
    dtype: Any = None,
    *,
    keepdims: bool = False,
    initial: Any = None,
    where: Any = True,
) -> Any:
    """Trace a sum, product, minimum or maximum, with NumPy's options."""
    a = as_tracer(a)
    axes = axes_of(a, None if not a.shape and axis in (0, -1) else axis)
    count = _count(a, axes)
    dtype = _summed_type(a, dtype) if kind in ("sum", "prod") else a.dtype
    a = astype(a, dtype)
    if where is not True:
        neutral = {"sum": False, "prod": True}.get(kind, initial)
        a = np.where(shapes.broadcast_to(where, a.shape), a, astype(neutral, dtype))
    if dtype.kind == "c" and kind != "sum":
        result = batched.along_axis(REDUCTIONS[kind].reduce, a, axis=axes)
    else:
        op = {"sum": "max", "prod": "min"}.get(kind, kind) if dtype == BOOL else kind
        growths = {"sum": lambda b: b * count, "prod": lambda b: power_bound(b, count)}
        parts = [
            _bounded(graph.reduce(op, p, axes), p, growths.get(op, float), dtype) for p in a.parts
        ]
        result = tracer.made(parts, dtype)
    if initial is not None:
        result = REDUCTIONS[kind](result, astype(initial, dtype))
    if keepdims:
        return shapes.reshape(result, [1 if n in axes else size for n, size in enumerate(a.shape)])
    return result


def _extreme(kind: str, a: Any, axis: Any = None, **options: Any) -> Any:
    return _reduce(kind, a, axis, None, **options)


total = rule(np.sum, method=True)(partial(_reduce, "sum"))
product = rule(np.prod, method=True)(partial(_reduce, "prod"))
largest = rule(np.max, np.amax, method=True)(partial(_extreme, "max"))
smallest = rule(np.min, np.amin, method=True)(partial(_extreme, "min"))


@generic_rule(np.any, np.all, method=True)
def _logical(
    function: Any, a: Any, axis: Any = None, *, keepdims: bool = False, where: Any = True
) -> Any:
    flags = astype(a, BOOL)
    if not flags.size:
        return function(np.empty(flags.shape), axis, keepdims=keepdims)
    reduction = total if function is np.any else product
    return reduction(flags, axis, BOOL, keepdims=keepdims, where=where)


rule(np.count_nonzero)(lambda a, axis=None, **options: total(astype(a, BOOL), axis, **options))
rule(np.ptp)(lambda a, axis=None, **o: largest(a, axis, **o) - smallest(a, axis, **o))


def inexact(a: Any, dtype: Any = None) -> Any:
    a = as_tracer(a)
    return astype(a, dtype or (FLOAT if a.dtype.kind in "biu" else a.dtype))


def _count_where(a: Any, axis: Any, keepdims: bool, where: Any) -> Any:
    if where is True:
        return _count(a, axis)
    return np.sum(shapes.broadcast_to(where, a.shape), axis, keepdims=keepdims)


@rule(np.mean, method=True)
def mean(
    a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False, where: Any = True
) -> Any:
    a = inexact(a, dtype)
    summed = total(a, axis, keepdims=keepdims, where=where)
    is_single = where is True and summed.size == a.size
    return astype(summed if is_single else summed / _count_where(a, axis, keepdims, where), a.dtype)


def squared(a: Any) -> Any:
    """The square of the absolute value."""
    return a.real * a.real + a.imag * a.imag if a.dtype.kind == "c" else a * a


@rule(np.var, method=True)
def var(
    a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False, where: Any = True
) -> Any:
    a = inexact(a)
    squares = squared(a - mean(a, axis, keepdims=True, where=where))
    freedom = np.maximum(_count_where(a, axis, keepdims, where) - ddof, 0)
    return total(squares, axis, keepdims=keepdims, where=where) / freedom


rule(np.std, method=True)(lambda *args, **options: np.sqrt(var(*args, **options)))


_WITH_NAN: dict[Any, Any] = {np.nansum: total, np.nanprod: product, np.nanmean: mean}
_WITH_NAN |= {np.nanvar: var, np.nanstd: np.std, np.nanmax: largest, np.nanmin: smallest}


@generic_rule(*_WITH_NAN)
def _skipping_nan(function: Any, a: Any, axis: Any = None, **options: Any) -> Any:
    a, reduction = as_tracer(a), _WITH_NAN[function]
    if a.dtype.kind in "bi":
        return reduction(a, axis, **options)
    if function not in (np.nanmax, np.nanmin):
        return reduction(a, axis, where=a == a, **options)
    initial = -np.inf if function is np.nanmax else np.inf
    extreme = reduction(a, axis, where=a == a, initial=initial, **options)
    return np.where(np.any(a == a, axis, **options), extreme, np.nan)[()]


@rule(np.average)
def _average(a: Any, axis: Any = None, weights: Any = None, *, keepdims: bool = False) -> Any:
    if weights is None:
        return mean(a, axis, keepdims=keepdims)
    a, weights = inexact(a), inexact(weights)
    if weights.shape != a.shape:
        axis = normalize_axis_index(axis, a.ndim)
        weights = weights.reshape(a.shape[axis], *[1] * (a.ndim - axis - 1))
        weights = shapes.broadcast_to(weights, a.shape)
    return total(a * weights, axis, keepdims=keepdims) / np.sum(weights, axis, keepdims=keepdims)


@generic_rule(np.argmax, np.argmin, method=True)
def _position(function: Any, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    a, extreme = as_tracer(a), largest if function is np.argmax else smallest
    places = layout.positions(a.shape) if axis is None else np.indices(a.shape, sparse=True)[axis]
    is_extreme = (a == extreme(a, axis, keepdims=True)) | (a != a)  # NaN wins, as the first does
    return smallest(np.where(is_extreme, places, a.size), axis, keepdims=keepdims)


@rule(np.cumsum, method=True)
def cumsum(a: Any, axis: Any = None, dtype: Any = None) -> Any:
    a, axis = shapes.with_axis(a, axis)
    dtype = _summed_type(a, dtype)
    if dtype == BOOL:
        return cumsum(astype(a, BOOL), axis) > 0
    parts = [
        _bounded(graph.cumsum(part, axis), part, lambda b: b * a.shape[axis], dtype)
        for part in cast(a, dtype)
    ]
    return tracer.made(parts, dtype)


@rule(np.cumprod, method=True)
def _cumprod(a: Any, axis: Any = None, dtype: Any = None) -> Any:
    """Trace np.cumprod: unrolled where it is short, and else left to NumPy."""
    a, axis = shapes.with_axis(a, axis)
    a = astype(a, _summed_type(a, dtype))
    if not 0 < a.shape[axis] <= _MOST_UNROLLED:
        return batched.along_axis(np.multiply.accumulate, a, axis=axis)
    pieces = [along(a, axis, 1)]
    for number in range(1, a.shape[axis]):
        pieces.append(pieces[-1] * along(a, axis, number, number + 1))
    return concatenate(pieces, axis)


@rule(np.linalg.norm)
def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    """Trace np.linalg.norm, for vectors and for matrices."""
    x = inexact(x)
    axes = axes_of(x, axis)
    if ord is None or (ord, len(axes)) in ((2, 1), ("fro", 2)):
        return np.sqrt(total(squared(x), axis, keepdims=keepdims))
    if len(axes) != 1:
        order = (0, 1) if axis is None else tuple(axis)
        return batched.along_axis(np.linalg.norm, x, ord, axis=order, keepdims=keepdims)
    simple = {1: total, np.inf: largest, -np.inf: smallest}
    if ord in simple:
        return simple[ord](abs(x), axis, keepdims=keepdims)
    if ord == 0:
        return total(x != 0, axis, FLOAT, keepdims=keepdims)
    return total(abs(x) ** ord, axis, keepdims=keepdims) ** (1 / ord)


@rule(np.trace, method=True)
def _trace(a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Any:
    return total(shapes.diagonal_view(a, offset, axis1, axis2), -1)


@rule(*named("trapezoid", "trapz"))
def trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    return total(trapezia(y, x, dx, axis), axis)


def trapezia(y: Any, x: Any, dx: Any, axis: int) -> Any:
    y = as_array(y)
    if x is not None and (x := as_array(x)).ndim == 1:
        dx = np.diff(x).reshape(-1, *[1] * (y.ndim - 1 - normalize_axis_index(axis, y.ndim)))
    elif x is not None:
        dx = np.diff(x, axis=axis)
    return dx * (along(y, axis, 1, None) + along(y, axis, -1)) / 2.0
