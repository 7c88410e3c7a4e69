"""The models with transforms or sorts, in diffrax."""

from types import SimpleNamespace
from typing import Any

import jax.numpy as jnp

from benchmarks.peers import Batch, batch_size
from benchmarks.peers.with_diffrax import euler, matrix_free, over_paths
from benchmarks.spectral_models import NOISE, Model


def _dst(x: Any, kind: int, norm: str) -> Any:
    """The orthonormal sine transform of type 1, which JAX lacks."""
    odd = jnp.concatenate([jnp.zeros(1), -x, jnp.zeros(1), x[::-1]])
    return jnp.fft.rfft(odd, norm=norm).imag[1:-1]


def prepare(model: Model, steps: int) -> Batch:
    """Return a batch of new paths. A complex state is stepped as its two parts."""
    library, x0 = SimpleNamespace(**vars(jnp.fft), dst=_dst, sort=jnp.sort), jnp.asarray(model.x0)
    shape, paths = x0.shape, batch_size(x0.size, 2**14)
    if not jnp.iscomplexobj(x0):
        noise = matrix_free(lambda x, dw: NOISE * dw, shape)
        return over_paths(euler(x0, lambda x: model.drift(x, library), noise, shape, steps), paths)

    def parts(z: Any) -> Any:
        return jnp.stack([z.real, z.imag])

    noise = matrix_free(lambda x, dw: parts(NOISE * dw), shape)
    solve = euler(
        parts(x0), lambda x: parts(model.drift(x[0] + 1j * x[1], library)), noise, shape, steps
    )
    return over_paths(lambda key: jnp.tensordot(jnp.array([1, 1j]), solve(key), 1), paths)
