"""Evaluates a graph with NumPy, for a batch of paths at once."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cyem._ir import instructions
from cyem._ir import nodes as graph
from cyem._ir.nodes import Graph, Node
from cyem._streams import draws
from cyem._support.checks import Floats

_PIECE = 2**16  # numbers in one array while a table is made


class Inputs(NamedTuple):
    """What a graph reads, for a batch of paths."""

    step: Any = 0  # one number, or one for each path
    arrays: Mapping[str, Floats] = {}
    noise: Floats | None = None
    path_keys: NDArray[np.uint64] | None = None


def _read(node: Node, args: list[Floats], inputs: Inputs) -> Any:
    """Return the value of an input node."""
    match node.op:
        case "state":
            return inputs.arrays[node.detail]
        case "noise":
            return inputs.noise
        case "step":
            return np.array(inputs.step, np.float64, ndmin=1)
        case "table":
            return node.data[np.atleast_1d(inputs.step)]
    assert inputs.path_keys is not None
    counter = args[0] if args else np.reshape(inputs.step, (-1, *[1] * len(node.shape)))
    return draws.uniforms(inputs.path_keys, node.detail, node.shape, counter)


class Interpreter:
    """Evaluates a graph. A result that is the same for every path has a first axis of length 1."""

    def __init__(self, results: Graph) -> None:
        self.results, self.nodes = results, graph.ordered(*results.values())

    @functools.cached_property
    def _quickest(self) -> instructions.InstructionList:
        return instructions.quickest(self.nodes, list(self.results.values()))

    @functools.cached_property
    def _node_by_node(self) -> instructions.InstructionList:
        return instructions.node_by_node(self.nodes, list(self.results.values()))

    @functools.cached_property
    def sizes(self) -> list[int]:
        """The numbers that each array holds for one path."""
        varying = graph.dependents(self.nodes, lambda node: node.op in graph.PATH_INPUTS)
        return [node.size for node in (*varying, *self.results.values())]

    @property
    def largest(self) -> int:
        return max(self.sizes)

    def __call__(
        self, inputs: Inputs, observe: Callable[[Node, Floats], Floats] | None = None
    ) -> dict[str, Floats]:
        """Evaluate the graph.

        `observe` sees each node's value, and returns the one to go on with.
        """
        program = self._node_by_node if observe else self._quickest
        values = dict(program.fixed)
        read = values.__getitem__
        for node, function, operands, dead in program.instructions:
            if function is None:
                value = _read(node, list(map(read, operands)), inputs)
            else:
                value = function(*map(read, operands))
            values[node] = observe(node, value) if observe else value
            for key in dead:
                del values[key]
        return {name: values[node] for name, node in self.results.items()}


def over_steps(node: Node, steps: int) -> Floats:
    """The rows of a table that could replace `node`, which depends on the step alone."""
    interpreter, rows = Interpreter({"": node}), np.empty((steps + 1, *node.shape))
    widest = max(part.size for part in interpreter.nodes if part.op != "constant")
    length = max(1, _PIECE // max(1, widest))
    with np.errstate(all="ignore"):
        for first in range(0, steps + 1, length):
            numbers = np.arange(first, min(first + length, steps + 1))
            rows[first : first + length] = interpreter(Inputs(numbers))[""]
    return rows
