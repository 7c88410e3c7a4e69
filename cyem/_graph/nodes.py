"""The expression graph. Nodes are whole arrays, so its size does not depend on the dimension."""

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NoReturn

import numpy as np

Shape = tuple[int, ...]

MOST_NODES = 1500
MOST_DEPTH = 150

# Elementwise operations go by the names of NumPy's ufuncs; the values are rough costs.
ELEMENTWISE = {
    **dict.fromkeys(("add", "subtract", "multiply", "negative", "absolute", "where"), 1),
    **dict.fromkeys(("less", "less_equal", "equal", "not_equal", "maximum", "minimum"), 2),
    **dict.fromkeys(("divide", "sqrt", "sign"), 4),
    "power": 8,
    **dict.fromkeys(("exp", "expm1", "log", "sin", "cos", "tanh"), 45),
    **dict.fromkeys(
        "tan sinh cosh arcsin arccos arctan arcsinh arccosh arctanh log1p log2 log10 exp2 cbrt "  # noqa: SIM905
        "floor ceil rint trunc arctan2 hypot remainder fmax fmin copysign".split(),
        200,
    ),
}


class Untraceable(Exception):
    """The message names the operation that a graph cannot express."""

    def __init__(self, operation: str, location: str | None = None) -> None:
        super().__init__(operation if location is None else f"{operation}, at {location}")
        self.location = location


class Node:
    """An array computed from `args`. `detail` is structure, and `data` is read at run time.

    op        detail                                              data
    state, noise, time, h
    constant                                                      the array
    view      (start, step, result axis or -1) per source axis
    reshape
    take                                                          flat indices
    concat    the axis
    reduce    ("sum" | "prod" | "max" | "min", axes)
    matmul    both arguments are matrices
    sparse    the argument is a matrix                            the CSR matrix on its left
    """

    __slots__ = ("args", "data", "depth", "detail", "is_bool", "op", "shape", "size")

    def __init__(
        self,
        op: str,
        shape: Shape,
        args: Sequence["Node"] = (),
        detail: Any = None,
        data: Any = None,
        is_bool: bool = False,
    ) -> None:
        self.op, self.shape, self.args = op, shape, tuple(args)
        self.detail, self.data, self.is_bool = detail, data, is_bool
        self.size = math.prod(shape)
        self.depth: int = 1 + max((arg.depth for arg in args), default=0)
        if self.depth > MOST_DEPTH:
            too_large()


def too_large() -> NoReturn:
    raise Untraceable(
        "too many operations, as from a Python loop over coordinates or np.asarray(x)"
    )


def constant(value: Any) -> Node:
    array = np.asarray(value)
    # A copy, because the function may go on to change its own array.
    return Node("constant", array.shape, data=array.astype(float), is_bool=array.dtype == bool)


def view(node: Node, shape: Shape, axes: Iterable[tuple[int, int, int]]) -> Node:
    detail = tuple(axes)
    if shape == node.shape and detail == tuple((0, 1, axis) for axis in range(len(shape))):
        return node
    return Node("view", shape, [node], detail, is_bool=node.is_bool)


def broadcast(node: Node, shape: Shape) -> Node:
    if node.shape == shape:
        return node
    if np.broadcast_shapes(node.shape, shape) != shape:
        raise ValueError(f"cannot broadcast {node.shape} to {shape}")
    extra = len(shape) - len(node.shape)
    return view(
        node,
        shape,
        (
            (0, 1, extra + axis if length == shape[extra + axis] else -1)
            for axis, length in enumerate(node.shape)
        ),
    )


def stretch(node: Node, axis: int, start: int, stop: int, step: int = 1) -> Node:
    """The elements `range(start, stop, step)` along one axis."""
    shape = (*node.shape[:axis], len(range(start, stop, step)), *node.shape[axis + 1 :])
    axes = ((start, step, a) if a == axis else (0, 1, a) for a in range(len(shape)))
    return view(node, shape, axes)


def transpose(node: Node, order: Sequence[int]) -> Node:
    axes = ((0, 1, list(order).index(axis)) for axis in range(len(order)))
    return view(node, tuple(node.shape[axis] for axis in order), axes)


def reshape(node: Node, shape: Shape) -> Node:
    if node.op == "reshape":
        node = node.args[0]
    return node if shape == node.shape else Node("reshape", shape, [node], is_bool=node.is_bool)


def flat(node: Node) -> Node:
    return reshape(node, (node.size,))


def take(node: Node, indices: Any) -> Node:
    """Gather from the flattened node. Compiled code relies on this check of the indices."""
    indices = np.array(indices, dtype=np.int64, order="C")
    if indices.size and not 0 <= indices.min() <= indices.max() < node.size:
        raise IndexError("index out of range")
    return Node("take", indices.shape, [flat(node)], data=indices, is_bool=node.is_bool)


def concat(nodes: Sequence[Node], axis: int) -> Node:
    if len({node.shape[:axis] + node.shape[axis + 1 :] for node in nodes}) != 1:
        raise ValueError("the arrays to join have different shapes")
    pieces = [node for node in nodes if node.shape[axis]] or [nodes[0]]
    if len(pieces) == 1:
        return pieces[0]
    shape = list(pieces[0].shape)
    shape[axis] = sum(piece.shape[axis] for piece in pieces)
    return Node("concat", tuple(shape), pieces, axis, is_bool=all(p.is_bool for p in pieces))


def elementwise(op: str, *args: Node, is_bool: bool = False) -> Node:
    shapes = {arg.shape for arg in args} - {()}
    shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())
    return Node(op, shape, [broadcast(arg, shape) for arg in args], is_bool=is_bool)


def reduce(kind: str, node: Node, axes: tuple[int, ...]) -> Node:
    shape = tuple(length for axis, length in enumerate(node.shape) if axis not in axes)
    if node.size == 0:
        return broadcast(constant({"sum": 0.0, "prod": 1.0}[kind]), shape)
    if not axes:
        return node
    is_bool = node.is_bool and kind in ("max", "min")
    return Node("reduce", shape, [node], (kind, axes), is_bool=is_bool)


def ordered(root: Node) -> list[Node]:
    """Every node that `root` needs, each after its arguments."""
    seen: dict[Node, None] = {}

    def visit(node: Node) -> None:
        if node not in seen:
            for arg in node.args:
                visit(arg)
            seen[node] = None

    visit(root)
    return list(seen)


def structure(nodes: Sequence[Node]) -> Hashable:
    """Equal for two ordered graphs that differ only in their data."""
    place = {node: number for number, node in enumerate(nodes)}
    return tuple((n.op, n.shape, n.detail, tuple(place[arg] for arg in n.args)) for n in nodes)


def operation_count(nodes: Iterable[Node]) -> int:
    total = 0
    for node in nodes:
        if node.op == "matmul":
            total += 2 * node.size * node.args[0].shape[1]
        elif node.op == "sparse":
            total += 4 * node.data.nnz * node.shape[1] + node.size
        elif node.op == "reduce":
            total += node.args[0].size
        else:
            total += ELEMENTWISE.get(node.op, 0) * node.size
    return total
