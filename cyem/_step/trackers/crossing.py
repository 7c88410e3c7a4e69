"""Whether, where and when a step meets a boundary, in continuous time.

A symmetric step is a Brownian motion, watched until it has moved by that much either way. So a
step away from the boundary may have touched it first, if the opposite step crosses it. With levels
p before and q after, the path survives with probability 2 p / q, which keeps the level a
martingale. That gives weak order 1 under any of the increments, and needs no variance.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from cyem._step.component import EXIT_STREAM
from cyem._step.move import Move
from cyem._step.trackers.observable import Observable

_FAR = 1e30  # stands for an infinite level, and fits float32
_NEVER = 2.0  # as a share of the step


def least(arrays: Iterable[Any]) -> Any:
    return functools.reduce(np.minimum, map(np.min, arrays))


def _bounded(level: Any) -> Any:
    return np.minimum(np.maximum(level, -_FAR), _FAR)


def _duration(p: Any, beyond: Any, other: Any) -> Any:
    """The share of the step's time in which a level falls from p to 0, on its way to `beyond`.

    Drift covers a share of the way in that share of the time, and noise in its square.
    """
    way = p / (p - beyond)
    by_drift = np.minimum(np.maximum((p - (beyond + other) / 2) / (p - beyond), 0.0), 1.0)
    return way * (way + (1 - way) * by_drift)


class Crossing:
    """Whether, when and where a step near the boundary crosses it.

    Lists have an array of levels for each exit.
    """

    def __init__(
        self,
        move: Move,
        levels: Sequence[Observable],
        before: Sequence[Any],
        after: Sequence[Any],
        risk: Any,
        has_walls: bool,
    ) -> None:
        self._move, self._levels, self._end = move, levels, move.end
        self._p, q = [_bounded(p) for p in before], [_bounded(q) for q in after]
        r = [_bounded(level(move.now.t_next, move.opposite)) for level in levels]
        r = [np.where(np.isnan(own), other, own) for own, other in zip(r, q, strict=True)]
        self._reflects = has_walls
        # The least, not the product: entries may move together, and seldom meet in one step.
        survival = least(map(self._survival, self._p, q, r))
        self.clearance = least(
            np.where((c <= 0) & (b > 2 * a), 2 * a / b, 1.0)
            for a, b, c in zip(self._p, q, r, strict=True)
        )
        # One draw decides the whole path, so that runs on two grids mostly agree.
        self.risk = risk + (1 - risk) * (1 - survival)
        self._is_direct = least(q) <= 0
        was_touched = (move.draws.uniform(EXIT_STREAM, (), 0) < self.risk) & (survival < 1)
        self.happens = self._is_direct | was_touched
        self._beyond = [np.where(self._is_direct, b, c) for b, c in zip(q, r, strict=True)]
        self._other = [np.where(self._is_direct, c, b) for b, c in zip(q, r, strict=True)]

    def _survival(self, p: Any, q: Any, r: Any) -> Any:
        """Return the chance that a step did not touch the boundary between its ends.

        The level less its drift is a martingale, up to the time given to an exit.
        """
        drift = 0.0 if self._reflects else (q + r) / 2 - p  # a wall cuts r short
        share = _duration(p, r, q)
        chance = 2 * (p + drift * share) / (q - drift * (1 - share))
        return np.where((r <= 0) & (q > 0), np.minimum(np.maximum(chance, 0.0), 1.0), 1.0)

    def _first(self, shares: Iterable[Any]) -> list[Any]:
        """Return, for each exit, the least share among its entries that cross."""
        pairs = zip(self._beyond, shares, strict=True)
        return [np.min(np.where(beyond <= 0, share, _NEVER)) for beyond, share in pairs]

    @functools.cached_property
    def ways(self) -> list[Any]:
        return self._first(p / (p - b) for p, b in zip(self._p, self._beyond, strict=True))

    @functools.cached_property
    def share(self) -> Any:
        return least(self._first(map(_duration, self._p, self._beyond, self._other)))

    def place(self, margin: float) -> Any:
        """Return the exit point: on the boundary or just past it, so that `x >= 1` holds there."""
        if not self._move.is_diffusion:  # a jump overshoots the boundary
            return self._end
        start, now = self._move.start, self._move.now
        change = np.where(self._is_direct, self._end, self._move.opposite) - start
        way = least(self.ways)
        guess = start + way * change
        # A second secant step ends outside a curved boundary, whichever way that bends.
        factors, longest = [], np.where(way < margin, way, 1.0)  # rounding hides a tiny fall
        for level, p in zip(self._levels, self._p, strict=True):
            early, late = _bounded(level(now.t, guess)), _bounded(level(now.t_next, guess))
            there = (1 - way) * early + way * late
            factors.append(np.where(there < p, way * p / (p - there), longest))
        return start + np.minimum(least(self._first(factors)) + margin, 1.0) * change
