"""Mirroring, which has weak order 1 (Leimkuhler, Sharma and Tretyakov, arXiv 2006.15670)."""

from typing import Any

import numpy as np

from cyem._model.box import checked_box
from cyem._model.sde import SDE
from cyem._step.component import Arrays, Draws, GridPoint, StateUpdate

_MOST_ANCHOR = 1e4  # measuring a float64 state from a wall this far out costs no digits that count


class Reflection(StateUpdate):
    """Mirrors the state into a box."""

    order_limit = "reflection"

    def __init__(self, sde: SDE, dtype: np.dtype[Any]) -> None:
        low, high = checked_box(sde.reflect, sde.x0, sde.shape, sde.is_complex)
        self.low, self.high = low, high
        self._has_low, self._has_high = np.isfinite(low).any(), np.isfinite(high).any()
        with np.errstate(over="ignore"):
            self._is_closed = 2 * (high - low) < np.finfo(dtype).max
            # Mirror images repeat with this period.
            self._period = np.where(self._is_closed, 2 * (high - low), 0.0)
        while (is_wide := low + self._period / 2 > high).any():
            self._period = np.where(is_wide, np.nextafter(self._period, 0), self._period)
        self._frequency = 1 / np.where(self._is_closed, self._period, np.inf)
        self._phase = np.where(self._is_closed, low, 0.0) * self._frequency
        is_near = abs(low) <= _MOST_ANCHOR
        self._is_triangle_wave = dtype == np.float64 and np.all(self._is_closed & is_near)

    def advance(self, now: GridPoint, old: Arrays, new: Arrays, draws: Draws) -> None:
        new["x"] = self.mirrored(new["x"])

    def mirrored(self, x: Any) -> Any:
        """Return the mirror image of x within the box, however far outside it is."""
        if self._is_closed.any():
            turns = x * self._frequency - self._phase
            if self._is_triangle_wave:  # half the work, but it rounds an x that is inside
                return self.low + self._period * np.abs(turns - np.rint(turns))
            x = x - self._period * np.rint(turns)
        if self._has_low:
            x = 2 * np.maximum(x, self.low) - x
        if self._has_high:
            below = np.minimum(x, self.high)
            x = below if self._is_closed.all() else 2 * below - x
        return x

    def clipped(self, x: Any) -> Any:
        """Return where a move to x first meets a wall."""
        x = np.maximum(x, self.low) if self._has_low else x
        return np.minimum(x, self.high) if self._has_high else x
