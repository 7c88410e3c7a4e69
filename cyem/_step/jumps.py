"""Poisson jumps, by the random time change of a unit Poisson process.

A clock holds an exponential budget, spends `rate * h` of it in each step, and rings when it runs
out. So a step without a jump draws nothing. An overdraft is carried on: a second jump in one step
comes a step late, but is not lost. Draws are numbered by jump, so that two grids see the same ones.
"""

from typing import Any

import numpy as np

from cyem._model import shapes
from cyem._model.grid import Grid
from cyem._model.jumps import RATE, SIZE, Jumps, constant_rate
from cyem._model.model import Model
from cyem._step.component import FIRST_JUMP_STREAM, Arrays, Draws, GridPoint, StateUpdate
from cyem._step.reflection import Reflection
from cyem._support.errors import BiasWarning, NonFiniteError, warn_user

MOST_JUMPS_PER_STEP = 0.25  # on average, for one clock


class PoissonClock(StateUpdate):
    """Applies one kind of Poisson jump, whenever its exponential clock runs out."""

    order_limit = "jumps"

    def __init__(
        self, model: Model, grid: Grid, jumps: Jumps, number: int, reflection: Reflection | None
    ):
        self.model, self._h, self._reflection = model, grid.longest, reflection
        self._is_first, self._stream = number == 0, FIRST_JUMP_STREAM + 3 * number
        names = (f"jumps{number}.{part}" for part in ("budget", "count", "load"))
        self._budget, self._count, self._load = names
        self._is_constant = not callable(jumps.rate)
        rate = constant_rate(jumps.rate) if self._is_constant else jumps.rate
        self._rate, example = self._term(RATE, rate, ("t", "x"))
        shapes.check_change(RATE, example.shape, model.sde.shape)
        # Trial steps seldom jump, and a fault in the size should not wait for one.
        self._size, size = self._term(SIZE, jumps.size, ("t", "x", "z"))
        model.held(SIZE, size)
        self._shape = () if model.is_scalar else example.shape
        self.arrays = {self._budget: self._shape, self._count: self._shape}
        self.faults = {self._budget: _bad_rate}
        if not self._is_constant or np.max(rate) * self._h > MOST_JUMPS_PER_STEP:
            self.arrays[self._load], self.diagnostics = (), {self._load: self._warn}

    def _term(self, name: str, given: Any, usual: tuple[str, ...]) -> tuple[Any, Any]:
        """Return the rate or the size as a function, and one of its values."""
        if not callable(given):
            constant = shapes.constant_term(name, given)
            return (lambda *_: constant), constant
        function = self.model.function(name, given, usual, is_own=True)
        t = self.model.t_start + self._h / 2
        example = self.model.first_result(function, t, with_z="z" in usual)
        return (lambda t, x, *z: function(t, self.model.shown(x), *z)), example

    def advance(self, now: GridPoint, old: Arrays, new: Arrays, draws: Draws) -> None:
        """Spend the step's intensity, and jump where the clock has run out."""
        t, x, count = now.grid.time(now.step + 0.5), new["x"], old[self._count]
        # A later clock sees an earlier one's jump, so that two cannot take the same last molecule.
        load = now.h * self._checked_rate(t, old["x"] if self._is_first else x)

        def wait(number: Any) -> Any:
            return -np.log(draws.uniform(self._stream, self._shape, number))

        budget = draws.rarely(now.step == 0, lambda: wait(count), old[self._budget]) - load
        rings = budget < 0 if self._is_constant else (budget < 0) & (load > 0)
        new[self._budget] = draws.rarely(rings, lambda: budget + wait(count + 1), budget)
        new[self._count] = draws.rarely(rings, lambda: count + 1, count)
        new["x"] = draws.rarely(rings, lambda: self._jumped(t, x, np.sum(count), draws), x)
        if self.diagnostics:
            most, worst = np.max(load), old[self._load]
            is_high = most > MOST_JUMPS_PER_STEP
            new[self._load] = draws.rarely(is_high, lambda: np.maximum(worst, most), worst)

    def _checked_rate(self, t: Any, x: Any) -> Any:
        rate = self._rate(t, x)
        if rate.dtype.kind == "c":
            raise TypeError("the jump rate must be real; got a complex number")
        if self.model.is_scalar and rate.shape == (1,):
            rate = rate[0]
        shapes.check_change(RATE, rate.shape, self._shape)
        return rate if self._is_constant else np.where(rate >= 0, rate, np.nan)

    def _jumped(self, t: Any, x: Any, number: Any, draws: Draws) -> Any:
        shape = self.model.sde.shape
        radius = np.sqrt(-2 * np.log(draws.uniform(self._stream + 1, shape, number)))
        z = radius * np.cos(2 * np.pi * draws.uniform(self._stream + 2, shape, number))
        x = x + self.model.held(SIZE, self._size(t, x, z))
        return x if self._reflection is None else self._reflection.mirrored(x)

    def _warn(self, load: float) -> None:
        rate = load / self._h
        warn_user(
            f"a jump rate of {rate:.3g} is too high for steps of {self._h:.3g}: a clock rings at "
            "most once a step, so jumps come late and the last ones are missed. Use "
            f"dt={MOST_JUMPS_PER_STEP / rate:.2g} or less.",
            BiasWarning,
        )


def _bad_rate(error: NonFiniteError) -> Exception:
    return ValueError(
        f"the jump rate was negative, NaN or infinite on path {error.path} at step {error.step}. "
        "A step can leave the model's domain: guard the rate, as in np.maximum(x, 0)."
    )
