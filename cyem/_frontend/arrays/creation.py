"""The functions that make, copy and convert arrays."""

import itertools
from typing import Any

import numpy as np

from cyem._frontend.arrays import dispatch, dtypes, operators, shapes, tracer
from cyem._frontend.arrays.dispatch import generic_rule, may_share, named, rule
from cyem._frontend.arrays.elementwise import astype, cast
from cyem._frontend.arrays.indexing import as_array
from cyem._frontend.arrays.proxy import HOOKS, METHODS, Proxy
from cyem._frontend.arrays.tracer import Array, Scalar, as_tracer
from cyem._ir import nodes as graph
from cyem._ir import views
from cyem._ir.nodes import FLOAT


def _nest(value: Any) -> Array:
    """Return the tracer for a nest of lists, or for an array of objects."""
    if isinstance(value, np.ndarray):
        flat = _nest(list(value.flat))
        return shapes.copied(flat, value.shape + flat.shape[1:])
    items = [as_tracer(item) for item in value]
    dtype = np.result_type(*{item.dtype for item in items})
    if len({item.shape for item in items}) > 1:
        raise ValueError("the entries of an array have different shapes")
    columns = zip(*(cast(item, dtype) for item in items), strict=True)
    if shape := items[0].shape:
        parts = [views.join([views.reshape(p, (1, *shape)) for p in c], 0) for c in columns]
    else:
        parts = [views.assemble(column) for column in columns]
    return tracer.new_array(parts, dtype)


HOOKS["nest"] = lambda value: dispatch.guarded(_nest, "a list of arrays", value)


@rule(np.copy, shares=True)
def _copy(a: Any, order: Any = "K", subok: bool = False) -> Array:
    a = as_tracer(a)
    result = shapes.copied(a, a.shape)
    is_ordered = order == "C" or (order != "F" and dispatch.is_in_c_order(a))
    return result if is_ordered else dispatch.of_unknown_order(result)


@rule(np.array, shares=True)
def array(
    object: Any,
    dtype: Any = None,
    *,
    copy: Any = True,
    order: Any = "K",
    subok: bool = False,
    ndmin: int = 0,
) -> Any:
    """Trace np.array, with its rules for copying and for the type."""
    if not tracer.has_tracer(object):
        result = np.array(object, dtype, copy=copy, order=order, subok=subok, ndmin=ndmin)
        return result if isinstance(object, np.ndarray) and not copy else tracer.writable(result)
    a = as_array(object)
    if dtype is not None and np.dtype(dtype) != a.dtype:
        if a.is_known:
            return tracer.writable(np.array(tracer.concrete(a), dtype, order=order, ndmin=ndmin))
        converted = as_array(astype(a, dtype))
        a = converted if dispatch.is_in_c_order(a) else dispatch.of_unknown_order(converted)
        copy = order in ("C", "F")
    if copy:
        a = _copy(a, order or "K")
    elif order in ("C", "F") and a.storages[0].is_in_c_order:
        a = a if shapes.is_contiguous(a if order == "C" else a.T) else _copy(a, order)
    elif order in ("C", "F"):
        a = may_share(_copy(a, order), a)
    return shapes.reshape(a, (1,) * (ndmin - a.ndim) + a.shape) if ndmin > a.ndim else a


@rule(np.asarray, np.asanyarray, shares=True)
def _asarray(a: Any, dtype: Any = None, order: Any = None, *, copy: Any = None) -> Any:
    return array(a, dtype, copy=copy, order=order)


@generic_rule(np.ascontiguousarray, np.asfortranarray, shares=True)
def _contiguous(function: Any, a: Any, dtype: Any = None) -> Any:
    return array(a, dtype, copy=None, order="F" if function is np.asfortranarray else "C", ndmin=1)


@rule(*named("astype"), shares=True)
def _astype(a: Any, dtype: Any, order: Any = "K", *, copy: bool = True) -> Any:
    if isinstance(a, Scalar):
        return astype(a, dtype)
    return array(a, dtype, copy=copy or None, order=order)


@rule(np.fromiter, shares=True)
def _fromiter(iter: Any, dtype: Any, count: int = -1) -> Any:
    return array(list(itertools.islice(iter, None if count < 0 else count)), dtype)


