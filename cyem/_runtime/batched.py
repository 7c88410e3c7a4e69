"""Runs a step's graph in NumPy, on a batch of paths. It uses the same increments as a kernel."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from cyem._ir.evaluation import LIBRARY_BATCH
from cyem._ir.interpret import Inputs, Interpreter
from cyem._runtime.discretisation import Discretisation
from cyem._runtime.sampler import Report, RunSpec, StateSource
from cyem._step.component import Arrays
from cyem._streams import draws, systems
from cyem._support import machine
from cyem._support.checks import Floats
from cyem._support.errors import NonFiniteError

_CACHE_ELEMENTS = 3 * 2**14
_HEAP_ELEMENTS = 2**21
_MOST_GRANULES = 8  # that a small model steps together, to spread Python's overhead


def batch_size(largest_array: int) -> int:
    return 1 << max(1, min(LIBRARY_BATCH, _CACHE_ELEMENTS // largest_array)).bit_length() - 1


def check_finite(flat: Floats, first: int, step: int) -> None:
    """Raise for the first entry that is not finite. `flat` has a row for each path."""
    if not np.isfinite(flat).all():
        path, coordinate = np.argwhere(~np.isfinite(flat))[0].tolist()
        raise NonFiniteError(first + path, step, coordinate)


def rounded(arrays: Arrays, dtype: np.dtype[Any]) -> Arrays:
    """Round the arrays as the state's type does, and keep them in float64."""
    if dtype == np.float64:
        return arrays
    return {name: array.astype(dtype).astype(np.float64) for name, array in arrays.items()}


class BatchedSampler:
    """Samples the paths' arrays. Batches are fixed by path number: BLAS rounds by batch shape."""

    def __init__(
        self, step: Interpreter, problem: Discretisation, noise: systems.Noise, starts: StateSource
    ) -> None:
        self.step, self.problem, self.noise, self.starts = step, problem, noise, starts
        self.dtype, self.packing = problem.request.options.dtype, problem.arrays
        self.largest_array = max(step.largest, noise.dim)
        # A few wide arrays may leave the cache, so that the rest repay Python's overhead.
        usual = max(sum(step.sizes) // len(step.sizes), noise.dim)
        # So may all of them beside a library call, which costs more Python than cache misses.
        share = 2 if any(node.op == "call" for node in step.nodes) else 1
        self.granule = batch_size(-(-max(usual, self.largest_array // 4) // share))
        self.nanoseconds = 20.0 * self.largest_array

    def run(self, spec: RunSpec, first: int, out: Floats, report: Report) -> None:
        """Fill `out` with the paths' arrays, a batch at a time."""
        machine.require_memory(
            6 * 8 * self.granule * self.largest_array,
            f"stepping a state of dim={self.packing.size} in NumPy",
            "Use a smaller dim, or a model that compiles.",
        )
        np.empty(_HEAP_ELEMENTS)  # once glibc has freed this, it stops trimming its heap every step
        paths = out.shape[1]
        with np.errstate(all="ignore"):
            for done, end in self._batches(paths):
                part = out[:, done:end]
                for step in self._advance(spec, first + done, part):
                    report((done + part.shape[1] * step / spec.saves[-1]) / paths)

    def _batches(self, paths: int) -> Iterator[tuple[int, int]]:
        """Whole granules go together while they fit in the cache. A last part of one is alone."""
        fitting = _CACHE_ELEMENTS // (self.largest_array * self.granule)
        size = self.granule * max(1, min(_MOST_GRANULES, fitting))
        whole = paths - paths % self.granule
        return itertools.pairwise(sorted({*range(0, whole, size), whole, paths}))

    def _advance(self, spec: RunSpec, first: int, out: Floats) -> Iterator[int]:
        """Fill the batch's results, and yield the number of each step that is done."""
        batch, step = Batch(self, spec, first, out.shape[1]), spec.first_step
        arrays, ended = batch.start(), self.problem.step_function.ended
        for index, save in enumerate(spec.saves.tolist()):
            while step < save and not (ended and arrays[ended].all()):
                arrays = batch.advance(step, arrays)
                yield (step := step + 1)
            self.packing.join(arrays, out[index])


class Batch:
    """A range of paths that NumPy steps together."""

    def __init__(self, sampler: BatchedSampler, spec: RunSpec, first: int, count: int) -> None:
        self.sampler, self.spec, self.first, self.count = sampler, spec, first, count
        self._keys = draws.path_keys(spec.root_key, first, count)

    def start(self) -> Arrays:
        packing = self.sampler.packing
        return packing.split(packing.started(self.sampler.starts, self.first, self.count))

    def apply(self, results: Interpreter, step: int, arrays: Arrays) -> Arrays:
        """Evaluate a graph on a step's increments, and round as the state's type does."""
        sampler, spec = self.sampler, self.spec
        dw = np.empty((1, self.count, sampler.noise.dim))  # afresh: a result may be a view of it
        spec.draw(sampler.noise, step, self.first, dw)
        noise = dw.reshape(self.count, *sampler.problem.model.noise_shape)
        return rounded(results(Inputs(step, arrays, noise, self._keys)), sampler.dtype)

    def advance(self, step: int, arrays: Arrays) -> Arrays:
        """Take one step, and raise if a state is no longer finite."""
        arrays, packing = self.apply(self.sampler.step, step, arrays), self.sampler.packing
        if not all(math.isfinite(array.sum()) for array in arrays.values()):
            flat = packing.join(arrays, np.empty((self.count, packing.size)))
            check_finite(flat, self.first, step + 1)
        return arrays
