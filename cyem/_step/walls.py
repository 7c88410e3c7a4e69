"""Mirroring, which has weak order 1 (Leimkuhler, Sharma and Tretyakov, arXiv 2006.15670)."""

from typing import Any

import numpy as np

from cyem._problem.box import checked_box
from cyem._problem.sde import SDE
from cyem._step.piece import Arrays, Draws, Moment, Piece


class Walls(Piece):
    order_limit = "reflection"

    def __init__(self, sde: SDE) -> None:
        self.low, self.high = checked_box(sde.reflect, sde.x0, sde.shape, sde.is_complex)
        self._has_low, self._has_high = np.isfinite(self.low).any(), np.isfinite(self.high).any()

    def advance(self, now: Moment, old: Arrays, new: Arrays, draws: Draws) -> None:
        new["x"] = self.mirrored(new["x"])

    def mirrored(self, x: Any) -> Any:
        low, high = self.low, self.high
        is_closed = np.isfinite(high - low)
        if is_closed.any():
            # Mirror images repeat, so whole periods bring x within one reflection of the box.
            period = np.where(is_closed, 2 * (high - low), 0.0)
            frequency = np.where(is_closed, 0.5 / (high - low), 0.0)
            x = x - period * np.rint(x * frequency - np.where(is_closed, low, 0.0) * frequency)
        if self._has_low:
            x = np.maximum(x, 2 * low - x)
        if self._has_high:
            x = np.minimum(x, high if is_closed.all() else 2 * high - x)
        return x

    def clipped(self, x: Any) -> Any:
        """Where a move to x first meets a wall."""
        x = np.maximum(x, self.low) if self._has_low else x
        return np.minimum(x, self.high) if self._has_high else x
