"""One of the user's functions: how it is called, and what it may return."""

import contextvars
import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from cyem._model import per_path
from cyem._model.convention import Args, convention_of
from cyem._model.labels import Labels
from cyem._support import checks

Caller = Callable[["UserFunction", Sequence[Any], Mapping[str, Any]], Any]

_USUAL_TYPES = (np.ndarray, np.float64, float)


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
        self.convention = convention_of(name, function, usual, args, offered)
        self.named, self.takes = self.convention.named, list(self.convention.takes)
        self.takes += ["t"] * bool(self.convention.payoff_time)
        inputs, is_tuple = per_path.among(args), isinstance(args, tuple)
        self.per_path = {key: inputs[key] for key in inputs if is_tuple or key in self.named}
        self.step_length_place = usual.index("h") if "h" in usual else None

    def __call__(self, /, *usual: Any, **offered: Any) -> Any:
        return calling.get()(self, usual, offered and {name: offered[name] for name in self.takes})

    def arguments(
        self, usual: Sequence[Any], offered: Mapping[str, Any]
    ) -> tuple[list[Any], dict[str, Any]]:
        """Return a call's arguments, as copies so that writing to one is harmless."""
        positional = list(map(self._own, usual))
        keywords = {name: self._own(value) for name, value in offered.items()} if offered else {}
        args = self._with_rows() if self.per_path else self.args
        if isinstance(args, tuple):
            positional += args
        else:
            keywords.update((name, args[name]) for name in self.named)
        if self.convention.payoff_time == "first":
            positional.insert(0, keywords.pop("t"))
        elif (place := self.convention.time_place) != 0:
            t = positional.pop(0)
            if place is not None:
                positional.insert(place, t)
        return positional, keywords

    def _with_rows(self) -> Args:
        """Return `args` with the current path's own values, or else with the first path's."""
        arrays = per_path.current_path.get()
        values = per_path.entries(self.args)
        for key, given in self.per_path.items():
            name = per_path.array_name(key)
            value = given.array[0] if arrays is None else given.shown(arrays[name])
            values[key] = value.copy() if value.shape else value[()]
        return tuple(values.values()) if isinstance(self.args, tuple) else values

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
        if type(value) is tuple and len({np.shape(part) for part in value}) > 1:
            advice = "join them, as in np.hstack([x, time])"
            if self.name == "drift":
                advice = "return the drift alone, and give diffusion a function of its own"
            shapes = ", ".join(str(np.shape(part)) for part in value)
            raise ValueError(
                f"{name} must be one array, but is a tuple with shapes {shapes}: {advice}"
            )
        return checks.number_array(name, value)


# Whoever runs the step function sets how the user's functions are called within it.
calling: contextvars.ContextVar[Caller] = contextvars.ContextVar(
    "calling", default=UserFunction.on_arrays
)
