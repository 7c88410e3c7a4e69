"""Extremes over continuous time.

A symmetric step from a to b is a Brownian motion, watched until it has moved by |a - b| either
way. If it went down, it first rose by (a - b) U / (2 - U), for a uniform U. Drawing that rise
gives weak order 1 under any of the increments; the grid values alone give order 1/2.
"""

from typing import Any

import numpy as np

from cyem._step.after_step import AfterStep
from cyem._step.component import EXCURSION_STREAM, Arrays, GridPoint
from cyem._step.move import Move
from cyem._step.trackers.functional import PathFunctional, unless_ended
from cyem._step.trackers.observable import Observable


class Extreme(PathFunctional):
    """The running maximum of g. A minimum is kept as the maximum of -g."""

    order_limit = "a Maximum or Minimum"

    def __init__(self, g: Observable, prefix: str, is_least: bool, after: AfterStep | None) -> None:
        super().__init__(g, prefix)
        self._is_least, self._after, self._top = is_least, after, self._keep("top")

    def _signed(self, value: Any) -> Any:
        return -value if self._is_least else value

    def _so_far(self, now: GridPoint, arrays: Arrays) -> tuple[Any, Any]:
        value = self._signed(self.g(now.t, arrays["x"]))
        return value, np.where(now.step == 0, value, np.maximum(arrays[self._top], value))

    def _reached(self, move: Move, x: Any) -> Any:
        """Return g at a move's end. What `after_step` wraps or clamps away was never reached."""
        if self._after is not None:
            changed = self._after.changed(move.now.t_next, x)
            x = changed if move.ends is None else np.where(move.ends, x, changed)
        return self._signed(self.g(move.now.t_next, x))

    def advance(self, move: Move, old: Arrays, new: Arrays) -> None:
        """Take in the step's values, with the excursion between its ends."""
        a, top = self._so_far(move.now, old)
        b = self._reached(move, move.end)
        if move.ends is not None:
            b = np.where(move.share > 0, b, a)
        top = np.maximum(top, b)

        def with_rise() -> Any:
            # One draw serves all entries and trackers, which keeps related extremes consistent.
            u = move.clearance * move.draws.uniform(EXCURSION_STREAM)
            # Only noise makes a rise, and the opposite step shows how far noise can go.
            peak = np.fmin(a + (a - b) * (u / (2 - u)), self._reached(move, move.opposite))
            return np.maximum(top, peak)

        has_noise = self.g.model.has_noise and move.is_diffusion
        is_near = np.any(a + (a - b) > top)
        new[self._top] = move.draws.rarely(is_near, with_rise, top) if has_noise else top

    def value(self, now: GridPoint, arrays: Arrays) -> Any:
        return self._signed(unless_ended(arrays, self._so_far(now, arrays)[1], arrays[self._top]))
