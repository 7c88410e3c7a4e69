"""The continuous part of one step, as the trackers see it: before walls, jumps and resets."""

import copy
import functools
from collections.abc import Callable
from typing import Any

from cyem._step.component import Arrays, Draws, GridPoint, StateUpdate
from cyem._step.reflection import Reflection


class Move:
    """The scheme's move from `start` to `end`. An exit may cut it short, and then says so here."""

    ends: Any = None  # whether the path ends in this step; None if there is no Exit
    share: Any = 1.0  # of the step's time that it lasts
    clearance: Any = 1.0  # the share of the excursions between steps that stay inside
    exit_point: Callable[[], Any]  # where it ends, if it does

    def __init__(
        self,
        scheme: StateUpdate,
        reflection: Reflection | None,
        is_diffusion: bool,  # False where the noise makes a path jump
        now: GridPoint,
        old: Arrays,
        draws: Draws,
    ) -> None:
        self._scheme, self._reflection, self._old = scheme, reflection, old
        self.now, self.draws, self.is_diffusion = now, draws, is_diffusion
        self.start = self.end = old["x"]

    def make(self, new: Arrays) -> None:
        self._scheme.advance(self.now, self._old, new, self.draws)
        self.end = self._inside_box(new["x"])

    @functools.cached_property
    def opposite(self) -> Any:
        """Where the opposite increments lead. That is as likely, and tells noise from drift."""
        if not self.is_diffusion:  # then nothing happens between the step's two ends
            return self.end
        draws, new = copy.copy(self.draws), dict(self._old)
        draws.dw = -draws.dw
        self._scheme.advance(self.now, self._old, new, draws)
        return self._inside_box(new["x"])

    def _inside_box(self, x: Any) -> Any:
        return x if self._reflection is None else self._reflection.clipped(x)
