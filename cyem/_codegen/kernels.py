"""Translates graphs into kernels that the driver can call."""

import contextlib
import math
import threading
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cyem._codegen import compiler, folding, fourier_plans, lowering, memory, peephole
from cyem._codegen.across_coordinates import AcrossCoordinates
from cyem._codegen.across_paths import AcrossPaths
from cyem._codegen.buffers import SHORT, TINY
from cyem._codegen.callbacks import Callback
from cyem._codegen.memory import Home
from cyem._codegen.scope import NeedsBuffer, NeedsCopy, NeedsSwap, Target, Unsuited
from cyem._codegen.source import KernelSource, Task
from cyem._ir import evaluation
from cyem._ir import nodes as graph
from cyem._ir.nodes import Graph, Node, Shape
from cyem._kernels import Kernel, Layout

_MOST_PROGRAMS = 128
_MOST_NODES = 50_000
_NANOSECONDS_PER_OPERATION = 0.04
_NANOSECONDS_PER_LIBRARY_NUMBER = 10
_PANEL_ROWS, _PANEL_DEPTH = 6, 256  # as in dense.h

_programs: dict[Hashable, dict[Target, KernelSource | None]] = {}


def _write(task: Task, target: Target) -> KernelSource:
    """Write a task's source, storing more nodes each time that fusing fails."""
    forced: set[Node] = set()
    while True:
        writer = AcrossPaths if target.across_paths else AcrossCoordinates
        try:
            return writer(task, forced, target).finish()
        except NeedsBuffer as need:
            if forced.issuperset(need.nodes):
                raise Unsuited from None
            forced.update(need.nodes)
        except NeedsSwap:
            if target.layout is Layout.TILES:
                raise Unsuited from None
            target = target._replace(swaps=True)


