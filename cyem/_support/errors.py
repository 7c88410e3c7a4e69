"""The package's warnings and errors."""

import contextvars
import sys
import warnings
from contextlib import AbstractContextManager

from cyem._support.context import setting

_OWN_FRAMES = ("cyem", "contextlib")


class BiasWarning(UserWarning):
    """The result may have an error that its interval does not show."""


class PerformanceWarning(UserWarning):
    """A model runs in NumPy or Python instead of compiled code."""


class NonFiniteError(ArithmeticError):
    """A state or a payoff became NaN or infinite.

    Attributes
    ----------
    path, step : int
        The first such path found, and the number of steps it had taken.
    coordinate : int or None
        Its first non-finite coordinate, or None if the payoff is at fault.
    """

    advice = "If the state blew up instead, use more steps."

    def __init__(self, path: int, step: int, coordinate: int | None) -> None:
        super().__init__(path, step, coordinate)
        self.path, self.step, self.coordinate = path, step, coordinate

    def __str__(self) -> str:
        if self.coordinate is None:
            return (
                f"f returned NaN or infinity for path {self.path} at step {self.step}, although "
                "the state is finite. Keep f inside its domain, as in np.log(np.maximum(x, tiny))."
            )
        return (
            f"path {self.path} became NaN or infinite at step {self.step}, in coordinate "
            f"{self.coordinate}. An Euler step can leave the model's domain: guard the function, "
            f"as in np.sqrt(np.maximum(x, 0)). {self.advice}"
        )


_given: contextvars.ContextVar[set[str] | None] = contextvars.ContextVar("given", default=None)
_is_bias_measured = contextvars.ContextVar("is_bias_measured", default=False)


def measuring_bias(is_so: bool = True) -> AbstractContextManager[object]:
    """Mute BiasWarning, in this thread alone."""
    return setting(_is_bias_measured, is_so or _is_bias_measured.get())


def each_warning_once() -> AbstractContextManager[object]:
    """Drop the repeats of a warning within the outermost such block, in this thread alone."""
    outer = _given.get()
    return setting(_given, set() if outer is None else outer)


def warn_user(message: str, category: type[Warning]) -> None:
    """Warn at the line that called into the package, however deep this call is."""
    if category is BiasWarning and _is_bias_measured.get():
        return
    if (given := _given.get()) is not None:
        if message in given:
            return
        given.add(message)
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _OWN_FRAMES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
