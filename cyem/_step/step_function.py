"""Composes a request's pieces into the two functions that every backend runs."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cyem._model import jumps, trackers
from cyem._model.functions import UserFunction
from cyem._model.model import Model
from cyem._model.request import Request
from cyem._step import schemes
from cyem._step.after_step import AfterStep
from cyem._step.component import ENDED, Arrays, Draws, GridPoint, StateUpdate, StepComponent
from cyem._step.jumps import PoissonClock
from cyem._step.move import Move
from cyem._step.reflection import Reflection
from cyem._step.trackers.build import tracking
from cyem._step.trackers.exits import Exits
from cyem._support.checks import Shape
from cyem._support.errors import NonFiniteError


def required_times(request: Request) -> list[float]:
    """The times that the grid must contain for the trackers' sake."""
    return trackers.grid_times(request.track)


class StepFunction:
    """A request's step and payoff, as plain NumPy that also runs on tracers.

    `advance` takes one path through one step, and `read` gives its results at a save.

    In a step the scheme moves the state, and an exit may cut that move short. The trackers watch
    it. Then walls, jumps and `after_step` change the state, in that order.
    """

    def __init__(self, model: Model, request: Request) -> None:
        sde, options, track = request.sde, request.options, request.track
        trackers.check_track(track)
        self.model, self.grid = model, options.grid
        self.scheme = schemes.scheme_of(request).build(model, self.grid, request.decisions)
        self._reflection = None if sde.reflect is None else Reflection(sde, options.dtype)
        after = None if sde.after_step is None else AfterStep(model)
        clocks = [
            PoissonClock(model, self.grid.h, kind, number, self._reflection)
            for number, kind in enumerate(jumps.listed(sde.jumps))
        ]
        self._changes: list[StateUpdate] = [
            p for p in (self._reflection, *clocks, after) if p is not None
        ]
        exits = {name: own for name, own in track.items() if isinstance(own, trackers.Exit)}
        if options.t_end == math.inf and not exits:
            raise ValueError("t_end=np.inf needs an Exit in track, to end each path")
        self._f = None if request.f is None else _payoff(model, request)
        self._exits = Exits(model, options, exits) if exits else None
        self._trackers = {
            name: tracking(
                model, options, name, own, prefix=f"track{k}", has_exit=bool(exits), after=after
            )
            for k, (name, own) in enumerate(track.items())
            if name not in exits
        }
        # A scalar among the arrays. Once it is not 0, `advance` leaves the path as it is, so
        # backends may stop stepping it.
        self.ended: str | None = ENDED if exits else None
        self._gather([self.scheme, *self._changes, *self._trackers.values(), self._exits])

    def _gather(self, components: list[StepComponent | None]) -> None:
        self.shapes: dict[str, Shape] = {"x": self.model.shape}
        self.diagnostics: dict[str, Callable[[float], None]] = {}
        self._faults: dict[str, Callable[[NonFiniteError], Exception]] = {}
        self.order_limit: str | None = None  # what keeps the weak order down to 1, if anything
        for component in filter(None, components):
            self.shapes |= component.arrays
            self.diagnostics |= component.diagnostics
            self._faults |= component.faults
            self.order_limit = self.order_limit or component.order_limit

    @property
    def needs_reading(self) -> bool:
        """Whether the result is more than the path's arrays themselves."""
        return self._f is not None or len(self.shapes) > 1

    def advance(self, step: Any, arrays: Arrays, draws: Draws) -> Arrays:
        """Return one path's arrays after a step."""
        now, new = GridPoint(self.grid, step), dict(arrays)
        move = Move(self.scheme, self._reflection, now, arrays, draws)
        if self._exits is None:
            move.make(new)
        else:
            self._exits.advance(move, arrays, new)
        for tracker in self._trackers.values():
            tracker.advance(move, arrays, new)
        if move.ends is not np.True_:  # in Python, the model need not be defined outside
            for piece in self._changes:
                piece.advance(now, arrays, new, draws)
        if self._exits is not None:
            self._exits.hold(move, arrays, new, [self.scheme, *self._changes])
        return new

    def read(self, step: Any, arrays: Arrays) -> Any:
        """The value of f, real or complex; without one, the state."""
        now, x = GridPoint(self.grid, step), self.model.shown(arrays["x"])
        if self._f is None:
            return x
        values = {name: own.g.shown(own.value(now, arrays)) for name, own in self._trackers.items()}
        return self._f(x, **values, **self._exits.outcomes(now, arrays) if self._exits else {})

    def observables(self, step: Any, arrays: Arrays) -> Arrays:
        """What the trackers read off the state at grid times. A jump in it needs smooth noise."""
        t, x = self.grid.time(step), arrays["x"]
        observed = {f"track{k}": own.g(t, x) for k, own in enumerate(self._trackers.values())}
        return observed | (self._exits.observables(t, x) if self._exits else {})

    def explain(self, error: NonFiniteError) -> Exception:
        """Backends count coordinates through all of the arrays, flat and end to end."""
        if (place := error.coordinate) is None:
            return error
        for name, shape in self.shapes.items():
            if place < math.prod(shape) and name in self._faults:
                return self._faults[name](error)
            if (place := place - math.prod(shape)) < 0:
                break
        return NonFiniteError(error.path, error.step, error.coordinate % self.model.sde.dim)


def _payoff(model: Model, request: Request) -> UserFunction:
    f = model.function("f", request.f, ("x",), is_own=False, offered=list(request.track))
    for name, tracker in request.track.items():
        if name not in f.takes and not isinstance(tracker, trackers.Exit):
            raise TypeError(
                f"track has {name!r}, but f does not take it. Write f as f(x, {name}), or leave "
                "the tracker out."
            )
    return f
