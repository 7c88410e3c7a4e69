"""Calls the step function itself, for one path after another."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cyem._runtime.batched import check_finite
from cyem._runtime.sampler import Packing, Report, RunSpec, StateSource
from cyem._step.step_function import StepFunction
from cyem._streams import draws, systems
from cyem._support.checks import Floats, Shape

_NOISE_ELEMENTS = 2**14  # made at a time


class PlainDraws:
    def __init__(self, dw: Floats, key: draws.Keys, step: int) -> None:
        self.dw, self._key, self._step = dw, key, step

    def uniform(self, stream: int, shape: Shape = (), counter: Any = None) -> Any:
        count = self._step if counter is None else counter
        return draws.uniforms(self._key, stream, shape, count)[0]

    def rarely(self, condition: Any, yes: Callable[[], Any], no: Any) -> Any:
        return np.where(condition, yes() if np.any(condition) else no, no)


class PlainSampler:
    """Returns the paths' arrays. A function with state of its own sees each path in turn."""

    granule = 1

    def __init__(
        self,
        step_function: StepFunction,
        noise: systems.Noise,
        starts: StateSource,
        dtype: np.dtype[Any],
    ) -> None:
        self.step_function, self.noise, self.starts, self.dtype = (
            step_function,
            noise,
            starts,
            dtype,
        )
        self.packing = Packing(step_function.shapes)
        self.nanoseconds = 2e4 + 10.0 * self.packing.size

    def run(self, spec: RunSpec, first: int, out: Floats, report: Report) -> None:
        paths = out.shape[1]
        with np.errstate(all="ignore"):
            for row in range(paths):
                self._run_path(spec, first + row, out[:, row])
                report((row + 1) / paths)

    def _run_path(self, spec: RunSpec, path: int, out: Floats) -> None:
        step_function, packing, step = self.step_function, self.packing, spec.first_step
        arrays = packing.split(packing.started(self.starts, path, 1)[0])
        key, ended = draws.path_keys(spec.root_key, path, 1), step_function.ended
        for index, save in enumerate(spec.saves.tolist()):
            while step < save and not (ended and arrays[ended]):
                count = max(1, min(save - step, _NOISE_ELEMENTS // self.noise.dim, 256))
                block = np.empty((count, 1, self.noise.dim))
                systems.draw(self.noise, spec.root_key, spec.scale, step, path, block)
                for dw in block.reshape(count, *step_function.model.noise_shape):
                    arrays = step_function.advance(step, arrays, PlainDraws(dw, key, step))
                    if self.dtype != np.float64:
                        arrays = {n: a.astype(self.dtype).astype(float) for n, a in arrays.items()}
                    step += 1
                    if not math.isfinite(sum(np.add.reduce(a, None) for a in arrays.values())):
                        check_finite(packing.join(arrays, np.empty((1, packing.size))), path, step)
                    if ended and arrays[ended]:
                        break
            packing.join(arrays, out[index])
