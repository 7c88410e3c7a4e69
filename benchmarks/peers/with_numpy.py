"""Batched NumPy, in place, with the paths along the fast axis."""

import numpy as np

from benchmarks.peers import Batch, batch_size


def gaussian(case: int, dim: int, steps: int) -> Batch:
    generator, h = np.random.Generator(np.random.SFC64(1)), 1 / steps
    noise = np.empty((dim, batch_size(dim, 2**15)))

    def run() -> np.ndarray:
        state = np.ones_like(noise)
        for _ in range(steps):
            diffusion_term = generator.standard_normal(out=noise)
            diffusion_term *= np.sqrt(h)
            if case == 1:
                pull = state.sum(axis=0) * (h / dim)
                state *= 1 + h
                state -= pull
            else:
                diffusion_term *= state
                state[:-1] += diffusion_term[1:]
                state[1:] += diffusion_term[:-1]
            state += diffusion_term
        return state.T

    return run
