"""Traces a function of (t, x), and compares its graph with real calls. No audit can step in."""

import numpy as np

from cyem._frontend import limits, record, tracing
from cyem._ir.interpret import Inputs, Interpreter
from cyem._ir.simplify import simplify

STEPS = 16


def traced(function, shape=(6,), steps=STEPS, loops=limits.WHOLE_LOOPS, earlier=None):
    def call(step, arrays):
        return {"": tracing.call(function, [step / steps, arrays["x"]], {}, loops, earlier)}

    return record.record(call, {"x": shape}, steps)


def simplified(function, shapes, steps):
    """The graph of `function(step, arrays)`, which calls none of the user's functions."""
    return simplify(record.record(function, shapes, steps))


def states(shape=(6,), count=24):
    return np.random.default_rng(0).normal(size=(count, *shape))


def evaluated(graph, step, x):
    with np.errstate(all="ignore"):
        found = Interpreter(graph)(Inputs(step, {"x": x}))[""]
    return np.broadcast_to(found, (len(x), *found.shape[1:]))


def assert_traces(function, shape=(6,), steps=STEPS, at=None, errors=(), count=24):
    """Where a real call raises one of `errors`, the graph must give NaN."""
    graph, x = traced(function, shape, steps), states(shape, count)
    for step in range(steps) if at is None else at:
        for state, found in zip(x, evaluated(graph, step, x), strict=True):
            try:
                with np.errstate(all="ignore"):
                    expected = np.array(function(step / steps, state.copy()), float)
            except errors:
                expected = np.nan
            np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape), 1e-11, 1e-12)
    return graph
