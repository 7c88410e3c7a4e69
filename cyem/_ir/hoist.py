"""Replaces what depends on the step alone by tables, made once and in float64."""

from cyem._ir import interpret
from cyem._ir import nodes as graph
from cyem._ir.nodes import Graph, Node

_MOST_ENTRIES = 2**20  # in one table; past that, kernels do the work and memory stays bounded
_LEAST_COST = 8  # for each entry of an array: cheaper ones are faster computed than read
_FREE = ("step", "table", "view", "reshape")


def hoist(results: Graph, steps: int) -> Graph:
    """Return the graph with tables for those functions of the step alone that repay one."""
    nodes = graph.ordered(*results.values())
    timed = graph.dependents(nodes, lambda node: node.op in ("step", "table"))
    timed -= graph.dependents(nodes, lambda node: node.op in graph.PATH_INPUTS)
    if not timed:
        return results
    wanted = {*results.values(), *(arg for n in nodes if n not in timed for arg in n.args)}
    tables = {}
    for node in reversed(nodes):
        if node in timed and node in wanted:
            if _is_worth_a_table(node, steps):
                rows = interpret.over_steps(node, steps)
                tables[node] = Node("table", node.shape, data=rows, dtype=node.dtype)
            else:
                wanted.update(node.args)
    return graph.rewritten(results, lambda node, args: tables.get(node))


def _is_worth_a_table(node: Node, steps: int) -> bool:
    if node.op in _FREE or (steps + 1) * node.size > _MOST_ENTRIES:
        return False
    # Comparisons of times must not be left to a kernel in float32.
    return (
        node.size == 1 or node.is_bool or graph.operation_count([node]) >= _LEAST_COST * node.size
    )
