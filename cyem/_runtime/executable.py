"""Puts a step and a payoff together, each on the backend chosen for it."""

import dataclasses
import functools
from typing import Any

from cyem._ir.nodes import Graph
from cyem._runtime import native, planning
from cyem._runtime.discretisation import Discretisation, TracedFunction
from cyem._runtime.sampler import BACKENDS, Sampler, StateSource
from cyem._streams.systems import Noise

_FEW_NOISES = 64  # whose bridge costs little in any layout


@dataclasses.dataclass
class Executable:
    """A discretisation with its increments and backends, from which samplers are made.

    The backends other than the prebuilt one are imported when needed, since that is slow.
    """

    problem: Discretisation
    noise: Noise
    step_backend: str
    payoff_backend: str | None
    visits: Any = dataclasses.field(default=None, init=False)  # of the first pilot, for reuse

    @property
    def backend(self) -> str:
        return max(self.step_backend, self.payoff_backend or BACKENDS[0], key=BACKENDS.index)

    def _hoisted(self, results: Graph | None) -> Graph:
        from cyem._ir.hoist import hoist

        assert results is not None
        return hoist(results, self.problem.grid.steps)

    @functools.cached_property
    def step_graph(self) -> Graph:
        return self._hoisted(self.problem.step.graph)

    @functools.cached_property
    def payoff_graph(self) -> Graph:
        return self._hoisted(self.problem.payoff and self.problem.payoff.graph)

    @functools.cached_property
    def _interpreter(self) -> Any:
        from cyem._ir.interpret import Interpreter

        return Interpreter(self.step_graph)

    def _part(self, function: TracedFunction | None, backend: str | None, is_payoff: bool) -> Any:
        if function is None or backend != "compiled":
            return function.kernel if function and backend == "prebuilt" else None
        from cyem._runtime.generated import Generated

        results = self.payoff_graph if is_payoff else self.step_graph
        return Generated(results, self.problem.step_function.shapes, is_payoff)

    @functools.cached_property
    def plan(self) -> native.Plan | None:
        """The kernels, if the step has one. It raises what the generator or the compiler does."""
        problem, function = self.problem, self.problem.step_function
        if (step := self._part(problem.step, self.step_backend, False)) is None:
            return None
        payoff = self._part(problem.payoff, self.payoff_backend, True)
        ended = problem.arrays.places[function.ended].start if function.ended else -1
        outputs, options = problem.outputs.size, problem.request.options
        has_bridge = options.sampling == "sobol" and self.noise.dim > _FEW_NOISES
        return planning.make_plan(
            step, payoff, function.shapes, outputs, self.noise, options.dtype, ended, has_bridge
        )

    @functools.cached_property
    def step_nanoseconds(self) -> float:
        """About what one step of one path takes."""
        return self.stepper(self.problem.starts).nanoseconds

    def stepper(self, starts: StateSource, threads: int | None = 1) -> Sampler:
        """Return a sampler of the paths' arrays, in the state's type."""
        if self.plan is not None:
            plan = self.plan._replace(payoff=None, outputs=self.plan.dim)
            return native.NativeSampler(plan, starts, threads)
        from cyem._runtime import batched, python_loop

        if self.step_backend == "python":
            return python_loop.PlainSampler(self.problem, self.noise, starts)
        return batched.BatchedSampler(self._interpreter, self.problem, self.noise, starts)

    def sampler(self, starts: StateSource, threads: int | None = 1) -> Sampler:
        """Return a sampler of `problem.outputs`: in float64, unless they are the paths' arrays."""
        problem = self.problem
        if self.plan is not None and self.plan.payoff is not None:
            return native.NativeSampler(self.plan, starts, threads)
        if problem.payoff is None:
            return self.stepper(starts, threads)
        from cyem._ir.interpret import Interpreter
        from cyem._runtime import payoff_loop, python_loop

        arrays, outputs = problem.arrays, problem.outputs
        if self.step_backend == self.payoff_backend == "python":
            return python_loop.PlainSampler(problem, self.noise, starts, reads_payoff=True)
        if self.payoff_backend == "python":
            reader, largest = payoff_loop.path_by_path(problem), outputs.size
        else:
            payoff = Interpreter(self.payoff_graph)
            reader, largest = payoff_loop.interpreted(payoff, arrays, outputs), payoff.largest
        states, dtype = self.stepper(starts, threads), problem.request.options.dtype
        return payoff_loop.ReadingSampler(states, reader, arrays.size, dtype, largest)

    def gradient_sampler(self, problem: Discretisation, threads: int | None) -> Sampler:
        """Return a sampler of the derivatives of `problem`, whose forward run this is."""
        from cyem._ir.adjoint import Adjoint
        from cyem._runtime import backward

        assert problem.gradient is not None
        adjoint = Adjoint(*map(self._hoisted, problem.gradient.adjoint))
        if self.backend == "compiled":
            plan = backward.make_plan(problem, self.step_graph, adjoint, self.noise)
            return native.NativeSampler(plan, problem.starts, threads)
        return backward.BatchedGradient(self._interpreter, problem, self.noise, adjoint)
