"""Finds a stiff diagonal linear term in the drift's graph, for the exponential scheme."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from cyem._analysis import stability
from cyem._analysis.discretise import discretise
from cyem._frontend.arrays import tracer
from cyem._frontend.program import Program
from cyem._ir import evaluation, views
from cyem._ir import nodes as graph
from cyem._ir.nodes import Node, Untraceable
from cyem._model import per_path
from cyem._model.linear import Diagonal
from cyem._model.model import Model
from cyem._model.request import Request
from cyem._runtime.discretisation import Discretisation
from cyem._step.component import Arrays
from cyem._step.schemes import Euler, Exponential, scheme_of

# The span times the term's fastest rate. Below it, a few explicit steps of order 2 resolve it.
_STIFF = 32
# The term's fastest rate over the remainder's. Below it the two may balance, as the diagonal of a
# stencil does with its neighbours, and freezing one of them would slow the slow modes down.
_SEPARATION = 8
_MOST_DEPTH = 100  # of the sums that are searched; Python's stack is finite


def with_exponential(program: Program, request: Request) -> Request | None:
    """Return a request with steps, decided for the exponential scheme; None if it would not help.

    It helps if the SDE has `linear`, or if its drift has a stiff diagonal linear term. A request
    that already names the scheme is always returned, with such a term even if it is not stiff.
    """
    if request.sde.step is not None:
        return None
    decided = request.changed(scheme=Exponential.name).decided(noise_structure=None, stiffness=None)
    if request.sde.linear is not None or request.decisions.found_linear is not None:
        return decided
    is_named = scheme_of(request).integrates_linear
    problem = discretise(program, decided.changed(scheme=Euler.name))
    found = program.cached("linear term", lambda: _found(problem))
    if found is not None:
        # Growth is no stiffness: the step must resolve it anyway.
        fastest = np.hypot(np.minimum(found.rates.real, 0), found.rates.imag).max()
        span = request.options.t_end - request.options.t_start
        if is_named or fastest * min(span, 1e100) > _STIFF:
            split = decided.decided(found_linear=found)
            rest = np.abs(stability.spectrum_at_start(discretise(program, split)).rates)
            if len(rest) and (_SEPARATION * rest.max() <= fastest or rest.max() * span <= 1):
                return split
    return decided if is_named else None


class FoundLinear(Diagonal):
    """A diagonal term that the user's drift holds."""

    def remainder(self, model: Model, t: Any, x: Any) -> Any:
        """Return the drift without this term.

        In a graph the term is left out. A real call subtracts it, which moves a step's result by
        no more than the state's own rounding, since the step divides it by its rate again.
        """
        assert model.drift is not None
        value, excess = model.drift(t, x), self.rates
        if isinstance(value, tracer.Tracer) and isinstance(x, tracer.Tracer):
            rates, rest = _split(tracer.lift(value), tracer.lift(x), model.sde.is_complex)
            value, excess = tracer.wrap(rest), excess - rates  # an entry of `wrt` is not in ours
            if not excess.any():
                return value
        return value - model.held("linear", excess * model.shown(x))


def _found(problem: Discretisation) -> FoundLinear | None:
    """Return the drift's diagonal term. A coefficient that a gradient is taken in is left out."""
    problem = problem.gradient.forward if problem.gradient else problem
    model = problem.model
    if problem.step.graph is None or not callable(model.sde.drift):
        return None

    def term(step: Any, arrays: Arrays) -> Arrays:
        assert model.drift is not None
        with per_path.stepping(arrays):  # so that a rate of one path's own is no constant
            return {"drift": model.drift(problem.grid.time(step), arrays["x"]), "x": arrays["x"]}

    try:
        with np.errstate(all="ignore"):
            results = problem.inline(term, is_open=bool(problem.parameters)).results
            found = FoundLinear(_split(results["drift"], results["x"], model.sde.is_complex)[0])
    except Untraceable:
        return None
    fits = problem.reduced is None or not found.rates.ndim  # the model on fewer coordinates too
    return found if fits and found.rates.any() and np.isfinite(found.rates).all() else None


class _Parts(NamedTuple):
    """A node as own * x + other * (x with its real and imaginary parts swapped) + rest."""

    own: Any
    other: Any
    rest: Node | None


def _split(drift: Node, x: Node, is_complex: bool) -> tuple[Any, Node]:
    """Return the rates of a drift's diagonal term, and the graph of the rest."""
    drift, places = graph.broadcast(drift, x.shape), np.arange(x.size).reshape(x.shape)
    own, other, rest = _Splitter(drift, x, is_complex).parts(drift, places, 0)
    own, other = (np.broadcast_to(part, x.shape) for part in (own, other))
    if not is_complex:
        return own, rest or _zeros(x)
    if np.array_equal(own[0], own[1]) and np.array_equal(other[0], -other[1]):
        return own[0] + 1j * other[1], rest or _zeros(x)
    return np.zeros(x.shape[1:]), drift  # it is not a product with complex numbers


