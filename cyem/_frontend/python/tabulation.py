"""Makes a real call for each step, where the arguments depend on the time alone."""

import itertools
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cyem._frontend import arrays, limits
from cyem._frontend.python.machine import Machine, Thrown
from cyem._ir import nodes as graph

Steps = np.ndarray

FOR_EFFECT = "a library call that changes an object in place (make a new one)"

_PYTHON_NUMBERS = {bool, int, float}
_NUMBERS = (float, complex, np.number, np.bool_)


def columns(machine: Machine, value: Any, steps: list[int]) -> Iterator[Any]:
    """A nest of values as it is at each of the steps."""
    if isinstance(value, arrays.Tracer):
        rows = machine.timeline.values(value)
        picked = map(rows.__getitem__, steps) if len(rows) > 1 else [rows[0]] * len(steps)
        return map(np.array, picked) if isinstance(value, arrays.Array) else iter(picked)
    if type(value) is slice:
        parts = (value.start, value.stop, value.step)
        return map(slice, *(columns(machine, part, steps) for part in parts))
    if isinstance(value, list | tuple) and _is_traced(value):
        items = zip(*(columns(machine, item, steps) for item in value), strict=True)
        return map(getattr(value, "_make", type(value)), items)
    return itertools.repeat(value, len(steps))


def _is_traced(value: Any) -> bool:
    if type(value) is slice:
        return _is_traced((value.start, value.stop, value.step))
    if isinstance(value, list | tuple):
        return any(map(_is_traced, value))
    return isinstance(value, arrays.Proxy)


def call(
    machine: Machine, function: Callable[..., Any], args: Sequence[Any], keywords: Mapping[str, Any]
) -> Any:
    """Call a function at each step that reaches it, and return its results as one value."""
    machine.timeline.tie()
    limits.check_table(machine.timeline.steps, 1)
    steps = np.flatnonzero(machine.live_steps())
    if not len(steps):  # every step of this path has ended in an error
        raise Thrown(ValueError("no step comes here"))
    given = [columns(machine, value, steps.tolist()) for value in (*args, *keywords.values())]
    is_lookup = isinstance(getattr(function, "__self__", None), dict | list | tuple | deque)
    if keywords:
        count, whole = len(args), function

        def function(*values: Any) -> Any:
            return whole(*values[:count], **dict(zip(keywords, values[count:], strict=True)))

    results: list[Any] = []
    errors: dict[int, Exception] = {}
    for row in zip(*given, strict=True):
        try:
            result = function(*row)
        except graph.Untraceable:
            raise
        except Exception as error:
            errors[len(results)], result = error.with_traceback(None), None
        if isinstance(result, np.ndarray):
            limits.check_table(machine.timeline.steps, result.size)
            result = result.copy()  # it may be a buffer that the next call fills again
        results.append(result)
    if errors:
        first = next(iter(errors.values()))
        alike = [n for n, error in errors.items() if type(error) is type(first)]
        if _is_among(machine, steps[alike]):
            raise Thrown(first)
    if all(result is None for result in results):
        arrays.refuse(FOR_EFFECT)
    table = tabulated(machine, steps, results)
    if is_lookup:
        note_copied(machine, table)
    return table


def _contents(machine: Machine, value: Any) -> Any:
    value = machine.heap.shadowed(value)
    if isinstance(value, list | tuple):
        return [_contents(machine, item) for item in value]
    return value.parts if isinstance(value, arrays.Tracer) else identity(value)


def note_copied(machine: Machine, value: Any) -> None:
    """Note a value that must not be written to.

    In Python it is the very object that a container holds, but here a write would miss that.
    """
    machine.copied.append((value, _contents(machine, value)))


def check_copied(machine: Machine) -> None:
    if any(_contents(machine, value) != before for value, before in machine.copied):
        arrays.refuse("a write to an item that the time chose (write to a copy)")


def _is_among(machine: Machine, steps: Steps) -> bool:
    mask = np.zeros(machine.timeline.steps + 1, bool)
    mask[steps] = True
    return machine.decide(graph.table(mask))


def spread(rows: np.ndarray, steps: Steps, count: int) -> np.ndarray:
    """A row for each of `count` steps. Those that never come here take a neighbour's."""
    if len(steps) == count:
        return rows
    return rows[np.minimum(np.searchsorted(steps, np.arange(count)), len(steps) - 1)]


def tabulated(machine: Machine, steps: Steps, values: list[Any]) -> Any:
    """One value that stands for each of `values` at its step."""
    first, kinds = values[0], set(map(type, values))
    if all(value is first for value in values):
        return first
    if len(kinds) == 1 and isinstance(first, list | tuple) and len(set(map(len, values))) == 1:
        items = [tabulated(machine, steps, list(column)) for column in zip(*values, strict=True)]
        return machine.new(getattr(first, "_make", type(first))(items))
    is_numeric = all(issubclass(kind, _NUMBERS) for kind in kinds - {bool, int})
    if is_numeric or (kinds == {np.ndarray} and len({value.shape for value in values}) == 1):
        rows = np.array(values)
        if rows.dtype.kind in "bfc" or (rows.dtype.kind in "iu" and abs(rows).max() < 2**53):
            if (rows == rows[0]).all():
                return machine.new(first)
            return _table(spread(rows, steps, machine.timeline.steps + 1), kinds)
    return _one_by_one(machine, steps, values)


def _table(rows: np.ndarray, kinds: set[type]) -> Any:
    if rows.dtype.kind == "c":
        return arrays.wrap(graph.table(rows.real), graph.table(rows.imag))
    return (arrays.python_scalar if kinds <= _PYTHON_NUMBERS else arrays.wrap)(graph.table(rows))


def identity(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.shape, value.tobytes()
    if isinstance(value, list | tuple):
        return tuple(map(identity, value))
    if type(value) is slice:
        return value.start, value.stop, value.step
    return value if isinstance(value, str | int | float | range | np.generic) else id(value)


def _one_by_one(machine: Machine, steps: Steps, values: list[Any]) -> Any:
    """Return this path's one of `values`, by forking until all its steps have the same."""
    identities = list(map(identity, values))
    if len(set(identities)) > limits.ALTERNATIVES:
        kind = type(values[0]).__name__
        arrays.refuse(f"a {kind} that changes with the time too often (keep its size fixed)")
    if not _is_among(machine, steps[[each == identities[0] for each in identities]]):
        raise AssertionError("the first step is live")
    return values[0]


def concretise(machine: Machine, tracer: Any) -> Any:
    """The plain value of a scalar that depends on the time alone."""
    steps = np.flatnonzero(machine.live_steps())
    return _one_by_one(machine, steps, list(columns(machine, tracer, steps.tolist())))
