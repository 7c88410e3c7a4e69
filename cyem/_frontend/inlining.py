"""Traces each of the user's functions once, and inlines its graph wherever the step calls it.

A trace has placeholders for its arguments. It serves any grid, unless it took the time's values
from one: a branch on `t` that no step took was left out, or a lookup became a table. Such a trace
keeps its assumptions, and a grid that breaks them gets a trace of its own.
"""

import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cyem._frontend import arrays, limits, record, tracing
from cyem._frontend.arrays import diagonal, tracer
from cyem._ir import evaluation, interpret, simplify, views
from cyem._ir import nodes as graph
from cyem._ir.interpret import Inputs, Interpreter
from cyem._ir.nodes import Graph, Node, Shape, Stateful, Untraceable
from cyem._model import functions, per_path
from cyem._model.functions import UserFunction
from cyem._model.request import parameter_array
from cyem._model.side_effects import trials
from cyem._model.trackers import Outcome
from cyem._step.component import Arrays
from cyem._support import checks, libraries
from cyem._support.checks import Floats
from cyem._support.context import setting

_TIME = "argument t"


class Refusal(Untraceable):
    """One of the user's functions could not be traced."""

    def __init__(self, function: UserFunction, cause: Untraceable) -> None:
        super().__init__(f"{function.name} uses {tracing.explained(cause, function.function)}")
        self.function, self.cause = function, cause


class TracedDraws:
    """A step's random numbers, as nodes."""

    def __init__(self, noise_shape: Shape) -> None:
        self.dw = tracer.wrap(Node("noise", noise_shape))

    def uniform(self, stream: int, shape: Shape = (), counter: Any = None) -> Any:
        count = None if counter is None else tracer.lift(counter)
        return tracer.wrap(graph.uniform(stream, shape, count))

    def rarely(self, condition: Any, yes: Callable[[], Any], no: Any) -> Any:
        return tracer.wrap(graph.elementwise("rarely", *map(tracer.lift, (condition, yes(), no))))


class _Times(NamedTuple):
    """The time that a call is given, as a node of the step's number."""

    node: Node
    steps: int

    def same_as(self, other: "_Times") -> bool:
        numbers = Inputs(np.array([0, 1, self.steps]))
        first, second = (Interpreter({"": each.node})(numbers)[""] for each in (self, other))
        return self.steps == other.steps and np.array_equal(first, second)

    def outcomes(self, conditions: Graph) -> set[bytes]:
        """Return each combination of truth values that the conditions take at some step."""
        nodes = _substituted(conditions, {_TIME: self.node}).values()
        rows = np.stack([interpret.over_steps(node, self.steps) != 0 for node in nodes], axis=1)
        is_new = np.r_[True, (rows[1:] != rows[:-1]).any(axis=1)]
        return {row.tobytes() for row in rows[is_new]}


@dataclasses.dataclass
class _Trace:
    """The outcome of tracing one function: a graph of its placeholders, or why there is none."""

    times: _Times | None
    is_tied_to_grid: bool
    conditions: Graph  # on the time, which chose the branches that were traced
    parts: Graph = dataclasses.field(default_factory=dict)
    is_diagonal: bool = False  # the parts are then the entries of a diagonal matrix
    was_vectorised: bool = False
    sparse: Any = None
    failure: Untraceable | None = None

    @property
    def needs_constants(self) -> bool:
        """Whether it failed, or left work to a library, which a constant argument might avoid."""
        nodes = graph.ordered(*self.parts.values())
        return self.failure is not None or any(node.op == "call" for node in nodes)

    def serves(self, times: _Times | None) -> bool:
        """Whether its assumptions about the time hold for another call."""
        if times is None or self.times is None or not (self.is_tied_to_grid or self.conditions):
            return True
        if times.same_as(self.times):
            return True
        if self.is_tied_to_grid or times.steps > limits.TABLE_STEPS:
            return False
        return times.outcomes(self.conditions) <= self.times.outcomes(self.conditions)


class Inlined(NamedTuple):
    """The graph of one of cyem's own functions, with the user's inlined."""

    results: Graph
    calls: list[tuple[str, Node]]  # the name of a user's function, and a value that it gave
    has_tables: bool  # whether some function was traced for this grid alone


