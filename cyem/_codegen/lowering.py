"""Rewrites a graph into the fewer forms that kernels are written for.

The result holds no arrays: `data` is the number of the node that does. It has these forms too:

    op      meaning
    reduce  over the last axes only, as `cumsum` is along the last
    dense   `data`, a constant or a view of one, times the argument
    joined  a concat along the first axis, whose many pieces are each written to their place
    copy    its argument, in memory of its own
    one     the number 1
"""

import math
from collections.abc import Collection, Sequence

from cyem._codegen.buffers import SHORT, TINY, base_of
from cyem._codegen.scope import Target, Unsuited
from cyem._graph import nodes as graph
from cyem._graph.nodes import Graph, Node, elementwise
from cyem._graph.operations import OPERATIONS

_MOST_PIECES = 12  # a concat of more is joined in memory, instead of cutting up its readers' loops
_LEAST_DENSE = (6, 16)  # rows and columns
_MOST_CARRIED_COST = 12

Terms = dict[Node | None, Node]  # a scalar factor for each array; None stands for ones


def small_power(node: Node) -> int:
    """The exponent, if a few products can replace this node; or else 0."""
    if node.op != "power" or (exponent := base_of(node.args[1])).op != "constant":
        return 0
    is_small = exponent.size == 1 and exponent.data.item() in (2, 3, 4)
    return int(exponent.data.item()) if is_small else 0


def lower(results: Graph, nodes: Sequence[Node], target: Target) -> Graph:
    numbers = {node: number for number, node in enumerate(nodes)}

    def rule(node: Node, args: list[Node]) -> Node | None:
        if node.data is not None and node.op != "call":
            return Node(node.op, node.shape, args, node.detail, numbers[node])
        if power := small_power(node):
            square = elementwise("multiply", args[0], args[0])
            return (
                square
                if power == 2
                else elementwise("multiply", square, [args[0], square][power - 3])
            )
        match node.op:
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


def shared(results: Graph) -> Graph:
    seen: dict[object, Node] = {}

    def rule(node: Node, args: list[Node]) -> Node | None:
        key = node.op, node.shape, node.detail, node.data, *args
        return None if node.op == "copy" else seen.setdefault(key, node.with_args(args))

    return graph.rewritten(results, rule)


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
    whole = graph.concat(moved, 0)
    return _moved_back(Node("joined", whole.shape, [copy(piece) for piece in moved]), order)


def copy(node: Node) -> Node:
    return Node("copy", node.shape, [node])


def _terms(node: Node, depth: int) -> Terms | None:
    """`node` as a sum of the path's arrays, the noise and ones, each times a scalar."""
    one, base = Node("one", ()), base_of(node)
    if base.size == 1:
        return {None: graph.reshape(base, ())}
    if node.op in ("state", "noise"):
        return {node: one}
    if node.op == "reshape":
        return _terms(node.args[0], depth)
    if not depth or node.op not in ("add", "subtract", "multiply", "negative"):
        return None
    parts = [terms for arg in node.args if (terms := _terms(arg, depth - 1))]
    if len(parts) < len(node.args):
        return None
    if node.op == "multiply":
        scalar, other = sorted(parts, key=lambda terms: list(terms) != [None])
        if list(scalar) != [None]:
            return None
        return {key: elementwise("multiply", scalar[None], value) for key, value in other.items()}
    found = parts[0] if len(parts) == 2 else {}
    for key, value in parts[-1].items():
        value = value if node.op == "add" else elementwise("negative", value)
        found[key] = elementwise("add", found[key], value) if key in found else value
    return found


def with_affine_steps(results: Graph) -> Graph:
    """A linear step with additive noise as a x + (b + c dw), whose last part has only two values.

    That suits signs, but not float32, where the rounding of a = 1 + h would add up over the steps.
    """
    return shared(graph.rewritten(results, lambda node, args: _affine(node.with_args(args))))


def _affine(node: Node) -> Node:
    terms = (node.op == "add" and node.size > TINY and _terms(node, 6)) or {}
    arrays = {key.op: key for key in terms if key is not None}
    if len(arrays) != 2 or len(terms) != 2 + (None in terms):
        return node
    x, kick = (
        elementwise("multiply", terms[arrays[op]], graph.reshape(arrays[op], node.shape))
        for op in ("state", "noise")
    )
    return elementwise("add", x, elementwise("add", terms[None], kick) if None in terms else kick)


def _is_cheap_and_pointwise(root: Node, arrays: Collection[str]) -> bool:
    pending, cost = [root], 0
    while pending and cost <= _MOST_CARRIED_COST:
        node = pending.pop()
        if node.op in OPERATIONS or node.op == "reshape":
            cost += OPERATIONS[node.op].cost if node.op in OPERATIONS else 0
            pending += node.args
        elif node.detail not in arrays if node.op == "state" else base_of(node).op != "constant":
            return False
    return cost <= _MOST_CARRIED_COST


def with_carried_sums(results: Graph) -> tuple[Graph, Graph]:
    """Makes new arrays of the reductions that the previous step can do as it writes the state.

    That saves a pass. Returns the step, and the first values of those arrays.
    """
    totals = [node for node in graph.ordered(*results.values()) if node.op == "reduce"]
    names = {
        node: f"<carried {number}>"
        for number, node in enumerate(totals)
        if node.size == 1
        and node.args[0].size > TINY
        and _is_cheap_and_pointwise(node.args[0], results)
    }
    if not names:
        return results, {}
    first = {name: node for node, name in names.items()}
    step = graph.rewritten(
        results, lambda node, args: graph.state(names[node], node.shape) if node in names else None
    )

    def on_new_state(node: Node, args: list[Node]) -> Node | None:
        return graph.reshape(step[node.detail], node.shape) if node.op == "state" else None

    return shared(step | graph.rewritten(first, on_new_state)), first


def with_own_results(results: Graph) -> Graph:
    """Gives each result a node that can live in the result's memory."""
    owners: Graph = {}
    taken = set()
    for name, node in results.items():
        node = node.args[0] if node.op == "reshape" else node
        is_free = node not in taken and (node.op in OPERATIONS or node.op == "concat")
        if node.size:
            owners[name] = node if is_free and node.size > TINY else copy(node)
            taken.add(node)
    return owners
