"""The expression graph. Nodes are whole arrays, so its size does not depend on the dimension."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from cyem._ir.operations import OPERATIONS

Shape = tuple[int, ...]
DType = np.dtype[Any]
Graph = dict[str, "Node"]  # the results, by name

# What NumPy would call a node's type. Whatever that is, its values are held as real numbers.
BOOL, INT, FLOAT = np.dtype(bool), np.dtype(np.int64), np.dtype(np.float64)

PATH_INPUTS = ("state", "noise", "uniform")  # what differs from one path to the next
INPUTS = (*PATH_INPUTS, "step", "table")
VIEWS = ("view", "reshape", "concat")  # they move elements by arithmetic on their indices
MOVES = (*VIEWS, "take")  # they only move elements
FOURIER = ("fft", "rfft", "irfft", "dst")
ROUTINES = (*FOURIER, "sort", "call")  # they take whole arrays, and are never fused


class Untraceable(Exception):
    """The message names the operation that a graph cannot express."""

    def __init__(self, operation: str, location: str | None = None) -> None:
        super().__init__(operation if location is None else f"{operation}, at {location}")
        self.location = location


class Stateful(Untraceable):
    """What the function returns may depend on its earlier calls."""


class LibraryCall(NamedTuple):
    """Work that is left to Python. Arguments and result have a leading axis for the paths."""

    function: Callable[..., Any]
    reason: str  # for the warning: what it is, and where


class Node:
    """An array computed from `args`. `detail` is structure, and `data` is read at run time.

    op        detail                                              data
    state     the name of one of the path's arrays
    noise     this step's increments, already scaled
    step      the step's number
    uniform   the stream; its argument, if any, is the counter
    constant                                                      the array
    table                                                         a value for each step number
    view      (start, step, result axis or -1) per source axis
    reshape
    take                                                          flat indices
    gather    the second argument holds flat indices
    concat    the axis
    reduce    ("sum" | "prod" | "max" | "min", axes)
    cumsum    the axis
    matmul    both arguments are matrices
    sparse    the argument is a matrix                            the CSR matrix on its left
    fft, rfft, irfft, dst
              (axis, length); see transforms.py
    sort      along the last axis; a second argument is put in the order of the first
    call                                                          a LibraryCall

    Any other op is elementwise: a row of OPERATIONS, with arguments of the node's own shape.
    """

    __slots__ = ("args", "data", "detail", "dtype", "op", "shape", "size")

    def __init__(
        self,
        op: str,
        shape: Shape,
        args: Sequence["Node"] = (),
        detail: Any = None,
        data: Any = None,
        dtype: DType = FLOAT,
    ) -> None:
        self.op, self.shape, self.args = op, shape, tuple(args)
        self.detail, self.data, self.dtype = detail, data, dtype
        self.size = math.prod(shape)

    @property
    def is_bool(self) -> bool:
        return self.dtype.kind == "b"

    def with_args(self, args: Sequence["Node"]) -> "Node":
        if tuple(args) == self.args:
            return self
        return Node(self.op, self.shape, args, self.detail, self.data, self.dtype)


def too_large() -> NoReturn:
    raise Untraceable("too many operations, as from a Python loop over coordinates")


def widest(nodes: Iterable[Node]) -> DType:
    kinds = {node.dtype.kind for node in nodes}
    return FLOAT if "f" in kinds else BOOL if kinds == {"b"} else INT


def _type_of(array: Any) -> DType:
    return {"b": BOOL, "i": INT, "u": INT}.get(array.dtype.kind, FLOAT)


def constant(value: Any) -> Node:
    array = np.asarray(value)
    # A copy, because the function may go on to change its own array.
    return Node("constant", array.shape, data=array.astype(float), dtype=_type_of(array))


def table(values: Any) -> Node:
    """Return a node that is `values[k]` at step k, for every k from 0 to `steps` inclusive."""
    array = np.asarray(values)
    return Node("table", array.shape[1:], data=array.astype(float), dtype=_type_of(array))


def state(name: str, shape: Shape) -> Node:
    return Node("state", shape, detail=name)


def uniform(stream: int, shape: Shape, counter: Node | None = None) -> Node:
    """Draws from (0, 1), new for each value of the counter: by default, the step's number."""
    return Node("uniform", shape, [] if counter is None else [broadcast(counter, shape)], stream)


def view(node: Node, shape: Shape, axes: Iterable[tuple[int, int, int]]) -> Node:
    detail = tuple(axes)
    if shape == node.shape and detail == tuple((0, 1, axis) for axis in range(len(shape))):
        return node
    return Node("view", shape, [node], detail, dtype=node.dtype)


def broadcast(node: Node, shape: Shape) -> Node:
    """Return a view of a node in a shape that it broadcasts to."""
    if node.shape == shape:
        return node
    if np.broadcast_shapes(node.shape, shape) != shape:
        raise ValueError(f"cannot broadcast {node.shape} to {shape}")
    return view(node, shape, broadcast_axes(node.shape, shape))


def broadcast_axes(source: Shape, shape: Shape) -> tuple[tuple[int, int, int], ...]:
    """Return the detail of the view that broadcasts one shape to another."""
    axes = enumerate(source, len(shape) - len(source))
    return tuple((0, 1, axis if length == shape[axis] else -1) for axis, length in axes)


def zeros(shape: Shape) -> Node:
    return broadcast(constant(0.0), shape)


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
    return node if shape == node.shape else Node("reshape", shape, [node], dtype=node.dtype)


def flat(node: Node) -> Node:
    return reshape(node, (node.size,))


