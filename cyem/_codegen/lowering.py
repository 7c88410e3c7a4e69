"""Rewrites a graph into the fewer forms that kernels are written for.

The result holds no arrays: `data` is the number of the node that does. It has these forms too:

    op      meaning
    reduce  over the last axes only, as `cumsum` is along the last
    dense   `data`, a constant or a view of one, times the argument
    fft, rfft, irfft, dst
            `data` is a FourierPlan
    joined  a concat along the first axis, whose many pieces are each written to their place
    copy    its argument, in memory of its own
    patch   (condition, new, old): `new` written over `old`, if the condition holds in some lane
    maximum, minimum
            `detail`, if any, is the instruction that will do
    whole   the number `detail`, which is 0 or 1
"""

import math
from collections.abc import Sequence

from cyem._codegen.buffers import SHORT, TINY, base_of, holder_of
from cyem._codegen.fourier_plans import FourierPlan
from cyem._codegen.scope import Target, Unsuited
from cyem._ir import nodes as graph
from cyem._ir.nodes import Graph, Node, elementwise
from cyem._ir.operations import OPERATIONS
from cyem._ir.simplify import share

_BOUNDS = {"maximum": "larger", "minimum": "smaller"}  # they pass on only a last NaN
_MOST_PIECES = 12  # a concat of more is joined in memory, instead of cutting up its readers' loops
_LEAST_DENSE = (6, 16)  # rows and columns


def telling_number(node: Node) -> int | None:
    """What the code may assume of a constant last argument.

    That is a small power, the 0 of an event that did not happen, or 1 for a bound that is not NaN.
    """
    is_flag = node.op == "rarely" or (node.op == "not_equal" and node.args[0].op == "rarely")
    if not (is_flag or node.op == "power" or node.op in _BOUNDS):
        return None
    if (last := base_of(node.args[-1])).op != "constant" or last.size != 1:
        return None
    value = last.data.item()
    if node.op in _BOUNDS:
        return None if math.isnan(value) else 1
    return int(value) if value in ((0,) if is_flag else (2, 3, 4)) else None


def lower(results: Graph, nodes: Sequence[Node], target: Target) -> Graph:
    """Rewrite a graph into the forms that the target's kernels are written for."""
    numbers = {node: number for number, node in enumerate(nodes)}

    def rule(node: Node, args: list[Node]) -> Node | None:
        """Return the lowered form of one node, or None to keep it."""
        if node.op in graph.ROUTINES:
            return _routine(node, args, numbers[node], target)
        if node.data is not None:
            return Node(node.op, node.shape, args, node.detail, numbers[node])
        if (number := telling_number(node)) == 0:
            return node.with_args([*args[:-1], graph.broadcast(whole(0), node.shape)])
        if number == 1:
            return Node(node.op, node.shape, args, _BOUNDS[node.op])
        if number:
            square = elementwise("multiply", args[0], args[0])
            other = args[0] if number == 3 else square
            return square if number == 2 else elementwise("multiply", square, other)
        match node.op:
            case "view" if _repeats_one(node):  # apart, it can be read before a loop
                axes = [(start, 0, -1) for start, _, _ in node.detail]
                return graph.broadcast(graph.view(args[0], (), axes), node.shape)
            case "matmul":
                return _product(args[0], args[1], target)
            case "reduce":
                return _reduction(node.detail[0], args[0], node.detail[1])
            case "cumsum":
                order = _last(node, [node.detail])
                moved = graph.transpose(args[0], order)
                return _moved_back(graph.cumsum(moved, len(order) - 1), order)
            case "concat" if len(args) > _MOST_PIECES:
                return _joined(args, node.detail)
        return None

    return shared(graph.rewritten(results, rule))


