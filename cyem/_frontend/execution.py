"""One interpreted call of a user's function, from its arguments to one result."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cyem._frontend import arrays, limits
from cyem._frontend.python import frames, path_condition, tabulation
from cyem._frontend.python.machine import Machine, Thrown, unexpected
from cyem._frontend.python.merging import Phi
from cyem._frontend.python.polyfills import builtin
from cyem._ir.nodes import Untraceable
from cyem._support import libraries
from cyem._support.context import setting

_running: contextvars.ContextVar[Machine | None] = contextvars.ContextVar("running", default=None)


def _current_line() -> str | None:
    """Return the user's current line, for a call that is left to a library to run on batches."""
    machine = _running.get()
    if machine is None:
        return None
    machine.has_left_work_to_a_library = True
    return next(filter(None, (frame.location() for frame in reversed(machine.frames))), None)


arrays.locators.append(_current_line)


class Call(NamedTuple):
    """A function with the arguments that it is traced on."""

    function: Callable[..., Any]
    args: Sequence[Any]
    keywords: Mapping[str, Any]
    loops: limits.Loops = limits.WHOLE_LOOPS

    def values(self) -> list[Any]:
        return [*self.args, *self.keywords.values()]

    def with_values(self, values: Sequence[Any]) -> "Call":
        count = len(self.args)
        keywords = dict(zip(self.keywords, values[count:], strict=True))
        return self._replace(args=values[:count], keywords=keywords)


@contextlib.contextmanager
def new_machine(steps: int, merges_mutables: bool = True) -> Iterator[Machine]:
    """Make a machine, and afterwards undo what its calls wrote to the user's objects."""
    machine = Machine(steps, frames.interpret, merges_mutables)
    try:
        yield machine
    finally:
        machine.heap.restore()


def own(value: Any) -> Any:
    """Return a copy that later writes cannot reach."""
    return value.copy() if isinstance(value, arrays.Array) else value


def run(machine: Machine, call: Call) -> Any:
    """Interpret a call, and return a tracer or a sparse matrix. What it writes stays in place."""
    machine.failures, machine.failed_steps, machine.copied = [], None, []
    machine.loops = call.loops
    args = [own(value) for value in call.args]
    keywords = {name: own(value) for name, value in call.keywords.items()}
    try:
        with setting(_running, machine):
            if libraries.is_interpreted(call.function):
                result = machine.run(call.function, *args, **keywords)
            else:  # the call itself may fork, which needs a frame
                result = machine.run(builtin.called, call.function, *args, **keywords)
            if not isinstance(result, arrays.Tracer):
                result = machine.run(builtin.result, result)
    except Thrown as thrown:
        raise unexpected(thrown) from None
    if type(result) is Phi:
        result = _one_shape(machine, result, call)
    if result is None:
        raise Untraceable("a path through it that returns nothing (add a return)")
    machine.heap.check_merged()
    tabulation.check_copied(machine)
    if machine.failures:
        if not isinstance(result, arrays.Tracer):
            raise Untraceable("a raise or an assert beside a sparse result (remove the check)")
        result = np.where(arrays.wrap(path_condition.any_of(machine.failures)), np.nan, result)
    return own(result)


def _one_shape(machine: Machine, phi: Phi, call: Call) -> Any:
    """Join the results of branches, which may give a scalar for an array of the state's shape."""
    machine.failures += [where for where, value in phi.alternatives if value is None]
    alternatives = [pair for pair in phi.alternatives if pair[1] is not None]
    if not all(isinstance(value, arrays.Tracer) for _, value in alternatives):
        if len(alternatives) > 1:
            raise Untraceable("a branch that chooses a sparse matrix (write noise(t, x, dw))")
        return alternatives[0][1]
    shapes = {value.shape for _, value in alternatives}
    wide = shapes - {()}
    given = {value.shape for value in call.values() if isinstance(value, arrays.Tracer)}
    if len(wide) > 1 or (len(shapes) > 1 and not wide <= given | {(1,)}):
        listed = " and ".join(map(str, sorted(shapes)))
        raise Untraceable(f"branches that return the shapes {listed} (return one shape)")
    result = alternatives[-1][1]
    for where, value in alternatives[-2::-1]:
        result = np.where(arrays.wrap(where), value, result)
    return result
