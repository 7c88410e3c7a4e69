"""Runs paths forward and back, with checkpoints: in the compiled driver, or batched in NumPy."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cyem import _kernels
from cyem._ir import nodes as graph
from cyem._ir.adjoint import Adjoint, arrays_read
from cyem._ir.interpret import Interpreter
from cyem._ir.nodes import Graph
from cyem._runtime import planning
from cyem._runtime.batched import Batch, BatchedSampler, batch_size
from cyem._runtime.discretisation import Discretisation
from cyem._runtime.generated import Generated
from cyem._runtime.native import Plan
from cyem._runtime.sampler import Packing, Report, RunSpec, part_of
from cyem._step.component import Arrays
from cyem._streams.systems import Noise, make_noise
from cyem._support import machine
from cyem._support.checks import Floats

TAPE_BYTES = 2**23  # about one core's share of the last cache


def segment_length(steps: int, step_bytes: int) -> int:
    """Return how many steps' states the backward pass keeps at once.

    That is all of them, if they fit the cache. Else it is the root, for as many checkpoints.
    """
    fitting = TAPE_BYTES // step_bytes if step_bytes else steps
    return max(1, min(steps, max(math.isqrt(steps) + 1, fitting)))


class Backward(NamedTuple):
    """What driver/backward.pxd needs beside the forward plan."""

    plan: Plan  # its payoff starts the backward arrays
    segment: int
    taped: NDArray[np.int64]  # for each of the path's arrays that a step back reads: start, length
    rows: int  # of memory, for each group of paths
    reads_noise: bool


class _AcrossPaths(Generated):
    """A generated kernel that always has its lanes across paths."""

    def prefers_paths(self, noise: Noise) -> bool:
        return True


def make_plan(problem: Discretisation, step: Graph, adjoint: Adjoint, noise: Noise) -> Plan:
    """Build the forward and backward kernels, with lanes across paths at any dimension."""
    arrays, dtype, steps = problem.arrays, problem.request.options.dtype, problem.grid.steps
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
        backward=Backward(
            back, segment, np.array(places, np.int64).reshape(-1, 2), rows, reads_noise
        ),
    )


class BatchedGradient(BatchedSampler):
    """Samples derivatives in NumPy, in the order in which driver/backward.pxd does."""

    def __init__(
        self, step: Interpreter, problem: Discretisation, noise: Noise, adjoint: Adjoint
    ) -> None:
        super().__init__(step, problem, noise, problem.starts)
        self._seed, self._back = map(Interpreter, adjoint)
        self._backward = Packing(adjoint.shapes)
        self._taped = arrays_read(adjoint.step) & step.results.keys()
        self.largest_array = max(self.largest_array, self._seed.largest, self._back.largest)
        self.granule, self.nanoseconds = batch_size(self.largest_array), 60.0 * self.largest_array

    def run(self, spec: RunSpec, first: int, out: Floats, report: Report) -> None:
        """Fill `out` with the derivatives of the payoff at each save."""
        saves, paths, outputs = out.shape
        steps, tape_bytes = int(spec.saves[-1]), 8 * self.granule * self.packing.size
        segment = segment_length(steps, tape_bytes := tape_bytes * bool(self._taped))
        machine.require_memory(
            (segment + steps // segment) * tape_bytes + 12 * 8 * self.granule * self.largest_array,
            f"differentiating a state of dim={self.packing.size} in NumPy",
            "Use a smaller dim, or a model that compiles.",
        )
        with np.errstate(all="ignore"):
            for done in range(0, paths, self.granule):
                count = min(self.granule, paths - done)
                batch = Batch(self, spec, first + done, count)
                for index, save in enumerate(spec.saves.tolist()):
                    share = part_of(report, done * saves + index * count, count, paths * saves)
                    cotangents = self._cotangents(batch, save, segment, share)
                    flat = self._backward.join(cotangents, np.empty((count, self._backward.size)))
                    out[index, done : done + count] = flat[:, :outputs]

    def _cotangents(self, batch: Batch, last: int, segment: int, report: Report) -> Arrays:
        """Step a batch forward to `last`, and then back through its checkpoints."""
        arrays, checkpoints = batch.start(), []
        for step in range(last):
            if step % segment == 0:
                checkpoints.append((range(step, min(step + segment, last)), arrays))
            arrays = batch.advance(step, arrays)
            report(step / (3 * last))
        cotangents = batch.apply(self._seed, last, arrays)
        for steps, arrays in reversed(checkpoints):
            tape = [arrays]
            for step in steps[:-1] if self._taped else ():
                tape.append(batch.advance(step, tape[-1]))
            for step in reversed(steps):
                cotangents = batch.apply(
                    self._back, step, cotangents | (tape.pop() if tape else {})
                )
                report(1 - 2 * step / (3 * last))
        return cotangents
