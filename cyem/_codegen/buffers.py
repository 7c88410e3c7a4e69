"""Decides which nodes are stored. Every other node is fused into the loop that uses it."""

from collections.abc import Collection, Sequence

from cyem._graph import nodes as graph
from cyem._graph.nodes import Node
from cyem._graph.operations import OPERATIONS

SHORT = 64  # arrays up to this size are cheap enough to compute on one thread, lane by lane
TINY = 16

LOOPING = ("reduce", "matmul", "sparse", "cumsum")


class NeedsBuffer(Exception):
    """This node cannot be fused where it is used."""

    def __init__(self, node: Node) -> None:
        self.node = node


def _base(node: Node) -> Node:
    while node.op in ("view", "reshape"):
        node = node.args[0]
    return node


def _reused_arguments(node: Node) -> Sequence[Node]:
    """Arguments whose elements `node` reads more than once."""
    if node.op == "view":
        mapped = {axis for _, _, axis in node.detail}
        repeats = any(n > 1 and axis not in mapped for axis, n in enumerate(node.shape))
        return node.args if repeats else ()
    if node.op == "matmul":
        return [arg for arg, uses in zip(node.args, node.shape[::-1], strict=True) if uses > 1]
    return node.args if node.op in ("take", "sparse") else ()


def initial_buffers(nodes: Sequence[Node]) -> set[Node]:
    stored = set()
    for node in nodes:
        if node.op in LOOPING:
            stored.add(node)
        if node.op == "gather" and node.args[0].op not in ("constant", "table"):
            stored.add(node.args[0])
        for arg in _reused_arguments(node):
            base = _base(arg).op
            in_memory = base in ("constant", "table", "step", *LOOPING)
            if not in_memory and (base != "state" or arg.size <= SHORT):
                stored.add(arg)
        if node.op == "concat" and node.size > TINY:
            # Short pieces are boundary values, which may come from the far end of the state.
            for piece in node.args:
                if piece.size <= min(SHORT, node.size // 4) and _base(piece).op != "constant":
                    stored.add(piece)
    return stored


def needed(root: Node, stored: Collection[Node]) -> list[Node]:
    """The stored nodes in the order to compute them."""
    return [node for node in graph.ordered(root) if node in stored and node.size]


def is_carried(node: Node, dim: int, stored: Collection[Node]) -> bool:
    """Whether the previous step can sum this while it writes the state, which saves a pass."""

    def pointwise(part: Node) -> bool:
        if part in stored:
            return False
        return (
            part.op == "state"
            or _base(part).op == "constant"
            or (part.op in OPERATIONS and all(map(pointwise, part.args)))
        )

    if node.op != "reduce" or node.args[0].shape != (dim,) or dim <= TINY:
        return False
    return len(graph.ordered(node)) <= 24 and pointwise(node.args[0])


def on_new_state(node: Node, new_state: Node) -> Node:
    if node.op == "state":
        return new_state
    if node.op not in OPERATIONS:
        return node
    return Node(node.op, node.shape, [on_new_state(arg, new_state) for arg in node.args])


def fused_cost(roots: Sequence[Node], stored: Collection[Node]) -> int:
    """A rough instruction count for one element of the loop that computes `roots`."""
    seen, pending = set(), list(roots)
    while pending:
        node = pending.pop()
        if node not in seen and node not in stored:
            seen.add(node)
            pending += node.args
    return sum(OPERATIONS[node.op].cost for node in seen if node.op in OPERATIONS)
