"""Any model with additive noise, from a drift that is written for both NumPy and JAX."""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.peers import Batch


def in_numpy(drift: Callable[[Any], Any], x0: Any, steps: int, h: float, noise: float) -> Batch:
    """`drift` takes the whole batch `x0`. Signs cost NumPy a tenth of what normals do."""
    generator, size = np.random.default_rng(1), noise * h**0.5

    def run() -> Any:
        x = x0.copy()
        for _ in range(steps):
            bits = np.unpackbits(np.frombuffer(generator.bytes(-(-x.size // 8)), np.uint8))
            change = drift(x)
            change *= h
            x += change
            np.multiply(bits[: x.size].reshape(x.shape), 2 * size, out=change)
            x += change
            x -= size
        return x

    return run


def in_diffrax(
    drift: Callable[[Any, Any], Any], x0: Any, paths: int, steps: int, h: float, noise: float
) -> Batch:
    """`drift(xp, x)` takes one path. Time is scaled to end at 1."""
    import jax.numpy as jnp

    from benchmarks.peers.with_diffrax import euler, matrix_free, over_paths

    end = steps * h
    operator = matrix_free(lambda x, dw: noise * end**0.5 * dw, x0.shape)
    solve = euler(jnp.asarray(x0), lambda x: end * drift(jnp, x), operator, x0.shape, steps)
    return over_paths(solve, paths)
