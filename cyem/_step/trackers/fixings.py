"""Trackers that look at some times only: `At`, and the others when they are given `times`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cyem._step.component import Arrays, GridPoint
from cyem._step.move import Move
from cyem._step.trackers.functional import PathFunctional, unless_ended, when
from cyem._step.trackers.observable import Observable, Schedule


class Fixings(PathFunctional):
    """The mean of g at some times, or with `pick` (np.maximum or np.minimum) its extreme."""

    def __init__(
        self,
        g: Observable,
        prefix: str,
        schedule: Schedule,
        pick: Callable[[Any, Any], Any] | None,
        has_exit: bool,
    ) -> None:
        super().__init__(g, prefix)
        self._schedule, self._pick = schedule, pick
        self._kept, self._count = self._keep("kept"), self._keep("count", ())
        self._keep_last(has_exit)

    def _with(self, now: GridPoint, arrays: Arrays, looks: Any) -> Any:
        value, kept = self.g(now.t, arrays["x"]), arrays[self._kept]
        if self._pick is None:
            return kept + looks * value
        return np.where(now.step == self._schedule.first, value, self._pick(kept, value))

    def advance(self, move: Move, old: Arrays, new: Arrays) -> None:
        now, kept = move.now, old[self._kept]
        looks = self._schedule.looks_at(now.step)
        new[self._kept] = move.draws.rarely(looks > 0, lambda: self._with(now, old, looks), kept)
        new[self._count] = old[self._count] + looks
        self._note_last(move, now.step < self._schedule.first, old, new)

    def value(self, now: GridPoint, arrays: Arrays) -> Any:
        looks = unless_ended(arrays, self._schedule.looks_at(now.step), 0.0)
        kept = when(looks > 0, lambda: self._with(now, arrays, looks), arrays[self._kept])
        count = arrays[self._count] + looks
        statistic = kept / np.maximum(count, 1.0) if self._pick is None else kept
        return when(count == 0, lambda: self._latest(now, arrays), statistic)