def take(node: Node, indices: Any) -> Node:
    """Gather from the flattened node. Compiled code relies on this check of the indices."""
    indices = np.array(indices, dtype=np.int64, order="C")
    if indices.size and not 0 <= indices.min() <= indices.max() < node.size:
        raise IndexError("index out of range")
    return Node("take", indices.shape, [flat(node)], data=indices, dtype=node.dtype)


def concat(nodes: Sequence[Node], axis: int) -> Node:
    if len({node.shape[:axis] + node.shape[axis + 1 :] for node in nodes}) != 1:
        raise ValueError("the arrays to join have different shapes")
    pieces = [node for node in nodes if node.shape[axis]] or [nodes[0]]
    if len(pieces) == 1:
        return pieces[0]
    shape = list(pieces[0].shape)
    shape[axis] = sum(piece.shape[axis] for piece in pieces)
    return Node("concat", tuple(shape), pieces, axis, dtype=widest(pieces))


def elementwise(op: str, *args: Node, dtype: DType = FLOAT) -> Node:
    """Apply a row of OPERATIONS to nodes, which are broadcast to one shape."""
    shape = args[0].shape
    for arg in args:
        if arg.shape != shape:
            shapes = {each.shape for each in args} - {()}
            shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else shapes.pop()
            return Node(op, shape, [broadcast(each, shape) for each in args], dtype=dtype)
    return Node(op, shape, args, None, None, dtype)


def signed_sum(terms: Iterable[tuple[int, Node]]) -> Node:
    """Add or subtract nodes in their order, each by its sign."""
    (sign, total), *rest = terms
    total = total if sign > 0 else elementwise("negative", total)
    for sign, term in rest:
        total = elementwise("add" if sign > 0 else "subtract", total, term)
    return total


def matmul(left: Node, right: Node) -> Node:
    return Node("matmul", (left.shape[0], right.shape[1]), [left, right])


def sparse_product(matrix: Any, right: Node) -> Node:
    return Node("sparse", (int(matrix.shape[0]), right.shape[1]), [right], data=matrix.tocsr())


def reduce(kind: str, node: Node, axes: tuple[int, ...]) -> Node:
    shape = tuple(length for axis, length in enumerate(node.shape) if axis not in axes)
    if node.size == 0:
        return broadcast(constant({"sum": 0.0, "prod": 1.0}[kind]), shape)
    if not axes:
        return node
    counts = node.is_bool and kind in ("sum", "prod")
    return Node("reduce", shape, [node], (kind, axes), dtype=INT if counts else node.dtype)


def cumsum(node: Node, axis: int) -> Node:
    return Node("cumsum", node.shape, [node], axis, dtype=INT if node.is_bool else node.dtype)


def gather(node: Node, indices: Node) -> Node:
    """Gather at indices that are computed. One that is out of range or NaN gives NaN."""
    return Node("gather", indices.shape, [flat(node), indices], dtype=node.dtype)


def ordered(*roots: Node) -> list[Node]:
    """Return every node that `roots` need, each after its arguments."""
    done: dict[Node, None] = {}
    path: list[Node] = []
    pending = [iter(roots)]  # the arguments still to visit, of each node on the path
    while pending:
        for node in pending[-1]:
            if node not in done:
                if node.args:
                    path.append(node)
                    pending.append(iter(node.args))
                    break
                done[node] = None
        else:
            pending.pop()
            if path:
                done[path.pop()] = None
    return list(done)


def rewritten(graph: Graph, rule: Callable[[Node, list[Node]], Node | None]) -> Graph:
    """One pass, from the inputs on. `rule(old, new_arguments)` replaces a node, or gives None."""
    new: dict[Node, Node] = {}
    for node in ordered(*graph.values()):
        args = [new[arg] for arg in node.args]
        new[node] = rule(node, args) or node.with_args(args)
    return {name: new[root] for name, root in graph.items()}


def dependents(nodes: Iterable[Node], is_source: Callable[[Node], bool]) -> set[Node]:
    """Return those of the ordered `nodes` that are a source, or are computed from one."""
    reached: set[Node] = set()
    for node in nodes:
        if is_source(node) or not reached.isdisjoint(node.args):
            reached.add(node)
    return reached


def structure(nodes: Sequence[Node]) -> Hashable:
    """Equal for two ordered graphs that differ only in their data."""
    place = {node: number for number, node in enumerate(nodes)}
    return tuple((n.op, n.shape, n.detail, tuple(place[arg] for arg in n.args)) for n in nodes)


def python_nanoseconds(nodes: Iterable[Node]) -> float:
    """About what NumPy takes over the nodes on the smallest of arrays."""
    return sum(2.5e4 if node.op in ROUTINES else 2e3 for node in nodes)


def operation_count(nodes: Iterable[Node]) -> int:
    """Return about how many instructions the nodes take for one path."""
    total = 0
    for node in nodes:
        if node.op == "matmul":
            total += 2 * node.size * node.args[0].shape[1]
        elif node.op == "sparse":
            total += 4 * node.data.nnz * node.shape[1] + node.size
        elif node.op == "reduce":
            total += node.args[0].size
        elif node.op in OPERATIONS:
            total += OPERATIONS[node.op].cost * node.size
        elif node.op in FOURIER:
            total += 3 * node.size * node.detail[1].bit_length()
        elif node.op == "sort":
            total += len(node.args) * node.size * node.shape[-1].bit_length() ** 2
        elif node.op in ("cumsum", "gather", "uniform", "call"):
            total += 20 * node.size
    return total
