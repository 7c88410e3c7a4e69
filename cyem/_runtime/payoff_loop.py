"""Evaluates a payoff outside the kernels, on the arrays that another sampler returns."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cyem._ir.interpret import Inputs, Interpreter
from cyem._runtime.batched import batch_size
from cyem._runtime.discretisation import Discretisation
from cyem._runtime.python_loop import exclusion
from cyem._runtime.sampler import Packing, Report, RunSpec, Sampler, part_of
from cyem._support import machine
from cyem._support.checks import Floats

# (step, the flat arrays of some paths, their rows of the output)
Reader = Callable[[int, Floats, Floats], None]

_STATE_ELEMENTS = 2**21


def interpreted(payoff: Interpreter, arrays: Packing, outputs: Packing) -> Reader:
    def read(step: int, states: Floats, out: Floats) -> None:
        outputs.join(payoff(Inputs(step, arrays.split(states))), out)

    return read


def path_by_path(problem: Discretisation) -> Reader:
    """Return a reader that calls `f` itself."""

    def read(step: int, states: Floats, out: Floats) -> None:
        with exclusion(problem):
            for state, row in zip(states, out, strict=True):
                problem.outputs.join(problem.read(step, problem.arrays.split(state)), row)

    return read


class ReadingSampler:
    """Samples payoffs by evaluating them on the arrays that another sampler returns."""

    def __init__(
        self, states: Sampler, reader: Reader, dim: int, dtype: np.dtype[Any], largest_array: int
    ) -> None:
        self.states, self.reader, self.dim, self.dtype = states, reader, dim, dtype
        self.batch = batch_size(max(largest_array, dim))
        self.granule = math.lcm(states.granule, self.batch)
        self.nanoseconds = states.nanoseconds

    def run(self, spec: RunSpec, first: int, out: Floats, report: Report) -> None:
        """Fill `out` with the payoffs, holding only a bounded number of states at once."""
        saves, paths = out.shape[:2]
        size = self.granule * max(1, _STATE_ELEMENTS // (saves * self.dim * self.granule))
        machine.require_memory(
            8 * (saves * min(size, paths) + 2) * self.dim,
            f"evaluating f in NumPy at dim={self.dim}",
            "Use a smaller dim, fewer save_at times, or an f that compiles.",
        )
        for done in range(0, paths, size):
            count = min(size, paths - done)
            states = np.empty((saves, count, self.dim), self.dtype)
            self.states.run(spec, first + done, states, part_of(report, done, count, paths))
            with np.errstate(all="ignore"):
                for start, save in itertools.product(range(0, count, self.batch), range(saves)):
                    flat = states[save, start : start + self.batch].astype(np.float64, copy=False)
                    self.reader(int(spec.saves[save]), flat, out[save, done + start :][: len(flat)])
