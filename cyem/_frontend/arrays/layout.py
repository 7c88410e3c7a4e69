"""Where an array's elements lie in its storage, and how to read and replace them there."""

import functools
import math
import operator
from typing import Any, NamedTuple

import numpy as np

from cyem._ir import gathering, views
from cyem._ir import nodes as graph
from cyem._ir.nodes import Node, Shape
from cyem._ir.views import Axes

Links = tuple[tuple[Shape, Axes | None], ...]  # each a view, or a reshape if it has no axes


class Layout(NamedTuple):
    """NumPy's strides, counted in elements, and the views and reshapes that led to them."""

    shape: Shape
    strides: Shape
    offset: int = 0
    links: Links = ()
    is_writeable: bool = True

    @property
    def is_in_c_order(self) -> bool:
        steps = [abs(s) for n, s in zip(self.shape, self.strides, strict=True) if n > 1 and s]
        return steps == sorted(steps, reverse=True)

    def viewed(self, shape: Shape, axes: Axes) -> "Layout":
        offset, strides = views.strided(self.strides, len(shape), axes)
        links = self.links
        if links and (inner := links[-1][1]) is not None:
            links, axes = links[:-1], views.compose(inner, axes)
        links = (*links, (shape, axes))
        return Layout(shape, strides, self.offset + offset, links, self.is_writeable)

    def reshaped(self, shape: Shape) -> "Layout | None":
        """Return the layout in another shape; None where NumPy would have to copy."""
        if shape == self.shape:
            return self
        # Axes that follow one another in memory merge into blocks; a new axis must fit in one.
        blocks: list[list[int]] = []
        for length, stride in zip(self.shape, self.strides, strict=True):
            if length > 1 and blocks and blocks[-1][1] == length * stride:
                blocks[-1] = [blocks[-1][0] * length, stride]
            elif length > 1:
                blocks.append([length, stride])
        strides = [0] * len(shape)
        for axis in reversed(range(len(shape) * (0 not in shape))):
            if shape[axis] > 1:
                length, strides[axis] = blocks.pop()
                if length % shape[axis]:
                    return None
                if length > shape[axis]:
                    blocks.append([length // shape[axis], strides[axis] * shape[axis]])
        links = (*self.links, (shape, None))
        return Layout(shape, tuple(strides), self.offset, links, self.is_writeable)

    def places(self, key: Any = ...) -> Any:
        """The places in storage of `array[key]`."""
        offsets = np.broadcast_to(np.int64(self.offset), self.shape)[key]
        for axis, (length, stride) in enumerate(zip(self.shape, self.strides, strict=True)):
            along = (stride * np.arange(length)).reshape(-1, *[1] * (len(self.shape) - axis - 1))
            offsets = offsets + np.broadcast_to(along, self.shape)[key]
        return np.asarray(offsets)

    def listed(self) -> list[int]:
        """Return the elements' places as a list, which is quicker for a few."""
        offsets = [self.offset]
        for length, stride in zip(self.shape, self.strides, strict=True):
            offsets = [place + stride * i for place in offsets for i in range(length)]
        return offsets

    def place(self, key: Any) -> int | None:
        """The place of `array[key]`, if the key is an integer for each axis."""
        if type(key) is int and len(self.shape) == 1 and 0 <= key < self.shape[0]:
            return self.offset + key * self.strides[0]
        if type(key) is not tuple:
            key = (key,)
        if len(key) != len(self.shape):
            return None
        place = self.offset
        for index, length, stride in zip(key, self.shape, self.strides, strict=True):
            if type(index) not in (int, np.int64) or not -length <= index < length:
                return None
            place += stride * (int(index) % length)
        return place


@functools.lru_cache(1024)
def owned(shape: Shape) -> Layout:
    return Layout(shape, views.strides_of(shape))


@functools.lru_cache(4096)
def row(layout: Layout, index: int) -> Layout:
    rest = [(0, 1, axis) for axis in range(len(layout.shape) - 1)]
    return layout.viewed(layout.shape[1:], ((range(layout.shape[0])[index], 1, -1), *rest))


def positions(shape: Shape) -> Any:
    """Return the array of each element's flat index, for NumPy to show where the elements go."""
    return np.arange(math.prod(shape)).reshape(shape)


def is_full_slice(item: Any) -> bool:
    return type(item) is slice and item == slice(None)


def _without_ellipsis(items: tuple[Any, ...], spare: int) -> list[Any]:
    """The items of an index, with a slice for each of the `spare` axes that it leaves out."""
    dots = [place for place, item in enumerate(items) if item is Ellipsis]
    if spare < 0 or len(dots) > 1:
        raise IndexError("too many indices for array")
    place = dots[0] if dots else len(items)
    return [*items[:place], *[slice(None)] * spare, *items[place + 1 :]]


def basic(items: tuple[Any, ...], source: Shape) -> tuple[Shape, Axes] | None:
    """The view that an index of integers, slices, None and ... makes; None for any other."""
    used = 0
    for item in items:
        if type(item) in (int, slice) or isinstance(item, np.integer):
            used += 1
        elif item is not None and item is not Ellipsis:
            return None
    shape: list[int] = []
    axes: list[tuple[int, int, int]] = []
    for item in _without_ellipsis(items, len(source) - used):
        if item is None:
            shape.append(1)
        elif isinstance(item, slice):
            part = range(source[len(axes)])[item]
            axes.append((part.start, part.step, len(shape)))
            shape.append(len(part))
        else:
            axes.append((range(source[len(axes)])[operator.index(item)], 1, -1))
    return tuple(shape), tuple(axes)


def read(node: Node, links: Links) -> Node:
    for shape, axes in links:
        node = views.reshape(node, shape) if axes is None else views.view(node, shape, axes)
    return node


def written(node: Node, links: Links, value: Node) -> Node:
    """What `node` becomes when `value` is put where `read` would look."""
    if not links:
        return value
    shape, axes = links[0]
    if links[1:]:
        value = written(read(node, links[:1]), links[1:], value)
    if axes is None:
        return views.reshape(value, node.shape)
    box = []
    back = [(0, 1, -1)] * len(shape)
    for number, (start, step, axis) in enumerate(axes):
        side = range(start, start + step * (shape[axis] if axis >= 0 else 1), step)
        box.append(side if step > 0 else side[::-1])
        if axis >= 0:
            back[axis] = (0, 1, number) if step > 0 else (len(side) - 1, -1, number)
    return _replace(node, box, views.view(value, tuple(map(len, box)), tuple(back)), 0)


def _replace(node: Node, box: list[range], value: Node, axis: int) -> Node:
    if axis == len(box):
        return value
    side, length = box[axis], node.shape[axis]
    start, stop = side[0], side[-1] + 1
    middle = _replace(views.stretch(node, axis, start, stop, side.step), box, value, axis + 1)
    if side.step > 1 and len(side) > 1:
        return _interleave(node, axis, side, middle)
    before, after = views.stretch(node, axis, 0, start), views.stretch(node, axis, stop, length)
    return views.join([before, middle, after], axis)


def _interleave(node: Node, axis: int, side: range, value: Node) -> Node:
    """Write every n-th element, as one column of the axis folded into rows of n."""
    length, step = node.shape[axis], side.step
    column = min(side.start, step - 1)
    start = side.start - column
    rows = min(len(side), (length - start) // step)
    stop = start + rows * step
    outer, inner = node.shape[:axis], node.shape[axis + 1 :]
    grid = views.reshape(views.stretch(node, axis, start, stop), (*outer, rows, step, *inner))
    new = views.reshape(views.stretch(value, axis, 0, rows), (*outer, rows, 1, *inner))
    left = views.stretch(grid, axis + 1, 0, column)
    grid = views.join([left, new, views.stretch(grid, axis + 1, column + 1, step)], axis + 1)
    pieces = [views.stretch(node, axis, 0, start)]
    pieces.append(views.reshape(grid, (*outer, stop - start, *inner)))
    if rows < len(side):  # the last row is cut short
        pieces.append(views.stretch(node, axis, stop, side[-1]))
        pieces.append(views.stretch(value, axis, rows, rows + 1))
        stop = side[-1] + 1
    return views.join([*pieces, views.stretch(node, axis, stop, length)], axis)


def scattered(node: Node, places: Any, value: Node) -> Node:
    """What `node` becomes when `value` is put at these places. The last of repeats wins."""
    sources = np.arange(node.size)
    sources[places.ravel()] = node.size + np.arange(places.size)
    if (sources >= node.size).all():
        return gathering.pick(value, sources.reshape(node.shape) - node.size)
    both = graph.concat([views.flat(node), views.flat(value)], 0)
    if views.is_known(node) and views.is_known(value):
        both = views.join(both.args, 0)
    return gathering.pick(both, sources.reshape(node.shape))
