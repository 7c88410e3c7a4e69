"""Rewrites a graph into one that gives the same results with less work."""

from collections.abc import Hashable

import numpy as np

from cyem._ir import nodes as graph
from cyem._ir import views
from cyem._ir.nodes import Graph, Node

_MANY_NODES, _MANY_SUMS = 400, 16  # from here on, a graph may hold an unrolled Python loop
_LARGE = 256  # equal constants of this size are not equal by chance


class _Sharing:
    """Gives one node for all that are computed alike.

    Constants are data. Two that happen to be equal stay apart, so that every value in a sweep
    has the same structure; they count as one only in deciding whether their users are the same.
    """

    def __init__(self, is_lowered: bool) -> None:
        self._is_lowered = is_lowered
        self._nodes: dict[Hashable, Node] = {}
        self._tokens: dict[Node, Hashable] = {}
        self._large: dict[Hashable, list[Node]] = {}

    def _constant(self, node: Node) -> Node:
        """Share a large constant, and note the identity of a small one."""
        if node.detail is not None:
            return node
        if isinstance(node, views.Literal):
            self._tokens[node] = id(node.source)
        elif node.size >= _LARGE:
            sample = node.data.flat[:: node.size // 16].tobytes()
            alike = self._large.setdefault((node.shape, node.dtype, sample), [])
            for other in alike[-8:]:
                if np.array_equal(other.data.view(np.int64), node.data.view(np.int64)):
                    return other
            alike.append(node)
        elif node.shape:
            self._tokens[node] = node.shape, node.data.tobytes()
        return node

    def shared(self, node: Node) -> Node:
        if node.op == "copy":  # it asks for memory of its own
            return node
        if node.op == "constant" and not self._is_lowered:
            return self._constant(node)
        tokens, data = self._tokens, node.data
        if not self._is_lowered:
            data = data.tobytes() if node.op == "take" else id(data)
        key = (node.op, node.shape, node.detail, data, *[tokens.get(a, a) for a in node.args])
        if node.op in ("view", "reshape") and node.args[0] in tokens:
            tokens[node] = key
            return node
        return self._nodes.setdefault(key, node)

    def __call__(self, node: Node, args: list[Node]) -> Node:
        if self._is_lowered:
            new = node.with_args(args)
        elif node.op == "view" and (node.shape or args[0].op in graph.VIEWS or not node.detail):
            new = views.view(args[0], node.shape, node.detail)
        elif node.op == "reshape":
            new = views.reshape(args[0], node.shape)
        elif node.op == "concat":
            new = views.join(args, node.detail)
        else:
            new = node.with_args(args)
        return self.shared(new)


def share(results: Graph, is_lowered: bool = False) -> Graph:
    """Eliminate common subexpressions, and look through chains of views.

    A graph that is lowered for a kernel keeps its views, and has numbers in place of arrays.
    """
    return graph.rewritten(results, _Sharing(is_lowered))


def _shared_if_changed(results: Graph, before: Graph) -> Graph:
    return before if results is before else share(results)


def _vectorised(results: Graph) -> Graph:
    from cyem._ir.vectorise import vectorise  # most graphs need neither this nor `factor`

    return _shared_if_changed(vectorise(results), results)


def _is_unrolled(nodes: list[Node]) -> bool:
    return len(nodes) >= _MANY_NODES or _sums(nodes) >= _MANY_SUMS


def _sums(nodes: list[Node]) -> int:
    return sum(node.op in ("reduce", "sparse") for node in nodes)


def vectorise_loops(results: Graph) -> tuple[Graph, bool]:
    """Roll the unrolled Python loops of one function up, and say whether it had any."""
    if not _is_unrolled(graph.ordered(*results.values())):
        return results, False
    return _vectorised(share(results)), True


def _factored(results: Graph) -> Graph:
    from cyem._ir.pair_sums import factor

    return _shared_if_changed(factor(results), results)


def simplify(results: Graph, has_loops: bool = False) -> Graph:
    """Run the passes on a composed graph. `has_loops` says that a part of it was unrolled."""
    nodes = graph.ordered(*results.values())
    has_loops = has_loops or _is_unrolled(nodes)
    passes = [
        (share, True),
        (_vectorised, has_loops),
        (_factored, has_loops or _sums(nodes) > 0),
    ]
    for rewrite, applies in passes:
        results = rewrite(results) if applies else results
    return results
