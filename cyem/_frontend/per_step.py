"""The last resort for code on the time: a trace for each step, at a plain `t`.

Graphs that differ only in their constants become one, with tables. This also serves a function
that remembers the last `t`, and what it worked out then.
"""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from cyem._frontend import arrays, carried_state, execution, limits
from cyem._frontend.execution import Call
from cyem._frontend.python import tabulation
from cyem._frontend.python.machine import Machine
from cyem._frontend.python.timeline import Timeline
from cyem._ir import nodes as graph
from cyem._ir.nodes import Node, Stateful, Untraceable

_CHECKED_STEPS = 96


class _StepGraph:
    """One step's graph, down to the nodes that every step shares."""

    def __init__(self, result: Any, shared: set[Node]) -> None:
        if not isinstance(result, arrays.Tracer):
            raise Untraceable("a sparse result that changes with the time (write noise(t, x, dw))")
        self.roots = arrays.nodes_of(result)
        self.nodes = [node for node in graph.ordered(*self.roots) if node not in shared]
        self.constants = [node.data for node in self.nodes if node.op == "constant"]
        place: dict[Node, Hashable] = {node: n for n, node in enumerate(self.nodes)}
        self.structure = (
            *(place.get(root, root) for root in self.roots),
            *(
                (n.op, n.shape, n.detail, n.is_bool, _data(n), *(place.get(a, a) for a in n.args))
                for n in self.nodes
            ),
        )

    def with_tables(self, steps: list[int], constants: list[list[Any]], count: int) -> Any:
        """Return its graph with a table in place of each constant that differs between steps."""
        new: dict[Node, Node] = {}
        columns = zip(*constants, strict=True)
        for node in self.nodes:
            new[node] = node.with_args([new.get(arg, arg) for arg in node.args])
            column = next(columns) if node.op == "constant" else ()
            if any(each is not node.data for each in column):
                rows = tabulation.spread(np.array(column), np.array(steps), count)
                dtype = graph.BOOL if node.is_bool else graph.FLOAT
                new[node] = Node("table", node.shape, data=rows, dtype=dtype)
        return arrays.wrap(*(new.get(root, root) for root in self.roots))


# The steps whose graphs have one structure: the first such graph, and each step's constants.
Group = tuple[_StepGraph, dict[int, list[Any]]]


def _data(node: Node) -> Hashable:
    if node.op == "take":
        return node.data.tobytes()
    if node.op == "sparse":
        return tuple(getattr(node.data, part).tobytes() for part in ("data", "indices", "indptr"))
    return None if node.op == "constant" else id(node.data)


def _is_equal(a: Any, b: Any) -> bool:
    return a is b or a.tobytes() == b.tobytes()


def _calls(machine: Machine, call: Call, steps: Any) -> Iterator[tuple[int, Call]]:
    timeline, values = machine.timeline, call.values()
    rows = {n: timeline.values(value) for n, value in enumerate(values) if timeline.covers(value)}
    for step in steps:
        now = {n: column[min(step, len(column) - 1)] for n, column in rows.items()}
        now = {n: machine.new(v.copy()) if type(v) is np.ndarray else v for n, v in now.items()}
        yield step, call.with_values([now.get(n, value) for n, value in enumerate(values)])


def some_calls(machine: Machine, call: Call) -> list[Call]:
    """Return the call at an early, a middle and a late step."""
    steps = {0, machine.timeline.steps // 2, max(0, machine.timeline.steps - 2)}
    return [now for _, now in _calls(machine, call, sorted(steps))]


def applies(steps: int, call: Call) -> bool:
    timeline = Timeline(steps)
    return timeline.is_short and any(map(timeline.covers, call.values()))


def trace(steps: int, call: Call) -> Any:
    """Return a call's result, from a trace of each step."""
    with execution.new_machine(steps) as machine:
        machine.most_operations = limits.STEPWISE_OPERATIONS
        return _joined(steps, _grouped(machine, call))


def _grouped(machine: Machine, call: Call) -> list[Group]:
    """Trace each step, and group the steps whose graphs differ only in their constants."""
    last = machine.timeline.steps
    given = [p for value in call.values() if isinstance(value, arrays.Tracer) for p in value.parts]
    shared = set(graph.ordered(*given))
    groups: dict[Hashable, Group] = {}
    checked, entries = set(), 0
    for step, now in _calls(machine, call, range(last + 1)):
        spent = machine.operations
        try:
            result = execution.run(machine, now)
        except Untraceable:
            if step < max(1, last - 1):  # the last two rows may lie beyond the end
                raise
            machine.heap.end_call()
            continue
        if step == 1 and (machine.operations - spent) * last > 2 * limits.STEPWISE_OPERATIONS:
            limits.too_many_operations()
        traced = _StepGraph(result, shared)
        first, members = groups.setdefault(traced.structure, (traced, {}))
        if len(groups) > limits.STRUCTURES:
            raise Untraceable("code that the time changes too often (let it choose numbers only)")
        pairs = zip(first.constants, traced.constants, strict=True)
        members[step] = [old if _is_equal(old, new) else new for old, new in pairs]
        kept = zip(first.constants, members[step], strict=True)
        entries = max(entries, sum(new.size for old, new in kept if new is not old))
        limits.check_table(last, entries * len(groups))
        machine.spend(len(traced.nodes) / 4)
        if machine.heap.has_outside_writes:
            kind = traced.structure, len(machine.heap.recent), len(machine.heap.outside_shadows)
            if kind not in checked:
                carried_state.check_unaffected(machine, now, result, is_same_call=True)
            checked.add(kind)
        carried_state.forget_traced(machine)
    if checked:
        _check_order(machine, call, shared, groups)
    return list(groups.values())


def _check_order(machine: Machine, call: Call, shared: set[Node], groups: Any) -> None:
    """Raise unless the steps give the same results backwards, as a memo does and state does not."""
    machine.heap.restore()
    steps = sorted(step for _, members in groups.values() for step in members)
    for step, now in _calls(machine, call, steps[:: -max(1, len(steps) // _CHECKED_STEPS)]):
        traced = _StepGraph(execution.run(machine, now), shared)
        expected = groups.get(traced.structure, (None, {}))[1].get(step)
        if expected is None or not all(map(_is_equal, expected, traced.constants)):
            raise Stateful(carried_state.STATE)
        carried_state.forget_traced(machine)


def _joined(last: int, groups: list[Group]) -> Any:
    """Join the groups' graphs into one, in which tables choose by the step."""
    result: Any = None
    is_done = np.zeros(last + 1, bool)
    for first, members in groups:
        part = first.with_tables(list(members), list(members.values()), last + 1)
        is_member = np.isin(np.arange(last + 1), list(members))
        is_done |= is_member
        if result is not None:
            if result.shape != part.shape:
                raise Untraceable("a result whose shape changes with the time (return one shape)")
            part = np.where(arrays.wrap(graph.table(is_member)), part, result)
        result = part
    return result if is_done.all() else np.where(arrays.wrap(graph.table(is_done)), result, np.nan)
