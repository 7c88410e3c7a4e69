"""Plans how the interpreter computes a graph, with the fewest calls and passes over memory."""

import collections
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cyem._ir import evaluation
from cyem._ir import nodes as graph
from cyem._ir.nodes import Node
from cyem._ir.operations import OPERATIONS
from cyem._kernels import scalar
from cyem._support.checks import Floats

_PAGE = 512  # numbers
_SIGNS = {"add": 1.0, "subtract": -1.0}


class Instruction(NamedTuple):
    """One NumPy call of the interpreter."""

    node: Node
    function: Callable[..., Any] | None  # of the operands; None for an input
    operands: Sequence[Hashable]  # keys of the values
    dead: Sequence[Hashable] = ()  # those that nothing needs afterwards


class InstructionList(NamedTuple):
    """The NumPy calls that evaluate a graph, in order."""

    fixed: dict[Hashable, Any]  # values that no step changes
    instructions: list[Instruction]


def _generic(node: Node) -> Instruction:
    if node.op in graph.INPUTS:
        return Instruction(node, None, node.args)
    return Instruction(node, lambda *args: evaluation.evaluate(node, args), node.args)


def _with_liveness(instructions: list[Instruction], results: Sequence[Node]) -> list[Instruction]:
    needed, done = set[Hashable](results), []
    for node, function, operands, _ in reversed(instructions):
        if node in needed:
            done.append(Instruction(node, function, operands, [*{*operands} - needed]))
            needed.update(operands)
    return done[::-1]


def node_by_node(nodes: list[Node], results: Sequence[Node]) -> InstructionList:
    return InstructionList({}, _with_liveness(list(map(_generic, nodes)), results))


def _is_ufunc(node: Node) -> bool:
    """Whether one call of a ufunc gives its floats, in an array that nothing else holds."""
    row = OPERATIONS.get(node.op)
    is_plain = row is not None and row.gives != "bool" and node.op != "power" and node.size > 0
    return is_plain and isinstance(OPERATIONS[node.op].numpy, np.ufunc)


def _in_place(ufunc: Any, place: int, *args: Floats) -> Any:
    out = args[place]
    return ufunc(*args, out=out) if out.size >= args[-1 - place].size else ufunc(*args)


def _weighted_sum(a: float, b: float, c: float, *arrays: Floats) -> Floats:
    shape = max([array.shape for array in arrays])
    x, y, z = [evaluation.spread(array, shape).ravel() for array in arrays]
    # Batches are often whole pages long, and copies between like places in two pages are slow.
    out = np.empty(len(x) + _PAGE)[_PAGE // 2 : -_PAGE // 2]
    scalar.weighted_sum(a, x, b, y, c, z, out)
    return out.reshape(shape)


class _Planner:
    """Turns a graph into few NumPy calls, and evaluates its constants once."""

    def __init__(self, nodes: list[Node], results: Sequence[Node]) -> None:
        self.fixed: dict[Hashable, Any] = {}
        self.results, self.users = set(results), collections.defaultdict[Node, list[Node]](list)
        for node in nodes:
            for arg in node.args:
                self.users[arg].append(node)
        self.noisy = graph.dependents(nodes, lambda node: node.op == "noise")
        for node in nodes:
            if node.op == "constant" or (node.op == "view" and node.args[0] in self.fixed):
                self.fixed[node] = evaluation.evaluate(node, [self.fixed[a] for a in node.args])
        updates = {node: update for node in results if (update := self._as_update(node))}
        # An update reads its terms later than the nodes that it replaces would.
        self.kept = self.results.union(*(update.operands for update in updates.values()))
        self.instructions = [
            updates.get(node) or self._instruction(node) for node in nodes if node not in self.fixed
        ]

    def _instruction(self, node: Node) -> Instruction:
        if _is_ufunc(node) and not all(arg in self.fixed for arg in node.args):
            return self._by_ufunc(node)
        if node.op == "call" and node.size:
            function = functools.partial(evaluation.call, node.data.function)
            return Instruction(node, function, node.args)
        if node.op == "view" and node.size and len(_axes(node)) == len(node.shape):
            return Instruction(node, evaluation.narrow_view(node), node.args)
        return _generic(node)

    def _number(self, node: Node) -> float | None:
        """Return a node's value, if it only repeats one constant."""
        value = self.fixed.get(node)
        if value is None or (node.size != 1 and any(value.strides[1:])) or not node.size:
            return None
        return float(value.flat[0])

    def _by_ufunc(self, node: Node) -> Instruction:
        """Passes a repeated number as a scalar, and writes over an argument that is dead."""
        ufunc = OPERATIONS[node.op].numpy
        function, operands = ufunc, list[Hashable](node.args)
        for place, arg in enumerate(node.args):
            if (number := self._number(arg)) is not None:
                operands[place] = node, place
                self.fixed[node, place] = np.array(number)
            elif _is_ufunc(arg) and self._ends_at(arg, node):
                function = functools.partial(_in_place, ufunc, place)
        return Instruction(node, function, operands)

    def _ends_at(self, arg: Node, node: Node) -> bool:
        """Whether nothing reads it, or a view of it, after `node`."""
        users = self.users[arg]
        is_viewed = any(user.op not in OPERATIONS for user in users)
        return users[-1] is node and arg not in self.kept and not is_viewed

    def _term(self, node: Node, user: Node) -> tuple[float, Node]:
        if node.op == "multiply" and self.users[node] == [user] and node not in self.results:
            for factor, rest in (node.args, node.args[::-1]):
                if (number := self._number(factor)) is not None:
                    return number, rest
        return 1.0, node

    def _as_update(self, node: Node) -> Instruction | None:
        """Fuse a step's last x + h * drift + noise into one pass, where NumPy would take four."""
        if node not in self.noisy or node.op not in _SIGNS:
            return None
        inner = node.args[0]
        if inner.op not in _SIGNS or self.users[inner] != [node] or inner in self.results:
            return None
        (a, x), (b, y) = (self._term(arg, inner) for arg in inner.args)
        c, z = self._term(node.args[1], node)
        function = functools.partial(_weighted_sum, a, b * _SIGNS[inner.op], c * _SIGNS[node.op])
        return Instruction(node, function, [x, y, z])


def _axes(view: Node) -> list[int]:
    return [axis for _, _, axis in view.detail if axis >= 0]


def quickest(nodes: list[Node], results: Sequence[Node]) -> InstructionList:
    planner = _Planner(nodes, results)
    return InstructionList(planner.fixed, _with_liveness(planner.instructions, results))