class Traces:
    """The traces of a call's functions. `parameters` are entries of `args`, left open in each."""

    def __init__(self, parameters: Mapping[str, Floats]) -> None:
        self._parameters = parameters
        self._traces: dict[Hashable, list[_Trace]] = {}
        self._earlier: tracing.Earlier = {}

    def inline(
        self,
        function: Callable[[Any, Arrays], Arrays],
        shapes: Mapping[str, Shape],
        steps: int,
        *,
        loop_rounds: int = 0,
        is_open: bool = False,
    ) -> Inlined:
        """Record `function(step, arrays)`, which is cyem's own and may call the user's.

        If `is_open`, the parameters are further arrays, and each call's value is kept.
        """
        names, values, used = list[str](), dict[str, Any](), list[_Trace]()
        parameters = {
            parameter_array(name): graph.state(parameter_array(name), value.shape)
            if is_open
            else graph.constant(value)
            for name, value in self._parameters.items()
        }

        def caller(user: UserFunction, usual: Sequence[Any], offered: Mapping[str, Any]) -> Any:
            """Inline the trace of one call."""
            call = _CallSite(user, usual, offered, steps)
            trace = self._trace_for(call, loop_rounds)
            if user.step_length_place is not None and trace.needs_constants:
                # Given h as a number, it may factor a matrix or look something up just once.
                call = _CallSite(user, usual, offered, steps, keeps_step_length=True)
                trace = self._trace_for(call, loop_rounds)
            used.append(trace)
            if trace.failure is not None:
                raise Refusal(user, trace.failure)
            if trace.sparse is not None:
                return trace.sparse
            parts = list(_substituted(trace.parts, call.inputs | parameters).values())
            value = tracer.wrap(*(map(diagonal.matrix, parts) if trace.is_diagonal else parts))
            if is_open:
                names.append(user.name)
                mixed = value.real + np.pi * value.imag if len(parts) == 2 else value.copy()
                values[f"call {len(values)}"] = mixed
            return value

        with setting(functions.calling, caller):
            results = record.record(lambda *given: {**function(*given), **values}, shapes, steps)
        results = simplify.simplify(results, any(trace.was_vectorised for trace in used))
        calls = list(zip(names, [results.pop(name) for name in values], strict=True))
        return Inlined(results, calls, any(trace.is_tied_to_grid for trace in used))

    def _trace_for(self, call: "_CallSite", loop_rounds: int) -> _Trace:
        """Return a trace that serves the call. A `while` that does not end soon is cut."""
        function = call.function
        may_cut = function.may_cut_loop and loop_rounds > 0
        loops = limits.SHORT_LOOPS if may_cut else limits.WHOLE_LOOPS
        if may_cut and function.has_cut_loop:
            loops = limits.Loops(loop_rounds, True)
        traces = self._traces.setdefault((function, call.signature, loops), [])
        trace = next((each for each in traces if each.serves(call.times)), None)
        if trace is None:
            traces.append(trace := self._trace(call, loops))
        if isinstance(trace.failure, limits.EndlessLoop) and loops is limits.SHORT_LOOPS:
            function.has_cut_loop = True
            return self._trace_for(call, loop_rounds)
        return trace

    def _trace(self, call: "_CallSite", loops: limits.Loops) -> _Trace:
        """Trace a function as it is, or else as it is after its one-time set-up."""
        function = call.function
        trace = self._attempt(call, loops)
        is_hopeless = isinstance(trace.failure, limits.TooLarge) or (
            isinstance(trace.failure, Stateful) and not function.is_first_called_at_x0
        )
        if trace.failure is not None and not is_hopeless and trials.find_set_up(function):
            if (second := self._attempt(call, loops)).failure is None:
                return second
            function.effects.set_up = ()
        return trace

    def _attempt(self, call: "_CallSite", loops: limits.Loops) -> _Trace:
        """Interpret a function once on placeholders, and note what that shows of its effects."""
        function, effects = call.function, call.function.effects
        rows = {
            (name := per_path.array_name(key)): tracer.wrap(graph.state(name, given.held_shape))
            for key, given in function.per_path.items()
        }
        with per_path.stepping(rows):
            args, keywords = function.arguments(*call.with_placeholders())
        for name in self._parameters.keys() & keywords.keys() & set(function.named):
            shape = self._parameters[name].shape
            keywords[name] = tracer.wrap(graph.state(parameter_array(name), shape))
        result = failure = None
        with record.recording(call.steps) as notes, trials.restoring(function) as snapshot:
            try:
                result = tracing.call(function.function, args, keywords, loops, self._earlier)
            except Untraceable as error:
                failure = error
            # A trace puts back what it changes, but for what a library calls behind its back.
            is_unproved = not libraries.CAN_INTERPRET or (snapshot and snapshot.changes())
            if failure is None and effects.suspicion and is_unproved:
                failure = Stateful(effects.suspicion)
        function.nanoseconds = notes.nanoseconds
        effects.may_write = failure is not None or notes.has_writes or notes.is_tied_to_grid
        return call.finished(result, failure, notes)