def _zeros(like: Node) -> Node:
    return graph.broadcast(graph.constant(0.0), like.shape)


class _Splitter:
    """Searches a drift's sums and constant multiples for the coordinate that each entry moves."""

    def __init__(self, drift: Node, x: Node, is_complex: bool) -> None:
        self._size, self._is_complex = x.size, is_complex
        self._done: dict[tuple[Node, int], tuple[_Parts, Any]] = {}
        # The nodes that only rearrange x, with the coordinate that each of their entries is.
        self._copies: dict[Node, Any] = {x: np.arange(x.size, dtype=float).reshape(1, *x.shape)}
        for node in graph.ordered(drift):
            if node.op in graph.MOVES and all(arg in self._copies for arg in node.args):
                args = [self._copies[arg] for arg in node.args]
                self._copies[node] = evaluation.evaluate(node, args)

    def parts(self, node: Node, places: Any, depth: int) -> _Parts:
        """Split a node whose entries go to the drift of the coordinates `places`."""
        key = node, id(places)
        if key not in self._done:
            parts = self._by_operation(node, places, depth + 1) if depth < _MOST_DEPTH else None
            has_term = parts is not None and (np.any(parts.own) or np.any(parts.other))
            self._done[key] = parts if parts and has_term else _Parts(0.0, 0.0, node), places
        return self._done[key][0]

    def _by_operation(self, node: Node, places: Any, depth: int) -> _Parts | None:
        """Split a node by the rule for its operation, if there is one."""
        if node in self._copies:
            read = self._copies[node][0]
            if np.array_equal(read, places):
                return _Parts(1.0, 0.0, None)
            swapped = (places + self._size // 2) % self._size
            is_swapped = self._is_complex and np.array_equal(read, swapped)
            return _Parts(0.0, 1.0, None) if is_swapped else None
        if node.op == "concat":
            return self._joined(node, places, depth)
        if node.op in ("reshape", "view") and _keeps_order(node):
            (arg,) = node.args
            own, other, rest = self.parts(arg, places.reshape(arg.shape), depth)
            own, other = (np.broadcast_to(c, arg.shape).reshape(node.shape) for c in (own, other))
            return _Parts(own, other, rest and graph.reshape(rest, node.shape))
        if node.op in ("add", "subtract"):
            a, b = (self.parts(arg, places, depth) for arg in node.args)
            sign = 1.0 if node.op == "add" else -1.0
            rest = a.rest or b.rest
            if b.rest is not None and (a.rest is not None or sign < 0):
                rest = node.with_args([a.rest or _zeros(node), b.rest])
            return _Parts(a.own + sign * b.own, a.other + sign * b.other, rest)
        return self._scaled(node, places, depth)

    def _scaled(self, node: Node, places: Any, depth: int) -> _Parts | None:
        """Split a constant multiple."""
        known = [views.is_known(arg) for arg in node.args]
        if node.op == "negative":
            place, factor = 0, -1.0
        elif node.op == "multiply" and any(known):
            place, factor = int(known[0]), views.value_of(node.args[1 - known[0]])
        elif node.op == "divide" and known[1]:
            place, factor = 0, 1 / np.asarray(views.value_of(node.args[1]), float)
        else:
            return None
        own, other, rest = self.parts(node.args[place], places, depth)
        if rest is not None:
            rest = node.with_args([*node.args[:place], rest, *node.args[place + 1 :]])
        return _Parts(factor * own, factor * other, rest)

    def _joined(self, node: Node, places: Any, depth: int) -> _Parts:
        """Split each piece of a concatenation."""
        axis = node.detail
        ends = list(itertools.accumulate(arg.shape[axis] for arg in node.args))
        pieces = zip(node.args, np.split(places, ends[:-1], axis), strict=True)
        parts = [(arg, self.parts(arg, own, depth)) for arg, own in pieces]
        return _Parts(
            np.concatenate([np.broadcast_to(p.own, arg.shape) for arg, p in parts], axis),
            np.concatenate([np.broadcast_to(p.other, arg.shape) for arg, p in parts], axis),
            graph.concat([p.rest or _zeros(arg) for arg, p in parts], axis),
        )


def _keeps_order(node: Node) -> bool:
    """Whether a view only changes the shape."""
    (arg,) = node.args
    if node.size != arg.size:
        return False
    order = np.arange(arg.size, dtype=float)
    return np.array_equal(evaluation.evaluate(node, [order.reshape(1, *arg.shape)]).ravel(), order)
