"""Traces a call of a user's function, or says where and why it cannot be traced."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from cyem._frontend import arrays, carried_state, execution, limits, per_step, record
from cyem._frontend.arrays.dispatch import ADVICE
from cyem._frontend.execution import Call
from cyem._frontend.python import unknown_python
from cyem._frontend.python.frames import location
from cyem._ir.nodes import Stateful, Untraceable
from cyem._model.side_effects import trials
from cyem._support import checks, libraries
from cyem._support.context import setting

# A call, its result, and whether it left anything behind. That is None if it was traced step by
# step, and so has been checked by itself.
Traced = tuple[Call, Any, bool | None]
Earlier = dict[int, Traced]  # by the id of each function that has been traced

# Python's own messages name the classes of the tracer's proxies.
_PLAIN_NAMES = {
    **dict.fromkeys(("Tracer", "Array", "Masked", "MaskIndex", "Matrix", "Flat"), "ndarray"),
    **{"PythonScalar": "float", "Scalar": "float64", "Labelled": "Series", "Text": "str"},
    **dict.fromkeys(("Phi", "ConditionalItem"), "value that a branch chose"),
    **{"Sparse": "sparse matrix", "Interpolant": "interpolant", "Polyline": "interpolant"},
}
_PROXY_NAMES = re.compile(
    rf"(?:(?<=')|(?<=\ba )|(?<=type ))(?:{'|'.join(_PLAIN_NAMES)})\b(?! is not)"
)
_HAS_ADVICE = re.compile(r" \([a-z].*\)$")
_STATE_ADVICE = "take randomness from dw, and keep state in x"


def location_of(function: Any) -> str | None:
    """Return the file, line and text where a function, or the one that it wraps, begins."""
    for link in ("func", "__func__", "py_func"):
        function = getattr(function, link, function)
    code = getattr(libraries.own_method(function, "__call__") or function, "__code__", None)
    return code and location(code.co_filename, code.co_firstlineno)


def explained(cause: Untraceable, function: Any) -> str:
    """Return why a function was not traced, with the user's line and something to write."""
    text = str(cause).removesuffix(f", at {cause.location}")
    text = _PROXY_NAMES.sub(lambda match: _PLAIN_NAMES[match[0]], text)
    if not libraries.CAN_INTERPRET and not isinstance(cause, Stateful):
        text = f"code that cyem cannot compile on {libraries.PYTHON} ({libraries.USE_KNOWN})"
    if not _HAS_ADVICE.search(text):
        text += f" ({_STATE_ADVICE if isinstance(cause, Stateful) else ADVICE})"
    where = cause.location or location_of(function)
    return f"{text}, at {where}" if where else text


def call(
    function: Callable[..., Any],
    args: Sequence[Any],
    keywords: Mapping[str, Any],
    loops: limits.Loops = limits.WHOLE_LOOPS,
    earlier: Earlier | None = None,
) -> Any:
    """Trace a call within a recording, and return a tracer or a sparse matrix.

    It raises an Untraceable that names the line. A function that reads what one of the `earlier`
    ones leaves behind, or the reverse, has state.
    """
    try:
        # A branch may be run for values that never take it.
        with trials.lock(), np.errstate(all="ignore"), setting(arrays.refusals, []):
            if not libraries.CAN_INTERPRET:
                result = unknown_python.call(function, args, keywords)
            else:
                whole = Call(function, args, keywords, loops)
                result = _interpreted(whole, record.current.get().steps, earlier)
            return result if checks.is_sparse(result) else arrays.as_numbers(result)
    except Untraceable as error:
        raise error.with_traceback(None) from None
    except RecursionError:
        raise Untraceable("calls that are nested too deep (write a for loop)") from None
    except Exception as error:
        raise Untraceable(f"an operation that gave {error!r}") from error


def _interpreted(call: Call, steps: int, earlier: Earlier | None) -> Any:
    """Interpret the call's bytecode: for all steps at once if it can, or else step by step."""
    try:
        result, has_side_effects = _at_once(call, steps)
    except Untraceable as error:
        if not (_has_another_way(error) and per_step.applies(steps, call)):
            raise
        try:
            result, has_side_effects = per_step.trace(steps, call), None
        except Untraceable as second:
            shows_state = isinstance(second, Stateful) and not isinstance(error, Stateful)
            raise (second if shows_state else error) from None
    record.current.get().has_writes = has_side_effects is not False
    if earlier is not None and id(call.function) not in earlier:
        new = call, execution.own(result), has_side_effects
        with record.recording(steps):
            for other in earlier.values():
                _check_independent(other, new, steps)
                _check_independent(new, other, steps)
        earlier[id(call.function)] = new
    return result


def _has_another_way(error: Untraceable) -> bool:
    if isinstance(error, Stateful):
        return str(error) == carried_state.STATE
    return not isinstance(error, limits.TooLarge)


def _at_once(call: Call, steps: int, merges_mutables: bool = True) -> tuple[Any, bool]:
    """Return a call's result for all steps at once, and whether it leaves anything behind."""
    with execution.new_machine(steps, merges_mutables) as machine:
        try:
            result = execution.run(machine, call)
            record.current.get().nanoseconds = machine.nanoseconds
            if has_side_effects := machine.heap.has_outside_writes:
                carried_state.check_unaffected(machine, call, result, is_same_call=True)
            return result, has_side_effects
        except Untraceable as error:
            if not (merges_mutables and machine.has_merged_mutables and _has_another_way(error)):
                raise
    return _at_once(call, steps, merges_mutables=False)


def _check_independent(writer: Traced, reader: Traced, steps: int) -> None:
    """Raise if one function reads what another leaves behind."""
    (call, _, writes), (reading, expected, reader_writes) = writer, reader
    if writes is False or reader_writes is None:
        return
    with execution.new_machine(steps) as machine:
        for each in [call] if writes else per_step.some_calls(machine, call):
            execution.run(machine, each)
            if machine.heap.has_outside_writes:
                carried_state.check_unaffected(machine, reading, expected, is_same_call=False)
