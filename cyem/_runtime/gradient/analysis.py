"""Traces a request with its parameters left open, and differentiates the graphs."""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cyem._frontend.arrays.tracer import Tracer
from cyem._ir import adjoint
from cyem._ir import nodes as graph
from cyem._ir.adjoint import Adjoint
from cyem._ir.autodiff import NoDerivative, pullback
from cyem._ir.nodes import Graph, Untraceable, elementwise
from cyem._ir.simplify import simplify
from cyem._model import functions
from cyem._model.functions import UserFunction
from cyem._model.request import Request
from cyem._runtime import discretisation, step_tracing
from cyem._runtime.discretisation import Discretisation, TracedFunction
from cyem._runtime.gradient.refusal import refuse
from cyem._runtime.sampler import Packing
from cyem._step.component import Arrays
from cyem._support.checks import Floats


def array_name(name: str) -> str:
    """Of the array that stands for an entry of `wrt`."""
    return "x" if name == "x0" else f"args[{name!r}]"


class Traced(NamedTuple):
    """A step or a payoff, in which each parameter is one more array."""

    results: Graph
    calls: list[tuple[str, graph.Node]]  # the name of a user's function, and a value that it gave


@dataclasses.dataclass(kw_only=True)
class GradientProblem(Discretisation):
    """Its result is the derivatives, flat and end to end.

    Its payoff's graph is never run. It has slopes beside f, so that a system is chosen for both.
    """

    forward: Discretisation  # of the expectation itself
    parameters: Mapping[str, Floats]
    open_step: Traced
    open_payoff: Traced
    adjoint: Adjoint  # with the parameters' values put in

    @property
    def wanted(self) -> list[str]:
        return [array_name(name) for name in self.request.options.wrt]


def _trace(
    problem: Discretisation,
    function: Callable[[Any, Arrays], Arrays],
    parameters: Mapping[str, Floats],
) -> Traced:
    step_function, names = (
        problem.step_function,
        [name for name in problem.request.options.wrt if name != "x0"],
    )
    args: Any = step_function.model.args
    values, callers, seen = {name: args[name] for name in names}, list[str](), dict[str, Any]()

    def opened(step: Any, arrays: Arrays) -> Arrays:
        call = functions.calling.get()

        def noting(user: UserFunction, usual: Sequence[Any], offered: Mapping[str, Any]) -> Any:
            for name in names:  # afresh, in case a function writes to its argument
                args[name] = copy.copy(arrays[array_name(name)])
            value = call(user, usual, offered)
            if isinstance(value, Tracer):
                callers.append(user.name)
                real = value.real + math.pi * value.imag if value.dtype.kind == "c" else value
                seen[f"call {len(seen)}"] = copy.copy(real)
            return value

        with step_tracing.calls_through(noting):
            return {**function(step, {name: arrays[name] for name in step_function.shapes}), **seen}

    shapes = step_function.shapes | {name: value.shape for name, value in parameters.items()}
    try:
        results = step_tracing.trace(opened, shapes, step_function.grid.steps)
    except (Untraceable, TypeError, ValueError) as error:
        refuse(problem.request, f"{error}, which could not be traced")
    finally:
        for name in names:
            args[name] = values[name]
    return Traced(results, list(zip(callers, [results.pop(name) for name in seen], strict=True)))


def _check_supported(problem: Discretisation) -> None:
    request, start = problem.request, problem.step_function.model.starts.function
    if problem.shape not in ((), (1,)) or problem.is_complex:
        kind = "complex numbers" if problem.is_complex else f"shape {problem.shape}"
        raise ValueError(f"gradient needs an f that returns one real scalar; got {kind}")
    if problem.step_function.ended is not None:
        refuse(request, "an Exit ends each path at a time that jumps with the state")
    for half in (problem.step, problem.payoff):
        if half is not None and half.obstacle:
            refuse(request, f"a function could not be traced: {half.obstacle}")
    for name in start.named if start else ():
        if name in request.options.wrt:
            refuse(request, f"the function x0 takes {name!r}, and is not traced")


