"""The functions that give a view of their argument, where NumPy's do."""

import operator
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from cyem._frontend.arrays import dispatch, layout, tracer
from cyem._frontend.arrays.dispatch import generic_rule, may_share, named, rule
from cyem._frontend.arrays.dtypes import COMPLEX
from cyem._frontend.arrays.elementwise import ZERO
from cyem._frontend.arrays.indexing import as_array
from cyem._frontend.arrays.proxy import HOOKS, METHODS, PROPERTIES
from cyem._frontend.arrays.refusal import refuse
from cyem._frontend.arrays.tracer import Array, Scalar, as_tracer
from cyem._ir import gathering, views
from cyem._ir import nodes as graph
from cyem._ir.nodes import FLOAT, Shape


def shape_only(shape: Shape) -> Any:
    """An array that takes no memory, for NumPy to work out shapes on."""
    return np.ndarray(shape, bool, b"\0", 0, (0,) * len(shape))


def axes_of(a: Any, axis: Any) -> tuple[int, ...]:
    return tuple(range(a.ndim) if axis is None else sorted(normalize_axis_tuple(axis, a.ndim)))


def along(a: Any, axis: int, *key: Any) -> Any:
    """Return `a[..., start:stop:step, ...]`, on that axis."""
    return a[(slice(None),) * normalize_axis_index(axis, a.ndim) + (slice(*key),)]


def _order(a: Array, order: Any) -> str:
    order = (order or "C").upper()
    if order in "CF":
        return str(order)
    if sum(n > 1 for n in a.shape) > 1 and not dispatch.is_in_c_order(a):
        refuse(f"order={order!r} on an array that is not in C order (use order='C')")
    return "C"


def copied(a: Any, shape: Shape) -> Array:
    return tracer.new_array([views.reshape(part, shape) for part in a.parts], a.dtype)


@rule(np.reshape, shares=True)
def reshape(a: Any, shape: Any = None, order: Any = "C", *, newshape: Any = None) -> Any:
    value, a = a, as_array(a)
    shape = shape_only(a.shape).reshape(tracer.plain(newshape if shape is None else shape)).shape
    if type(value) is Scalar and not shape:
        return Scalar(value.parts, value.dtype)
    if _order(a, order) == "F":
        return transpose(reshape(transpose(a), shape[::-1]))
    is_trivial = [n for n in shape if n != 1] == [n for n in a.shape if n != 1]
    if not a.storages[0].is_in_c_order and not is_trivial:
        return dispatch.of_unknown_order(may_share(copied(a, shape), a))
    where = a.layout.reshaped(shape)
    return copied(a, shape) if where is None else a.sharing(where)


@rule(np.ravel, shares=True, method=True)
def ravel(a: Any, order: Any = "C") -> Any:
    a = as_array(a)
    a = transpose(a) if _order(a, order) == "F" else a
    if not a.storages[0].is_in_c_order:
        return may_share(copied(a, (a.size,)), a)
    return reshape(a, -1) if is_contiguous(a) else copied(a, (a.size,))


def with_axis(a: Any, axis: Any) -> tuple[Any, int]:
    """Return an array and the number of an axis, where None stands for the flattened array."""
    a = ravel(a) if axis is None else as_array(a)
    return a, normalize_axis_index(axis or 0, a.ndim)


def is_contiguous(a: Array) -> bool:
    is_spaced = len(a.storages) == 1 and a.storages[0].is_half and a.size > 1
    return views.is_contiguous(a.shape, a.layout.strides) and not is_spaced


@rule(np.transpose, shares=True)
def transpose(a: Any, axes: Any = None) -> Any:
    if type(a) is Scalar:
        return a
    a = as_array(a)
    order = list(range(a.ndim)[::-1] if axes is None else normalize_axis_tuple(axes, a.ndim))
    if len(order) != a.ndim:
        raise ValueError("axes don't match array")
    detail = tuple((0, 1, order.index(axis)) for axis in range(a.ndim))
    return a.sharing(a.layout.viewed(tuple(a.shape[axis] for axis in order), detail))


