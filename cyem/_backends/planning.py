"""Picks a layout that suits both the step and the payoff, and gets their kernels for it."""

import math
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from cyem._backends.native import Plan
from cyem._kernels import Kernel
from cyem._streams.systems import Noise, make_noise


class Part(Protocol):
    """A step or a payoff, prebuilt or traced."""

    def prefers_paths(self, noise: Noise) -> bool:
        """Whether lanes should run across paths even if they could run across coordinates."""

    def suits(self, across_paths: bool, noise: Noise, dtype: np.dtype[Any]) -> bool: ...
    def form(self, across_paths: bool, noise: Noise) -> int: ...
    def sources(self, across_paths: bool, noise: Noise, dtype: np.dtype[Any]) -> list[str]: ...
    def kernel(self, across_paths: bool, noise: Noise, dtype: np.dtype[Any]) -> Kernel: ...


def make_plan(
    step: Part,
    payoff: Part | None,
    shapes: Mapping[str, tuple[int, ...]],
    outputs: int,
    noise: Noise,
    dtype: np.dtype[Any],
    ended: int = -1,
) -> Plan:
    """Without a payoff, a run returns the path's arrays, flat and end to end."""
    parts, dim = [step] if payoff is None else [step, payoff], sum(map(math.prod, shapes.values()))
    across_paths = step.prefers_paths(noise) or not all(p.suits(False, noise, dtype) for p in parts)
    layout = across_paths, noise, dtype
    sources = [source for part in parts for source in part.sources(*layout)]
    gaussian_layout = None
    if noise.gaussian_period and noise.merge == 1:
        gaussian_layout = across_paths, make_noise("gaussian", noise.dim), dtype
        sources += step.sources(*gaussian_layout)
    if len(sources) > 1:
        from cyem._codegen import compiler

        compiler.load_together(sources, dtype.name)
    kernels = step.kernel(*layout), None if payoff is None else payoff.kernel(*layout)
    form = step.form(across_paths, noise)
    gaussian_step = step.kernel(*gaussian_layout) if gaussian_layout else None
    outputs = outputs if payoff else dim
    return Plan(noise, *kernels, form, across_paths, dim, outputs, dtype, gaussian_step, ended)
