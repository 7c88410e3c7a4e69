"""What is known of a request before anything is compiled: its functions, and their graphs."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cyem._ir.nodes import Graph
from cyem._model.initial_states import real_parts
from cyem._model.model import Model
from cyem._model.request import Request
from cyem._runtime import prebuilt
from cyem._runtime.sampler import Packing
from cyem._step.component import Arrays
from cyem._step.step_function import StepFunction
from cyem._support.checks import Shape


@dataclasses.dataclass
class TracedFunction:
    """The step, or the payoff. With neither a kernel nor a graph, it is left to Python."""

    kernel: prebuilt.Step | prebuilt.Payoff | None = None
    graph: Graph | None = None  # simplified; what depends on time alone is not yet hoisted
    obstacle: str | None = None  # why there is no graph
    is_stateful: bool = False
    # Nanoseconds for a real call of each function, which may be far more than the graph shows.
    call_times: dict[str, float] = dataclasses.field(default_factory=dict)
    audited: set[int] = dataclasses.field(default_factory=set)  # kernels that passed, by address


@dataclasses.dataclass
class Discretisation:
    """`request.options.system` may still be "auto": nothing here depends on it."""

    request: Request
    step_function: StepFunction
    step: TracedFunction
    payoff: TracedFunction | None  # None if the path's arrays are the result
    shape: Shape = ()  # of one path's result
    is_complex: bool = False
    has_stateful_start: bool = False
    # Where NumPy's temporaries would dwarf the state, the user's functions are only traced. The
    # audit then takes the same request on fewer coordinates, if they allow that.
    is_huge: bool = False
    reduced: "Discretisation | None" = None

    @property
    def has_cut_loop(self) -> bool:
        """Whether a NaN may only mean that a path needed more rounds of a `while`."""
        return self.step.graph is not None and self.step_function.model.has_cut_loop

    @functools.cached_property
    def arrays(self) -> Packing:
        return Packing(self.step_function.shapes)

    @property
    def outputs(self) -> Packing:
        """The result, with a first axis for its two parts if it is complex; then each alarm."""
        shape = (2, *self.shape) if self.is_complex else self.shape
        return Packing({"result": shape, **dict.fromkeys(self.step_function.diagnostics, ())})

    def read(self, step: Any, arrays: Arrays) -> Arrays:
        """The payoff, as every backend runs it."""
        value = self.step_function.read(step, arrays)
        if value.shape != self.shape:
            if not (self.step_function.model.is_scalar and {value.shape, self.shape} == {(), (1,)}):
                raise ValueError(f"f returned shape {value.shape}, after shape {self.shape} before")
            value = value.reshape(self.shape)
        if self.is_complex:
            value = real_parts(value)
        elif value.dtype.kind == "c":
            raise TypeError("f returned a complex number after real ones; add 0j to them all")
        return {"result": value, **{name: arrays[name] for name in self.step_function.diagnostics}}

    def set_result_shape(self, values: Sequence[Any]) -> None:
        """From some values of `recipe.read`."""
        shapes = [value.shape for value in values]
        self.shape = () if set(shapes) == {(), (1,)} else shapes[0]
        self.is_complex = any(value.dtype.kind == "c" for value in values)
        if math.prod(self.shape) == 0:
            raise ValueError(f"f must return at least one number; got shape {self.shape}")


def untraced(request: Request, example: Any = None, kernels: Any = None) -> Discretisation:
    """Looks up the paper's kernels, which is done nowhere else."""
    step, payoff = kernels or prebuilt.look_up(request)
    step_function = StepFunction(Model(request, example), request)
    problem = Discretisation(
        request,
        step_function,
        TracedFunction(step),
        TracedFunction(payoff) if step_function.needs_reading else None,
    )
    if request.f is None:
        problem.shape, problem.is_complex = request.sde.shape, request.sde.is_complex
    return problem


def analyse(request: Request) -> Discretisation:
    if request.options.wrt:
        from cyem._runtime.gradient import analysis as gradient

        return gradient.analyse(request)
    kernels = prebuilt.look_up(request)
    if kernels[0] is not None and (request.f is None or kernels[1] is not None):
        return untraced(request, kernels=kernels)
    from cyem._runtime import examine  # the tracer is slow to import

    with np.errstate(all="ignore"):
        return examine.examine(request)
