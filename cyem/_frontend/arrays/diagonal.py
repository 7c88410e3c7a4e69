"""Diagonal matrices, which stay as their entries through scaling, sums and products."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cyem._frontend.arrays import tracer
from cyem._frontend.arrays.elementwise import ZERO
from cyem._frontend.arrays.tracer import Tracer
from cyem._ir import nodes as graph
from cyem._ir import views
from cyem._ir.nodes import BOOL, FLOAT, DType, Node

_SMALLEST = 4  # below this size, a constant is not searched for zeros, so that sweeps compile once


class _Diagonal(Node):
    """A node for a diagonal matrix, which remembers its entries."""

    __slots__ = ("entries",)
    entries: Node


def matrix(entries: Node) -> Node:
    """Return the diagonal matrix of some entries, as an ordinary node that holds only those."""
    places = graph.constant(np.arange(entries.size))
    on_it = graph.elementwise("equal", graph.reshape(places, (entries.size, 1)), places, dtype=BOOL)
    args = [graph.broadcast(arg, on_it.shape) for arg in (on_it, entries, ZERO)]
    result = _Diagonal("where", on_it.shape, args, dtype=entries.dtype)
    result.entries = entries
    return result


def entries_of(node: Node) -> Node | None:
    """The diagonal of a square matrix that is plainly zero elsewhere."""
    if len(node.shape) != 2 or node.shape[0] != node.shape[1]:
        return None
    if node.op == "reshape" and node.args[0].shape == node.shape:
        node = node.args[0]
    is_transpose = node.op == "view" and node.detail == ((0, 1, 1), (0, 1, 0))
    if is_transpose and node.args[0].shape == node.shape:
        node = node.args[0]
    if isinstance(node, _Diagonal):
        return node.entries
    if node.op == "constant" and node.detail is None and len(node.data) >= _SMALLEST:
        entries = np.diagonal(node.data)
        if not node.data[0, 1:].any() and np.count_nonzero(node.data) == np.count_nonzero(entries):
            return views.known(entries, node.dtype)
    return None


def _on_diagonal(node: Node, length: int) -> Node:
    if len(node.shape) == 2 and min(node.shape) > 1:
        return views.stretch(views.flat(node), 0, 0, node.size, length + 1)
    return graph.broadcast(views.flat(node), (length,))


def combined(name: str, operands: Sequence[Tracer], dtype: DType) -> Any:
    """The ufunc's result, if that is diagonal because its operands are."""
    if name not in ("multiply", "divide", "add", "subtract", "negative", "sqrt") or dtype != FLOAT:
        return None
    if max(value.ndim for value in operands) != 2 or all(value.is_known for value in operands):
        return None
    shape = np.broadcast_shapes(*(value.shape for value in operands))
    nodes = [value.parts[0] for value in operands]
    diagonals = [entries_of(node) if node.shape == shape else None for node in nodes]
    stays_diagonal = {"multiply": any(diagonals), "divide": diagonals[0] is not None}
    if not stays_diagonal.get(name, all(diagonals)):
        return None
    pairs = zip(diagonals, nodes, strict=True)
    args = [entries or _on_diagonal(node, shape[0]) for entries, node in pairs]
    return tracer.made([matrix(graph.elementwise(name, *args))], FLOAT)
