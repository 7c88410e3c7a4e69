"""Path-dependent problems, as hand-written Numba loops with Gaussian draws.

Each returns the mean over `paths`. Barriers use the Brownian bridge, so they too have order 1.
"""

from typing import Any

import numba
import numpy as np


def generator() -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(1))


@numba.njit(fastmath=True)
def asian(rng: Any, dim: int, steps: int, paths: int, rate: float, vol: float) -> float:
    growth, diffusion_term, total, s = 1 + rate / steps, vol * steps**-0.5, 0.0, np.empty(dim)
    for _ in range(paths):
        s[:], area, basket = 100.0, 50.0 * dim, 0.0
        for _ in range(steps):
            basket = 0.0
            for j in range(dim):
                s[j] *= growth + diffusion_term * rng.standard_normal()
                basket += s[j]
            area += basket
        total += max((area - basket / 2) / (dim * steps) - 100, 0)
    return total / paths


@numba.njit(fastmath=True)
def barrier(
    rng: Any, dim: int, steps: int, paths: int, rate: float, vol: float, low: float
) -> float:
    growth, diffusion_term, total, s = 1 + rate / steps, vol * steps**-0.5, 0.0, np.empty(dim)
    for _ in range(paths):
        s[:], before, weight = 100.0, 100.0 - low, 1.0
        for _ in range(steps):
            basket, squares = 0.0, 0.0
            for j in range(dim):
                squares += s[j] * s[j]
                s[j] *= growth + diffusion_term * rng.standard_normal()
                basket += s[j]
            after = basket / dim - low
            if after <= 0:
                weight = 0.0
                break
            product, variance = 2 * before * after, squares * (diffusion_term / dim) ** 2
            if product < 12 * variance:
                weight *= 1 - np.exp(-product / variance)
            before = after
        total += weight * max(before + low - 100, 0)
    return total / paths


@numba.njit(fastmath=True)
def ball(rng: Any, dim: int, dt: float, paths: int) -> float:
    root, steps, x = dt**0.5, 0.0, np.empty(dim)
    for _ in range(paths):
        x[:], before = 0.0, 1.0
        while True:
            squares = 0.0
            for j in range(dim):
                x[j] += root * rng.standard_normal()
                squares += x[j] * x[j]
            after = 1 - np.sqrt(squares)
            exponent = 2 * before * after / dt
            if after <= 0 or (exponent < 12 and rng.random() < np.exp(-exponent)):
                break
            steps, before = steps + 1, after
    return dt * (steps / paths + 0.5)