class _CallSite:
    """The arguments of one traced call, and the placeholders that stand for them."""

    def __init__(
        self,
        function: UserFunction,
        usual: Sequence[Any],
        offered: Mapping[str, Any],
        steps: int,
        keeps_step_length: bool = False,
    ) -> None:
        self.function, self.steps, self.times = function, steps, None
        self.inputs: Graph = {}
        kinds: list[Hashable] = [function.takes_scalars]
        values = [*usual, *offered.values()]
        if function.takes_time:
            self.times = _Times(_of_the_step(values.pop(0)), steps)
            self.inputs[_TIME] = self.times.node
        kept = usual[function.step_length_place or 0] if keeps_step_length else object()
        self._values = [v if v is kept else self._placeholder(v, kinds) for v in values]
        self._has_traced_length = isinstance(kept, tracer.Tracer)
        kinds.append(keeps_step_length and (steps if self._has_traced_length else kept))
        self._names, self.signature = list(offered), tuple(kinds)

    def _placeholder(self, value: Any, kinds: list[Hashable]) -> Any:
        if isinstance(value, Outcome):
            return Outcome(*(self._placeholder(v, kinds) for v in (value.happened, value.time)))
        value, parts = tracer.as_tracer(value), []
        for part in tracer.nodes_of(value):
            name = f"argument {len(self.inputs)}"
            self.inputs[name] = part
            parts.append(Node("state", part.shape, detail=name, dtype=part.dtype))
        kinds.append((value.shape, value.dtype))
        if isinstance(value, tracer.PythonScalar):
            return tracer.PythonScalar(tuple(parts), value.dtype)
        return tracer.made(parts, value.dtype)

    def with_placeholders(self) -> tuple[list[Any], dict[str, Any]]:
        """Return the call's arguments as placeholders.

        The time stays a node of the step, since the tracer tabulates and branches on that.
        """
        count = len(self._values) - len(self._names)
        time = [] if self.times is None else [tracer.python_scalar(self.times.node)]
        offered = dict(zip(self._names, self._values[count:], strict=True))
        return time + self._values[:count], offered

    def finished(self, result: Any, failure: Untraceable | None, notes: record.Recording) -> _Trace:
        """Make a trace of a call's result, with a placeholder for the time too."""
        time, placeholder = self.times and self.times.node, graph.state(_TIME, ())

        def timeless(nodes: Sequence[Node]) -> Graph:
            named = {str(number): node for number, node in enumerate(nodes)}
            return graph.rewritten(named, lambda node, _: placeholder if node is time else None)

        is_tied = (
            notes.is_tied_to_grid
            or self._has_traced_length
            or (failure is not None and self.steps > limits.TABLE_STEPS)
        )
        trace = _Trace(self.times, is_tied, timeless(list(notes.time_conditions)), failure=failure)
        if isinstance(failure, Stateful):  # on any grid
            trace.is_tied_to_grid, trace.conditions = False, {}
        elif checks.is_sparse(result):
            trace.sparse = result
        elif failure is None:
            parts = arrays.nodes_of(result)
            is_traced_matrix = len(parts) == 1 and not views.is_known(parts[0])
            if is_traced_matrix and (entries := diagonal.entries_of(parts[0])):
                parts, trace.is_diagonal = (entries,), True
            trace.parts, trace.was_vectorised = simplify.vectorise_loops(timeless(parts))
        return trace


def _of_the_step(t: Any) -> Node:
    """Return a time as a node that depends on the step, even if it is a plain number."""
    if isinstance(t, tracer.Tracer):
        return tracer.lift(t)
    zero = graph.elementwise("multiply", Node("step", (), dtype=graph.INT), graph.constant(0.0))
    return graph.elementwise("add", graph.constant(float(t)), zero)


def _substituted(results: Graph, inputs: Graph) -> Graph:
    """Put nodes in place of the placeholders, and fold what becomes constant by that."""
    has_constants = any(map(views.is_known, inputs.values()))

    def rule(node: Node, args: list[Node]) -> Node | None:
        if node.op == "state":
            return inputs.get(node.detail)  # or else it is one of the path's own arrays
        is_new = has_constants and tuple(args) != node.args
        if is_new and node.op not in ("view", "reshape") and all(map(views.is_known, args)):
            with np.errstate(all="ignore"):
                value = evaluation.evaluate(node, [views.value_of(arg)[None] for arg in args])
            return views.known(value[0], node.dtype)
        return None

    return graph.rewritten(results, rule)
