"""A program on one grid and under one scheme: its step and payoff, and their graphs."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, NamedTuple

from cyem._frontend.program import Program
from cyem._ir.nodes import Graph
from cyem._model.grid import Grid
from cyem._model.initial_states import InitialStates, real_parts
from cyem._model.model import Model
from cyem._model.request import Request, parameter_array
from cyem._runtime import prebuilt
from cyem._runtime.sampler import Packing
from cyem._step.component import Arrays
from cyem._step.step_function import StepFunction
from cyem._support.checks import Floats, Shape

if TYPE_CHECKING:
    from collections.abc import Callable

    from cyem._frontend.inlining import Inlined
    from cyem._ir.adjoint import Adjoint


class TracedFunction(NamedTuple):
    """The step, or the payoff. With neither a kernel nor a graph, it is left to Python."""

    kernel: prebuilt.Step | prebuilt.Payoff | None = None
    graph: Graph | None = None  # simplified; what depends on time alone is not yet hoisted
    obstacle: str | None = None  # why there is no graph
    is_stateful: bool = False
    has_tables: bool = False  # whether some function in it was traced for this grid alone


class Gradient(NamedTuple):
    """The graphs of a derivative. In the open ones, each parameter is one more array."""

    forward: "Discretisation"  # of the expectation itself
    open_step: "Inlined"
    open_payoff: "Inlined"
    adjoint: "Adjoint"  # with the parameters' values put in


@dataclasses.dataclass
class Discretisation:
    """What is known of a request before anything is compiled. Its system may still be "auto".

    With a `gradient`, a path's result is the derivatives, flat and end to end. The payoff's graph
    is then never run: it has the derivatives beside f, so that a system is chosen for both.
    """

    program: Program
    request: Request
    step_function: StepFunction
    step: TracedFunction
    payoff: TracedFunction | None  # None if the path's arrays are the result
    shape: Shape  # of one path's result
    is_complex: bool
    reduced: "Discretisation | None" = None  # of `program.reduced`
    gradient: Gradient | None = None

    @property
    def model(self) -> Model:
        return self.step_function.model

    @property
    def grid(self) -> Grid:
        return self.step_function.grid

    @property
    def is_huge(self) -> bool:
        return self.program.is_huge

    @functools.cached_property
    def starts(self) -> InitialStates:
        return self.model.starts.with_seed(self.request.options.seed)

    @property
    def has_stateful_start(self) -> bool:
        """Whether `x0` has state or randomness of its own, as its first trial call shows."""
        start = self.model.starts.function
        return start is not None and self.model.example.size > 0 and bool(start.effects.suspicion)

    @property
    def has_cut_loop(self) -> bool:
        """Whether a NaN may only mean that a path needed more rounds of a `while`."""
        may_cut = self.step.graph is not None and self.request.decisions.loop_rounds > 0
        return may_cut and self.model.has_cut_loop

    @property
    def parameters(self) -> dict[str, Floats]:
        """The values of the entries of `args` that a gradient is taken in, by their arrays."""
        return {parameter_array(name): value for name, value in self.program.parameters.items()}

    @property
    def wanted(self) -> list[str]:
        """The arrays that a gradient is taken in."""
        return [parameter_array(name) for name in self.request.options.wrt]

    @functools.cached_property
    def arrays(self) -> Packing:
        return Packing(self.step_function.shapes)

    @functools.cached_property
    def outputs(self) -> Packing:
        """The result, with a first axis for its two parts if it is complex; then diagnostics."""
        shape = (2, *self.shape) if self.is_complex else self.shape
        return Packing({"result": shape, **dict.fromkeys(self.step_function.diagnostics, ())})

    def read(self, step: Any, arrays: Arrays) -> Arrays:
        """Evaluate the payoff, as every backend runs it."""
        value = self.step_function.read(step, arrays)
        if value.shape != self.shape:
            if not (self.model.is_scalar and {value.shape, self.shape} == {(), (1,)}):
                raise ValueError(f"f returned shape {value.shape}, after shape {self.shape} before")
            value = value.reshape(self.shape)
        if self.is_complex:
            value = real_parts(value)
        elif value.dtype.kind == "c":
            raise TypeError("f returned a complex number after real ones; add 0j to them all")
        return {"result": value, **{name: arrays[name] for name in self.step_function.diagnostics}}

    def inline(
        self, function: "Callable[[Any, Arrays], Arrays]", is_open: bool = False
    ) -> "Inlined":
        """Return the graph of `function(step, arrays)`, with the user's functions inlined."""
        shapes, rounds = self.step_function.shapes, self.request.decisions.loop_rounds
        return self.program.traces.inline(
            function, shapes, self.grid.steps, loop_rounds=rounds, is_open=is_open
        )

    def inline_step(self, is_open: bool = False) -> "Inlined":
        """Return the graph of the step, with each result in its array's full shape."""
        from cyem._frontend.inlining import TracedDraws
        from cyem._ir.nodes import broadcast

        draws, shapes = TracedDraws(self.model.noise_shape), self.step_function.shapes
        step = self.inline(functools.partial(self.step_function.advance, draws=draws), is_open)
        return step._replace(results={n: broadcast(step.results[n], shapes[n]) for n in shapes})

    def with_request(self, request: Request) -> "Discretisation":
        """Return it for a request with the same step, such as one with another seed or system."""
        return dataclasses.replace(self, request=request)


def untraced(program: Program, request: Request, kernels: Any = None) -> Discretisation:
    """Compose the step function, and look up the paper's kernels for it."""
    step, payoff = kernels or prebuilt.look_up(request)
    step_function = StepFunction(program.model, request)
    return Discretisation(
        program,
        request,
        step_function,
        TracedFunction(step),
        TracedFunction(payoff) if step_function.needs_reading else None,
        program.result_shape,
        program.has_complex_result,
    )
