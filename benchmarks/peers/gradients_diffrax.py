"""`jax.grad` through diffrax, for models with diagonal noise."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import lineax

from benchmarks.peers import Batch
from benchmarks.peers.with_diffrax import with_new_keys

jax.config.update("jax_enable_x64", True)


class _Increments(diffrax.AbstractPath):
    """One draw for each step. diffrax's own path of that kind refuses its fastest adjoint."""

    key: Any
    shape: tuple[int, ...]
    steps: int
    t0: float = 0.0
    t1: float = 1.0

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True, **options: Any) -> Any:
        key = jax.random.fold_in(self.key, jnp.rint(t0 * self.steps).astype(jnp.int32))
        return jax.random.rademacher(key, self.shape, jnp.float64) * self.steps**-0.5


def prepare(model: Callable[[Any, int], Any], dim: int, steps: int, paths: int) -> Batch:
    """Each call gives a row of derivatives for each of `paths` new paths."""
    x0, drift, diffusion, f = model(jnp, dim)

    def payoff(start: Any, key: Any) -> Any:
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, x, args: drift(t, x)),
            diffrax.ControlTerm(
                lambda t, x, args: lineax.DiagonalLinearOperator(diffusion(t, x)),
                _Increments(key, (dim,), steps),
            ),
        )
        keep_all = diffrax.RecursiveCheckpointAdjoint(checkpoints=steps)
        options = {"max_steps": steps, "adjoint": keep_all, "throw": False}
        solved = diffrax.diffeqsolve(terms, diffrax.Euler(), 0.0, 1.0, 1 / steps, start, **options)
        return f(solved.ys[0])

    over_paths = jax.vmap(jax.grad(payoff), (None, 0))
    return with_new_keys(lambda key: over_paths(x0, jax.random.split(key, paths)))
