"""Builds the nodes that only move elements, looking through other such nodes where it can."""

import bisect
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cyem._ir import evaluation
from cyem._ir import nodes as graph
from cyem._ir.nodes import Node, Shape

Axes = tuple[tuple[int, int, int], ...]  # the detail of a view


class Literal(Node):
    """A constant that remembers the Python object that it came from."""

    __slots__ = ("source",)
    source: Any


class _Concat(Node):
    """A concat that finds the piece for an index by bisection."""

    __slots__ = ("ends",)
    ends: list[int]


def is_known(node: Node) -> bool:
    """Whether it is a constant, or a view of one. A constant with a name is a parameter."""
    while node.op in ("view", "reshape"):
        node = node.args[0]
    return node.op == "constant" and node.detail is None


def value_of(node: Node) -> Any:
    """The floats of a node that is known."""
    if node.op == "constant":
        return node.data
    return evaluation.evaluate(node, [value_of(node.args[0])[None]])[0, ...]


def known(values: Any, dtype: graph.DType) -> Node:
    return Node("constant", np.shape(values), data=np.array(values, float, order="C"), dtype=dtype)


def repeated(node: Node) -> Node | None:
    """The scalar that every element is a copy of, if there plainly is one."""
    if not node.shape:
        return node
    if node.op == "view" and node.size and all(axis < 0 for _, _, axis in node.detail):
        return view(node.args[0], (), node.detail)
    return None


def compose(inner: Axes, outer: Axes) -> Axes:
    """The one view that does what `outer` does to the result of `inner`."""
    return tuple(
        (start, 1, -1)
        if axis < 0
        else (start + step * outer[axis][0], step * outer[axis][1], outer[axis][2])
        for start, step, axis in inner
    )


def strided(strides: Shape, rank: int, axes: Axes) -> tuple[int, Shape]:
    """Return the offset and the strides of a view, from the strides of its source."""
    offset, steps = 0, [0] * rank
    for stride, (start, step, axis) in zip(strides, axes, strict=True):
        offset += start * stride
        if axis >= 0:
            steps[axis] = step * stride
    return offset, tuple(steps)


def _place(shape: Shape, axes: Axes) -> int:
    place = 0
    for length, (start, _, _) in zip(shape, axes, strict=True):
        place = place * length + start
    return place


def at(shape: Shape, place: int) -> Axes:
    if len(shape) == 1:
        return ((place, 1, -1),)
    axes = []
    for length in reversed(shape):
        place, index = divmod(place, length)
        axes.append((index, 1, -1))
    return tuple(reversed(axes))


def _reshape_as_view(source: Shape, shape: Shape) -> Axes | None:
    """Return the view that equals a reshape which only adds or drops axes of length 1."""
    if [n for n in source if n != 1] != [n for n in shape if n != 1]:
        return None
    long_axes = (axis for axis, length in enumerate(shape) if length != 1)
    return tuple((0, 1, -1 if length == 1 else next(long_axes)) for length in source)


def ends_of(node: Node) -> list[int]:
    if isinstance(node, _Concat):
        return node.ends
    return list(itertools.accumulate(arg.shape[node.detail] for arg in node.args))


def _replaced(items: tuple[Any, ...], place: int, item: Any) -> tuple[Any, ...]:
    return (*items[:place], item, *items[place + 1 :])


def view(node: Node, shape: Shape, axes: Axes) -> Node:
    """Return a view of a node, looking through the views, reshapes and concats under it."""
    if 0 in shape:
        return known(np.empty(shape), node.dtype)
    while True:
        if node.op == "view":
            node, axes = node.args[0], compose(node.detail, axes)
        elif node.op == "reshape":
            source = node.args[0]
            if all(axis < 0 or shape[axis] == 1 for _, _, axis in axes):
                axes = at(source.shape, _place(node.shape, axes))
            elif (inner := _reshape_as_view(source.shape, node.shape)) is not None:
                axes = compose(inner, axes)
            else:
                break
            node = source
        elif node.op == "concat":
            start, step, axis = axes[node.detail]
            ends = ends_of(node)
            piece = bisect.bisect(ends, start)
            if axis >= 0 and piece != bisect.bisect(ends, start + step * (shape[axis] - 1)):
                break
            axes = _replaced(axes, node.detail, (start - (piece and ends[piece - 1]), step, axis))
            node = node.args[piece]
        else:
            break
    if not shape:
        detail = tuple([(start, 1, -1) for start, _, _ in axes])
        return Node("view", (), (node,), detail, None, node.dtype) if axes else node
    if node.size == math.prod(shape) == 1:
        return graph.reshape(node, shape)
    axes = tuple((start, 1 if axis < 0 else step, axis) for start, step, axis in axes)
    return graph.view(node, shape, axes)


