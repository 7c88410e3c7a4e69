"""Turns the graphs of a step and a payoff into those that carry a derivative back along a path.

The backward pass has arrays of its own: for each of the path's, the derivative of the payoff in it.
A parameter counts as an array that no step changes, so its derivative sums over the steps.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from cyem._ir import nodes as graph
from cyem._ir.autodiff import pullback
from cyem._ir.nodes import Graph, Node, Shape


class Adjoint(NamedTuple):
    """The graphs of a backward pass.

    Both graphs give the backward arrays, in one order, and may read the path's arrays.
    """

    seed: Graph  # at the end of the path
    step: Graph  # back over one step, from the path's arrays at the start of that step

    @property
    def shapes(self) -> dict[str, Shape]:
        return {name: node.shape for name, node in self.seed.items()}


def backward_name(name: str) -> str:
    return f"back to {name}"


def arrays_read(results: Graph) -> set[str]:
    return {node.detail for node in graph.ordered(*results.values()) if node.op == "state"}


def moved_by(results: Graph, names: Collection[str]) -> set[Node]:
    nodes = graph.ordered(*results.values())
    return graph.dependents(nodes, lambda node: node.op == "state" and node.detail in names)


def influenced(step: Graph, names: Collection[str]) -> set[str]:
    """Return these arrays, and all that they move in any number of steps."""
    reached = set(names)
    while True:
        moved = moved_by(step, reached)
        more = {name for name, node in step.items() if node in moved} - reached
        if not more:
            return reached
        reached |= more


def with_arrays(results: Graph, arrays: Graph) -> Graph:
    return graph.rewritten(
        results, lambda node, args: arrays.get(node.detail) if node.op == "state" else None
    )


def adjoint(step: Graph, payoff: Node, wanted: Sequence[str], kept: Graph) -> Adjoint:
    """Return the graphs of the backward pass for the derivatives in the `wanted` arrays.

    Those come first, and then `kept`: values of the payoff's graph that are passed along unchanged.
    """
    moved = influenced(step, wanted)
    names = [*wanted, *(name for name in step if name in moved and name not in wanted)]
    arrays = {name: graph.state(name, step[name].shape) for name in names}
    step, payoff = with_arrays(step, arrays), with_arrays({"": payoff}, arrays)[""]
    later = [graph.state(backward_name(name), step[name].shape) for name in names]

    def passed_back(pairs: list[tuple[Node, Node]], others: Graph) -> Graph:
        cotangents = zip(later, pullback(pairs, list(arrays.values())), strict=True)
        items = [(array.detail, node or graph.zeros(array.shape)) for array, node in cotangents]
        return dict([*items[: len(wanted)], *others.items(), *items[len(wanted) :]])

    unchanged = {name: graph.state(name, node.shape) for name, node in kept.items()}
    return Adjoint(
        passed_back([(payoff, graph.broadcast(graph.constant(1.0), payoff.shape))], kept),
        passed_back([(step[name], g) for name, g in zip(names, later, strict=True)], unchanged),
    )
