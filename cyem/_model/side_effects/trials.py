"""Trial calls: those that cyem makes to learn about a function, as opposed to the run's own.

A trial leaves no trace in the user's objects, and one on an invented state cannot hang. Work is
bounded by a count of Python's lines, never by the clock, so that the outcome is reproducible.
"""

import contextlib
import contextvars
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import FrameType
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from cyem._model import functions
from cyem._model.functions import UserFunction
from cyem._model.side_effects import places
from cyem._support import checks, libraries
from cyem._support.context import setting

if TYPE_CHECKING:
    from cyem._model.side_effects.snapshot import Snapshot

Result = TypeVar("Result")

_LEAST_LINES = 2**12
_LINES_FACTOR = 16  # over the longest call that has ended
_DEEPENING = (1, 2**5, 2**10, 2**14)  # factors on _LEAST_LINES; the last takes some ten seconds

# Trials and traces write to the user's objects and put them back, so two must not overlap.
_locks = [threading.RLock()]
os.register_at_fork(after_in_child=lambda: _locks.insert(0, threading.RLock()))


def lock() -> "threading.RLock":
    """Return the lock to hold while a function that writes to its own objects is called."""
    return _locks[0]


class TrialTooLong(ValueError):
    """A trial call was stopped, since it might never have ended."""


class _Interrupt(BaseException):
    """Passes through the user's `except Exception`."""


class _LineCounter:
    """A trace function for `sys.settrace`, which stops the user's code after so many lines."""

    def __init__(self, most: float) -> None:
        self.most, self.count = most, 0

    def on_call(self, frame: FrameType, event: str, argument: Any) -> Any:
        return self.on_line if libraries.is_users_frame(frame) else None

    def on_line(self, frame: FrameType, event: str, argument: Any) -> Any:
        self.count += 1
        if self.count > self.most:
            raise _Interrupt
        return self.on_line


def snapshot_of(function: UserFunction) -> "Snapshot":
    """Save what a function and its `args` can reach."""
    from cyem._model.side_effects.snapshot import Snapshot  # numpy.random is slow to import

    roots: list[places.Place] = [places.Attribute(function, "function")]
    if isinstance(function.args, tuple):
        roots.append(places.Attribute(function, "args"))
    return Snapshot(*roots, *(places.Entry(function.args, name) for name in function.named))


@contextlib.contextmanager
def restoring(function: UserFunction) -> Iterator["Snapshot | None"]:
    """Do the function's one-time set-up, if it has any, and afterwards undo all changes.

    There is no snapshot for a function whose trial calls have changed nothing.
    """
    with lock():
        if function.effects.first_call and not function.effects.suspicion:
            yield None
            return
        original = snapshot_of(function)
        try:
            for place, value in function.effects.set_up:
                place.put(value)
            yield snapshot_of(function) if function.effects.set_up else original
        finally:
            original.restore()


class _Trials:
    """The caller within `trial_calls`. It takes each function's snapshot before its first call."""

    def __init__(self, stack: contextlib.ExitStack) -> None:
        self._stack, self._watched = stack, set[UserFunction]()
        self.least_lines: float = _LEAST_LINES

    def watch(self, function: UserFunction) -> None:
        if function.effects.needs_snapshot and function not in self._watched:
            self._watched.add(function)
            if function.effects.set_up:
                self._stack.enter_context(restoring(function))
            snapshot = snapshot_of(function)
            self._stack.callback(_restore, function, snapshot)
            function.effects.has_substitutes = snapshot.needs_substitutes
            snapshot.substitute()

    def __call__(
        self, function: UserFunction, usual: Sequence[Any], offered: Mapping[str, Any]
    ) -> Any:
        self.watch(function)
        function.effects.first_call = function.effects.first_call or (usual, offered)
        return _bounded_call(function, usual, offered, self.least_lines)


def _bounded_call(
    function: UserFunction, usual: Sequence[Any], offered: Mapping[str, Any], least_lines: float
) -> Any:
    """Make a real call, and stop it if it runs far more lines than any that has ended."""
    effects, outer = function.effects, sys.gettrace()
    counter = _LineCounter(least_lines + _LINES_FACTOR * effects.most_lines)
    sys.settrace(counter.on_call)
    try:
        result = function.on_arrays(usual, offered)
    except _Interrupt:
        raise TrialTooLong(
            f"{function.name} did not return within {counter.most:,} lines of Python, on any "
            "of the states near x0 that were tried. Give its loop a greatest number of rounds."
        ) from None
    finally:
        sys.settrace(outer)
    effects.most_lines = max(effects.most_lines, counter.count)
    return result


def _restore(function: UserFunction, snapshot: "Snapshot") -> None:
    function.effects.suspicion = snapshot.restore() or function.effects.suspicion


_current: contextvars.ContextVar[_Trials | None] = contextvars.ContextVar("trials", default=None)


@contextlib.contextmanager
def trial_calls(*also: UserFunction | None) -> Iterator[None]:
    """Make the real calls within this block trials. It is also a decorator.

    Their effects are undone at the end of the outermost block. `also` are functions that are called
    directly, as `x0` is.
    """
    with contextlib.ExitStack() as stack:
        if (trials := _current.get()) is None:
            stack.enter_context(lock())
            trials = _Trials(stack)
            stack.enter_context(setting(_current, trials))
            stack.enter_context(setting(functions.calling, trials))
            stack.enter_context(np.errstate(all="ignore"))
        for function in filter(None, also):
            trials.watch(function)
        yield


@contextlib.contextmanager
def allowing(lines: float) -> Iterator[None]:
    """Let each trial call run so many lines: any number, on a state that the run really visits."""
    trials = _current.get() or _Trials(contextlib.ExitStack())
    outer, trials.least_lines = trials.least_lines, lines
    try:
        yield
    finally:
        trials.least_lines = outer


def with_deepening(attempt: Callable[[], Result]) -> Result:
    """Repeat trial calls with ever more lines, until they end."""
    for factor in _DEEPENING[:-1]:
        with contextlib.suppress(TrialTooLong), allowing(factor * _LEAST_LINES):
            return attempt()
    with allowing(_DEEPENING[-1] * _LEAST_LINES):
        return attempt()


def find_set_up(function: UserFunction) -> bool:
    """Record what a function's first call sets up, and return whether it has such a set-up.

    The first call must give what a second gives. A trace from the set-up state must then show that
    later calls carry nothing over.
    """
    effects = function.effects
    if effects.first_call is None or effects.suspicion is None or effects.set_up:
        return False
    call = functools.partial(_bounded_call, function, *effects.first_call, _LEAST_LINES)
    with restoring(function) as snapshot, contextlib.suppress(Exception):
        if snapshot and not snapshot.needs_substitutes:
            first, changes, second = call(), snapshot.changes(), call()
            if checks.is_sparse(first):
                first, second = first.data, second.data
            if np.array_equal(first, second, equal_nan=True):
                effects.set_up = changes
    return bool(effects.set_up)
