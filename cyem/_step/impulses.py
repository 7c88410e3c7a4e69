"""Changes of the state at given times."""

from typing import Any

import numpy as np

from cyem._model import impulses
from cyem._model.grid import Grid, look_up
from cyem._model.model import Model
from cyem._step.component import Arrays, Draws, GridPoint, StateUpdate


class Impulses(StateUpdate):
    """Applies one `Impulse` at the end of each step that ends at one of its times."""

    def __init__(self, model: Model, grid: Grid, impulse: impulses.Impulse, times: Any) -> None:
        self.model, self._times = model, times.astype(np.float64)
        self._numbers = grid.step_numbers(impulses.NAME, times)
        if len(np.unique(self._numbers)) < len(times):
            raise ValueError("times of Impulse has two that are only a rounding error apart")
        self.is_at_start = self._numbers[0] == 0
        name = f"{impulses.NAME} update"
        self._update = model.function(name, impulse.update, ("t", "x"), is_own=True)
        # Trial steps seldom meet its times, and a fault in the update should not wait for one.
        model.held("the result of update", model.first_result(self._update, float(times[0])))

    def _next(self, step: Any) -> Any:
        """Return the place of its first time at or after a grid point, or else of its last."""
        return np.searchsorted(self._numbers[:-1], step) if len(self._numbers) > 1 else 0

    def is_due(self, step: Any) -> Any:
        """Whether a grid point is one of its times."""
        return np.equal(look_up(self._numbers, self._next(step)), step)

    def updated(self, step: Any, x: Any) -> Any:
        """Return the state after the change. `update` only ever gets one of its own times."""
        model, t = self.model, look_up(self._times, self._next(step))
        return model.held_state("the result of update", self._update(t, model.shown(x)))

    def advance(self, now: GridPoint, old: Arrays, new: Arrays, draws: Draws) -> None:
        x, step = new["x"], now.step + 1
        new["x"] = draws.rarely(self.is_due(step), lambda: self.updated(step, x), x)
