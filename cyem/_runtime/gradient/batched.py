"""Runs a batch of paths forward and back in NumPy, as driver/backward.pxd does."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from cyem._ir.adjoint import Adjoint, arrays_read
from cyem._ir.interpret import Inputs, Interpreter
from cyem._ir.nodes import Graph
from cyem._runtime.batched import batch_size, check_finite
from cyem._runtime.gradient.analysis import GradientProblem
from cyem._runtime.gradient.checkpoints import segment_length
from cyem._runtime.sampler import Packing, Report, RunSpec, part_of
from cyem._streams import draws, systems
from cyem._support import machine
from cyem._support.checks import Floats

Arrays = Mapping[str, Floats]


class BatchedGradient:
    def __init__(
        self, problem: GradientProblem, step: Graph, adjoint: Adjoint, noise: systems.Noise
    ) -> None:
        self.problem, self.noise, self.dtype = problem, noise, problem.request.options.dtype
        self.step, self.seed, self.back = map(Interpreter, (step, *adjoint))
        self.arrays, self.backward = problem.arrays, Packing(adjoint.shapes)
        self.taped = arrays_read(adjoint.step) & step.keys()
        self.largest = max(self.step.largest, self.seed.largest, self.back.largest, noise.dim)
        self.granule, self.nanoseconds = batch_size(self.largest), 60.0 * self.largest

    def run(self, spec: RunSpec, first: int, out: Floats, report: Report) -> None:
        saves, paths, outputs = out.shape
        steps, state_bytes = int(spec.saves[-1]), 8 * self.granule * self.arrays.size
        segment = segment_length(steps, state_bytes * bool(self.taped))
        machine.require_memory(
            (segment + steps // segment) * state_bytes * bool(self.taped)
            + 12 * 8 * self.granule * self.largest,
            f"differentiating a state of dim={self.arrays.size} in NumPy",
            "Use a smaller dim, or a model that compiles.",
        )
        with np.errstate(all="ignore"):
            for done in range(0, paths, self.granule):
                count = min(self.granule, paths - done)
                for index, save in enumerate(spec.saves.tolist()):
                    share = part_of(report, done * saves + index * count, count, paths * saves)
                    batch = _Batch(self, spec, first + done, count)
                    derivatives = batch.derivatives(save, segment, share)
                    flat = self.backward.join(derivatives, np.empty((count, self.backward.size)))
                    out[index, done : done + count] = flat[:, :outputs]


class _Batch:
    def __init__(self, owner: BatchedGradient, spec: RunSpec, first: int, count: int) -> None:
        self.owner, self.spec, self.first, self.count = owner, spec, first, count
        self.keys = draws.path_keys(spec.root_key, first, count)

    def _apply(self, results: Interpreter, step: int, arrays: Arrays) -> Arrays:
        owner, spec = self.owner, self.spec
        dw = np.empty((1, self.count, owner.noise.dim))
        systems.draw(owner.noise, spec.root_key, spec.scale, step, self.first, dw)
        noise = dw.reshape(self.count, *owner.problem.step_function.model.noise_shape)
        new = results(Inputs(step, arrays, noise, self.keys))
        return {n: a.astype(owner.dtype).astype(np.float64, copy=False) for n, a in new.items()}

    def _states(self, arrays: Arrays, steps: range) -> Iterator[Arrays]:
        """The arrays before each of the steps, and after the last."""
        packing = self.owner.arrays
        for step in steps:
            yield arrays
            arrays = self._apply(self.owner.step, step, arrays)
            if not all(math.isfinite(array.sum()) for array in arrays.values()):
                flat = packing.join(arrays, np.empty((self.count, packing.size)))
                check_finite(flat, self.first, step + 1)
        yield arrays

    def derivatives(self, last: int, segment: int, report: Report) -> Arrays:
        owner, checkpoints = self.owner, []
        starts = owner.problem.step_function.model.starts
        start = owner.arrays.split(owner.arrays.started(starts, self.first, self.count))
        for step, arrays in enumerate(self._states(start, range(last))):
            if step % segment == 0 and step < last:
                checkpoints.append((range(step, min(step + segment, last)), arrays))
            report(step / (3 * last or 1))
        cotangents = self._apply(owner.seed, last, arrays)
        for steps, arrays in reversed(checkpoints):
            states = self._states(arrays, steps[:-1]) if owner.taped else ()
            tape = [{name: state[name] for name in owner.taped} for state in states]
            for step in reversed(steps):
                cotangents = self._apply(
                    owner.back, step, {**cotangents, **(tape.pop() if tape else {})}
                )
                report(1 - 2 * step / (3 * last))
        return cotangents
