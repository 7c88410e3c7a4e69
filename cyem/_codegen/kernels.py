"""From graphs to kernels that the driver can call."""

import itertools
import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cyem._codegen import buffers, compiler, folding
from cyem._codegen.across_coordinates import AcrossCoordinates
from cyem._codegen.across_paths import AcrossPaths
from cyem._codegen.program import Program
from cyem._codegen.scope import NotLocal, Target
from cyem._graph import nodes as graph
from cyem._graph.nodes import Graph, Node, Shape
from cyem._kernels import Kernel

_MOST_PROGRAMS = 128
_NANOSECONDS_PER_OPERATION = 0.04

_programs: dict[Hashable, Program | None] = {}


def packed(results: Graph, shapes: Mapping[str, Shape]) -> Node:
    """`results`, flat and end to end, as a function of the path's arrays laid out likewise."""
    ends = list(itertools.accumulate(map(math.prod, shapes.values()), initial=0))
    whole = graph.state("", (ends[-1],))
    parts = {
        name: graph.reshape(graph.stretch(whole, 0, start, stop), shapes[name])
        for name, start, stop in zip(shapes, ends, ends[1:], strict=False)
    }
    results = graph.rewritten(
        results, lambda node, args: parts[node.detail] if node.op == "state" else None
    )
    return graph.concat([graph.flat(node) for node in results.values()], 0)


def _write_program(result: Node, dim: int, target: Target) -> Program:
    """`result` is flat: the new state, or the payoff's values. May raise NotLocal."""
    nodes = graph.ordered(result)
    stored = buffers.initial_buffers(nodes)
    if target.signs and not target.across_paths:  # other noise costs more than folding saves
        target = target._replace(folded=folding.interior(dim, target.lanes))
    while True:
        writer = AcrossPaths if target.across_paths else AcrossCoordinates
        try:
            return writer(result, nodes, stored, dim, target).finish()
        except buffers.NeedsBuffer as need:
            if need.node in stored:
                raise graph.Untraceable("an index pattern that cannot be compiled") from None
            stored.add(need.node)
        except folding.NotFoldable:
            target = target._replace(folded=range(0))


def program_for(result: Node, dim: int, target: Target) -> Program | None:
    """None if the graph does not suit the target's layout."""
    key = (graph.structure(graph.ordered(result)), dim, target)
    try:
        return _programs[key]
    except KeyError:
        pass
    try:
        program = _write_program(result, dim, target)
    except NotLocal:
        program = None
    except RecursionError:
        graph.too_large()
    if len(_programs) >= _MOST_PROGRAMS:
        _programs.clear()
    _programs[key] = program
    return program


def bind(result: Node, program: Program, dtype: np.dtype[Any], is_payoff: bool) -> Kernel:
    """Compile the program, and point it at this graph's data."""
    nodes, real = graph.ordered(result), np.float64 if is_payoff else dtype
    arrays: list[NDArray[Any]] = []
    for node in nodes:
        parts: list[tuple[Any, Any]] = []
        if node.op == "sparse":
            matrix = node.data
            parts = [(matrix.data, real), (matrix.indices, np.int64), (matrix.indptr, np.int64)]
        elif node.data is not None:
            parts = [(node.data, np.int64 if node.op == "take" else real)]
        arrays += [np.ascontiguousarray(array, kind) for array, kind in parts]
    return Kernel(
        compiler.load(program.source, dtype.name),
        1 + _NANOSECONDS_PER_OPERATION * (result.size + graph.operation_count(nodes)),
        program.work_rows,
        np.array([array.ctypes.data for array in arrays], dtype=np.uintp),
        np.array(program.sizes, dtype=np.int64),
        tuple(arrays),
        program.slide,
        program.slots,
        program.halo,
        program.first_step_stage,
        program.stages,
        program.noisy_stages,
        program.folded,
    )
