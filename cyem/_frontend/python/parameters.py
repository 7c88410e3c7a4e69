"""Gives a call's arguments to a function's parameters."""

import inspect
from collections.abc import Mapping, Sequence
from types import FunctionType
from typing import Any

from cyem._frontend.python.machine import Machine, Thrown
from cyem._model.side_effects.places import EMPTY

_STARRED = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS


def bound(
    machine: Machine, function: FunctionType, args: Sequence[Any], keywords: Mapping[str, Any]
) -> list[Any]:
    """The first variables of a new frame."""
    code = function.__code__
    count = code.co_argcount
    if len(args) == count and not (keywords or code.co_kwonlyargcount or code.co_flags & _STARRED):
        return list(args)
    names = code.co_varnames[: count + code.co_kwonlyargcount]
    values = dict(zip(names[:count], args, strict=False))
    by_name = {k: v for k, v in keywords.items() if k in names[code.co_posonlyargcount :]}
    others = {k: v for k, v in keywords.items() if k not in by_name}
    defaults = dict(zip(names[:count][::-1], (function.__defaults__ or ())[::-1], strict=False))
    given = defaults | (function.__kwdefaults__ or {}) | values | by_name
    slots = [given.get(name, EMPTY) for name in names]
    is_wrong = any(slot is EMPTY for slot in slots) or not values.keys().isdisjoint(by_name)
    if code.co_flags & inspect.CO_VARARGS:
        slots.append(tuple(args[count:]))
    else:
        is_wrong |= len(args) > count
    if code.co_flags & inspect.CO_VARKEYWORDS:
        slots.append(machine.new(others))
    else:
        is_wrong |= bool(others)
    if is_wrong:
        raise Thrown(TypeError(f"{function.__name__}() got the wrong arguments"))
    return slots
