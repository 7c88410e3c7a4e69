"""The plan by which the compiled driver runs paths forward and back."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cyem import _kernels
from cyem._ir import nodes as graph
from cyem._ir.adjoint import Adjoint, arrays_read
from cyem._ir.nodes import Graph
from cyem._runtime import planning
from cyem._runtime.generated import Generated
from cyem._runtime.gradient.analysis import GradientProblem
from cyem._runtime.gradient.checkpoints import segment_length
from cyem._runtime.native import Plan
from cyem._runtime.sampler import Packing
from cyem._streams.systems import Noise, make_noise


class Backward(NamedTuple):
    """What driver/backward.pxd needs beside the forward plan."""

    plan: Plan  # its payoff starts the backward arrays
    segment: int
    taped: NDArray[np.int64]  # for each of the path's arrays that a step back reads: start, length
    rows: int  # of memory, for each group of paths


class _AcrossPaths(Generated):
    def prefers_paths(self, noise: Noise) -> bool:
        return True


def make_plan(problem: GradientProblem, step: Graph, adjoint: Adjoint, noise: Noise) -> Plan:
    """Lanes run across paths at any dimension. It raises what the generator or compiler does."""
    arrays, dtype, steps = (
        problem.arrays,
        problem.request.options.dtype,
        problem.step_function.grid.steps,
    )
    read, outputs = arrays_read(adjoint.step), problem.outputs.size
    taped = Packing({name: shape for name, shape in arrays.shapes.items() if name in read})
    plan = planning.make_plan(
        _AcrossPaths(step, arrays.shapes, False), None, arrays.shapes, outputs, noise, dtype
    )
    reads_noise = any(node.op == "noise" for node in graph.ordered(*adjoint.step.values()))
    back = planning.make_plan(
        _AcrossPaths(adjoint.step, adjoint.shapes, False, given=taped.shapes),
        _AcrossPaths(adjoint.seed, adjoint.shapes, False, given=arrays.shapes),
        adjoint.shapes,
        outputs,
        noise if reads_noise else make_noise("rademacher", 1),  # the cheapest to make
        dtype,
    )
    row_bytes = plan.groups * _kernels.engine(dtype).lanes * dtype.itemsize
    segment = segment_length(steps, taped.size * row_bytes)
    places = [(at.start, at.stop - at.start) for at in map(arrays.places.__getitem__, taped.shapes)]
    rows = back.dim + back.step.work_rows + back.noise.dim + outputs
    rows += segment * taped.size + steps // segment * arrays.size
    cost = (1 + (segment < steps)) * plan.step.nanoseconds + back.step.nanoseconds
    return plan._replace(
        step=plan.step._replace(nanoseconds=cost),
        outputs=outputs,
        backward=Backward(back, segment, np.array(places, np.int64).reshape(-1, 2), rows),
    )
