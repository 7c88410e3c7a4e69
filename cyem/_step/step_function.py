"""Composes a request's pieces into the two functions that every backend runs."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from cyem._model import impulses, jumps, per_path, trackers
from cyem._model.functions import UserFunction
from cyem._model.model import Model
from cyem._model.request import Request
from cyem._step import schemes
from cyem._step.after_step import AfterStep
from cyem._step.component import ENDED, Arrays, Draws, GridPoint, StateUpdate, StepComponent
from cyem._step.impulses import Impulses
from cyem._step.jumps import PoissonClock
from cyem._step.move import Move
from cyem._step.reflection import Reflection
from cyem._step.trackers.build import tracking
from cyem._step.trackers.exits import Exits
from cyem._step.trackers.functional import when
from cyem._support.checks import Shape
from cyem._support.errors import NonFiniteError

Method = TypeVar("Method", bound=Callable[..., Any])


def _with_own_inputs(method: Method) -> Method:
    """Make a method of (step, arrays) give the user's functions that path's PerPath `args`."""

    @functools.wraps(method)
    def wrapped(self: "StepFunction", step: Any, arrays: Arrays, *more: Any, **named: Any) -> Any:
        if not self.model.starts.inputs:
            return method(self, step, arrays, *more, **named)
        with per_path.stepping(arrays):
            return method(self, step, arrays, *more, **named)

    return cast(Method, wrapped)


class StepFunction:
    """A request's step and payoff, as plain NumPy that also runs on tracers.

    `advance` takes one path through one step, and `read` gives its results at a save.

    In a step the scheme moves the state, and an exit may cut that move short. The trackers watch
    it. Then reflection, jumps, `after_step` and impulses change the state, in that order.
    """

    def __init__(self, model: Model, request: Request) -> None:
        sde, options, track = request.sde, request.options, request.track
        self.model, self.grid = model, options.grid
        self.scheme = schemes.scheme_of(request).build(model, self.grid, request.decisions)
        self._reflection = None if sde.reflect is None else Reflection(sde, options.dtype)
        after = None if sde.after_step is None else AfterStep(model)
        clocks = [
            PoissonClock(model, self.grid, kind, number, self._reflection)
            for number, kind in enumerate(jumps.listed(sde.jumps))
        ]
        self._changes: list[StateUpdate] = list(filter(None, [self._reflection, *clocks, after]))
        self._impulses = [
            Impulses(model, self.grid, own, times)
            for own in impulses.listed(sde.impulses)
            if len(times := own.times_within(options.t_start, options.t_end))
        ]
        self.impulses_at_start = [own for own in self._impulses if own.is_at_start]
        # The driver's increments have the variance of a step of the mean length.
        lengths = self.grid.lengths
        self._noise_scales = None if lengths is None else np.sqrt(lengths / self.grid.h)
        exits = {name: own for name, own in track.items() if isinstance(own, trackers.Exit)}
        if options.t_end == math.inf and not exits:
            raise ValueError("t_end=np.inf needs an Exit in track, to end each path")
        self._f = None if request.f is None else _payoff(model, request)
        self._exits = Exits(model, options, exits) if exits else None
        self._trackers = {
            name: tracking(model, options, name, own, f"track{k}", bool(exits), after)
            for k, (name, own) in enumerate(track.items())
            if name not in exits
        }
        # A scalar among the arrays. Once it is not 0, `advance` leaves the path as it is, so
        # backends may stop stepping it.
        self.ended: str | None = ENDED if exits else None
        self._gather([self.scheme, *self._changes, *self._trackers.values(), self._exits])

    def _gather(self, components: list[StepComponent | None]) -> None:
        self.shapes: dict[str, Shape] = {"x": self.model.shape}
        for key, given in self.model.starts.inputs.items():
            self.shapes[per_path.array_name(key)] = given.held_shape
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
        return self._f is not None or len(self.shapes) > 1 or bool(self.impulses_at_start)

    def _started(self, step: Any, arrays: Arrays, choose: Callable[..., Any]) -> Arrays:
        """Apply the impulses at the initial time, which no step ends at."""
        for impulse in self.impulses_at_start:
            updated = functools.partial(impulse.updated, 0, arrays["x"])
            arrays = {**arrays, "x": choose(step == 0, updated, arrays["x"])}
        return arrays

    @_with_own_inputs
    def advance(self, step: Any, arrays: Arrays, draws: Draws) -> Arrays:
        """Return one path's arrays after a step."""
        if self._noise_scales is not None:
            draws = copy.copy(draws)
            draws.dw = draws.dw * self.grid.per_step(self._noise_scales, step)
        arrays = self._started(step, arrays, draws.rarely)
        now, new = GridPoint(self.grid, step), dict(arrays)
        move = Move(self.scheme, self._reflection, self.model.is_diffusion, now, arrays, draws)
        if self._exits is None:
            move.make(new)
        else:
            self._exits.advance(move, arrays, new)
        for tracker in self._trackers.values():
            tracker.advance(move, arrays, new)
        if move.ends is not np.True_:  # in Python, the model need not be defined outside
            for piece in self._changes:
                piece.advance(now, arrays, new, draws)
            for impulse in self._impulses:
                before = new["x"]
                impulse.advance(now, arrays, new, draws)
                for tracker in self._trackers.values():
                    tracker.note_jump(move, impulse.is_due(step + 1), before, new)
        if self._exits is not None:
            self._exits.hold(move, arrays, new, [self.scheme, *self._changes])
        return new

    @_with_own_inputs
    def read(self, step: Any, arrays: Arrays) -> Any:
        """Return the value of f, real or complex; without one, the state."""
        arrays = self._started(step, arrays, when)
        now, x = GridPoint(self.grid, step), self.model.shown(arrays["x"])
        if self._f is None:
            return x
        values = {name: own.g.shown(own.value(now, arrays)) for name, own in self._trackers.items()}
        if self._f.convention.payoff_time:
            values["t"] = self._exits.time(now, arrays) if self._exits else now.t
        return self._f(x, **values, **self._exits.outcomes(now, arrays) if self._exits else {})

    @_with_own_inputs
    def observables(self, step: Any, arrays: Arrays) -> Arrays:
        """What the trackers read off the state at grid times. A jump in it needs smooth noise."""
        t, x = self.grid.time(step), arrays["x"]
        observed = {f"track{k}": own.g(t, x) for k, own in enumerate(self._trackers.values())}
        return observed | (self._exits.observables(t, x) if self._exits else {})

    def explain(self, error: NonFiniteError) -> Exception:
        """Return the error to raise. Backends count coordinates through all arrays, end to end."""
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
