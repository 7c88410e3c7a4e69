"""Runs a step's graph in NumPy, on a batch of paths. It uses the same increments as a kernel."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from cyem._ir.evaluation import LIBRARY_BATCH
from cyem._ir.interpret import Inputs, Interpreter
from cyem._runtime.sampler import Packing, Report, RunSpec, StateSource
from cyem._step.step_function import StepFunction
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
    """`flat` has a row for each path."""
    if not np.isfinite(flat).all():
        path, coordinate = np.argwhere(~np.isfinite(flat))[0].tolist()
        raise NonFiniteError(first + path, step, coordinate)


class BatchedSampler:
    """Returns the paths' arrays. Batches are fixed by path number: BLAS rounds by batch shape."""

    def __init__(
        self,
        step: Interpreter,
        step_function: StepFunction,
        noise: systems.Noise,
        starts: StateSource,
        dtype: np.dtype[Any],
    ) -> None:
        self.step, self.step_function, self.noise, self.starts = step, step_function, noise, starts
        self.dtype, self.packing = dtype, Packing(step_function.shapes)
        self.largest_array = max(step.largest, noise.dim)
        # A few wide arrays may leave the cache, so that the rest repay Python's overhead.
        usual = max(sum(step.sizes) // len(step.sizes), noise.dim)
        # So may all of them beside a library call, which costs more Python than cache misses.
        share = 2 if any(node.op == "call" for node in step.nodes) else 1
        self.granule = batch_size(-(-max(usual, self.largest_array // 4) // share))
        self.nanoseconds = 20.0 * self.largest_array

    def run(self, spec: RunSpec, first: int, out: Floats, report: Report) -> None:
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
        paths, step, ended = out.shape[1], spec.first_step, self.step_function.ended
        arrays = self.packing.split(self.packing.started(self.starts, first, paths))
        keys, dw = (
            draws.path_keys(spec.root_key, first, paths),
            np.empty((1, paths, self.noise.dim)),
        )
        for index, save in enumerate(spec.saves.tolist()):
            while step < save and not (ended and arrays[ended].all()):
                dw = np.empty_like(dw)  # a result may be a view of it
                systems.draw(self.noise, spec.root_key, spec.scale, step, first, dw)
                noise = dw.reshape(paths, *self.step_function.model.noise_shape)
                arrays = self.step(Inputs(step, arrays, noise, keys))
                if self.dtype != np.float64:
                    arrays = {n: a.astype(self.dtype).astype(np.float64) for n, a in arrays.items()}
                step += 1
                if not all(math.isfinite(array.sum()) for array in arrays.values()):
                    flat = self.packing.join(arrays, np.empty((paths, self.packing.size)))
                    check_finite(flat, first, step)
                yield step
            self.packing.join(arrays, out[index])
