"""diffrax's solvers on a whole batch at once, with its cheapest Brownian path."""

import itertools
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix

from benchmarks.peers import batch_size
from benchmarks.peers.frontier_models import Model, Solver, models


def _term(model: Model, brownian: Any) -> Any:
    class Noise(diffrax.AbstractTerm):
        def vf(self, t: Any, y: Any, args: Any) -> Any:
            return model.scale(y.T).T

        def contr(self, t0: Any, t1: Any, **options: Any) -> Any:
            return brownian.evaluate(t0, t1, **options)

        def prod(self, vf: Any, control: Any) -> Any:
            return model.mix(vf.T, control.T).T

    return Noise()


def _runner(
    model: Model, solver: Any, x0: np.ndarray, t_end: float, is_mapped: bool = False
) -> Callable[[int], Any]:
    """One compilation serves every step count. Paths lie along the last axis, which is faster."""
    paths = batch_size(len(x0), 2**14)
    width = 1 if is_mapped else paths
    is_ito = not isinstance(solver, diffrax.AbstractStratonovichSolver)
    drift = model.drift if is_ito else model.stratonovich_drift
    has_area = isinstance(solver, diffrax.AbstractSRK)
    area = diffrax.SpaceTimeLevyArea if has_area else diffrax.BrownianIncrement

    def solve(key: Any, steps: Any) -> Any:
        brownian = diffrax.UnsafeBrownianPath((model.noises or len(x0), width), key, area)
        slope = diffrax.ODETerm(lambda t, y, args: drift(t, y.T).T)
        terms, start = diffrax.MultiTerm(slope, _term(model, brownian)), np.tile(x0, (width, 1)).T
        options = {"max_steps": None, "adjoint": diffrax.ForwardMode(), "throw": False}
        return diffrax.diffeqsolve(terms, solver, 0.0, t_end, t_end / steps, start, **options).ys[0]

    @jax.jit
    def batch(call: Any, steps: Any) -> Any:
        key = jax.random.key(call)
        if is_mapped:
            return jax.vmap(solve, (0, None))(jax.random.split(key, paths), steps)[..., 0]
        return solve(key, steps).T

    calls = itertools.count()
    return lambda steps: jax.block_until_ready(batch(next(calls), steps))


def solvers(name: str, x0: np.ndarray, t_end: float, is_stiff: bool) -> dict[str, Solver]:
    model = models(jnp)[name]
    found = {"Euler": (diffrax.Euler(), 1)}
    if model.kind == "additive":
        found |= {"Heun": (diffrax.Heun(), 2), "ShARK": (diffrax.ShARK(), 2)}
    elif model.correction:
        order = 2 if model.kind == "diagonal" else 1
        found |= {"Heun": (diffrax.Heun(), 1), "GeneralShARK": (diffrax.GeneralShARK(), order)}
    every = {
        label: Solver(_runner(model, solver, x0, t_end), model.payoff, order)
        for label, (solver, order) in found.items()
    }
    if is_stiff:  # mapped, so that the Jacobian is one path's
        implicit = diffrax.ImplicitEuler(optimistix.Chord(rtol=1e-3, atol=1e-3))
        run = _runner(model, implicit, x0, t_end, is_mapped=True)
        every["ImplicitEuler"] = Solver(run, model.payoff, 1, is_implicit=True)
    return every
