"""Schemes of weak order 2. Their increments need a Gaussian's moments up to the fifth."""

import math
from typing import Any

import numpy as np

from cyem._model.decisions import Decisions
from cyem._model.grid import Grid
from cyem._model.model import Model
from cyem._step.component import Arrays, Draws, GridPoint
from cyem._step.schemes.euler import Euler
from cyem._step.schemes.terms import Scheme, Terms, midpoint, zero

_PROBE_STREAM, _SIDE_STREAM = 998, 999
_LEAST_NUDGE = 2.0**-8  # less would lose float32's digits


class Columns:
    """The diffusion's columns. If each coordinate has a noise to itself, one holds them all."""

    def __init__(self, model: Model, grid: Grid, is_diagonal: bool) -> None:
        self.diffusion_term, shape = model.diffusion_term or zero, model.noise_shape
        self.units: Any = [np.broadcast_to(1.0, shape)]
        if not is_diagonal:
            self.units = np.eye(model.noise_dim).reshape(-1, *shape)
        # Differences span this share of a step's noise, so that their error is of higher order.
        self.nudge = max(_LEAST_NUDGE, grid.steps**-0.5)
        self._span = self.nudge * math.sqrt(grid.h)

    def correction(self, t: Any, x: Any) -> Any:
        """The sum of each column's derivative along itself."""
        total: Any = 0.0
        for unit in self.units:
            move = self._span * self.diffusion_term(t, x, unit)
            ahead = self.diffusion_term(t, x + move, unit)
            total = total + (ahead - self.diffusion_term(t, x - move, unit))
        return total * (0.5 / self._span)


class Weak2(Scheme):
    """The family of schemes of order 2, from which the noise's structure picks one."""

    name, order, needs_noise_structure, needs_gaussian_moments = "weak2", 2, True, True

    @classmethod
    def build(cls, model: Model, grid: Grid, decisions: Decisions) -> Scheme:
        terms, structure = Terms(model.drift, model.diffusion_term), decisions.noise_structure
        if structure == "extrapolated":
            return Euler.build(model, grid, decisions)
        if structure == "additive":
            return Additive(terms)
        columns = Columns(model, grid, structure == "diagonal")
        if model.is_stratonovich:  # the drift of the same SDE in Ito's form
            drift = terms.drift or zero
            terms = terms._replace(drift=lambda t, x: drift(t, x) + 0.5 * columns.correction(t, x))
        return (Diagonal if structure == "diagonal" else General)(terms, columns)

    @classmethod
    def order_under(cls, decisions: Decisions) -> int:
        return 1 if decisions.noise_structure == "extrapolated" else 2

    def amplification(self, z: Any) -> Any:
        return 1 + z + z * z / 2


class Additive(Weak2):
    """Heun's method, for noise that does not depend on the state."""

    def advance(self, now: GridPoint, old: Arrays, new: Arrays, draws: Draws) -> None:
        (drift, diffusion_term), t, x, h = self.terms.or_zeros(), midpoint(now), old["x"], now.h
        first = 0.5 * h * drift(t, x)
        halfway = x + first + diffusion_term(t, x, draws.dw)
        new["x"] = halfway + 0.5 * h * drift(t, halfway + first)


class _Multiplicative(Weak2):
    """What the schemes for noise that depends on the state share."""

    def __init__(self, terms: Terms, columns: Columns) -> None:
        self.terms, self.columns = terms, columns


class Diagonal(_Multiplicative):
    """Platen's scheme: for one noise, or where coordinate i's reads only x[i] and dw[i]."""

    def advance(self, now: GridPoint, old: Arrays, new: Arrays, draws: Draws) -> None:
        """Take a step with Platen's supporting values."""
        (drift, diffusion_term), t, x, h = self.terms.or_zeros(), midpoint(now), old["x"], now.h
        root, (ones,) = h**0.5, self.columns.units
        dw = draws.dw.reshape(x.shape if ones.size > 1 else ())
        b, g = drift(t, x), diffusion_term(t, x, ones)
        y = x + h * b
        above, below = diffusion_term(t, y + root * g, ones), diffusion_term(t, y - root * g, ones)
        new["x"] = (
            x
            + 0.5 * h * (b + drift(t, y + g * dw))
            + 0.25 * (above + below + 2 * g) * dw
            + (0.25 / root) * (above - below) * (dw * dw - h)
        )


class General(_Multiplicative):
    """The scheme for any noise, after Abdulle, Vilmart and Zygalakis (2013)."""

    def advance(self, now: GridPoint, old: Arrays, new: Arrays, draws: Draws) -> None:
        """Take a step, with differences along random directions for the iterated integrals."""
        (drift, diffusion_term), t, x, h = self.terms.or_zeros(), midpoint(now), old["x"], now.h
        dw, size, nudge = draws.dw, (h / 2) ** 0.5, self.columns.nudge
        probe = np.where(draws.uniform(_PROBE_STREAM, dw.shape) < 0.5, size, -size)
        side = np.where(draws.uniform(_SIDE_STREAM) < 0.5, nudge, -nudge)
        b, u, v = drift(t, x), diffusion_term(t, x, dw), diffusion_term(t, x, probe)
        y = x + 0.5 * h * b
        along_both = diffusion_term(t, x + 0.5 * side * (u + v), dw) - u
        iterated = along_both - (diffusion_term(t, x + 0.5 * side * u, probe) - v)
        new["x"] = (
            x
            + 0.5 * h * (b + drift(t, x + h * b + u) - self.columns.correction(t, x))
            + 0.5 * (diffusion_term(t, y + v, dw) + diffusion_term(t, y - v, dw))
            + iterated * (side / nudge**2)
        )
