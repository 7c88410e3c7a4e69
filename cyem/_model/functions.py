"""One of the user's functions: how it is called, and what it may return."""

import contextlib
import contextvars
import dataclasses
import inspect
import types
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cyem._model.labels import Labels
from cyem._support import checks

Args = tuple[Any, ...] | Mapping[str, Any]
Caller = Callable[["UserFunction", Sequence[Any], Mapping[str, Any]], Any]

_BY_NAME = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
_USUAL_TYPES = (np.ndarray, np.float64, float)
_TIME_NAMES = ("t", "time")


@dataclasses.dataclass
class Effects:
    """What trial calls and traces have shown of a function's side effects."""

    suspicion: str | None = None  # why it may have state of its own; a trace may clear it
    may_write: bool = True  # until a trace shows that it writes to nothing outside itself
    has_substitutes: bool = False  # whether trials must replace something that it holds
    most_lines: int = 0  # that a trial call has run
    first_call: tuple[Sequence[Any], Mapping[str, Any]] | None = None
    set_up: Sequence[tuple[Any, Any]] = ()  # places and values that its first call writes

    @property
    def needs_snapshot(self) -> bool:
        return self.may_write or self.has_substitutes or bool(self.suspicion)


class UserFunction:
    """One of the user's functions, with the convention by which it is called.

    It gets the `usual` arguments, and those of `args` that it takes. It is `offered` further
    keywords at each call, and is passed those in `self.takes`.
    """

    def __init__(
        self,
        name: str,
        function: Any,
        usual: tuple[str, ...],
        args: Args = (),
        offered: Collection[str] = (),
        *,
        is_scalar: bool = False,
        is_kept: bool = True,
        labels: Labels | None = None,
    ) -> None:
        self.name, self.function, self.args = name, function, args
        self._is_scalar, self._labels = is_scalar, labels
        self._copies = is_kept or None  # a result may be a buffer that the next call fills again
        self.nanoseconds = 0.0  # of a real call, as a trace reckons it
        self.effects, self.takes_time = Effects(), usual[0] == "t"
        self.is_first_called_at_x0 = False  # in the run, as it is in the first trial
        self.may_cut_loop = self.has_cut_loop = False  # a trace may cut a long `while` short
        self.takes_scalars = self.gave_booleans = False
        self.swaps_time, self.named, self.takes = _convention(name, function, usual, args, offered)

    def __call__(self, /, *usual: Any, **offered: Any) -> Any:
        return calling.get()(self, usual, offered and {name: offered[name] for name in self.takes})

    def arguments(
        self, usual: Sequence[Any], offered: Mapping[str, Any]
    ) -> tuple[list[Any], dict[str, Any]]:
        """Return a call's arguments, as copies so that writing to one is harmless."""
        positional = list(map(self._own, usual))
        keywords = {name: self._own(value) for name, value in offered.items()} if offered else {}
        if self.swaps_time:
            positional[:2] = positional[1::-1]
        if isinstance(self.args, tuple):
            positional += self.args
        else:
            keywords.update((name, self.args[name]) for name in self.named)
        return positional, keywords

    def _own(self, value: Any) -> Any:
        shape = getattr(value, "shape", ())
        if shape == (1,) and self.takes_scalars:
            return value[0]
        if type(value) is np.ndarray and not shape:
            return value[()]
        return value.copy() if shape else value

    def on_arrays(self, usual: Sequence[Any], offered: Mapping[str, Any]) -> Any:
        """Make a real call, and return a sparse matrix or an array: a copy if `is_kept`."""
        positional, keywords = self.arguments(usual, offered)
        try:
            value = self.function(*positional, **keywords)
        except Exception as error:
            if not self._is_scalar or self.takes_scalars:
                raise
            # A scalar x0 gives an x of shape (1,), which code such as math.sin(x) refuses.
            self.takes_scalars = True
            try:
                return self.on_arrays(usual, offered)
            except Exception as second:
                self.takes_scalars = False
                raise (second if isinstance(error, TypeError) else error) from None
        if type(value) in _USUAL_TYPES:
            array = np.array(value, copy=self._copies)
            if array.dtype.char == "d":
                return array
        name = f"the result of {self.name}"
        self.gave_booleans |= getattr(value, "dtype", type(value)) in (bool, np.bool_)
        if checks.is_sparse(value):
            return checks.checked_csr(name, value)
        if self._labels is not None:
            self._labels.check(name, value)
        return checks.number_array(name, value)


