"""The common part of the trackers that gather values of a function along the path."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cyem._step.component import ENDED, Arrays, GridPoint, StepComponent
from cyem._step.move import Move
from cyem._step.trackers.observable import Observable
from cyem._support.checks import Shape


class PathFunctional(StepComponent):
    """A tracker that gathers the values of `g`, in arrays that are named by `prefix`.

    A step takes in the state that it starts from, and `value` adds the state that it is given. So
    `g` is called once a step, and needs no start of its own.
    """

    arrays: dict[str, Shape]

    def __init__(self, g: Observable, prefix: str) -> None:
        self.g, self._prefix, self.arrays = g, prefix, {}
        self.faults: dict[str, Any] = {}
        self._last: str | None = None

    def _keep(self, part: str, shape: Shape | None = None) -> str:
        name = f"{self._prefix}.{part}"
        self.arrays[name] = self.g.shape if shape is None else shape
        self.faults[name] = self.g.fault
        return name

    def advance(self, move: Move, old: Arrays, new: Arrays) -> None:
        raise NotImplementedError

    def note_jump(self, move: Move, is_due: Any, before: Any, new: Arrays) -> None:
        """Take in an impulse at the end of a step, which changed the state from `before`."""

    def value(self, now: GridPoint, arrays: Arrays) -> Any:
        raise NotImplementedError

    def _keep_last(self, has_exit: bool) -> None:
        """Keep g at the time that a path ends, for `_latest` to answer with."""
        self._last = self._keep("last") if has_exit else None

    def _note_last(self, move: Move, is_needed: Any, old: Arrays, new: Arrays) -> None:
        def last() -> Any:
            before, after = self.g(move.now.t, move.start), self.g(move.now.t_next, move.end)
            return np.where(move.share > 0, after, before)

        if self._last is not None:
            is_due = np.logical_and(move.ends, is_needed)
            new[self._last] = move.draws.rarely(is_due, last, old[self._last])

    def _latest(self, now: GridPoint, arrays: Arrays) -> Any:
        value = self.g(now.t, arrays["x"])
        return value if self._last is None else unless_ended(arrays, value, arrays[self._last])


def unless_ended(arrays: Arrays, live: Any, ended: Any) -> Any:
    return np.where(arrays[ENDED] == 0, live, ended) if ENDED in arrays else live


def when(condition: Any, yes: Callable[[], Any], no: Any) -> Any:
    """Return `np.where(condition, yes(), no)`. In Python, `yes` is called only if it is needed."""
    if isinstance(condition, bool | np.bool_):
        return yes() if condition else no
    return np.where(condition, yes(), no)
