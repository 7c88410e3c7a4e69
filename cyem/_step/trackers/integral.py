"""Integrals and averages over time, by the trapezoid rule."""

import math
from typing import Any

import numpy as np

from cyem._model.grid import Grid
from cyem._step.component import ENDED, Arrays, GridPoint
from cyem._step.move import Move
from cyem._step.trackers.functional import PathFunctional, unless_ended, when
from cyem._step.trackers.observable import Observable

_BLOCK = 1024  # steps summed apart in float32, in which a long sum would lose its terms


def first_place(grid: Grid, name: str, start: float | None) -> float:
    """Return where the integral starts, counted in steps."""
    if start is None:
        return 0.0
    if start >= grid.time(grid.steps):
        raise ValueError(
            f"track[{name!r}] has start={start:g}, which leaves no time before the run ends at "
            f"{grid.time(grid.steps):g}"
        )
    place = max(0.0, float(grid.place(start)))
    return float(round(place)) if math.isclose(place, round(place), abs_tol=1e-9) else place


def _scaled(grid: Grid, step: Any, share: Any) -> Any:
    """Return a share of one step in units of the mean step."""
    return share if grid.lengths is None else share * (grid.length(step) / grid.h)


class Trapezoid(PathFunctional):
    """An integral by the trapezoid rule, summed in units of the mean step.

    A step in which the path ends counts as a rectangle.
    """

    def __init__(self, g: Observable, prefix: str, first: float, is_long_in_float32: bool) -> None:
        super().__init__(g, prefix)
        self._first, self._sum = first, self._keep("sum")
        self._blocks = self._keep("blocks") if is_long_in_float32 else None

    def _covered(self, step: Any) -> Any:
        """The share of a step that lies after the start."""
        return np.minimum(np.maximum(step + (1 - self._first), 0.0), 1.0)

    def _from_before(self, grid: Grid, step: Any) -> Any:
        """The weight of a grid point in the step that ends there."""
        covered = self._covered(step - 1)
        share = covered / 2 if self._first.is_integer() else covered - covered * covered / 2
        return _scaled(grid, step - 1, share)

    def _weight(self, move: Move) -> Any:
        """Return the trapezoid rule's weight for the state that a step starts from."""
        grid, step = move.now
        before, covered = self._from_before(grid, step), self._covered(step)
        if self._first.is_integer() and grid.lengths is None:
            weight = self._covered(step - 0.5)
        else:
            weight = before + _scaled(grid, step, covered * covered / 2)
        if move.ends is None:
            return weight

        def until_exit() -> Any:
            return before + _scaled(grid, step, np.maximum(move.share - 1 + covered, 0.0))

        return move.draws.rarely(move.ends, until_exit, weight)

    def advance(self, move: Move, old: Arrays, new: Arrays) -> None:
        now, total = move.now, old[self._sum]
        if self._blocks is not None:
            is_full = np.floor(now.step / _BLOCK) * _BLOCK == now.step
            new[self._blocks] = old[self._blocks] + np.where(is_full, total, 0.0)
            total = np.where(is_full, 0.0, total)

        def added() -> Any:
            return total + self._weight(move) * self.g(now.t, move.start)

        new[self._sum] = when(self._first == 0 or now.step + 1 > self._first, added, total)

    def note_jump(self, move: Move, is_due: Any, before: Any, new: Arrays) -> None:
        """Make the step that ends at an impulse end with the value before it, to keep order 2."""
        now, total, after = move.now, new[self._sum], new["x"]

        def corrected() -> Any:
            gap = self.g(now.t_next, before) - self.g(now.t_next, after)
            return total + self._from_before(now.grid, now.step + 1) * gap

        is_due = np.logical_and(is_due, now.step + 1 > self._first)
        is_due = is_due if move.ends is None else is_due & ~move.ends
        new[self._sum] = move.draws.rarely(is_due, corrected, total)

    def _total(self, now: GridPoint, arrays: Arrays) -> Any:
        total = arrays[self._sum] + (arrays[self._blocks] if self._blocks else 0.0)

        def closed() -> Any:
            return total + self._from_before(*now) * self.g(now.t, arrays["x"])

        return unless_ended(arrays, when(now.step > self._first, closed, total), total)

    def value(self, now: GridPoint, arrays: Arrays) -> Any:
        return now.grid.h * self._total(now, arrays)


class TimeAverage(Trapezoid):
    """An integral along the path, divided by the time that it covers."""

    def __init__(
        self, g: Observable, prefix: str, first: float, is_long_in_float32: bool, has_exit: bool
    ) -> None:
        super().__init__(g, prefix, first, is_long_in_float32)
        self._keep_last(has_exit)

    def advance(self, move: Move, old: Arrays, new: Arrays) -> None:
        super().advance(move, old, new)
        self._note_last(move, move.now.step <= self._first, old, new)

    def value(self, now: GridPoint, arrays: Arrays) -> Any:
        grid, last = now.grid, unless_ended(arrays, now.step, arrays.get(ENDED, 0) - 1)
        length = last - self._first
        if grid.lengths is not None:
            length = (grid.time(last) - grid.time(self._first)) / grid.h
        mean = self._total(now, arrays) / np.where(length > 0, length, 1.0)
        return when(length <= 0, lambda: self._latest(now, arrays), mean)
