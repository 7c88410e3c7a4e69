"""diffrax, with matrix-free diffusion and its cheapest Brownian path."""

import itertools
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import lineax

from benchmarks.peers import Batch, batch_size


def euler(
    x0: Any, drift: Any, operator: Callable[[Any], Any], noise_shape: tuple[int, ...], steps: int
) -> Callable[[Any], Any]:
    """A function from a key to X_1. `operator(x)` is the diffusion, as a lineax operator."""

    def solve(key: Any) -> Any:
        brownian = diffrax.UnsafeBrownianPath(noise_shape, key)
        terms = diffrax.ControlTerm(lambda t, x, args: operator(x), brownian)
        if drift is not None:
            terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, x, args: drift(x)), terms)
        options = {"max_steps": steps, "adjoint": diffrax.ForwardMode(), "throw": False}
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0.0, 1.0, 1 / steps, x0, **options).ys[0]

    return solve


def matrix_free(noise: Callable[[Any, Any], Any], shape: tuple[int, ...]) -> Callable[[Any], Any]:
    structure = jax.ShapeDtypeStruct(shape, jnp.float64)
    return lambda x: lineax.FunctionLinearOperator(lambda dw: noise(x, dw), structure)


def with_new_keys(solve: Callable[[Any], Any]) -> Batch:
    compiled, calls = jax.jit(lambda call: solve(jax.random.key(call))), itertools.count()
    return lambda: jax.block_until_ready(compiled(next(calls)))


def over_paths(solve: Callable[[Any], Any], paths: int) -> Batch:
    return with_new_keys(lambda key: jax.vmap(solve)(jax.random.split(key, paths)))


def _case(case: int, shape: tuple[int, ...], steps: int) -> Callable[[Any], Any]:
    def band(x: Any, dw: Any) -> Any:
        terms = jnp.pad(x * dw, ((1, 1), (0, 0)))
        return terms[1:-1] + terms[:-2] + terms[2:]

    def operator(x: Any) -> Any:
        if case == 1:
            return lineax.IdentityLinearOperator(jax.ShapeDtypeStruct(shape, jnp.float64))
        if len(shape) == 1:
            return lineax.TridiagonalLinearOperator(x, x[:-1], x[1:])
        return matrix_free(band, shape)(x)

    drift = (lambda x: x - x.mean(axis=0)) if case == 1 else None
    return euler(jnp.ones(shape), drift, operator, shape, steps)


def mapped(case: int, dim: int, steps: int) -> Batch:
    return over_paths(_case(case, (dim,), steps), batch_size(dim, 2**14))


def batched(case: int, dim: int, steps: int) -> Batch:
    solve = _case(case, (dim, batch_size(dim, 2**14)), steps)
    return with_new_keys(lambda key: solve(key).T)
