"""The exponential Euler scheme (Jentzen and Kloeden 2009; Lord and Rougemont 2004), of order 1.

It integrates a constant linear term exactly, with the rest of the drift and the diffusion frozen
over the step. `propagators` has the formulas.
"""

import functools
from typing import Any

import numpy as np

from cyem._model.decisions import Decisions
from cyem._model.grid import Grid
from cyem._model.initial_states import real_parts
from cyem._model.linear import Diagonal, Matrix, linear_term
from cyem._model.model import Model
from cyem._model.request import Request
from cyem._step.component import Arrays, Draws, GridPoint
from cyem._step.schemes.propagators import Factors, propagator
from cyem._step.schemes.terms import Scheme, Terms

_FIRST_NOISE = "first noise"
_FAST_DECAY = 1.0  # h times a decay rate, from which a sum of increments couples a mode poorly


class Exponential(Scheme):
    """The exponential step. Its `terms` leave the linear term out."""

    name, integrates_linear = "exponential", True
    needs_normals = True  # a fast mode remembers one draw, and would take only its few values

    @classmethod
    def build(cls, model: Model, grid: Grid, decisions: Decisions) -> Scheme:
        linear, drift = model.linear or Diagonal(0.0), model.given_drift
        if (found := decisions.found_linear) is not None:
            linear, drift = found, functools.partial(found.remainder, model)
        terms = Terms.at_first_order(model)._replace(drift=drift)
        return (Paired if decisions.is_paired else cls)(terms, linear, model, grid)

    @classmethod
    def coupled_coarse(cls, request: Request) -> Request | None:
        """Weigh the fine increments as each mode does, if nothing else acts at the grid's times."""
        sde, options = request.sde, request.options
        linear = request.decisions.found_linear or linear_term(sde)
        if request.track or sde.has_events:
            return None
        if not isinstance(linear, Diagonal) or (sde.diffusion is None and sde.noise is None):
            return None
        if sde.noise is not None and linear.rates.ndim:  # no increment belongs to one mode
            return None
        if -options.grid.longest * linear.rates.real.min() < _FAST_DECAY:
            return None
        return request.refined(2).decided(is_paired=True)

    def __init__(self, terms: Terms, linear: Diagonal | Matrix, model: Model, grid: Grid) -> None:
        self.terms, self._model = terms, model
        with np.errstate(all="ignore"):  # a mode that overflows stops the run, which says so
            self._propagate = propagator(linear, grid, self.steps_spanned)

    def moved(self, now: GridPoint, x: Any, dw: Any) -> Any:
        """Return the state after a step from `now`; without noise, if `dw` is None."""
        (drift, diffusion_term), model = self.terms, self._model
        slope = None if drift is None else drift(now.t, x)
        noise = None if diffusion_term is None or dw is None else diffusion_term(now.t, x, dw)
        result = self._propagate(now.step, Factors(*map(model.shown, (x, slope, noise))))
        return real_parts(result) if model.sde.is_complex else result

    def advance(self, now: GridPoint, old: Arrays, new: Arrays, draws: Draws) -> None:
        new["x"] = self.moved(now, old["x"], draws.dw)

    def amplification(self, z: Any) -> Any:
        """Return Euler's: z is of the remaining drift, in a mode that `linear` leaves alone."""
        return 1 + z


class Paired(Exponential):
    """One exponential step for each two of the grid, as the coarse run of a multilevel pair.

    Its increment is a dw1 + b dw2, where a / b is what a mode keeps over one short step. Since
    a^2 + b^2 = 2, that has the law of a long step's increment, whatever the noise term is.
    """

    steps_spanned = 2

    def __init__(self, terms: Terms, linear: Diagonal | Matrix, model: Model, grid: Grid) -> None:
        super().__init__(terms, linear, model, grid)
        assert isinstance(linear, Diagonal)
        has_own_noise = model.is_diagonal or not linear.rates.ndim
        self._decay = np.minimum(linear.rates.real, 0.0) if has_own_noise else np.zeros(())
        self.arrays = {_FIRST_NOISE: model.noise_shape}

    def advance(self, now: GridPoint, old: Arrays, new: Arrays, draws: Draws) -> None:
        """Keep the first increment of a pair, and step at the second."""
        first = GridPoint(now.grid, now.step // 2 * 2)

        def moved() -> Any:
            kept = np.exp(now.h * self._decay)
            dw = (kept * old[_FIRST_NOISE] + draws.dw) * np.sqrt(2 / (1 + kept * kept))
            return self.moved(first, old["x"], dw)

        new["x"] = draws.rarely(now.step > first.step, moved, old["x"])
        new[_FIRST_NOISE] = draws.dw
