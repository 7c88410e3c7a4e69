"""Rewrites of a lowered step that save it a pass over the state, or some of a pass's work."""

import functools
from collections.abc import Collection

from cyem._codegen.buffers import TINY, base_of, fixed_scalars, is_total, small_base
from cyem._codegen.lowering import shared, whole
from cyem._ir import nodes as graph
from cyem._ir.nodes import Graph, Node, elementwise
from cyem._ir.operations import OPERATIONS, with_trait

PATCHED = "<patched>"  # the name of a result that lies where x does
_MOST_CARRIED_COST = 12
_ARITHMETIC = with_trait("is_arithmetic") | {"reduce", *graph.VIEWS}

Terms = dict[Node | None, Node]  # a scalar factor for each array; None stands for ones


def _terms(node: Node, depth: int) -> Terms | None:
    """Return a node as a sum of the path's arrays, the noise and ones, each times a scalar."""
    one, base = whole(1), base_of(node)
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
    coefficients = parts[0] if len(parts) == 2 else {}
    for key, value in parts[-1].items():
        value = value if node.op == "add" else elementwise("negative", value)
        coefficients[key] = (
            elementwise("add", coefficients[key], value) if key in coefficients else value
        )
    return coefficients


def with_affine_steps(results: Graph) -> Graph:
    """Write a linear step with additive noise as x + (a x + (b + c dw)).

    Under signs the last part has only two values. The first x stays apart, since 1 + a would
    round the same way in every step, and that adds up.
    """
    return shared(graph.rewritten(results, lambda node, args: _affine(node.with_args(args))))


def _summands(node: Node) -> list[Node]:
    node = _unshaped(node)
    return [each for arg in node.args for each in _summands(arg)] if node.op == "add" else [node]


def _affine(node: Node) -> Node:
    """Regroup a sum that is affine in the state and the noise, or return it as it is."""
    if not (node.op == "add" and node.size > TINY and _terms(node, 6)):
        return node
    parts = [graph.reshape(p, node.shape) if p.size == node.size else p for p in _summands(node)]
    x = next((part for part in parts if _unshaped(part).op == "state"), None)
    if x is None:
        return node
    parts.remove(x)
    terms = _terms(functools.reduce(functools.partial(elementwise, "add"), parts), 8) or {}
    arrays = {key.op: key for key in terms if key is not None}
    if "noise" not in arrays or len(terms) != len(arrays) + (None in terms):
        return node

    def term(op: str) -> Node:
        return elementwise("multiply", terms[arrays[op]], graph.reshape(arrays[op], node.shape))

    change = elementwise("add", terms[None], term("noise")) if None in terms else term("noise")
    change = elementwise("add", term("state"), change) if "state" in arrays else change
    return elementwise("add", x, change)


def with_reciprocals(results: Graph) -> Graph:
    """Multiplies by 1 / a where many elements or steps share the divisor a, as in / dx**2.

    That moves the last bit, so it is done only on the way to a new state by sums and products.
    """
    nodes, exact = graph.ordered(*results.values()), set[Node]()
    new, fixed = {_unshaped(node) for node in results.values()}, fixed_scalars(nodes)
    for node in reversed(nodes):
        if node.op not in _ARITHMETIC or (node in exact and node not in new):
            exact.update(node.args)

    def rule(node: Node, args: list[Node]) -> Node | None:
        if node.op != "divide" or node in exact:
            return None
        divisor = args[1]
        if base_of(node.args[1]) in fixed:
            inverse = elementwise("divide", whole(1), graph.reshape(base_of(divisor), ()))
        elif divisor.op == "view" and node.size >= max(TINY, 2 * divisor.args[0].size):
            inverse = divisor.with_args([elementwise("divide", whole(1), divisor.args[0])])
        else:
            return None
        return None if node in fixed else elementwise("multiply", args[0], inverse)

    return shared(graph.rewritten(results, rule))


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


def _unshaped(node: Node) -> Node:
    return node.args[0] if node.op == "reshape" else node


def with_patch(results: Graph, name: str) -> Graph | None:
    """Rewrite a step that makes a move, judges it by a sum, and rarely takes another instead.

    The move is written where the result belongs, and a second pass over it is seldom needed.
    """
    top = move = _unshaped(results[name])
    conditions, is_rare = [], False
    while move.op in ("rarely", "where") and small_base(move.args[0]).size == 1:
        conditions.append(graph.reshape(small_base(move.args[0]), ()))
        move, is_rare = _unshaped(move.args[2]), is_rare or move.op == "rarely"
    others = [_unshaped(node) for key, node in results.items() if key != name]
    if not is_rare or move.size <= TINY or move.op not in OPERATIONS or {move, top} & {*others}:
        return None
    if not any(map(is_total, graph.dependents(graph.ordered(*conditions), lambda n: n is move))):
        return None
    flags = (elementwise("not_equal", condition, whole(0)) for condition in conditions)
    is_patched = functools.reduce(lambda a, b: elementwise("add", a, b), flags)
    patch, usual = Node("patch", top.shape, [is_patched, top, move]), graph.reshape(move, top.shape)

    def rule(node: Node, args: list[Node]) -> Node | None:
        if node is top:
            return patch
        if not is_total(node) or tuple(args) == node.args:
            return None
        (unpatched,) = graph.rewritten(
            {"": node}, lambda n, _: usual if n is top else None
        ).values()
        return elementwise("rarely", is_patched, node.with_args(args), unpatched)

    return shared(graph.rewritten(results, rule) | {name: move, PATCHED: patch})