class Translation:
    """A step, whose results are the new arrays of `shapes`, or a payoff. `given` are only read."""

    def __init__(
        self, results: Graph, shapes: Mapping[str, Shape], given: Mapping[str, Shape]
    ) -> None:
        self.results, self.shapes, self.given = results, shapes, given
        self.nodes = graph.ordered(*results.values())
        if len(self.nodes) > _MOST_NODES:
            graph.too_large()
        place = {node: number for number, node in enumerate(self.nodes)}
        key = (
            graph.structure(self.nodes),
            tuple(map(lowering.telling_number, self.nodes)),
            tuple((name, place[node]) for name, node in results.items()),
            tuple(shapes.items()),
            tuple(given.items()),
        )
        if key not in _programs and len(_programs) >= _MOST_PROGRAMS:
            _programs.clear()
        self._programs = _programs.setdefault(key, {})

    def program(self, target: Target) -> KernelSource | None:
        """Return the source for a target; None if the graph does not suit its layout."""
        if target not in self._programs:
            try:
                self._programs[target] = self._program(target)
            except Unsuited:
                self._programs[target] = None
            except RecursionError:
                graph.too_large()
        return self._programs[target]

    def _program(self, target: Target) -> KernelSource:
        """Write the source for a target, with a patch for a rare move if that fits."""
        size, *others = map(math.prod, self.shapes.values())
        if target.layout is Layout.TILES and (size <= SHORT or max(others, default=0) > TINY):
            raise Unsuited
        try:
            program = _write(task := self._task(target, may_patch=True), target)
        except NeedsCopy:
            program = _write(task := self._task(target, may_patch=False), target)
        # Other noise than signs costs more than folding saves.
        if target.layout is Layout.TILES and target.signs and program.halo == 1:
            with contextlib.suppress(folding.NotFoldable):
                return _write(task, target._replace(folded=folding.interior(size, target.lanes)))
        return program

    def _task(self, target: Target, may_patch: bool) -> Task:
        """Lower the graph for a target, apply the peephole rewrites, and place its arrays."""
        results, first = lowering.lower(self.results, self.nodes, target), Graph()
        inputs = memory.end_to_end("x", self.shapes) | memory.end_to_end("given", self.given)
        if target.is_payoff:
            outputs = memory.end_to_end("out", {name: n.shape for name, n in results.items()})
        else:
            results, first = peephole.with_carried_sums(peephole.with_reciprocals(results))
            carried = {name: Home("work", number) for number, name in enumerate(first)}
            inputs, outputs = inputs | carried, memory.end_to_end("y", self.shapes) | carried
            if target.signs and target.is_double and not target.sized:
                results = peephole.with_affine_steps(results)
            state = next(iter(self.shapes))
            if may_patch and (patched := peephole.with_patch(results, state)):
                results, outputs[peephole.PATCHED] = patched, outputs[state]
        dim = sum(map(math.prod, self.shapes.values()))
        results, first = map(lowering.with_own_results, (results, first))
        return Task(results, first, inputs, outputs, dim)

    def bind(self, program: KernelSource, dtype: np.dtype[Any]) -> Kernel:
        """Compile the program, and point it at this graph's data."""
        target, nodes = program.target, self.nodes
        real = np.float64 if target.is_payoff else dtype
        arrays = [np.array([nodes[number].data.item() for number in program.numbers], real)]
        callbacks: list[Any] = []
        lock = threading.Lock()
        for key, part in program.data:
            if part == "callback":
                assert isinstance(key, int)
                callbacks.append(Callback(nodes[key], target.lanes, lock))
                arrays.append(callbacks[-1].pointer)
            else:
                is_index = part in ("indices", "indptr", "levels")
                array = _data(key, part, nodes, real)
                arrays.append(np.ascontiguousarray(array, np.int64 if is_index else real))
        size = sum(node.size for node in self.results.values())
        passed = sum(n.size for node in nodes if node.op == "call" for n in (node, *node.args))
        return Kernel(
            compiler.load(program.source, dtype.name),
            1
            + _NANOSECONDS_PER_OPERATION * (size + graph.operation_count(nodes))
            + _NANOSECONDS_PER_LIBRARY_NUMBER * passed,
            program.work_rows,
            np.array([array.ctypes.data for array in arrays], dtype=np.uintp),
            np.array(program.sizes, dtype=np.int64),
            (*arrays, *callbacks),
            program.groups,
            program.carried_rows,
            program.slide,
            program.slots,
            program.halo,
            program.first_step_stage,
            np.array(program.sweeps, dtype=np.int64).reshape(-1, 2),
            target.folded,
            target.layout is Layout.FLAT,
            target.swaps and not target.across_paths,
        )


def _data(key: Any, part: str, nodes: Sequence[Node], real: Any) -> Any:
    """Return one of the arrays that a kernel reads at run time."""
    if isinstance(key, Node):
        return _panels(_constant(key, nodes)[0], real)
    if isinstance(key, fourier_plans.FourierPlan):
        return fourier_plans.arrays(key)[part == "table"]
    return getattr(nodes[key].data, part) if nodes[key].op == "sparse" else nodes[key].data


def _constant(node: Node, sources: Sequence[Node]) -> Any:
    if node.op == "constant":
        return sources[node.data].data[None]
    return evaluation.evaluate(node, [_constant(node.args[0], sources)])


def _panels(matrix: NDArray[Any], dtype: Any) -> NDArray[Any]:
    """The entries in the order in which dense.h reads them, with zeros to fill the last panel."""
    (rows, inner), count = matrix.shape, -(-len(matrix) // _PANEL_ROWS)
    packed = np.zeros(count * _PANEL_ROWS * inner, dtype)
    for start in range(0, inner, _PANEL_DEPTH):
        block = matrix[:, start : start + _PANEL_DEPTH]
        place = packed[count * _PANEL_ROWS * start :][: count * _PANEL_ROWS * block.shape[1]]
        panels = place.reshape(count, -1, _PANEL_ROWS)
        for row in range(min(rows, _PANEL_ROWS)):
            panels[: len(block[row::_PANEL_ROWS]), :, row] = block[row::_PANEL_ROWS]
    return packed
