"""Records the graphs of a step and a payoff, by running the functions that Python would run."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from cyem._frontend import limits, record, tracing
from cyem._frontend.arrays import diagonal
from cyem._frontend.arrays.tracer import Tracer, lift, wrap
from cyem._ir import nodes as graph
from cyem._ir.nodes import Graph, Node, Shape, Untraceable
from cyem._ir.simplify import simplify
from cyem._model import functions
from cyem._model.functions import UserFunction
from cyem._model.model import Model
from cyem._model.request import Request
from cyem._step.component import Arrays
from cyem._step.step_function import StepFunction


class Refusal(Untraceable):
    """One of the user's functions could not be traced."""

    def __init__(self, function: UserFunction, cause: Untraceable) -> None:
        super().__init__(f"{function.name} uses {cause}")
        self.function, self.cause = function, cause


class TracedDraws:
    def __init__(self, noise_shape: Shape) -> None:
        self.dw = wrap(Node("noise", noise_shape))

    def uniform(self, stream: int, shape: Shape = (), counter: Any = None) -> Any:
        return wrap(graph.uniform(stream, shape, None if counter is None else lift(counter)))

    def rarely(self, condition: Any, yes: Callable[[], Any], no: Any) -> Any:
        return wrap(graph.elementwise("rarely", lift(condition), lift(yes()), lift(no)))


def _call(function: UserFunction, usual: Sequence[Any], offered: Mapping[str, Any]) -> Any:
    times = record.current.get().call_times
    times.clear()
    loops = limits.SHORT_LOOPS if function.loop_rounds else limits.WHOLE_LOOPS
    loops = limits.Loops(function.loop_rounds, True) if function.has_cut_loop else loops
    try:
        result = tracing.call(function.function, *function.arguments(usual, offered), loops)
    except Untraceable as cause:
        if isinstance(cause, limits.EndlessLoop) and loops is limits.SHORT_LOOPS:
            function.has_cut_loop = True
            return _call(function, usual, offered)
        raise Refusal(function, cause) from None
    function.nanoseconds = max(times, default=0.0)
    return result


@contextlib.contextmanager
def calls_through(caller: functions.Caller) -> Iterator[None]:
    token = functions.calling.set(caller)
    try:
        yield
    finally:
        functions.calling.reset(token)


def trace(
    function: Callable[[Any, Arrays], Arrays], shapes: Mapping[str, Shape], steps: int
) -> Graph:
    """`function(step, arrays)` is the library's own, and may call the user's."""
    with calls_through(_call):
        return simplify(record.record(function, shapes, steps))


def has_diagonal_matrix(request: Request) -> bool:
    """Whether the diffusion gives one, found without a real call."""
    diagonals = []

    def noting(function: UserFunction, usual: Sequence[Any], offered: Mapping[str, Any]) -> Any:
        result = _call(function, usual, offered)
        diagonals.append(isinstance(result, Tracer) and diagonal.entries_of(result.parts[0]))
        return result

    def compose(step: Any, arrays: Arrays) -> Arrays:
        with calls_through(noting):
            Model(request, arrays["x"])
        return arrays

    with contextlib.suppress(Exception):  # the real calls will say what is wrong
        record.record(compose, {"x": request.sde.shape}, request.options.grid.steps)
    return any(diagonals)


def trace_step(step_function: StepFunction) -> Graph:
    def advance(step: Any, arrays: Arrays) -> Arrays:
        return step_function.advance(step, arrays, TracedDraws(step_function.model.noise_shape))

    results = trace(advance, step_function.shapes, step_function.grid.steps)
    return {
        name: graph.broadcast(results[name], shape) for name, shape in step_function.shapes.items()
    }
