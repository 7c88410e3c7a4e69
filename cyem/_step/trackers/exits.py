"""Ends a path at the first of its exits.

A path that is outside when a step begins ends there and then. That covers the start, a jump or a
reset across the boundary, and exits that look at some times only. The rest is `Crossing`.
"""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from cyem._model.model import Model
from cyem._model.options import Options
from cyem._model.trackers import Exit, Outcome
from cyem._step.component import ENDED, Arrays, GridPoint, StepComponent
from cyem._step.move import Move
from cyem._step.trackers.crossing import Crossing, least
from cyem._step.trackers.functional import when
from cyem._step.trackers.observable import NonFiniteTracker, Observable, Schedule
from cyem._support.errors import NonFiniteError

_RISK = "exit.risk"  # the chance so far that the path touched the boundary between steps
# A level that grows by more than this factor may have touched 0. Without drift 2 would do.
_NEAR = 1.5
_MARGINS = {8: 1e-10, 4: 1e-4}  # shares of a step that outweigh rounding, by the size of a float


class Exits(StepComponent):
    """Ends a path at the first of its exits, and keeps it there."""

    def __init__(self, model: Model, options: Options, exits: Mapping[str, Exit]) -> None:
        self.grid = grid = options.grid
        self._margin = _MARGINS[options.dtype.itemsize]
        self._reflects = model.sde.reflect is not None
        self._schedules: dict[str, Schedule] = {}
        self._levels: dict[str, Observable] = {}
        for name, own in exits.items():
            if own.times is not None:
                self._schedules[name] = Schedule(grid, name, own.times)
            t = grid.time(0 if own.times is None else self._schedules[name].first)
            self._levels[name] = Observable(model, name, own.level, t, is_ordered=True)
            if self._levels[name].is_boolean:
                raise TypeError(
                    f"the level of track[{name!r}] gave a boolean. It must be a number that is "
                    "positive inside: to stop once x >= 1, write Exit(lambda t, x: 1 - x)."
                )
        self._continuous = [name for name in exits if name not in self._schedules]
        self._is_endless = math.isinf(grid.t_end)
        if self._is_endless and not self._continuous and options.save_at is None:
            raise ValueError("t_end=np.inf needs an Exit without times, which can end every path")
        self._flags = {name: f"exit{k}.happened" for k, name in enumerate(exits) if len(exits) > 1}
        self.arrays = dict.fromkeys([_RISK, *self._flags.values(), ENDED], ())
        self.order_limit = "an Exit" if self._continuous else None
        self.faults = {**dict.fromkeys(self.arrays, self._bad_level), ENDED: self._never_ended}

    def levels(self, now: GridPoint, x: Any, skipping: Any = when) -> dict[str, Any]:
        """Return each exit's level. One that does not look at this time finds the path inside."""

        def at_a_time(name: str) -> Any:
            looks = self._schedules[name].looks_at(now.step) > 0
            return skipping(looks, lambda: np.min(self._levels[name](now.t, x)), np.float64(1))

        return {
            name: at_a_time(name) if name in self._schedules else level(now.t, x)
            for name, level in self._levels.items()
        }

    def advance(self, move: Move, old: Arrays, new: Arrays) -> None:
        """Make the move, up to the exit if there is one."""
        now, rarely = move.now, move.draws.rarely
        before = self.levels(now, move.start, rarely)
        lowest = least(before.values())
        is_inside = lowest > 0
        if is_inside is not np.False_:  # in Python, the model need not be defined outside
            move.make(new)
        levels = [self._levels[name] for name in self._continuous]
        p = [before[name] for name in self._continuous]
        q = [level(now.t_next, move.end) for level in levels]
        clear = [np.all((b > 0) & (b <= _NEAR * a)) for a, b in zip(p, q, strict=True)]
        clear += [before[name] > 0 for name in self._schedules]
        is_early: Any = now.step < self.grid.steps - 1 if self._is_endless else None
        is_clear = functools.reduce(np.logical_and, clear + [is_early] * self._is_endless)
        is_near = np.where(is_clear, False, old[ENDED] == 0)
        crossing = functools.cache(
            functools.partial(Crossing, move, levels, p, q, old[_RISK], self._reflects)
        )

        def at_crossing(inside: Callable[[Crossing], Any], outside: Any) -> Any:
            return when(bool(levels) and is_inside, lambda: inside(crossing()), outside)

        def ended() -> Any:
            never = 0.0 if is_early is None else np.where(is_early, 0.0, np.nan)  # stops the run
            if not levels:
                return np.where(is_inside, never, now.step + 1.0)
            return at_crossing(
                lambda c: np.where(c.happens, now.step + 1 + c.share, never), now.step + 1
            )

        def risk() -> Any:
            inside = at_crossing(lambda c: np.where(np.isnan(least(q)), np.nan, c.risk), 0.0)
            return np.where(np.isnan(lowest), np.nan, inside)

        def flag(name: str) -> Any:
            def is_first(c: Crossing) -> Any:
                ways = dict(zip(self._continuous, c.ways, strict=True))
                return c.happens & (ways[name] <= least(c.ways)) if name in ways else False

            return 1.0 * at_crossing(is_first, np.min(before[name]) <= 0)

        # All of this hangs on one condition, so that a kernel can skip it as a whole.
        new[ENDED] = rarely(is_near, ended, old[ENDED])
        new[_RISK] = rarely(is_near, risk, old[_RISK])
        for name, array in self._flags.items():
            new[array] = rarely(is_near, functools.partial(flag, name), old[array])
        move.ends = new[ENDED] > old[ENDED]
        share = rarely(is_near, lambda: at_crossing(lambda c: c.share, 0.0), 1.0)
        move.share = rarely(move.ends, lambda: share, 1.0)
        move.clearance = rarely(is_near, lambda: at_crossing(lambda c: c.clearance, 1.0), 1.0)

        @functools.cache
        def exit_point() -> Any:
            place = functools.partial(Crossing.place, margin=self._margin)
            return rarely(is_near, lambda: at_crossing(place, move.start), move.start)

        move.exit_point = exit_point
        move.end = rarely(move.ends, exit_point, move.end)

    def hold(self, move: Move, old: Arrays, new: Arrays, pieces: Iterable[StepComponent]) -> None:
        """Undo a step of an ended path, and what `pieces` did in the step that ends one."""
        has_ended = old[ENDED] != 0
        for name in new.keys() - self.arrays.keys():
            new[name] = np.where(has_ended, old[name], new[name])
        for name in (name for piece in pieces for name in piece.arrays):
            new[name] = np.where(move.ends, old[name], new[name])
        new["x"] = move.draws.rarely(move.ends, move.exit_point, new["x"])

    def observables(self, t: Any, x: Any) -> Arrays:
        levels = (self._levels[name] for name in self._schedules)
        return {f"exit{k}": 1.0 * (np.min(level(t, x)) <= 0) for k, level in enumerate(levels)}

    def time(self, now: GridPoint, arrays: Arrays) -> Any:
        """Return the time at which the path ended, or else that of the save."""
        return _scalar(np.where(arrays[ENDED] != 0, self.grid.time(arrays[ENDED] - 1), now.t))

    def outcomes(self, now: GridPoint, arrays: Arrays) -> dict[str, Outcome]:
        """Return what `f` is told of each exit."""
        has_ended, outcomes = arrays[ENDED] != 0, {}
        end = self.grid.time(arrays[ENDED] - 1)
        is_last = self._is_endless and now.step == self.grid.steps
        horizon = when(is_last, lambda: math.inf, now.t)
        for name, level in self.levels(now, arrays["x"]).items():
            earlier = arrays[self._flags[name]] != 0 if self._flags else has_ended
            happened = earlier | (~has_ended & (np.min(level) <= 0))
            outcomes[name] = Outcome(happened, _scalar(np.where(earlier, end, horizon)))
        return outcomes

    def _bad_level(self, error: NonFiniteError) -> Exception:
        names = " or ".join(level.name for level in self._levels.values())
        return NonFiniteTracker(error.path, error.step, f"the level of {names}")

    def _never_ended(self, error: NonFiniteError) -> Exception:
        grid = self.grid
        return RuntimeError(
            f"path {error.path} had not exited by t={grid.time(grid.steps):g}, at the limit of "
            f"{grid.steps:,} steps for t_end=np.inf. Leaving it out would bias the result. If "
            "every path does exit, raise the limit with steps=, or use a larger dt; otherwise "
            "give a finite t_end."
        )


def _scalar(value: Any) -> Any:
    return value[()] if isinstance(value, np.ndarray) else value
