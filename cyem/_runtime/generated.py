"""A traced step or payoff, as a part of a plan."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from cyem import _kernels
from cyem._codegen import kernels
from cyem._codegen.scope import Target
from cyem._codegen.source import KernelSource
from cyem._ir.nodes import Graph, Shape, Untraceable
from cyem._kernels import Kernel, Layout, scalar
from cyem._runtime import native
from cyem._streams.systems import Noise

_MOST_DIM_IF_AWKWARD = 2**16  # up to here, a vector's worth of paths in flight is no burden


class Generated:
    """A step or a payoff whose kernel is generated from its graph.

    A step's results are the path's new arrays. Those that are `given` can only be read.
    """

    def __init__(
        self,
        results: Graph,
        shapes: Mapping[str, Shape],
        is_payoff: bool,
        given: Mapping[str, Shape] | None = None,
    ) -> None:
        self.translation = kernels.Translation(results, shapes, given or {})
        self.dim, self.is_payoff = sum(map(math.prod, shapes.values())), is_payoff

    def _program(self, layout: Layout, noise: Noise, dtype: np.dtype[Any]) -> KernelSource | None:
        real = np.dtype(np.float64) if self.is_payoff else dtype
        form = scalar.DENSE if self.is_payoff else noise.form
        signs, sized = form in (scalar.SIGNS, scalar.SIZED), form == scalar.SIZED
        lanes, is_double = _kernels.engine(real).lanes, real.itemsize == 8
        target = Target(self.is_payoff, layout, signs, lanes, is_double, sized=sized)
        return self.translation.program(target)

    def _required(self, layout: Layout, noise: Noise, dtype: np.dtype[Any]) -> KernelSource:
        if (program := self._program(layout, noise, dtype)) is None:
            raise Untraceable("an index pattern that cannot be compiled")
        return program

    def prefers_paths(self, noise: Noise) -> bool:
        return self.dim <= native.MOST_DIM_ACROSS_PATHS

    def suits(self, layout: Layout, noise: Noise, dtype: np.dtype[Any]) -> bool:
        if (program := self._program(layout, noise, dtype)) is None:
            return False
        return self.is_payoff or not program.is_awkward or self.dim > _MOST_DIM_IF_AWKWARD

    def form(self, layout: Layout, noise: Noise) -> int:
        return scalar.DENSE if noise.form == scalar.SPIKE else noise.form

    def sources(self, layout: Layout, noise: Noise, dtype: np.dtype[Any]) -> list[str]:
        return [self._required(layout, noise, dtype).source]

    def kernel(self, layout: Layout, noise: Noise, dtype: np.dtype[Any]) -> Kernel:
        return self.translation.bind(self._required(layout, noise, dtype), dtype)
