"""Runs NumPy code on tracers, as it stands, and evaluates the graph with the interpreter."""

import types

import numpy as np

from cyem._frontend import arrays
from cyem._ir import nodes as graph
from cyem._ir.interpret import Inputs, Interpreter
from cyem._ir.nodes import Node
from cyem._ir.simplify import simplify


class Intercepting:
    """A module or an object whose callables go through `intercept`, as in a traced function."""

    def __init__(self, original):
        self._original = original

    def __call__(self, *args, **options):
        return through(self._original)(*args, **options)

    def __getattr__(self, name):
        found = getattr(self._original, name)
        if isinstance(found, types.ModuleType | np.ufunc):
            return Intercepting(found)
        return found if isinstance(found, type) else through(found)


def through(function):
    return arrays.intercept(function) or function


def trace(f, shape, with_time=False):
    """The graph of `f(x)` or `f(k, x)`, its result's dtype, and the refusals on the way."""
    refusals = []
    token = arrays.refusals.set(refusals)
    try:
        step = [arrays.python_scalar(Node("step", (), dtype=graph.INT))] * with_time
        result = arrays.as_tracer(f(*step, arrays.wrap(graph.state("x", shape))))
        parts = dict(enumerate(arrays.nodes_of(result)))
    except Exception:
        if not refusals:
            raise
    finally:
        arrays.refusals.reset(token)
    if refusals:
        raise refusals[0]
    return simplify(parts), result.dtype


def evaluated(results, states, step=0):
    with np.errstate(all="ignore"):
        real, *imag = Interpreter(results)(Inputs(step, {"x": states})).values()
    values = real + 1j * imag[0] if imag else real
    return np.broadcast_to(values, (len(states), *values.shape[1:]))


def operations(results):
    return {node.op for node in graph.ordered(*results.values())}


def assert_as_numpy(f, shape=(12,), rtol=1e-11):
    """Returns the graph, once its values, shape and dtype are shown to be those of `f` itself."""
    states = np.random.default_rng(1).normal(size=(3, *shape))
    with np.errstate(all="ignore"):
        expected = np.array([f(x.copy()) for x in states])
    results, dtype = trace(f, shape)
    found = evaluated(results, states)
    assert (found.shape, dtype) == (expected.shape, expected.dtype)
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=rtol / 10)
    return results
