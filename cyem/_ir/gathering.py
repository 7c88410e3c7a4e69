"""Reads elements at given places: by views and concats where the places are regular."""

import bisect
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from cyem._ir import nodes as graph
from cyem._ir import views
from cyem._ir.nodes import Node, Shape
from cyem._ir.views import strides_of

_MOST_RUNS = 4  # of evenly spaced places along an axis; with more, a take is better
_MOST_BLOCKS = 32


def _strided(node: Node, shape: Shape, offset: int, strides: Shape) -> Node | None:
    """The view with these steps through the flattened node, if each runs along one axis."""
    axes = list(views.at(node.shape, offset))
    units = strides_of(node.shape)
    for axis, (length, stride) in enumerate(zip(shape, strides, strict=True)):
        if length == 1 or stride == 0:
            continue
        for number, (start, _, taken) in enumerate(axes):
            step, rest = divmod(stride, units[number])
            if taken < 0 and not rest and 0 <= start + step * (length - 1) < node.shape[number]:
                axes[number] = (start, step, axis)
                break
        else:
            return None
    return views.view(node, shape, tuple(axes))


def affine(node: Node, places: Any) -> Node | None:
    """Express a gather as views and reshapes, if its places are evenly spaced on each axis."""
    shape, offset = places.shape, int(places.flat[0])
    strides = tuple(
        int(places.flat[unit]) - offset if length > 1 else 0
        for length, unit in zip(shape, strides_of(shape), strict=True)
    )
    if any((np.diff(places, axis=axis) != stride).any() for axis, stride in enumerate(strides)):
        return None
    if (gathered := _strided(node, shape, offset, strides)) is not None:
        return gathered
    if views.is_contiguous(shape, strides):
        run = views.stretch(views.flat(node), 0, offset, offset + places.size)
        return views.reshape(run, shape)
    rows = sorted({abs(s) for n, s in zip(shape, strides, strict=True) if n > 1 and s})[:0:-1]
    sizes = [node.size, *rows, 1]
    if any(larger % smaller for larger, smaller in itertools.pairwise(sizes)):
        return None
    grid = tuple(larger // smaller for larger, smaller in itertools.pairwise(sizes))
    return _strided(views.reshape(node, grid), shape, offset, strides)


def _runs(places: Any, pieces: Any, axis: int) -> Iterator[tuple[int, int]]:
    """The longest stretches along an axis over which neither the step nor the piece changes."""
    others = tuple(n for n in range(places.ndim) if n != axis)
    length = places.shape[axis]
    bends = np.append(np.flatnonzero(np.diff(places, 2, axis).any(others)) + 2, length)
    cuts = np.append(np.flatnonzero(np.diff(pieces, 1, axis).any(others)) + 1, length)
    start = 0
    while start < length:
        bend = int(bends[min(bisect.bisect_left(bends, start + 2), len(bends) - 1)])
        cut = int(cuts[bisect.bisect(cuts, start)])
        stop = bend - 1 if bend == start + 2 < cut else min(bend, cut)  # any two are evenly spaced
        yield start, stop
        start = stop


def _piecewise(node: Node, places: Any, pieces: Any, axis: int, budget: list[int]) -> Node | None:
    """Express a gather as a concat of views, within a budget of pieces; or return None."""
    if axis == places.ndim:
        budget[0] -= 1
        if budget[0] < 0:
            return None
        if node.op == "concat" and len(node.shape) == 1:
            piece = int(pieces.flat[0])
            source = node.args[piece]
            return affine(source, places - (views.ends_of(node)[piece] - source.size))
        return affine(node, places)
    most = max(1, min(_MOST_RUNS, places.shape[axis] // 2))
    most += int(pieces.max() - pieces.min()) * 2
    runs = list(itertools.islice(_runs(places, pieces, axis), most + 1))
    if len(runs) > most:
        return None
    blocks = []
    for start, stop in runs:
        key = (slice(None),) * axis + (slice(start, stop),)
        if (block := _piecewise(node, places[key], pieces[key], axis + 1, budget)) is None:
            return None
        blocks.append(block)
    return views.join(blocks, axis)


def _row_lengths(places: Any, pieces: Any) -> Iterator[int]:
    """The lengths of inner loop that the first axis might have come from."""
    length = len(places)
    firsts = [array.reshape(length, -1)[:, 0] for array in (places, pieces)]
    small = [n for n in range(2, math.isqrt(length) + 1) if length % n == 0]
    for row in sorted({*small, *(length // n for n in small)}):
        grid, sources = (array.reshape(-1, row) for array in firsts)
        middle = len(grid) // 2
        if len(grid) > 2 and (sources[middle] == sources[middle - 1]).all():
            moves = grid[middle] - grid[middle - 1]
            if len(np.unique(moves)) <= len(np.unique(sources[middle])):
                yield row


def pick(node: Node, places: Any) -> Node:
    """The elements at these places of the flattened node."""
    places = np.asarray(places, np.int64)
    if not places.size:
        return views.known(np.empty(places.shape), node.dtype)
    if not 0 <= places.min() <= places.max() < node.size:
        raise IndexError("index out of range")
    if (scalar := views.repeated(node)) is not None:
        return graph.broadcast(scalar, places.shape)
    if views.is_known(node):
        return views.known(views.value_of(node).flat[places], node.dtype)
    if not places.shape:
        return views.element(node, int(places))
    is_joined = node.op == "concat" and len(node.shape) == 1
    pieces = np.searchsorted(views.ends_of(node) if is_joined else [], places, "right")
    most = _MOST_BLOCKS + (len(node.args) if is_joined else 0)
    if (gathered := _piecewise(node, places, pieces, 0, [most])) is not None:
        return gathered
    for row in _row_lengths(places, pieces):
        shape = (-1, row, *places.shape[1:])
        if gathered := _piecewise(node, places.reshape(shape), pieces.reshape(shape), 0, [most]):
            return views.reshape(gathered, places.shape)
    return graph.take(node, places)
