"""How one of the user's functions is called, as its parameters' names show."""

import inspect
import types
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cyem._support import libraries

Args = tuple[Any, ...] | Mapping[str, Any]
Parameter = inspect.Parameter

_BY_NAME = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)
_BY_PLACE = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
_TIME_NAMES = ("t", "time")
_STATE_NAMES = ("x", "u", "y", "state")


class Convention(NamedTuple):
    """The arguments that a function takes beyond the usual ones, and where it takes the time."""

    time_place: int | None = 0  # among the positional arguments; None if it takes no time
    named: Sequence[str] = ()  # entries of a dict `args`
    takes: Sequence[str] = ()  # of the keywords that are offered
    defaults: Sequence[str] = ()  # parameters that are left at their defaults
    payoff_time: str | None = None  # how `f` takes the time, if it does: "first" or "by name"


def convention_of(
    name: str, function: Any, usual: tuple[str, ...], args: Args, offered: Collection[str]
) -> Convention:
    """Work out how to call a function, or raise an error that shows the call that is expected."""
    extra = ["*args"] * bool(isinstance(args, tuple) and args)
    call = f"{name.split()[-1]}({', '.join([*usual, *extra, *(f'{key}=...' for key in offered)])})"
    if not callable(function):
        raise TypeError(f"{name} must be a function, called as {call}; got {function!r}")
    if not args and not offered and _takes_just(function, usual):
        return Convention()
    if isinstance(function, np.ufunc):
        return Convention(None if usual[0] == "t" and function.nin == len(usual) - 1 else 0)
    if (signature := _signature(function)) is None:
        return Convention()
    parameters = list(signature.parameters.values())
    by_place = [p for p in parameters if p.kind in _BY_PLACE]
    time_place = _time_place(function, usual, by_place, args) if usual[0] == "t" else 0
    filled = {*offered, *(() if isinstance(args, tuple) else args)}
    payoff_time = _payoff_time(parameters, filled) if usual == ("x",) else None
    count = len(usual) - (time_place is None) + (payoff_time == "first")
    if "dw" in usual:
        _check_noise_place(call, signature, [p.name for p in by_place[:count]], len(usual))
    later = parameters[count:] + [p for p in parameters if p.kind == p.KEYWORD_ONLY]
    keywords = {p.name for p in later if p.kind in _BY_NAME}
    kinds = {p.kind for p in parameters}
    takes_any = Parameter.VAR_KEYWORD in kinds
    if takes_any and Parameter.VAR_POSITIONAL not in kinds and not isinstance(args, tuple):
        # With *args too, it is likely to pass them on to a function that does not want them.
        keywords |= args.keys() - {p.name for p in parameters}
    takes = [key for key in offered if takes_any or key in keywords]
    named = [] if isinstance(args, tuple) else [key for key in args if key in keywords]
    for key in set(named) & set(takes):
        raise ValueError(f"{key!r} names both a tracker and an entry of args; rename one")
    by_name = dict.fromkeys(named + takes + ["t"] * (payoff_time == "by name"))
    try:
        bound = signature.bind(*range(count), *(args if extra else ()), **by_name)
    except TypeError as error:
        hint = f" args has {', '.join(args)}." if args and not extra else ""
        raise TypeError(
            f"{name} is called as {call}, but it takes {signature}: {error}.{hint}"
        ) from None
    defaults = [p.name for p in later if p.kind in _BY_NAME and p.name not in bound.arguments]
    return Convention(time_place, named, takes, defaults, payoff_time)


def _check_noise_place(call: str, signature: Any, names: list[str], count: int) -> None:
    """Refuse parameters whose names show that the increment, which comes last, is elsewhere."""
    others = [name.lower() for name in names if name not in _TIME_NAMES]
    has_step_last = count == 4 and others[2:3] in (["h"], ["dt"])
    if "dw" in others[: count - 2] or has_step_last:
        raise TypeError(f"the order of the arguments is {call}, but this one takes {signature}")


def _time_place(
    function: Any, usual: tuple[str, ...], by_place: list[Parameter], args: Args
) -> int | None:
    """Return where a function takes the time: odeint passes (y, t), and some take (u, p, t).

    None if the parameter in the state's place is plainly something else, as in (x, rate).
    """
    count = len(usual) + (len(args) if isinstance(args, tuple) else 0)
    names = [p.name for p in by_place]
    for place, name in enumerate(names[:count]):
        if name in _TIME_NAMES and (place < 2 or names[1] not in _STATE_NAMES):
            return place
    if libraries.is_library(function):  # such as np.mean
        required = sum(p.default is p.empty for p in by_place)
        return None if required == len(usual) - 1 else 0
    if len(names) < len(usual) or names[0].startswith("_") or set(names) & set(_TIME_NAMES):
        return 0
    last = by_place[len(usual) - 1]
    is_parameter = not isinstance(args, tuple) and last.name in args
    is_parameter |= last.default is not last.empty and names[0] in _STATE_NAMES
    return None if is_parameter and last.name not in (*_STATE_NAMES, *usual) else 0


def _payoff_time(parameters: list[Parameter], filled: Collection[str]) -> str | None:
    """Return how `f` takes a parameter `t` that has no default, and that nothing else fills."""
    unfilled = [
        p.name
        for p in parameters
        if p.default is p.empty and p.kind in _BY_NAME + _BY_PLACE and p.name not in filled
    ]
    if "t" not in unfilled or len(unfilled) < 2:
        return None
    return "first" if parameters[0].name == "t" else "by name"


def _takes_just(function: Any, usual: tuple[str, ...]) -> bool:
    """Whether it plainly takes the usual arguments. A signature would be a tenth of a tiny call."""
    if type(function) is not types.FunctionType or hasattr(function, "__wrapped__"):
        return False
    code = function.__code__
    if (code.co_argcount, code.co_kwonlyargcount) != (len(usual), 0) or "dw" in usual:
        return False
    return usual[0] != "t" or code.co_varnames[0] in _TIME_NAMES


def _signature(function: Any) -> inspect.Signature | None:
    """Return a wrapper's own signature, unless it passes everything on to what it wraps."""
    try:
        own = inspect.signature(function, follow_wrapped=False)
        if all(p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD) for p in own.parameters.values()):
            inner = inspect.signature(function)
            return inner if inner.parameters else own
    except (TypeError, ValueError):  # some builtins and wrappers have none
        wrapped = getattr(function, "__wrapped__", None)
        return None if wrapped is None else _signature(wrapped)
    return own
