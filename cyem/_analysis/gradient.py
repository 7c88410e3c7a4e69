"""Transforms a discretisation into that of its gradient, by the adjoint of its graphs."""

import contextlib
import dataclasses

from cyem._analysis.gradient_refusal import refuse
from cyem._ir import adjoint
from cyem._ir import nodes as graph
from cyem._ir.adjoint import Adjoint
from cyem._ir.autodiff import NoDerivative, pullback
from cyem._ir.nodes import Graph, elementwise
from cyem._ir.simplify import simplify
from cyem._runtime.discretisation import Discretisation, Gradient, TracedFunction
from cyem._runtime.sampler import Packing


def differentiated(problem: Discretisation) -> Discretisation:
    """Return the discretisation whose result, for each path, is the derivative of the payoff."""
    _check_supported(problem)
    assert problem.payoff is not None
    values = {name: graph.constant(value) for name, value in problem.parameters.items()}

    def closed(results: Graph) -> Graph:
        return simplify(adjoint.with_arrays(results, values))

    step, payoff = problem.inline_step(is_open=True), problem.inline(problem.read, is_open=True)
    step.results.update({name: graph.state(name, node.shape) for name, node in values.items()})
    backward = Adjoint(*map(closed, _adjoint(problem, step.results, payoff.results)))
    wanted = {name: backward.shapes[name] for name in map(adjoint.backward_name, problem.wanted)}
    derivatives = backward.seed | closed(_observable_derivatives(problem))
    return dataclasses.replace(
        problem,
        payoff=TracedFunction(graph=(problem.payoff.graph or {}) | derivatives),
        shape=(Packing(wanted).size,),
        gradient=Gradient(problem, step, payoff, backward),
    )


def _check_supported(problem: Discretisation) -> None:
    """Refuse a gradient that the payoff's shape, an exit or an untraced function rules out."""
    request, start = problem.request, problem.starts.function
    if problem.shape not in ((), (1,)) or problem.is_complex:
        kind = "complex numbers" if problem.is_complex else f"shape {problem.shape}"
        raise ValueError(f"gradient needs an f that returns one real scalar; got {kind}")
    if problem.step_function.ended is not None:
        refuse(request, "an Exit ends each path at a time that jumps with the state")
    for part in (problem.step, problem.payoff):
        if part is not None and part.obstacle:
            refuse(request, f"a function could not be traced: {part.obstacle}")
    for name in start.named if start else ():
        if name in request.options.wrt:
            refuse(request, f"the function x0 takes {name!r}, and is not traced")


def _adjoint(problem: Discretisation, step: Graph, payoff: Graph) -> Adjoint:
    value = graph.reshape(payoff["result"], ())
    diagnostics = {name: node for name, node in payoff.items() if name != "result"}
    try:
        seed, back = adjoint.adjoint(step, value, problem.wanted, diagnostics)
    except NoDerivative as error:
        refuse(problem.request, f"the model uses {error}, which has no derivative here")
    # The log of a negative number has a finite slope, but must stop the run as it would any other.
    zero_or_nan = elementwise("subtract", value, value)
    for name in map(adjoint.backward_name, problem.wanted):
        seed[name] = elementwise("add", seed[name], zero_or_nan)
    return Adjoint(seed, back)


def _observable_derivatives(problem: Discretisation) -> Graph:
    """Differentiate what the trackers observe, which is discontinuous where that has a kink."""
    if not problem.request.track:
        return {}
    x = graph.state("x", problem.step_function.shapes["x"])
    observables = problem.inline(problem.step_function.observables, is_open=True).results
    derivatives: Graph = {}
    for name, node in adjoint.with_arrays(observables, {"x": x}).items():
        with contextlib.suppress(NoDerivative):  # the payoff may not need this tracker
            ones = graph.broadcast(graph.constant(1.0), node.shape)
            (derivative,) = pullback([(node, ones)], [x])
            derivatives |= {f"derivative of {name}": derivative} if derivative else {}
    return derivatives
