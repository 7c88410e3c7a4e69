"""Bounds the integers that a graph computes, since a kernel holds them in its state's type."""

import math

import numpy as np

from cyem._ir import nodes as graph
from cyem._ir.nodes import Graph, Node


def largest_integer(results: Graph) -> float:
    """Return a bound on the integers in a path's integer arithmetic, as far as constants show it.

    An integer that is made from a float counts as 1.
    """
    nodes, bounds, largest = graph.ordered(*results.values()), dict[Node, float](), 0.0
    on_paths = graph.dependents(nodes, lambda node: node.op in graph.PATH_INPUTS)
    for node in nodes:
        args = [bounds.get(arg, 1.0) for arg in node.args]
        if node.dtype == graph.INT:
            bounds[node] = _bound(node, args)
        is_exact = node.dtype != graph.FLOAT and all(arg.dtype != graph.FLOAT for arg in node.args)
        if node in on_paths and is_exact:
            largest = max(largest, bounds.get(node, 1.0), *args)
    return largest


def _bound(node: Node, args: list[float]) -> float:
    if node.op in ("constant", "table"):
        return float(np.abs(node.data).max(initial=0))
    if node.op in ("add", "subtract"):
        return sum(args)
    if node.op == "multiply":
        return args[0] * args[1]
    if node.op == "power":
        return power_bound(*args)
    if node.op == "cumsum":
        return args[0] * node.size
    if node.op == "reduce" and node.detail[0] in ("sum", "prod"):
        count = node.args[0].size / node.size
        return args[0] * count if node.detail[0] == "sum" else power_bound(args[0], count)
    return args[1] if node.op in ("remainder", "fmod") else max(args, default=1.0)


def power_bound(base: float, exponent: float) -> float:
    """Return the bound for a power of an integer, from the bounds on both."""
    base = max(base, 1.0)
    return float(base**exponent) if exponent * math.log2(base) < 64 else math.inf