@generic_rule(np.swapaxes, np.moveaxis, np.rollaxis, np.matrix_transpose, shares=True, method=True)
def _permuted(function: Any, a: Any, *args: Any, **options: Any) -> Any:
    a = as_array(a)
    return transpose(a, function(shape_only(tuple(range(a.ndim))), *args, **options).shape)


@generic_rule(np.squeeze, np.expand_dims, shares=True, method=True)
def _reshaped(function: Any, a: Any, *args: Any, **options: Any) -> Any:
    shape = function(shape_only(as_tracer(a).shape), *args, **options).shape
    return a if isinstance(a, Array) and shape == a.shape else reshape(a, shape)


@generic_rule(np.atleast_1d, np.atleast_2d, np.atleast_3d, shares=True)
def _at_least(function: Any, *arrays: Any) -> Any:
    results = tuple(_reshaped(function, a) for a in arrays)
    return results[0] if len(results) == 1 else results


@rule(np.flip, shares=True)
def flip(m: Any, axis: Any = None) -> Any:
    m = as_array(m)
    axes = axes_of(m, axis)
    return m[tuple(slice(None, None, -1 if n in axes else 1) for n in range(m.ndim))]


rule(np.flipud, shares=True)(lambda m: flip(m, 0))
rule(np.fliplr, shares=True)(lambda m: flip(m, 1))


@rule(np.rot90, shares=True)
def _rot90(m: Any, k: int = 1, axes: Any = (0, 1)) -> Any:
    m = as_array(m)[...]
    for _ in range(k % 4):
        m = np.swapaxes(flip(m, axes[1]), *axes)
    return m


@rule(np.broadcast_to, shares=True)
def broadcast_to(array: Any, shape: Any) -> Array:
    a, shape = as_array(array), np.broadcast_shapes(shape)
    np.broadcast_to(shape_only(a.shape), shape)
    axes = graph.broadcast_axes(a.shape, shape)
    return a.sharing(a.layout.viewed(shape, axes)._replace(is_writeable=False))


@rule(np.broadcast_arrays, shares=True)
def broadcast_arrays(*args: Any) -> tuple[Any, ...]:
    arrays = [as_array(a) for a in args]
    shape = np.broadcast_shapes(*(a.shape for a in arrays))
    return tuple(a if a.shape == shape else broadcast_to(a, shape) for a in arrays)


@rule(np.array_split, shares=True)
def _array_split(ary: Any, indices_or_sections: Any, axis: int = 0) -> list[Any]:
    ary, cuts = as_array(ary), tracer.plain(indices_or_sections)
    if not np.ndim(cuts):
        cuts = np.cumsum([len(p) for p in np.array_split(shape_only((ary.shape[axis],)), cuts)])[
            :-1
        ]
    ends = [0, *map(operator.index, cuts), None]
    return [along(ary, axis, *ends[n : n + 2]) for n in range(len(ends) - 1)]


@rule(np.split, shares=True)
def _split(ary: Any, indices_or_sections: Any, axis: int = 0) -> list[Any]:
    np.split(shape_only(as_tracer(ary).shape), tracer.plain(indices_or_sections), axis)
    return _array_split(ary, indices_or_sections, axis)


rule(np.vsplit, shares=True)(lambda ary, cuts: _split(ary, cuts, 0))
rule(np.hsplit, shares=True)(lambda ary, cuts: _split(ary, cuts, int(as_tracer(ary).ndim > 1)))
rule(np.dsplit, shares=True)(lambda ary, cuts: _split(ary, cuts, 2))
rule(*named("unstack"), shares=True)(lambda x, axis=0: tuple(np.moveaxis(as_array(x), axis, 0)))