def _routine(node: Node, args: list[Node], number: int, target: Target) -> Node:
    """Lower a transform, a sort or a library call, each of whose arguments must lie in memory."""
    if not target.across_paths or (node.op == "call" and target.is_payoff):
        raise Unsuited

    def in_memory(arg: Node) -> Node:
        holder = holder_of(arg)
        is_state = holder.op == "state" and not target.is_payoff  # a payoff has to widen it
        can_stay = is_state or holder.op in (*OPERATIONS, *graph.ROUTINES, "dense")
        return arg if can_stay and arg.size > TINY else copy(arg)

    data: object = number if node.op == "call" else None
    if node.op in graph.FOURIER:
        data = FourierPlan.of(node)
    return Node(node.op, node.shape, list(map(in_memory, args)), node.detail, data)


def shared(results: Graph) -> Graph:
    return share(results, is_lowered=True)


def whole(value: int) -> Node:
    return Node("whole", (), detail=value)


def _repeats_one(view: Node) -> bool:
    """Whether it is one element of a large array, broadcast."""
    is_still = all(axis < 0 or not step or view.shape[axis] == 1 for _, step, axis in view.detail)
    return is_still and min(view.size, view.args[0].size) > TINY


def _last(node: Node, axes: Sequence[int]) -> list[int]:
    return [*(axis for axis in range(len(node.shape)) if axis not in axes), *axes]


def _moved_back(node: Node, order: list[int]) -> Node:
    return graph.transpose(node, [order.index(axis) for axis in range(len(order))])


def _reduction(kind: str, source: Node, axes: Sequence[int]) -> Node:
    source = graph.transpose(source, _last(source, sorted(axes)))
    shape = source.shape[: len(source.shape) - len(axes)]
    count, extent = math.prod(shape), math.prod(source.shape[len(shape) :])
    if 1 < count <= TINY and extent > SHORT:  # a long loop for each, which threads can share
        rows = graph.reshape(source, (count, extent))
        parts = [graph.stretch(rows, 0, row, row + 1) for row in range(count)]
        totals = [Node("reduce", (1,), [part], kind) for part in parts]
        return graph.reshape(graph.concat(totals, 0), shape)
    return Node("reduce", shape, [source], kind)


def _transposed(matrix: Node) -> Node:
    is_vector = 1 in matrix.shape
    return (
        graph.reshape(matrix, matrix.shape[::-1]) if is_vector else graph.transpose(matrix, (1, 0))
    )


def _product(left: Node, right: Node, target: Target) -> Node:
    """Lower a matrix product to a dense panel product, or else to a sum of products."""
    (rows, inner), columns = left.shape, right.shape[1]
    if base_of(right).op == "constant" and base_of(left).op != "constant":
        return _transposed(_product(_transposed(right), _transposed(left), target))
    if base_of(left).op == "constant" and base_of(right).op not in ("constant", "table"):
        if not target.across_paths and min(rows, inner) > SHORT:
            raise Unsuited  # each path would read the whole matrix
        is_large = rows >= _LEAST_DENSE[0] and inner >= _LEAST_DENSE[1]
        if is_large and target.across_paths and not target.is_payoff:
            return Node("dense", (rows, columns), [right], data=left)
    shape = rows, columns, inner
    a = graph.view(left, shape, [(0, 1, 0), (0, 1, 2)])
    b = graph.view(right, shape, [(0, 1, 2), (0, 1, 1)])
    return _reduction("sum", elementwise("multiply", a, b), [2])


def _joined(pieces: list[Node], axis: int) -> Node:
    order = _last(pieces[0], [a for a in range(len(pieces[0].shape)) if a != axis])
    moved = [graph.transpose(piece, order) for piece in pieces]
    shape = graph.concat(moved, 0).shape
    return _moved_back(Node("joined", shape, [copy(piece) for piece in moved]), order)


def copy(node: Node) -> Node:
    return Node("copy", node.shape, [node])


def with_own_results(results: Graph) -> Graph:
    """Gives each result a node that can live in the result's memory."""
    owners: Graph = {}
    taken = set()
    for name, node in results.items():
        node = node.args[0] if node.op == "reshape" else node
        is_free = node not in taken and (node.op in OPERATIONS or node.op in ("concat", "patch"))
        if node.size:
            owners[name] = node if is_free and node.size > TINY else copy(node)
            taken.add(node)
    return owners
