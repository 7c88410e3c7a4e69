# mypy: allow-untyped-defs
"""Climate, fluids and patterns."""

import numpy as np
import scipy.ndimage
import scipy.sparse
from scipy.interpolate import interp1d

import cyem
from benchmarks.model_styles.entry import Entry, model


@model
def lorenz_96():
    """A loop over 1,000 coordinates."""
    n = 1000

    def drift(x, t):
        d = np.zeros(n)
        for i in range(n):
            d[i] = (x[(i + 1) % n] - x[i - 2]) * x[i - 1] - x[i] + 8
        return d

    def batched(t, x):
        wide = np.hstack([x[:, -2:], x, x[:, :1]])
        return (wide[:, 3:] - wide[:, :-3]) * wide[:, 1:-2] - x + 8

    return Entry(cyem.SDE(8 + np.sin(np.arange(n)), drift, 0.5), batched, t_end=0.25)


@model
def energy_balance():
    """interp1d of t, and an albedo by np.piecewise."""
    forcing = interp1d([0, 0.4, 0.8, 1.0], [0.0, 2.0, 1.0, 4.0])

    def drift(t, temperature):
        albedo = np.piecewise(
            temperature,
            [temperature < 260, temperature > 290],
            [0.6, 0.3, lambda mild: 0.6 - 0.01 * (mild - 260)],
        )
        return 0.1 * (340 * (1 - albedo) + forcing(t) - 3.5e-8 * temperature**4)

    def batched(t, x):
        albedo = np.clip(0.6 - 0.01 * (x - 260), 0.3, 0.6)
        return 0.1 * (340 * (1 - albedo) + forcing(t) - 3.5e-8 * (x * x) ** 2)

    return Entry(cyem.SDE(np.linspace(250, 300, 8), drift, 2.0), batched)


@model
def spots_and_stripes():
    """Two fields on a grid, and scipy.ndimage.laplace."""

    def drift(t, y):
        u, v = y.reshape(2, 24, 24)
        du = 0.2 * scipy.ndimage.laplace(u, mode="wrap") - u * v * v + 0.04 * (1 - u)
        dv = 0.1 * scipy.ndimage.laplace(v, mode="wrap") + u * v * v - 0.1 * v
        return np.concatenate((du.flatten(), dv.flatten()))

    def batched(t, y):
        both = y.reshape(-1, 2, 24, 24)
        spread = sum(np.roll(both, shift, axis) for shift in (1, -1) for axis in (2, 3)) - 4 * both
        u, v = both[:, 0], both[:, 1]
        reaction = u * v * v
        du = 0.2 * spread[:, 0] - reaction + 0.04 * (1 - u)
        return np.stack([du, 0.1 * spread[:, 1] + reaction - 0.1 * v], 1).reshape(y.shape)

    return Entry(cyem.SDE(0.5 + 0.2 * np.sin(np.arange(1152)), drift, 0.01), batched)


@model
def spectral_burgers():
    """FFTs."""
    k = np.arange(33)

    def drift(t, u):
        return np.fft.irfft(-0.02 * k**2 * np.fft.rfft(u) - 0.5j * k * np.fft.rfft(u * u))

    return Entry(cyem.SDE(0.5 * np.sin(np.arange(64) * np.pi / 32), drift, 0.02), drift)


@model
def growing_surface():
    """np.gradient."""

    def drift(t, height):
        slope = np.gradient(height, 0.5, axis=-1)
        return np.gradient(slope, 0.5, axis=-1) + 0.5 * slope**2

    return Entry(cyem.SDE(np.zeros(256), drift, 0.3), drift)


@model
def upwind_river():
    """A sparse matrix, cached for each t."""
    n, cache = 100, {}

    def inflow(t):
        if t not in cache:
            cache[t] = np.exp(-((np.arange(n) - 20 - 10 * t) ** 2) / 8)
        return cache[t]

    transport = scipy.sparse.diags([5.0, -5.0], [-1, 0], shape=(n, n), format="csr")
    sde = cyem.SDE(np.zeros(n), lambda t, c: transport @ c + inflow(t), 0.02)
    return Entry(sde, lambda t, c: inflow(t) - 5 * np.diff(c, prepend=0))
