"""Turns plain NumPy code into a graph, by running it on tracers."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from cyem._frontend.arrays import tracer
from cyem._ir import nodes as graph
from cyem._ir.nodes import Graph, Node, Shape
from cyem._support.context import setting


@dataclasses.dataclass
class Recording:
    """What the tracer notes about a call, beside its graph."""

    steps: int  # a table needs a row for each step number up to this one
    nanoseconds: float = 0.0  # about what the call takes on plain arrays
    has_writes: bool = False  # to objects that outlive the call
    time_conditions: dict[Node, None] = dataclasses.field(default_factory=dict)  # branched on
    is_tied_to_grid: bool = False  # it used the time's values in some other way


current: contextvars.ContextVar[Recording] = contextvars.ContextVar("recording")


def recording(steps: int) -> contextlib.AbstractContextManager[Recording]:
    """Collect the notes of the calls that are traced within this block."""
    return setting(current, Recording(steps))


def record(
    function: Callable[[Any, dict[str, Any]], Mapping[str, Any]],
    shapes: Mapping[str, Shape],
    steps: int,
) -> Graph:
    """Return the graph of `function(step, arrays)`. The step's number acts as a Python int."""
    with recording(steps):
        arrays = {name: tracer.wrap(graph.state(name, shape)) for name, shape in shapes.items()}
        results = function(tracer.python_scalar(Node("step", (), dtype=graph.INT)), arrays)
        return {name: tracer.lift(value) for name, value in results.items()}
