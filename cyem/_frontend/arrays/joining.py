"""The functions that copy elements to new places: joins, shifts, padding and repeats."""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from cyem._frontend.arrays import diagonal, dispatch, layout, shapes, tracer
from cyem._frontend.arrays.creation import full
from cyem._frontend.arrays.dispatch import generic_rule, rule
from cyem._frontend.arrays.elementwise import astype, cast
from cyem._frontend.arrays.indexing import as_array
from cyem._frontend.arrays.shapes import along
from cyem._frontend.arrays.tracer import Array, as_tracer
from cyem._ir import nodes as graph
from cyem._ir import views


@rule(np.concatenate)
def concatenate(arrays: Sequence[Any], axis: int | None = 0, *, dtype: Any = None) -> Array:
    items = [as_tracer(a) if axis is not None else shapes.ravel(a) for a in arrays]
    dtype = np.dtype(dtype or np.result_type(*{a.dtype for a in items}))
    axis = normalize_axis_index(axis or 0, items[0].ndim)
    if len({a.ndim for a in items}) > 1:
        raise ValueError("the arrays to join have different numbers of axes")
    columns = zip(*(cast(a, dtype) for a in items), strict=True)
    return tracer.new_array([views.join(column, axis) for column in columns], dtype)


@rule(np.stack)
def stack(arrays: Sequence[Any], axis: int = 0, *, dtype: Any = None) -> Array:
    items = [as_tracer(a) for a in arrays]
    if not any(a.shape for a in items) and dtype is None and axis in (0, -1):
        return as_array(items)
    shape = np.expand_dims(shapes.shape_only(items[0].shape), axis).shape
    if any(a.shape != items[0].shape for a in items):
        raise ValueError("all input arrays must have the same shape")
    return concatenate([shapes.copied(a, shape) for a in items], axis, dtype=dtype)


def _joined(prepare: Callable[[Any], Any], axis: int, tup: Any, *, dtype: Any = None) -> Array:
    items = [prepare(as_array(a)) for a in tup]
    return concatenate(items, min(axis, items[0].ndim - 1), dtype=dtype)


rule(np.hstack)(partial(_joined, np.atleast_1d, 1))
rule(np.vstack)(partial(_joined, np.atleast_2d, 0))
rule(np.dstack)(partial(_joined, np.atleast_3d, 2))
rule(np.column_stack)(partial(_joined, lambda a: a if a.ndim > 1 else a.reshape(-1, 1), 1))
rule(np.append)(lambda arr, values, axis=None: concatenate([arr, values], axis))


@rule(np.block)
def _block(arrays: Any) -> Any:
    """Trace np.block."""

    def leaves(nest: Any, depth: int) -> list[tuple[int, int]]:
        if not isinstance(nest, list):
            return [(depth, as_tracer(nest).ndim)]
        return [leaf for item in nest for leaf in leaves(item, depth + 1)]

    depths, ranks = zip(*leaves(arrays, 0), strict=True)
    (depth,), rank = set(depths), max(*depths, *ranks)

    def joined(nest: Any, axis: int) -> Any:
        if axis:
            return concatenate([joined(item, axis + 1) for item in nest], axis)
        a = as_tracer(nest)
        return shapes.copied(a, (1,) * (rank - a.ndim) + a.shape)

    return joined(arrays, -depth)


@rule(np.roll)
def _roll(a: Any, shift: Any, axis: Any = None) -> Any:
    a = as_array(a)
    if axis is None:
        return _roll(shapes.copied(a, (a.size,)), shift, 0).reshape(a.shape)
    if tracer.has_tracer(shift := tracer.plain(shift)):
        return np.take(a, (np.arange(a.shape[axis]) - shift) % a.shape[axis], axis)
    for amount, number in np.broadcast(shift, axis):
        cut = -operator.index(amount) % max(a.shape[number], 1)
        a = concatenate([along(a, number, cut, None), along(a, number, cut)], number)
    return a


def padded(a: Any, axis: int, before: int, after: int, mode: str, values: Any = (0, 0)) -> Any:
    """Pad along one axis, as np.pad does."""
    n, axis = a.shape[axis], normalize_axis_index(axis, a.ndim)
    sizes = [(*a.shape[:axis], width, *a.shape[axis + 1 :]) for width in (before, after)]
    slices: dict[str, list[Any]] = {
        "edge": [(0, 1), (n - 1, n)],
        "wrap": [(n - before, n), (0, after)],
        "reflect": [(before, 0, -1), (-2, -2 - after, -1)],
        "symmetric": [(before - 1 - n, -1 - n, -1), (-1, -1 - after, -1)],
    }
    if min(before, after) < 0 or mode not in ("constant", *slices):
        raise ValueError(f"padding by {before} and {after} in mode {mode!r}")
    if mode not in ("constant", "edge") and max(before, after) >= n:
        return np.take(a, np.pad(np.arange(n), (before, after), mode), axis)  # type: ignore[call-overload]
    sides = values if mode == "constant" else [along(a, axis, *key) for key in slices[mode]]
    left, right = (full(size, side, a.dtype) for size, side in zip(sizes, sides, strict=True))
    return concatenate([left, a, right], axis)


@rule(np.pad)
def _pad(array: Any, pad_width: Any, mode: str = "constant", *, constant_values: Any = 0) -> Any:
    a = as_array(array)
    values = shapes.broadcast_to(constant_values, (a.ndim, 2))
    for axis, widths in enumerate(np.broadcast_to(tracer.plain(pad_width), (a.ndim, 2)).tolist()):
        a = padded(a, axis, widths[0], widths[1], mode, values[axis])
    return a