def _open_step(problem: Discretisation, parameters: Mapping[str, Floats]) -> Traced:
    step_function = problem.step_function

    def advance(step: Any, arrays: Arrays) -> Arrays:
        return step_function.advance(
            step, arrays, step_tracing.TracedDraws(step_function.model.noise_shape)
        )

    results, calls = _trace(problem, advance, parameters)
    results = {
        name: graph.broadcast(results[name], shape) for name, shape in step_function.shapes.items()
    }
    unchanged = {name: graph.state(name, value.shape) for name, value in parameters.items()}
    return Traced(results | unchanged, calls)


def _adjoint(request: Request, step: Graph, payoff: Graph) -> Adjoint:
    wanted = [array_name(name) for name in request.options.wrt]
    value = graph.reshape(payoff["result"], ())
    diagnostics = {name: node for name, node in payoff.items() if name != "result"}
    try:
        seed, back = adjoint.adjoint(step, value, wanted, diagnostics)
    except NoDerivative as error:
        refuse(request, f"the model uses {error}, which has no derivative here")
    # The log of a negative number has a finite slope, but must stop the run as it would any other.
    zero_or_nan = elementwise("subtract", value, value)
    for name in map(adjoint.backward_name, wanted):
        seed[name] = elementwise("add", seed[name], zero_or_nan)
    return Adjoint(seed, back)


def _observable_derivatives(problem: Discretisation, parameters: Mapping[str, Floats]) -> Graph:
    """Of what the trackers watch: like the payoff's, they may jump where it has a kink."""
    if not problem.request.track:
        return {}
    x = graph.state("x", problem.step_function.shapes["x"])
    observables = _trace(problem, problem.step_function.observables, parameters).results
    derivatives: Graph = {}
    for name, node in adjoint.with_arrays(observables, {"x": x}).items():
        with contextlib.suppress(NoDerivative):  # the payoff may not need this tracker
            (derivative,) = pullback(
                [(node, graph.broadcast(graph.constant(1.0), node.shape))], [x]
            )
            derivatives |= {f"slope of {name}": derivative} if derivative else {}
    return derivatives


def analyse(request: Request) -> GradientProblem:
    wrt = request.options.wrt
    plain = discretisation.analyse(request.changed(wrt=()))
    problem = dataclasses.replace(plain, request=request)
    _check_supported(problem)
    args: Any = request.sde.args
    parameters = {array_name(n): np.array(args[n], np.float64) for n in wrt if n != "x0"}
    with np.errstate(all="ignore"):
        step, payoff = _open_step(problem, parameters), _trace(problem, problem.read, parameters)
        backward = _adjoint(request, step.results, payoff.results)
        derivatives = _observable_derivatives(problem, parameters)

    def closed(results: Graph) -> Graph:
        values = {name: graph.constant(value) for name, value in parameters.items()}
        return simplify(adjoint.with_arrays(results, values))

    # The audit will compare these graphs, and not the plain ones, with the user's functions.
    halves = {name: step.results[name] for name in problem.step_function.shapes}, payoff.results
    step_half, payoff_half = (
        TracedFunction(graph=closed(results), call_times=half.call_times if half else {})
        for results, half in zip(halves, (plain.step, plain.payoff), strict=True)
    )
    forward = dataclasses.replace(plain, step=step_half, payoff=payoff_half)
    backward = Adjoint(closed(backward.seed), closed(backward.step))
    wanted = (adjoint.backward_name(array_name(name)) for name in wrt)
    fields = {field.name: getattr(problem, field.name) for field in dataclasses.fields(problem)}
    fields |= {
        "step": step_half,
        "payoff": TracedFunction(
            graph={**(payoff_half.graph or {}), **backward.seed, **closed(derivatives)}
        ),
        "shape": (Packing({name: backward.shapes[name] for name in wanted}).size,),
    }
    return GradientProblem(
        **fields,
        forward=forward,
        parameters=parameters,
        open_step=step,
        open_payoff=payoff,
        adjoint=backward,
    )