def element(node: Node, place: int) -> Node:
    """The scalar at a place in the flattened node."""
    return view(node, (), at(node.shape, place))


def source_of(scalar: Node) -> tuple[Node, int]:
    """The inverse of `element`."""
    if scalar.op != "view":
        return scalar, 0
    return scalar.args[0], _place(scalar.args[0].shape, scalar.detail)


def reshape(node: Node, shape: Shape) -> Node:
    if node.shape != shape and node.size > 1 and (scalar := repeated(node)) is not None:
        return graph.broadcast(scalar, shape)
    return graph.reshape(node, shape)


def flat(node: Node) -> Node:
    return reshape(node, (node.size,))


def stretch(node: Node, axis: int, start: int, stop: int, step: int = 1) -> Node:
    """Return a range along one axis. Of a concat, it keeps only the pieces that it needs."""
    if node.op == "concat" and node.detail == axis and step == 1 and start < stop:
        ends = ends_of(node)
        first, last = bisect.bisect(ends, start), bisect.bisect(ends, stop - 1)
        if first < last:
            head, *middle, tail = node.args[first : last + 1]
            head = stretch(head, axis, start - ends[first] + head.shape[axis], head.shape[axis])
            return join([head, *middle, stretch(tail, axis, 0, stop - ends[last - 1])], axis)
    shape = _replaced(node.shape, axis, len(range(start, stop, step)))
    if shape == node.shape and step == 1:
        return node
    whole = tuple((0, 1, a) for a in range(len(shape)))
    return view(node, shape, _replaced(whole, axis, (start, step, axis)))


def joined(pieces: Sequence[Node], axis: int) -> Node:
    """A concat of just these pieces."""
    plain = graph.concat(pieces, axis)
    if plain.op != "concat" or plain.detail != axis:
        return plain
    result = _Concat("concat", plain.shape, plain.args, axis, dtype=plain.dtype)
    result.ends = ends_of(plain)
    return result


def join(nodes: Sequence[Node], axis: int) -> Node:
    """A concat, with no concat along the same axis among its pieces."""
    pieces: list[Node] = []
    for node in nodes:
        pieces += node.args if node.op == "concat" and node.detail == axis else [node]
    result = joined(pieces, axis)
    if result.op == "concat" and all(map(is_known, result.args)):
        values = np.concatenate([value_of(arg) for arg in result.args], result.detail)
        return known(values, result.dtype)
    return result


def assemble(scalars: Sequence[Node]) -> Node:
    """A vector of these, in which each run of one array's elements is a single piece."""

    def run_of(numbered: tuple[int, Node]) -> Any:
        number, scalar = numbered
        if is_known(scalar):
            return None
        source, place = source_of(scalar)
        return source, place - number

    pieces = []
    for key, group in itertools.groupby(enumerate(scalars), run_of):
        run = list(group)
        if key is None:
            constants = [scalar for _, scalar in run]
            pieces.append(known([value_of(c) for c in constants], graph.widest(constants)))
        elif len(run) == 1:
            pieces.append(graph.reshape(run[0][1], (1,)))
        else:
            start = key[1] + run[0][0]
            pieces.append(stretch(flat(key[0]), 0, start, start + len(run)))
    return join(pieces, 0)


@functools.lru_cache(1024)
def strides_of(shape: Shape) -> Shape:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


def is_contiguous(shape: Shape, strides: Shape) -> bool:
    return all(n == 1 or s == p for n, s, p in zip(shape, strides, strides_of(shape), strict=True))
