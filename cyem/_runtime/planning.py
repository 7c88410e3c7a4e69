"""Picks a layout that suits both the step and the payoff, and gets their kernels for it."""

import math
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from cyem._kernels import Kernel, Layout
from cyem._runtime.native import Plan
from cyem._streams.systems import Noise, make_noise

# Only across paths is a Brownian bridge kept from step to step. Above this, its cost is diluted.
_MOST_DIM_FOR_BRIDGE = 2**15


class Part(Protocol):
    """A step or a payoff, prebuilt or traced."""

    def prefers_paths(self, noise: Noise) -> bool:
        """Whether lanes should run across paths even if they could run across coordinates."""

    def suits(self, layout: Layout, noise: Noise, dtype: np.dtype[Any]) -> bool: ...
    def form(self, layout: Layout, noise: Noise) -> int: ...
    def sources(self, layout: Layout, noise: Noise, dtype: np.dtype[Any]) -> list[str]: ...
    def kernel(self, layout: Layout, noise: Noise, dtype: np.dtype[Any]) -> Kernel: ...


def make_plan(
    step: Part,
    payoff: Part | None,
    shapes: Mapping[str, tuple[int, ...]],
    outputs: int,
    noise: Noise,
    dtype: np.dtype[Any],
    ended: int = -1,
    has_bridge: bool = False,
) -> Plan:
    """Pick a layout, and return the kernels for it.

    Without a payoff, a run returns the path's arrays, flat and end to end.
    """
    dim = sum(map(math.prod, shapes.values()))
    is_blend = noise.gaussian_period and noise.merge == 1
    gaussian = make_noise("gaussian", noise.dim) if is_blend else None
    wanted = [(step, noise), (payoff, noise), (step, gaussian)]
    uses = [(part, own) for part, own in wanted if part is not None and own is not None]
    prefers_paths = step.prefers_paths(noise) or (has_bridge and dim <= _MOST_DIM_FOR_BRIDGE)
    choices = () if prefers_paths else (Layout.TILES, Layout.FLAT)
    layout = next(
        (each for each in choices if all(part.suits(each, own, dtype) for part, own in uses)),
        Layout.PATHS,
    )
    sources = [source for part, own in uses for source in part.sources(layout, own, dtype)]
    if len(sources) > 1:
        from cyem._codegen import compiler

        compiler.load_together(sources, dtype.name)
    return Plan(
        noise,
        step.kernel(layout, noise, dtype),
        payoff.kernel(layout, noise, dtype) if payoff else None,
        step.form(layout, noise),
        layout is Layout.PATHS,
        dim,
        outputs if payoff else dim,
        dtype,
        step.kernel(layout, gaussian, dtype) if gaussian else None,
        ended,
    )
