"""A kernel's source, and the part of writing it that the layouts share."""

import abc
import collections
import dataclasses
from collections.abc import Collection, Hashable, Mapping
from typing import NamedTuple

from cyem._codegen import passes, routines
from cyem._codegen.buffers import TINY
from cyem._codegen.expressions import Expressions
from cyem._codegen.function import CONTEXT
from cyem._codegen.memory import Home, Memory
from cyem._codegen.schedule import Pass, Schedule
from cyem._codegen.scope import NeedsBuffer, NeedsCopy, NeedsSwap, Scope, Target
from cyem._ir import nodes as graph
from cyem._ir.nodes import Graph, Node

_MOST_LINES = 50_000
_MOST_INLINE_NODES = 800  # in a larger kernel, each pass is a function of its own
_MOST_INLINE_PASSES = 16


@dataclasses.dataclass
class KernelSource:
    """The source, what it reads at run time, and what a `Kernel` says about it."""

    target: Target
    source: str = ""
    sizes: tuple[int, ...] = ()
    numbers: tuple[int, ...] = ()  # as nodes of the graph that it was written for
    data: tuple[tuple[Hashable, str], ...] = ()
    work_rows: int = 0
    groups: int = 0
    carried_rows: int = 0
    slide: int = 0
    slots: int = 0
    halo: int = 0
    first_step_stage: int = 0
    sweeps: tuple[tuple[int, bool], ...] = ()
    is_awkward: bool = False


class Task(NamedTuple):
    """A lowered graph, and where its arrays are."""

    results: Graph
    first: Graph  # the values that carried sums start with
    inputs: Mapping[str, Home]
    outputs: Mapping[str, Home]
    dim: int


class Writer(abc.ABC):
    """Writes the C source of one kernel. Each layout has a subclass."""

    def __init__(self, task: Task, forced: Collection[Node], target: Target) -> None:
        self.task, self.forced, self.target = task, forced, target
        self.memory, self.program = Memory(task.inputs, target), KernelSource(target=target)
        self.code = Expressions(self.memory, Schedule((), (), 0, target))
        self.functions = Scope()
        self._written: dict[Hashable, tuple[str, list[tuple[int, str]]]] = {}
        self._unfused: list[Node] = []

    @abc.abstractmethod
    def body(self) -> Scope:
        """The kernel's statements, which also fills in `self.program`."""

    def plan(self, results: Graph) -> list[Pass]:
        """Schedules `results`, whose passes are then written with `add`."""
        schedule = Schedule(results.values(), self.forced, self.task.dim, self.target)
        self.code.schedule = schedule
        self.memory.place(schedule, results, self.task.outputs)
        replaced: set[str] = set()
        for task in () if self.target.swaps else schedule.passes:
            if any(n.op == "state" and n.size > TINY and n.detail in replaced for n in task.region):
                raise NeedsSwap
            replaced |= self.memory.replaced_by(task.nodes)
        patched: set[Node] = set()
        for task in schedule.passes:
            moves = {node.args[2] for node in task.nodes if node.op == "patch"}
            if moves & task.scattered or not patched.isdisjoint(task.region):
                raise NeedsCopy
            patched |= moves
        self._is_large = (
            len(schedule.nodes) > _MOST_INLINE_NODES or len(schedule.passes) > _MOST_INLINE_PASSES
        )
        self._structures = {task: self._structure(task) for task in schedule.passes}
        self._counts = collections.Counter(self._structures.values())
        return schedule.passes

    def _structure(self, task: Pass) -> Hashable:
        """Equal for two passes that do the same to different scratch and data."""
        if task.kind.form == "block" and not (self._is_large and self._is_minor(task)):
            return task
        place, stored = {node: n for n, node in enumerate(task.region)}, self.code.schedule.stored

        def describe(node: Node) -> Hashable:
            home = self.memory.home(node)
            where = "work" if home and home.base == "work" else home
            if node in stored and node not in task.nodes:
                return node.size, where
            return node.op, node.shape, node.detail, where, *map(place.get, node.args)

        return task.kind[:2], *map(place.get, task.nodes), *map(describe, task.region)

    def _is_minor(self, task: Pass) -> bool:
        """Such as the block that takes a stage's boundary values."""
        return len(task.nodes) <= TINY and not any(
            n in self.code.schedule.roots for n in task.nodes
        )

    def add(self, scope: Scope, task: Pass, loop: passes.Loop, in_tile: bool = False) -> None:
        """Writes a pass in `scope`, or a call of a function that does it."""
        code, own = self.code, Scope(scope, is_root=True)
        own.in_tile, code.computing = in_tile, ()
        test = " && ".join(passes.holds(code, own, task.kind.guards))
        inner = Scope(own, is_root=True) if test else own
        try:
            if self._is_large or self._counts[self._structures[task]] > 2:
                inner.lines.append(self._call(task, loop, in_tile))
            else:
                passes.write(code, inner, task, loop)
        except NeedsBuffer as need:  # go on, to hear of the others at once
            self._unfused += need.nodes
        if test:
            own.add_block(f"if (__builtin_expect({test}, 0))", inner)
        scope.add_block("", own)

    def _call(self, task: Pass, loop: passes.Loop, in_tile: bool) -> str:
        """Return a call of the function for a pass, which passes of one structure share."""
        key = self._structures[task]
        if key not in self._written:
            code = Expressions(self.memory, self.code.schedule, self._counts[key] > 1)
            # Without a loop, there is nothing to take constants out of.
            scope = code.head if task.kind.form == "block" else Scope(code.head, is_root=True)
            scope.in_tile = in_tile
            passes.write(code, scope, task, loop)
            code.head.lines += scope.lines if scope is not code.head else ()
            code.head.pin_shared_loads()
            name = f"pass{len(self._written)}"
            parameters = [kind + word for word, kind in CONTEXT.items()] + code.declarations()
            self.functions.add_block(f"PASS {name}({', '.join(parameters)})", code.head)
            self._written[key] = name, [(task.region.index(n), part) for n, part in code.parameters]
            if len(self.functions.lines) > _MOST_LINES:
                graph.too_large()
        name, wanted = self._written[key]
        pointers = (self.code.address(task.region[n], part, False) for n, part in wanted)
        return f"{name}({', '.join([*CONTEXT, *pointers])});"

    def finish(self) -> KernelSource:
        """Assemble the kernel's source, or raise if some node must be stored first."""
        body, head, memory = self.body(), self.code.head, self.memory
        if self._unfused:
            raise NeedsBuffer(*self._unfused)
        head.lines += body.lines
        if len(head.lines) > _MOST_LINES // 4:
            graph.too_large()
        head.pin_shared_loads()
        unit = Scope()
        unit.lines += ["#define CYEM_PAYOFF"] * self.target.is_payoff + ['#include "generated.h"']
        nodes = graph.ordered(*self.task.results.values())
        headers = {routines.HEADERS[node.op] for node in nodes if node.op in routines.HEADERS}
        unit.lines += [f'#include "{header}"' for header in sorted(headers)]
        unit.lines += self.functions.lines
        unit.add_block("void kernel(const Frame *f)", head)
        return dataclasses.replace(
            self.program,
            source="\n".join(unit.lines) + "\n",
            carried_rows=memory.kept,
            sizes=tuple(memory.sizes),
            numbers=tuple(memory.numbers),
            data=tuple(memory.data),
        )