@rule(np.full, shares=True)
def full(shape: Any, fill_value: Any, dtype: Any = None, order: Any = "C") -> Any:
    value, shape = as_tracer(fill_value), np.broadcast_shapes(tracer.plain(shape))
    dtype = value.dtype if dtype is None else np.dtype(dtype)
    if value.is_known and not dtypes.is_stored(dtype):
        return np.full(shape, tracer.plain(value), dtype, order)
    result = tracer.new_array([graph.broadcast(part, shape) for part in cast(value, dtype)], dtype)
    return result if order == "C" else dispatch.of_unknown_order(result)


@rule(np.full_like, shares=True)
def _full_like(
    a: Any,
    fill_value: Any,
    dtype: Any = None,
    order: Any = "K",
    subok: bool = True,
    shape: Any = None,
) -> Any:
    a = as_tracer(a)
    order = order if order in "CF" else "C" if dispatch.is_in_c_order(a) else "F"
    return full(a.shape if shape is None else shape, fill_value, dtype or a.dtype, order)


@generic_rule(np.zeros, np.empty, np.ones, shares=True)
def _filled(function: Any, shape: Any, dtype: Any = None, order: Any = "C") -> Any:
    return full(shape, int(function is np.ones), dtype or FLOAT, order)


@generic_rule(np.zeros_like, np.empty_like, np.ones_like, shares=True)
def _filled_like(function: Any, a: Any, *args: Any, **options: Any) -> Any:
    return _full_like(a, int(function is np.ones_like), *args, **options)


@rule(np.linspace)
def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    start, stop = as_tracer(start) * 1.0, as_tracer(stop) * 1.0
    counts = np.arange(num).reshape(-1, *[1] * max(start.ndim, stop.ndim))
    result = counts * ((stop - start) / max(num - endpoint, 1)) + start
    if endpoint and num > 1:
        result[-1] = stop
    return result


@rule(np.copyto, shares=True)
def _copyto(dst: Any, src: Any, casting: str = "same_kind", where: Any = True) -> None:
    src = astype(src, dst.dtype) if casting == "unsafe" else src
    dispatch.store(dst, src if where is True else dispatch.traced(np.where, where, src, dst))


def _tolist(a: Any) -> Any:
    return [_tolist(row) for row in a] if np.ndim(a) else operators.to_python(a)


def _item(a: Any, *index: Any) -> Any:
    return operators.to_python((np.ravel(a) if len(index) == 1 else a)[index] if index else a)


def _dummy(value: Any) -> Any:
    """Return a plain value with the type and the shape of `value`."""
    if isinstance(value, tracer.PythonScalar):
        return tracer.plain_type(value)(0)
    if isinstance(value, list | tuple):
        return [_dummy(item) for item in value]
    if not isinstance(value, Proxy):
        return value
    value = as_tracer(value)
    zero = value.dtype.type(0)
    return zero if isinstance(value, Scalar) else np.broadcast_to(zero, value.shape)


@generic_rule(
    *(np.shape, np.ndim, np.size, np.isscalar, np.iterable, np.iscomplexobj, np.isrealobj),
    *(np.result_type, np.can_cast, np.triu_indices_from, np.tril_indices_from),
    np.diag_indices_from,
    shares=True,
)
def _of_type_and_shape(function: Any, *args: Any, **options: Any) -> Any:
    return function(*map(_dummy, args), **options)


def _conjugate(a: Any) -> Any:
    if a.dtype.kind != "c":
        return a
    return a.real - 1j * a.imag if isinstance(a, tracer.PythonScalar) else np.conjugate(a)


METHODS.update(
    copy=lambda a, order="C": _copy(a, order) if isinstance(a, Array) else a,
    astype=lambda *args, **options: dispatch.guarded(_astype, ".astype", *args, **options),
    fill=lambda a, value: as_array(a).__setitem__(..., value),
    item=_item,
    tolist=_tolist,
    conj=_conjugate,
    conjugate=_conjugate,
    is_integer=lambda a: operators.to_python(a % 1 == 0),
)
