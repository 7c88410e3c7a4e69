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
    place = max(0.0, (start - grid.t_start) / grid.h)
    return float(round(place)) if math.isclose(place, round(place), abs_tol=1e-9) else place


class Trapezoid(PathFunctional):
    """Sums are in units of one step. A step in which the path ends counts as a rectangle."""

    def __init__(self, g: Observable, prefix: str, first: float, is_long_in_float32: bool) -> None:
        super().__init__(g, prefix)
        self._first, self._sum = first, self._keep("sum")
        self._blocks = self._keep("blocks") if is_long_in_float32 else None

    def _covered(self, step: Any) -> Any:
        """The share of a step that lies after the start."""
        return np.minimum(np.maximum(step + (1 - self._first), 0.0), 1.0)

    def _from_before(self, step: Any) -> Any:
        """The weight of a grid point in the step that ends there."""
        covered = self._covered(step - 1)
        return covered / 2 if self._first.is_integer() else covered - covered * covered / 2

    def _weight(self, move: Move) -> Any:
        """Return the trapezoid rule's weight for the state that a step starts from."""
        step = move.now.step
        if self._first.is_integer():
            weight = self._covered(step - 0.5)
        else:
            weight = self._from_before(step) + self._covered(step) * self._covered(step) / 2
        if move.ends is None:
            return weight
        return move.draws.rarely(
            move.ends,
            lambda: self._from_before(step) + np.maximum(move.share - 1 + self._covered(step), 0.0),
            weight,
        )

    def advance(self, move: Move, old: Arrays, new: Arrays) -> None:
        now, total = move.now, old[self._sum]
        if self._blocks is not None:
            is_full = np.floor(now.step / _BLOCK) * _BLOCK == now.step
            new[self._blocks] = old[self._blocks] + np.where(is_full, total, 0.0)
            total = np.where(is_full, 0.0, total)

        def added() -> Any:
            return total + self._weight(move) * self.g(now.t, move.start)

        new[self._sum] = when(self._first == 0 or now.step + 1 > self._first, added, total)

    def _total(self, now: GridPoint, arrays: Arrays) -> Any:
        total = arrays[self._sum] + (arrays[self._blocks] if self._blocks else 0.0)

        def closed() -> Any:
            return total + self._from_before(now.step) * self.g(now.t, arrays["x"])

        return unless_ended(arrays, when(now.step > self._first, closed, total), total)

    def value(self, now: GridPoint, arrays: Arrays) -> Any:
        return now.h * self._total(now, arrays)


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
        length = unless_ended(arrays, now.step, arrays.get(ENDED, 0) - 1) - self._first
        mean = self._total(now, arrays) / np.where(length > 0, length, 1.0)
        return when(length <= 0, lambda: self._latest(now, arrays), mean)