@rule(np.take, method=True)
def _take(a: Any, indices: Any, axis: Any = None, mode: str = "raise") -> Any:
    a, axis = shapes.with_axis(a, axis)
    index, length = astype(indices, int), a.shape[axis]
    if mode != "raise":
        index = {"wrap": index % length, "clip": np.clip(index, 0, length - 1)}[mode]
    return a[(slice(None),) * axis + (index,)]


@rule(np.take_along_axis)
def _take_along_axis(arr: Any, indices: Any, axis: Any = -1) -> Any:
    a, axis = shapes.with_axis(arr, axis)
    key: list[Any] = list(np.indices(a.shape, sparse=True))
    key[axis] = indices
    return a[tuple(key)]


@rule(np.tile)
def _tile(A: Any, reps: Any) -> Any:
    a, counts = as_array(A), tuple(np.atleast_1d(tracer.plain(reps)).tolist())
    rank = max(a.ndim, len(counts))
    pairs = list(zip(((1,) * rank + counts)[-rank:], ((1,) * rank + a.shape)[-rank:], strict=True))
    spaced = a.reshape([n for _, length in pairs for n in (1, length)])
    spread = shapes.broadcast_to(spaced, [n for pair in pairs for n in pair])
    return shapes.copied(spread, tuple(count * length for count, length in pairs))


@rule(np.repeat, method=True)
def _repeat(a: Any, repeats: Any, axis: Any = None) -> Any:
    (a, axis), repeats = shapes.with_axis(a, axis), tracer.plain(repeats)
    if np.ndim(repeats):
        return _take(a, np.repeat(np.arange(a.shape[axis]), repeats), axis)
    outer, length, inner = a.shape[:axis], a.shape[axis], a.shape[axis + 1 :]
    count = operator.index(repeats)
    spread = shapes.broadcast_to(np.expand_dims(a, axis + 1), (*outer, length, count, *inner))
    return shapes.copied(spread, (*outer, length * count, *inner))


generic_rule(np.delete, np.resize, np.fft.fftshift, np.fft.ifftshift)(shapes.moved)
rule(np.compress)(lambda condition, a, axis=None: _take(a, np.flatnonzero(condition), axis))


@rule(np.insert)
def _insert(arr: Any, obj: Any, values: Any, axis: Any = None) -> Any:
    a, new = as_array(arr), as_array(astype(values, as_tracer(arr).dtype))
    old_places, new_places = layout.positions(a.shape), a.size + layout.positions(new.shape)
    places = np.insert(old_places, tracer.plain(obj), new_places, axis)
    return concatenate([a, new], None)[places]


@rule(np.meshgrid)
def _meshgrid(*xi: Any, sparse: bool = False, indexing: str = "xy", copy: bool = True) -> Any:
    if not copy:
        raise TypeError("copy=False")
    items = [shapes.ravel(x) for x in xi]
    grids = np.meshgrid(
        *(shapes.shape_only(x.shape) for x in items), sparse=True, indexing=indexing
    )  # type: ignore[call-overload]
    items = [x.reshape(grid.shape) for x, grid in zip(items, grids, strict=True)]
    return tuple(items) if sparse else shapes.broadcast_arrays(*items)


@rule(np.diag, shares=True)
def diag(v: Any, k: int = 0) -> Any:
    v = as_array(v)
    if v.ndim == 2:
        return np.diagonal(v, k)
    if v.is_known or v.ndim != 1:
        return tracer.writable(np.diag(tracer.concrete(v), k))
    square = tracer.new_array([diagonal.matrix(part) for part in v.parts], v.dtype)
    return square if k == 0 else _pad(square, [(max(-k, 0), max(k, 0)), (max(k, 0), max(-k, 0))])


rule(np.diagflat)(lambda v, k=0: diag(shapes.ravel(v), k))


def _offsets(shape: graph.Shape) -> Any:
    """Return each entry's column less its row, without a constant of the matrix's size."""
    rows, columns = (graph.constant(np.arange(n)) for n in (shape[-2:] * 2)[:2])
    return tracer.wrap(graph.elementwise("subtract", columns, graph.reshape(rows, (rows.size, 1))))


rule(np.triu)(lambda m, k=0: np.where(_offsets(as_tracer(m).shape) >= k, as_tracer(m), False))
rule(np.tril)(lambda m, k=0: np.where(_offsets(as_tracer(m).shape) <= k, as_tracer(m), False))


@rule(np.fill_diagonal, shares=True)
def _fill_diagonal(a: Any, val: Any) -> None:
    value = as_array(val)
    if a.ndim == 2 and value.size == 1:
        new = np.where(_offsets(a.shape) == 0, astype(value.reshape(()), a.dtype), a)
    else:
        new = np.copy(as_tracer(a))
        new[np.diag_indices(min(a.shape), a.ndim)] = np.resize(value, min(a.shape))
    dispatch.store(a, new)


@rule(np.put, shares=True, method=True)
def _put(a: Any, ind: Any, v: Any) -> None:
    if not isinstance(a, Array):
        raise TypeError("a plain array is written to")
    places = shapes.ravel(ind)
    a.flat[places] = np.resize(as_array(v), places.shape)


@rule(np.apply_along_axis)
def _apply_along_axis(func1d: Any, axis: int, arr: Any, *args: Any, **options: Any) -> Any:
    lines = np.moveaxis(as_array(arr), axis, -1)
    outer, axis = lines.shape[:-1], normalize_axis_index(axis, lines.ndim)
    results = [as_tracer(func1d(lines[index], *args, **options)) for index in np.ndindex(outer)]
    dtype, shape = results[0].dtype, results[0].shape
    result = stack([astype(item, dtype) for item in results]).reshape(outer + shape)
    inner = range(len(shape))
    return np.moveaxis(result, [len(outer) + n for n in inner], [axis + n for n in inner])
