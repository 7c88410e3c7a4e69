"""Knows which nodes depend on the step alone, and their value at every step."""

from typing import Any

import numpy as np

from cyem._frontend import arrays, limits, record
from cyem._ir import evaluation
from cyem._ir import nodes as graph
from cyem._ir.nodes import Node


class Timeline:
    """The values of nodes at every step of a grid. It notes what a trace assumes by them."""

    def __init__(self, steps: int) -> None:
        self.steps, self._notes = steps, record.current.get()
        self.is_short = steps <= limits.TABLE_STEPS
        self._is_time: dict[Node, bool] = {}
        self._rows: dict[Node, Any] = {}
        self._kept = self.work = 0

    def is_time(self, root: Node) -> bool:
        """Whether it is the same on every path."""
        known, stack = self._is_time, [root]
        while stack:
            node = stack[-1]
            if node in known:
                stack.pop()
            elif node.op in graph.PATH_INPUTS or False in map(known.get, node.args):
                known[node] = False
            elif (unknown := next((a for a in node.args if a not in known), None)) is not None:
                stack.append(unknown)
            else:
                known[node] = True
        return known[root]

    def covers(self, value: Any) -> bool:
        """Whether `value` is a tracer that is the same on every path."""
        return isinstance(value, arrays.Tracer) and all(map(self.is_time, value.parts))

    def tie(self) -> None:
        """Note that the trace holds for this grid alone."""
        self._notes.is_tied_to_grid = True

    def holds(self, condition: Node) -> Any:
        """Return whether a condition to branch on holds at each step, or once for them all."""
        rows = self._rows_of(condition)
        if len(rows) > 1:
            self._notes.time_conditions[condition] = None
        return rows != 0

    def rows(self, root: Node) -> Any:
        """Return a row for each step, or a single row if the node is constant."""
        self.tie()
        return self._rows_of(root)

    def _rows_of(self, root: Node) -> Any:
        """Evaluate a node at every step, keeping what has been evaluated."""
        if self._kept > limits.TABLE_ENTRIES:
            self._rows, self._kept = {}, 0
        rows, stack = self._rows, [root]
        while stack:
            node = stack[-1]
            if node in rows:
                stack.pop()
            elif unknown := [arg for arg in node.args if arg not in rows]:
                stack += unknown
            else:
                rows[node] = self._evaluate(node, [rows[arg] for arg in node.args])
        return rows[root]

    def _evaluate(self, node: Node, args: list[Any]) -> Any:
        if node.op == "table":
            return node.data
        if node.op == "step" or any(len(arg) > 1 for arg in args):
            limits.check_table(self.steps, node.size)
            self._kept += node.size * self.steps
            self.work += node.size * self.steps
        return np.arange(self.steps + 1.0) if node.op == "step" else evaluation.evaluate(node, args)

    def values(self, tracer: Any) -> list[Any]:
        """The rows of a tracer, with the types that the user's code would see."""
        real, *imaginary = map(self.rows, tracer.parts)
        rows = (real + 1j * imaginary[0] if imaginary else real).astype(tracer.dtype)
        if isinstance(tracer, arrays.PythonScalar):
            return rows.tolist()
        return list(rows)
