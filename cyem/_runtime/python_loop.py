"""Calls the step function itself, for one path after another."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cyem._model.side_effects import trials
from cyem._runtime.batched import check_finite, rounded
from cyem._runtime.discretisation import Discretisation
from cyem._runtime.sampler import Report, RunSpec, StateSource
from cyem._streams import draws, systems
from cyem._support.checks import Floats, Shape

_NOISE_ELEMENTS = 2**14  # made at a time


class PlainDraws:
    """A step's random numbers for one path, as arrays."""

    def __init__(self, dw: Floats, key: draws.Keys, step: int) -> None:
        self.dw, self._key, self._step = dw, key, step

    def uniform(self, stream: int, shape: Shape = (), counter: Any = None) -> Any:
        count = self._step if counter is None else counter
        return draws.uniforms(self._key, stream, shape, count)[0]

    def rarely(self, condition: Any, yes: Callable[[], Any], no: Any) -> Any:
        return np.where(condition, yes() if np.any(condition) else no, no)


def exclusion(problem: Discretisation) -> contextlib.AbstractContextManager[Any]:
    """Return what keeps other threads' trials away from functions that write to their objects."""
    writes = any(function.effects.suspicion for function in problem.model.functions.values())
    return trials.lock() if writes else contextlib.nullcontext()


class PlainSampler:
    """Samples the paths' arrays, or their payoffs, as a plain loop over paths and steps would.

    So a function with state of its own sees each path in turn, and `f` sees that path's state.
    """

    granule = 1

    def __init__(
        self,
        problem: Discretisation,
        noise: systems.Noise,
        starts: StateSource,
        reads_payoff: bool = False,
    ) -> None:
        self.problem, self.noise, self.starts = problem, noise, starts
        self.dtype, self._reads_payoff = problem.request.options.dtype, reads_payoff
        self.nanoseconds = 2e4 + 10.0 * problem.arrays.size

    def run(self, spec: RunSpec, first: int, out: Floats, report: Report) -> None:
        paths, exclusive = out.shape[1], exclusion(self.problem)
        with np.errstate(all="ignore"):
            for row in range(paths):
                with exclusive:
                    self._run_path(spec, first + row, out[:, row])
                report((row + 1) / paths)

    def _run_path(self, spec: RunSpec, path: int, out: Floats) -> None:
        """Step one path to each save, and store its arrays or its payoff there."""
        problem, packing, step = self.problem, self.problem.arrays, spec.first_step
        arrays = packing.split(packing.started(self.starts, path, 1)[0])
        key, ended = draws.path_keys(spec.root_key, path, 1), problem.step_function.ended
        for index, save in enumerate(spec.saves.tolist()):
            while step < save and not (ended and arrays[ended]):
                count = max(1, min(save - step, _NOISE_ELEMENTS // self.noise.dim, 256))
                block = np.empty((count, 1, self.noise.dim))
                spec.draw(self.noise, step, path, block)
                for dw in block.reshape(count, *problem.model.noise_shape):
                    arrays = problem.step_function.advance(step, arrays, PlainDraws(dw, key, step))
                    arrays, step = rounded(arrays, self.dtype), step + 1
                    if not math.isfinite(sum(np.add.reduce(a, None) for a in arrays.values())):
                        check_finite(packing.join(arrays, np.empty((1, packing.size))), path, step)
                    if ended and arrays[ended]:
                        break
            if self._reads_payoff:
                whole = packing.split(packing.join(arrays, np.empty(packing.size)))
                problem.outputs.join(problem.read(save, whole), out[index])
            else:
                packing.join(arrays, out[index])