def diagonal_view(a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Any:
    """A view where the two axes can be merged into one, and else a copy."""
    a = np.moveaxis(as_array(a), (axis1, axis2), (-2, -1))
    *outer, rows, columns = a.shape
    start = offset if offset >= 0 else -offset * columns
    count = max(0, min(rows + min(offset, 0), columns - max(offset, 0)))
    return reshape(a, (*outer, rows * columns))[..., start :: columns + 1][..., :count]


def read_only(view: Any, original: Any) -> Array:
    if view.storages != original.storages:
        may_share(view, original)
    return view.sharing(view.layout._replace(is_writeable=False))


@rule(np.diagonal, shares=True, method=True)
def _diagonal(a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Array:
    a = as_array(a)
    return read_only(diagonal_view(a, offset, axis1, axis2), a)


def moved(function: Any, a: Any, *args: Any, **options: Any) -> Any:
    """Trace a function that only moves elements, by letting it move their places."""
    a = as_array(a)
    places = function(layout.positions(a.shape), *tracer.plain(args), **options)
    return tracer.made([gathering.pick(part, places) for part in a.parts], a.dtype)


@generic_rule(np.lib.stride_tricks.sliding_window_view, shares=True)
def _windows(function: Any, x: Any, window_shape: Any, axis: Any = None) -> Array:
    x = as_array(x)
    return read_only(moved(function, x, window_shape, axis), x)


def _part(a: Any, which: int) -> Any:
    """Return the real or the imaginary part, as a view where NumPy gives one."""
    a = as_tracer(a)
    if a.dtype.kind == "c" and isinstance(a, Array):
        return Array(a.storages[which : which + 1], a.layout, FLOAT)
    if a.dtype.kind == "c":
        return type(a)(a.parts[which : which + 1], FLOAT)
    if type(a) is tracer.PythonScalar and a.dtype.kind == "b":
        a = operator.add(a, 0)
    if not which:
        return a
    if isinstance(a, Array):
        return broadcast_to(Scalar((ZERO,), a.dtype), a.shape)
    return tracer.plain(type(a)((ZERO,), a.dtype))


rule(np.real, shares=True)(lambda val: _part(val, 0))
rule(np.imag, shares=True)(lambda val: _part(val, 1))


def _view(a: Any, dtype: Any = None) -> Any:
    if dtype is None or dtype is np.ndarray or np.dtype(dtype) == a.dtype:
        return a if isinstance(a, Scalar) else a[...]
    if (a.dtype, np.dtype(dtype)) == (FLOAT, COMPLEX) and a.shape[-1] % 2 == 0:
        return may_share(tracer.new_array(a[..., ::2].parts + a[..., 1::2].parts, COMPLEX), a)
    if (a.dtype, np.dtype(dtype)) == (COMPLEX, FLOAT):
        pairs = np.stack([a.real, a.imag], -1)
        return may_share(copied(pairs, (*a.shape[:-1], 2 * a.shape[-1])), a)
    refuse(f"a view of {a.dtype} as {np.dtype(dtype)} (use .astype)")


class Flat:
    """A proxy for `array.flat`."""

    def __init__(self, array: Array) -> None:
        self._array = array

    def __len__(self) -> int:
        return self._array.size

    def __iter__(self) -> Any:
        return (self._array[index] for index in np.ndindex(self._array.shape))

    def __getitem__(self, key: Any) -> Any:
        return copied(self._array, (len(self),))[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        flat = copied(self._array, (len(self),))
        flat[key] = value
        self._array[...] = reshape(flat, self._array.shape)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return self[:].__array__(dtype, True)


def _setattr(a: Array, name: str, value: Any) -> None:
    if name in ("real", "imag", "flat"):
        getattr(a, name)[...] = value
    elif name == "shape" and (view := reshape(a, value)).storages == a.storages:
        a.__dict__.update(view.__dict__)
    else:
        refuse(f"assignment to an array's .{name} (make a new array)")


def _method(function: Any) -> Any:
    """Return a method that takes a shape either as one argument or as several."""
    return lambda a, *args, **options: dispatch.traced(
        function, a, *(args if len(args) < 2 else [args]), **options
    )


HOOKS["setattr"] = _setattr
METHODS.update(
    reshape=_method(np.reshape),
    transpose=_method(np.transpose),
    flatten=lambda a, order="C": copied(ravel(a, order), (a.size,)),
    view=lambda *args, **options: dispatch.guarded(_view, ".view", *args, **options),
)
PROPERTIES.update(
    T=transpose,
    mT=np.matrix_transpose,
    real=np.real,
    imag=np.imag,
    flat=lambda a: Flat(as_array(a)),
    itemsize=lambda a: a.dtype.itemsize,
    nbytes=lambda a: a.dtype.itemsize * a.size,
)
