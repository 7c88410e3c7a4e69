"""Puts a step and a payoff together, each on the backend chosen for it."""

import dataclasses
import functools
from typing import Any

from cyem._ir.nodes import Graph
from cyem._runtime import native, planning
from cyem._runtime.discretisation import Discretisation, TracedFunction
from cyem._runtime.sampler import BACKENDS, Sampler, StateSource
from cyem._streams.systems import Noise


@dataclasses.dataclass
class Executable:
    """The backends other than the prebuilt one are imported when needed, since that is slow."""

    analysis: Discretisation
    noise: Noise
    step_backend: str
    payoff_backend: str | None

    @property
    def backend(self) -> str:
        return max(self.step_backend, self.payoff_backend or BACKENDS[0], key=BACKENDS.index)

    def _hoisted(self, half: TracedFunction | None) -> Graph:
        from cyem._ir.hoist import hoist

        assert half is not None
        assert half.graph is not None
        return hoist(half.graph, self.analysis.step_function.grid.steps)

    @functools.cached_property
    def step_graph(self) -> Graph:
        return self._hoisted(self.analysis.step)

    @functools.cached_property
    def payoff_graph(self) -> Graph:
        return self._hoisted(self.analysis.payoff)

    @functools.cached_property
    def _interpreter(self) -> Any:
        from cyem._ir.interpret import Interpreter

        return Interpreter(self.step_graph)

    def _part(self, is_payoff: bool) -> Any:
        half = self.analysis.payoff if is_payoff else self.analysis.step
        backend = self.payoff_backend if is_payoff else self.step_backend
        if half is None or backend != "compiled":
            return half.kernel if half and backend == "prebuilt" else None
        from cyem._runtime.generated import Generated

        results = self.payoff_graph if is_payoff else self.step_graph
        return Generated(results, self.analysis.step_function.shapes, is_payoff)

    @functools.cached_property
    def plan(self) -> native.Plan | None:
        """It raises what the generator or the compiler does."""
        step, problem = self._part(False), self.analysis
        if step is None:
            return None
        shapes, dtype = problem.step_function.shapes, problem.request.options.dtype
        payoff = self._part(True)
        ended = (
            problem.arrays.places[problem.step_function.ended].start
            if problem.step_function.ended
            else -1
        )
        outputs = problem.outputs.size
        return planning.make_plan(step, payoff, shapes, outputs, self.noise, dtype, ended)

    def stepper(self, starts: StateSource, threads: int | None = 1) -> Sampler:
        """It returns the paths' arrays, in the state's type."""
        step_function, dtype = self.analysis.step_function, self.analysis.request.options.dtype
        if self.plan is not None:
            plan = self.plan._replace(payoff=None, outputs=self.plan.dim)
            return native.NativeSampler(plan, starts, threads)
        from cyem._runtime import batched, python_loop

        if self.step_backend == "python":
            return python_loop.PlainSampler(step_function, self.noise, starts, dtype)
        return batched.BatchedSampler(self._interpreter, step_function, self.noise, starts, dtype)

    def sampler(self, starts: StateSource, threads: int | None = 1) -> Sampler:
        """It returns `analysis.outputs`: in float64, unless they are the paths' arrays."""
        problem = self.analysis
        if self.plan is not None and self.plan.payoff is not None:
            return native.NativeSampler(self.plan, starts, threads)
        states = self.stepper(starts, threads)
        if problem.payoff is None:
            return states
        from cyem._ir.interpret import Interpreter
        from cyem._runtime import payoff_loop

        arrays, outputs = problem.arrays, problem.outputs
        if self.payoff_backend == "python":
            reader, largest = payoff_loop.path_by_path(problem.read, arrays, outputs), outputs.size
        else:
            payoff = Interpreter(self.payoff_graph)
            reader, largest = payoff_loop.interpreted(payoff, arrays, outputs), payoff.largest
        dtype = problem.request.options.dtype
        return payoff_loop.ReadingSampler(states, reader, arrays.size, dtype, largest)
