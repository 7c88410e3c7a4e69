"""Composes a request's pieces into the two functions that every backend runs."""

import math
from collections.abc import Callable
from typing import Any

from cyem._problem.model import Model
from cyem._problem.request import Request
from cyem._step import schemes
from cyem._step.piece import Arrays, Draws, Moment, Piece
from cyem._support.checks import Shape
from cyem._support.errors import NonFiniteError


class Recipe:
    """`advance` takes one path through one step, and `read` gives its results at a save."""

    def __init__(self, model: Model, request: Request) -> None:
        sde = request.sde
        extras = sde.reflect, sde.after_step, sde.jumps
        if request.track or any(extra is not None for extra in extras):
            raise ValueError("trackers, walls and jumps cannot run")
        if request.options.t_end == math.inf:
            raise ValueError("t_end=np.inf needs an Exit in track, to end each path")
        self.model, self.grid = model, request.options.grid
        self.pieces: list[Piece] = [schemes.build(model, request.options)]
        self.shapes: dict[str, Shape] = {"x": model.shape}
        self.alarms: dict[str, Callable[[float], None]] = {}
        for piece in self.pieces:
            self.shapes |= piece.arrays
            self.alarms |= piece.alarms
        # A scalar among the arrays. Once it is not 0, `advance` leaves the path as it is, so
        # backends may stop stepping it.
        self.ended: str | None = None
        self._f = None
        if request.f is not None:
            self._f = model.function("f", request.f, ("x",), is_own=False)

    @property
    def needs_reading(self) -> bool:
        """False if the path's arrays are themselves the result."""
        return self._f is not None or len(self.shapes) > 1

    def advance(self, step: Any, arrays: Arrays, draws: Draws) -> Arrays:
        now, new = Moment(self.grid, step), dict(arrays)
        for piece in self.pieces:
            piece.advance(now, arrays, new, draws)
        return new

    def read(self, step: Any, arrays: Arrays) -> Any:
        """The value of f, real or complex; without one, the state."""
        x = self.model.shown(arrays["x"])
        return x if self._f is None else self._f(x)

    def explain(self, error: NonFiniteError) -> Exception:
        """Backends count coordinates through all of the arrays, flat and end to end."""
        if error.coordinate is None:
            return error
        return NonFiniteError(error.path, error.step, error.coordinate % self.model.sde.dim)
