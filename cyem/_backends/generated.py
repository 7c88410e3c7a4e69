"""A traced step or payoff, as a part of a plan."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from cyem import _kernels
from cyem._backends import native
from cyem._codegen import kernels
from cyem._codegen.program import Program
from cyem._codegen.scope import Target
from cyem._graph.nodes import Graph, Shape, Untraceable
from cyem._kernels import Kernel, scalar
from cyem._streams.systems import Noise


class Generated:
    """A step's results are the path's new arrays, in the order of `shapes`."""

    def __init__(self, results: Graph, shapes: Mapping[str, Shape], is_payoff: bool) -> None:
        self.result, self.is_payoff = kernels.packed(results, shapes), is_payoff
        self.dim = sum(map(math.prod, shapes.values()))

    def _program(self, across_paths: bool, noise: Noise, dtype: np.dtype[Any]) -> Program | None:
        lanes = _kernels.engine(None if self.is_payoff else dtype).lanes
        form = scalar.DENSE if self.is_payoff else noise.form
        signs, sized = form in (scalar.SIGNS, scalar.SIZED), form == scalar.SIZED
        target = Target(self.is_payoff, across_paths, signs, lanes, sized=sized)
        return kernels.program_for(self.result, self.dim, target)

    def _required(self, across_paths: bool, noise: Noise, dtype: np.dtype[Any]) -> Program:
        if (program := self._program(across_paths, noise, dtype)) is None:
            raise Untraceable("an index pattern that cannot be compiled")
        return program

    def prefers_paths(self, noise: Noise) -> bool:
        return self.dim <= native.MOST_DIM_ACROSS_PATHS

    def suits(self, across_paths: bool, noise: Noise, dtype: np.dtype[Any]) -> bool:
        return self._program(across_paths, noise, dtype) is not None

    def form(self, across_paths: bool, noise: Noise) -> int:
        return scalar.DENSE if noise.form == scalar.SPIKE else noise.form

    def sources(self, across_paths: bool, noise: Noise, dtype: np.dtype[Any]) -> list[str]:
        return [self._required(across_paths, noise, dtype).source]

    def kernel(self, across_paths: bool, noise: Noise, dtype: np.dtype[Any]) -> Kernel:
        program = self._required(across_paths, noise, dtype)
        return kernels.bind(self.result, program, dtype, self.is_payoff)
