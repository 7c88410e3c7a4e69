"""The models of examples/, in diffrax with matrix-free diffusion."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from benchmarks.peers import Batch, batch_size
from benchmarks.peers.with_diffrax import euler, matrix_free, over_paths
from examples import allen_cahn, basket, kuramoto


def prepare(name: str, x0: np.ndarray, steps: int, coupling: float) -> Batch:
    dim = len(x0)
    own, exposure = jnp.asarray(kuramoto.frequencies(dim)), jnp.asarray(basket.loadings(dim))

    def oscillators(x: Any) -> Any:
        sin, cos = jnp.sin(x), jnp.cos(x)
        return own + coupling * (sin.mean() * cos - cos.mean() * sin)

    def reaction_diffusion(u: Any) -> Any:
        return (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1)) * allen_cahn.DX**-2 + u - u**3

    def factors(x: Any, dw: Any) -> Any:
        return x * (basket.OWN_VOLATILITY * dw[:dim] + exposure @ dw[dim:])

    drift, noise, count = {
        "Kuramoto": (oscillators, lambda x, dw: kuramoto.NOISE * dw, dim),
        "Allen-Cahn": (reaction_diffusion, lambda x, dw: allen_cahn.NOISE * dw, dim),
        "basket": (lambda x: basket.RATE * x, factors, dim + basket.FACTORS),
    }[name]
    solve = euler(jnp.asarray(x0), drift, matrix_free(noise, (count,)), (count,), steps)
    return over_paths(solve, batch_size(dim, 2**14))
