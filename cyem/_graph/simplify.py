"""Rewrites a graph into one that gives the same results with less work."""

from cyem._graph import nodes as graph
from cyem._graph.nodes import Graph, Node


def simplify(results: Graph) -> Graph:
    seen: dict[object, Node] = {}

    def shared(node: Node, args: list[Node]) -> Node:
        key = node.op, node.shape, node.detail, id(node.data), node.dtype, *args
        return seen.setdefault(key, node.with_args(args))

    return graph.rewritten(results, shared)
