"""Writes one pass of a schedule, in any layout."""

from collections.abc import Callable, Collection, Sequence

from cyem._codegen import buffers, loops, routines
from cyem._codegen.expressions import Expressions
from cyem._codegen.index import Index
from cyem._codegen.loops import Accumulator, Body
from cyem._codegen.schedule import Pass
from cyem._codegen.scope import Scope
from cyem._ir.nodes import ROUTINES, Node

_BUNDLE = 4  # elements whose work overlaps; more would run out of registers
_MOST_WORK_IN_16_REGISTERS = 10  # of an element in a bundle

# Writes a pass's loop, for elements that each take about this much work.
Loop = Callable[[Expressions, Scope, Pass, int], None]


def holds(code: Expressions, scope: Scope, conditions: Collection[Node]) -> list[str]:
    """Return, for each condition, whether it holds anywhere in any lane."""
    values = ([code.value(scope, c, Index(k)) for k in range(c.size)] for c in conditions)
    return [f"({' | '.join(f'any_lane({value})' for value in own)})" for own in values]


def accumulators(code: Expressions, scope: Scope, task: Pass) -> dict[Node, Accumulator]:
    return {n: Accumulator(code, scope, n.detail) for n in task.nodes if buffers.is_total(n)}


def elements(
    code: Expressions,
    task: Pass,
    totals: dict[Node, Accumulator],
    stored_lanes: str = "",
    summed_lanes: str = "",
) -> Body:
    """The body of a pass's loop. The lanes, if given, are those of each vector that count."""
    bundle = (
        _BUNDLE if code.target.has_32_registers or task.work <= _MOST_WORK_IN_16_REGISTERS else 1
    )

    def body(scope: Scope, indices: Sequence[Index]) -> None:
        """Write the stores and the reductions of one unrolled iteration."""
        terms = {node: list[str]() for node in totals}
        for first in range(0, len(indices), bundle):
            finished, starts = [], []
            for at in indices[first : first + bundle]:
                scope.own = None if scope.in_tile else indices[first]
                starts.append(len(scope.lines))
                for node in task.nodes:
                    value = code.value(scope, node.args[0] if node in totals else node, at)
                    if node in totals and summed_lanes:
                        value = f"within({value}, {summed_lanes}, {loops.NEUTRAL[node.detail]})"
                    if node in totals:
                        terms[node].append(value)
                    elif node in code.schedule.written and not _stays(code, node):
                        finished.append((node, at, value))
            scope.interleave(starts)
            for node, at, value in finished:
                code.store(scope, node, at, value, stored_lanes)
        for node, total in totals.items():
            total.add(scope, terms[node])

    return body


def _stays(code: Expressions, node: Node) -> bool:
    """Whether it is an array that the step leaves as it is, and where it is."""
    home, old = code.memory.home(node), node.op == "copy" and node.args[0].op == "state"
    is_same = old and home is not None and code.memory.home(node.args[0]) == ("x", home.offset)
    return is_same and home is not None and home.base == "y" and code.target.keeps_place


def one_by_one(code: Expressions, scope: Scope, task: Pass, work: int) -> None:
    totals = accumulators(code, scope, task)
    body = elements(code, task, totals)
    loops.one_by_one(code, scope, task.kind.size, loops.unrolling(work), body, work)
    for node, total in totals.items():
        code.store(scope, node, Index(), code.define(scope, total.by_lane()))


def _block(code: Expressions, scope: Scope, task: Pass) -> None:
    last = []
    for node in task.nodes:
        for at in map(Index, range(node.size)):
            value, home = code.value(scope, node, at), code.memory.home(node)
            if node in code.schedule.roots:
                last.append((node, at, value))
            elif home is not None:
                code.store(scope, node, at, value)
    for node, at, value in last:
        if not _stays(code, node):
            code.store(scope, node, at, value)


def _cumsum(code: Expressions, scope: Scope, node: Node) -> None:
    """Write a cumulative sum along the last axis."""

    def lines(outer: Scope, rows: Sequence[Index]) -> None:
        for row in rows:
            total, first = Accumulator(code, outer, "sum"), row.times(node.shape[-1])

            def body(inner: Scope, indices: Sequence[Index]) -> None:
                for at in map(first.plus, indices):  # noqa: B023
                    total.add(inner, [code.value(inner, node.args[0], at)])  # noqa: B023
                    code.store(inner, node, at, code.define(inner, total.by_lane()))  # noqa: B023

            loops.one_by_one(code, outer, node.shape[-1], 1, body)

    loops.one_by_one(code, scope, node.size // node.shape[-1], 1, lines)


def write(code: Expressions, scope: Scope, task: Pass, loop: Loop) -> None:
    """Write a pass into `scope`, which is its root."""
    code.computing, code.unmet = set(task.nodes), ()
    code.overwritten = set() if code.target.swaps else code.memory.replaced_by(task.nodes)
    code.overwritten |= code.memory.replaced_by(n for n in task.nodes if n.op == "patch")
    if task.kind.form == "block":
        _block(code, scope, task)
        return
    if task.kind.form == "cumsum":
        _cumsum(code, scope, task.nodes[0])
        return
    if task.kind.form in ROUTINES:
        routines.write(code, scope, task.nodes[0])
        return
    schedule = code.schedule
    rare = [node for node in task.region if node.op == "rarely" and not code.is_loaded(node)]
    switches = {
        condition: None
        for node in rare
        if (condition := buffers.small_base(node.args[0])).size <= buffers.TINY
        and schedule.guards[node] == task.kind.guards
    }
    whole_work = task.work + sum(schedule.work[node.args[1]] for node in rare)
    if not switches:
        loop(code, scope, task, whole_work)
        return
    choices = (node for node in task.region if node.op == "where" and not code.is_loaded(node))
    conditions = (
        buffers.small_base(n.args[0]) for n in choices if schedule.guards[n] == task.kind.guards
    )
    switches |= dict.fromkeys(c for c in conditions if c.size == 1 and c not in schedule.fixed)
    # Two loops, so that the usual one has no trace of what rarely happens.
    test = " | ".join(holds(code, scope, switches))
    loop(code, unusual := Scope(scope), task, whole_work)
    code.unmet = switches
    usual_rare = [n for n in rare if buffers.small_base(n.args[0]).size > buffers.TINY]
    loop(code, usual := Scope(scope), task, whole_work if usual_rare else task.work)
    scope.add_block(f"if (__builtin_expect({test}, 0))", unusual)
    scope.add_block("else", usual)
