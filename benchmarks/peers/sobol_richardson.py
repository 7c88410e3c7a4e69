"""A tolerance in plain NumPy: Sobol' points, a Brownian bridge, and Richardson's extrapolation.

A model's functions take a batch of states, shaped (dim, paths), and increments (noises, paths).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

SCRAMBLES = 16
_BATCH = 2**17  # normals at a time, which stay in the cache


class Model(NamedTuple):
    x0: Any
    change: Callable[[Any, float, Any], Any]  # of an Euler step, from x, h and dw
    f: Callable[[Any], Any]
    noises: int = 1
    t_end: float = 1.0


def _bridge(z: Any, t_end: float) -> Any:
    """Return increments from normals shaped (steps, noises, paths), coarsest scale first."""
    dw = math.sqrt(t_end) * z[:1]
    while (count := len(dw)) < len(z):
        half, detail = dw / 2, math.sqrt(t_end / count / 4) * z[count : 2 * count]
        dw = np.empty((2 * count, *z.shape[1:]))
        np.add(half, detail, out=dw[0::2])
        np.subtract(half, detail, out=dw[1::2])
    return dw


def _euler(model: Model, dw: Any) -> Any:
    x = np.tile(np.reshape(model.x0, (-1, 1)), dw.shape[-1])
    for step in dw:
        x += model.change(x, model.t_end / len(dw), step)
    return model.f(x)


def estimate(model: Model, steps: int, half_width: float, seed: int = 0) -> float:
    """Extrapolate from `steps`, a power of two, and twice that, to a 95% half-width."""
    dim, generator = 2 * steps * model.noises, np.random.default_rng(seed)
    nets = [stats.qmc.Sobol(dim, seed=generator) for _ in range(SCRAMBLES)]
    batch = max(2**10, 2 ** (_BATCH // dim).bit_length() // 2)
    sums, count, more = np.zeros(SCRAMBLES), 0, 64
    while True:
        for number, net in enumerate(nets):
            for _ in range(max(1, more // batch)):
                points = np.ascontiguousarray(net.random(min(more, batch)).T) + 2.0**-31
                z = special.ndtri(points).reshape(2 * steps, model.noises, -1)
                dw = _bridge(z, model.t_end)
                sums[number] += np.sum(2 * _euler(model, dw) - _euler(model, dw[::2] + dw[1::2]))
        more = count = count + more
        if stats.t.ppf(0.975, SCRAMBLES - 1) * stats.sem(sums / count) <= half_width:
            return float(sums.mean() / count)