# Whoever runs the step function decides how the user's functions are called within it.
calling: contextvars.ContextVar[Caller] = contextvars.ContextVar(
    "calling", default=UserFunction.on_arrays
)


@contextlib.contextmanager
def calls_through(caller: Caller) -> Iterator[None]:
    """Route the calls of the user's functions through `caller`, in this thread alone."""
    token = calling.set(caller)
    try:
        yield
    finally:
        calling.reset(token)


def _convention(
    name: str, function: Any, usual: tuple[str, ...], args: Args, offered: Collection[str]
) -> tuple[bool, list[str], list[str]]:
    """Whether it takes the time second, and which of `args` and of `offered` it takes by name."""
    extra = ["*args"] * bool(isinstance(args, tuple) and args)
    call = f"{name}({', '.join([*usual, *extra, *(f'{key}=...' for key in offered)])})"
    if not callable(function):
        raise TypeError(f"{name} must be a function, called as {call}; got {function!r}")
    if not args and not offered and _takes_just(function, len(usual)):
        return _swaps_time(usual, function.__code__.co_varnames), [], []
    signature = _signature(function)
    if signature is None:
        return False, [], []
    parameters = list(signature.parameters.values())
    later = parameters[len(usual) :] + [p for p in parameters if p.kind == p.KEYWORD_ONLY]
    keywords = {p.name for p in later if p.kind in _BY_NAME}
    kinds = {p.kind for p in parameters}
    takes_any = inspect.Parameter.VAR_KEYWORD in kinds
    if takes_any and inspect.Parameter.VAR_POSITIONAL not in kinds and not isinstance(args, tuple):
        # With *args too, it is likely to pass them on to a function that does not want them.
        keywords |= args.keys() - {p.name for p in parameters}
    takes = [key for key in offered if takes_any or key in keywords]
    named = [] if isinstance(args, tuple) else [key for key in args if key in keywords]
    for key in set(named) & set(takes):
        raise ValueError(f"{key!r} names both a tracker and an entry of args; rename one")
    try:
        signature.bind(*usual, *(args if extra else ()), **dict.fromkeys(named + takes))
    except TypeError as error:
        hint = f" args has {', '.join(args)}." if args and not extra else ""
        raise TypeError(
            f"{name} is called as {call}, but it takes {signature}: {error}.{hint}"
        ) from None
    return _swaps_time(usual, [p.name for p in parameters]), named, takes


def _takes_just(function: Any, count: int) -> bool:
    # Reading a signature would be a tenth of a tiny call, so the usual case skips it.
    if type(function) is not types.FunctionType or hasattr(function, "__wrapped__"):
        return False
    return (function.__code__.co_argcount, function.__code__.co_kwonlyargcount) == (count, 0)


def _signature(function: Any) -> inspect.Signature | None:
    """A wrapper's own, unless it passes everything on to the function that it wraps."""
    try:
        own = inspect.signature(function, follow_wrapped=False)
        if all(p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD) for p in own.parameters.values()):
            inner = inspect.signature(function)
            return inner if inner.parameters else own
    except (TypeError, ValueError):  # some builtins have none
        return None
    return own


def _swaps_time(usual: tuple[str, ...], names: Sequence[str]) -> bool:
    """odeint and sdeint pass (y, t)."""
    if usual[0] != "t" or len(names) < 2:
        return False
    return names[1] in _TIME_NAMES and names[0] not in _TIME_NAMES
