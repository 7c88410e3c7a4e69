"""Turns plain NumPy code into a graph, by running it on tracers."""

import contextvars
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from cyem._frontend.arrays import tracer
from cyem._ir import nodes as graph
from cyem._ir.nodes import Graph, Node, Shape


class Recording(NamedTuple):
    steps: int  # a table needs a row for each step number up to this one
    call_times: list[float]  # about the nanoseconds that each traced call takes on plain arrays


current: contextvars.ContextVar[Recording] = contextvars.ContextVar("recording")


def record(
    function: Callable[[Any, dict[str, Any]], Mapping[str, Any]],
    shapes: Mapping[str, Shape],
    steps: int,
) -> Graph:
    """The graph of `function(step, arrays)`. The step's number acts as a Python int."""
    token = current.set(Recording(steps, []))
    try:
        arrays = {name: tracer.wrap(graph.state(name, shape)) for name, shape in shapes.items()}
        results = function(tracer.python_scalar(Node("step", (), dtype=graph.INT)), arrays)
        return {name: tracer.lift(value) for name, value in results.items()}
    finally:
        current.reset(token)
