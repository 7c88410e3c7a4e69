"""NumPy's indexing and item assignment, on graph nodes."""

import operator
from typing import Any

import numpy as np

from cyem._graph import nodes as graph
from cyem._graph.nodes import Node

Part = int | range | None


def basic_parts(key: Any, shape: graph.Shape) -> list[Part] | None:
    """One integer or range per axis, with None for new axes; None if `key` is not basic."""
    items = list(key) if isinstance(key, tuple) else [key]
    for item in items:
        is_integer = isinstance(item, int | np.integer) and not isinstance(item, bool)
        if not (is_integer or item is None or item is Ellipsis or isinstance(item, slice)):
            return None
    if Ellipsis not in items:
        items.append(Ellipsis)
    missing = len(shape) - sum(item is not None and item is not Ellipsis for item in items)
    if missing < 0:
        raise IndexError("too many indices")
    place = items.index(Ellipsis)
    items[place : place + 1] = [slice(None)] * missing
    lengths = iter(shape)
    return [
        None
        if item is None
        else range(next(lengths))[item if isinstance(item, slice) else operator.index(item)]
        for item in items
    ]


def _positions(node: Node) -> Any:
    return np.arange(node.size).reshape(node.shape)


def get(node: Node, key: Any) -> Node:
    parts = basic_parts(key, node.shape)
    if parts is None:
        return graph.take(node, _positions(node)[key])
    shape: list[int] = []
    axes = []
    for part in parts:
        if part is None:
            shape.append(1)
        elif isinstance(part, range):
            axes.append((part.start, part.step, len(shape)))
            shape.append(len(part))
        else:
            axes.append((part, 1, -1))
    return graph.view(node, tuple(shape), axes)


def assign(node: Node, key: Any, value: Node) -> Node:
    """The array that `node[key] = value` leaves."""
    if node.is_bool and not value.is_bool:
        raise graph.Untraceable("assigning numbers to a boolean array")
    target = get(node, key)
    if len(value.shape) > len(target.shape):
        value = graph.reshape(value, value.shape[len(value.shape) - len(target.shape) :])
    value = graph.broadcast(value, target.shape)
    if target.size == 0:
        return node
    parts = basic_parts(key, node.shape)
    box = [range(p, p + 1) if isinstance(p, int) else p for p in parts or () if p is not None]
    if parts is not None and all(side.step == 1 for side in box):
        result = _replace_box(node, box, graph.reshape(value, tuple(map(len, box))), 0)
    else:
        source = _positions(node)
        source[key] = node.size + _positions(target)
        result = graph.take(graph.concat([graph.flat(node), graph.flat(value)], 0), source)
    if result.is_bool and not node.is_bool:
        result = graph.elementwise("multiply", result, graph.constant(1.0))
    return result


def _replace_box(node: Node, box: list[range], value: Node, axis: int) -> Node:
    if axis == len(box):
        return value
    start, stop = box[axis].start, box[axis].stop
    middle = _replace_box(graph.stretch(node, axis, start, stop), box, value, axis + 1)
    before = graph.stretch(node, axis, 0, start)
    after = graph.stretch(node, axis, stop, node.shape[axis])
    return graph.concat([before, middle, after], axis)
