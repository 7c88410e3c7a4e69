"""The models of examples/, as hand-written Numba loops with Gaussian draws."""

from typing import Any

import numba
import numpy as np

from benchmarks.peers import Batch, batch_size
from examples import allen_cahn, basket, kuramoto


@numba.njit(fastmath=True)
def _kuramoto(generator: Any, x: Any, steps: int, own: Any, coupling: float, noise: float) -> None:
    h, sin, cos = 1 / steps, np.empty_like(x), np.empty_like(x)
    for _ in range(steps):
        for j in range(len(x)):
            sin[j], cos[j] = np.sin(x[j]), np.cos(x[j])
        s, c = coupling * sin.mean(), coupling * cos.mean()
        for j in range(len(x)):
            x[j] += h * (own[j] + s * cos[j] - c * sin[j]) + noise * generator.standard_normal()


@numba.njit(fastmath=True)
def _allen_cahn(generator: Any, x: Any, steps: int, stiffness: float, noise: float) -> None:
    h, old, dw = 1 / steps, np.empty(len(x) + 2), np.empty_like(x)
    for _ in range(steps):
        old[0], old[-1] = x[-1], x[0]
        for j in range(len(x)):
            old[j + 1], dw[j] = x[j], generator.standard_normal()
        for j in range(len(x)):
            u = old[j + 1]
            x[j] = (
                u + h * (stiffness * (old[j] - 2 * u + old[j + 2]) + u - u * u * u) + noise * dw[j]
            )


@numba.njit(fastmath=True)
def _basket(generator: Any, x: Any, steps: int, by_factor: Any, rate: float, own: float) -> None:
    returns, root_h = np.empty_like(x), steps**-0.5
    for _ in range(steps):
        for j in range(len(x)):
            returns[j] = own * generator.standard_normal()
        for k in range(len(by_factor)):
            factor = generator.standard_normal()
            for j in range(len(x)):
                returns[j] += by_factor[k, j] * factor
        for j in range(len(x)):
            x[j] *= 1 + rate / steps + root_h * returns[j]


def prepare(name: str, x0: np.ndarray, steps: int, coupling: float) -> Batch:
    dim, root_h = len(x0), steps**-0.5
    loops: dict[str, tuple[Any, ...]] = {
        "Kuramoto": (_kuramoto, kuramoto.frequencies(dim), coupling, kuramoto.NOISE * root_h),
        "Allen-Cahn": (_allen_cahn, allen_cahn.DX**-2, allen_cahn.NOISE * root_h),
        "basket": (_basket, basket.loadings(dim).T.copy(), basket.RATE, basket.OWN_VOLATILITY),
    }
    (loop, *parameters), generator = loops[name], np.random.Generator(np.random.SFC64(1))

    def run() -> np.ndarray:
        states = np.tile(x0, (batch_size(dim, 2**14), 1))
        for x in states:
            loop(generator, x, steps, *parameters)
        return states

    return run
