"""Traces on a Python whose bytecode is unknown, by calling a function on tracers.

Such a function can tell a tracer from a number, as `np.isscalar(t)` does, and take a branch that no
real call takes. So only code that runs straight through, and asks for no types, is accepted.
"""

import dis
import sys
from collections.abc import Callable, Mapping, Sequence
from types import CodeType, FrameType
from typing import Any

from cyem._frontend import arrays
from cyem._frontend.python.frames import location
from cyem._ir.nodes import Untraceable
from cyem._support import libraries

_TYPE_TESTS = frozenset({"isscalar", "isinstance", "type", "__class__", "hasattr", "getattr"})


def _runs_straight_through(code: CodeType) -> bool:
    jumps = getattr(dis, "hasjump", None) or dis.hasjrel
    has_jump = any(each.opcode in jumps for each in dis.get_instructions(code))
    has_handler = bool(getattr(code, "co_exceptiontable", True))
    return not (has_jump or has_handler or _TYPE_TESTS.intersection(code.co_names))


def _check_frame(frame: FrameType, event: str, argument: Any) -> None:
    """Refuse a call of the user's code that may branch. It is a function for `sys.settrace`."""
    code = frame.f_code
    if libraries.is_users_frame(frame) and not _runs_straight_through(code):
        refusal = Untraceable("a branch or a loop", location(code.co_filename, code.co_firstlineno))
        arrays.refusals.get().append(refusal)
        raise refusal


def call(function: Callable[..., Any], args: Sequence[Any], keywords: Mapping[str, Any]) -> Any:
    """Return a function's result on tracers, or raise Untraceable."""
    outer = sys.gettrace()
    sys.settrace(_check_frame)
    try:
        result = function(*args, **keywords)
    finally:
        sys.settrace(outer)
    for refusal in arrays.refusals.get():  # one that a library caught
        raise refusal
    return result
