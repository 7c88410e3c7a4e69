# mypy: allow-untyped-defs
"""Prices, rates and volatilities."""

import bisect
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

import cyem
from benchmarks.model_styles.entry import Entry, model


@model
def square_root_rate():
    """Scalar code, with math and max."""
    sde = cyem.SDE(0.04, lambda t, r: 1.5 * (0.05 - r), lambda t, r: 0.2 * math.sqrt(max(r, 0)))
    return Entry(
        sde, lambda t, r: 1.5 * (0.05 - r), lambda t, r, dw: 0.2 * np.sqrt(np.maximum(r, 0)) * dw
    )


@model
def heston_with_cholesky():
    """A Cholesky factor in each call."""

    def drift(y, t):
        return np.array([0.03 * y[0], 2.0 * (0.04 - y[1])])

    def diffusion(y, t):
        price, variance = y
        vol = np.sqrt(abs(variance))
        factor = np.linalg.cholesky(np.array([[1.0, -0.6], [-0.6, 1.0]]))
        return np.diag([price * vol, 0.3 * vol]).dot(factor)

    def noise(t, y, dw):
        vol = np.sqrt(abs(y[:, 1]))
        return np.stack([y[:, 0] * vol * dw[:, 0], 0.3 * vol * (dw @ [-0.6, 0.8])], 1)

    sde = cyem.SDE([100.0, 0.04], drift, diffusion)
    return Entry(sde, lambda t, y: y * [0.03, -2.0] + [0, 0.08], noise)


@model
def forward_rates():
    """A double loop over 40 rates."""
    n, tenor = 40, 0.25
    vols = np.linspace(0.25, 0.15, n)
    rho = np.exp(-0.05 * abs(np.subtract.outer(range(n), range(n))))

    def drift(t, rates):
        mu = np.zeros(n)
        for i in range(n):
            for j in range(i + 1):
                mu[i] += rho[i, j] * vols[j] * tenor * rates[j] / (1 + tenor * rates[j])
            mu[i] *= vols[i] * rates[i]
        return mu

    weights = (np.tril(rho) * vols).T.copy()
    sde = cyem.SDE(np.full(n, 0.03), drift, lambda t, rates: vols * rates)
    return Entry(
        sde,
        lambda t, r: vols * r * ((tenor * r / (1 + tenor * r)) @ weights),
        lambda t, r, dw: vols * r * dw,
    )


@model
def term_structure_of_volatility():
    """bisect on t."""
    dates, levels = [0.25, 0.5, 0.75], [0.3, 0.25, 0.22, 0.2]

    def vol(t):
        return levels[bisect.bisect_right(dates, t)]

    sde = cyem.SDE(np.full(20, 100.0), lambda t, s: 0.02 * s, lambda t, s: vol(t) * s)
    return Entry(sde, lambda t, s: 0.02 * s, lambda t, s, dw: vol(t) * s * dw)


@model
def fitted_short_rate():
    """A spline of t and its derivative."""
    curve = CubicSpline([0, 0.3, 0.7, 1.2], [0.02, 0.025, 0.027, 0.031])

    def drift(t, r):
        level = float(curve(t, 1)) + 0.4 * float(curve(t)) + 1e-4 * (1 - math.exp(-0.8 * t))
        return level - 0.4 * r

    return Entry(cyem.SDE([0.02], drift, 0.01), drift)


@model
def local_volatility():
    """np.interp of the state."""
    strikes, smile = np.linspace(50, 150, 11), 0.2 + 0.1 * np.linspace(-1, 1, 11) ** 2

    def diffusion(t, s):
        return np.interp(s, strikes, smile) * s

    sde = cyem.SDE(np.full(4, 100.0), lambda t, s: 0.01 * s, diffusion)
    return Entry(sde, lambda t, s: 0.01 * s, lambda t, s, dw: diffusion(t, s) * dw)


@dataclass
class Basket:
    vols: np.ndarray
    correlation: float

    @cached_property
    def factor(self):
        n = len(self.vols)
        return np.linalg.cholesky(self.correlation + (1 - self.correlation) * np.eye(n))

    def noise(self, t, prices, dw):
        return self.vols * prices * self.factor.dot(dw)


@model
def correlated_basket():
    """A dataclass with a cached_property, and A.dot."""
    basket = Basket(np.linspace(0.1, 0.4, 30), 0.3)
    sde = cyem.SDE(np.full(30, 100.0), lambda t, s: 0.02 * s, noise=basket.noise)
    return Entry(
        sde, lambda t, s: 0.02 * s, lambda t, s, dw: basket.vols * s * (dw @ basket.factor.T)
    )


@model
def currency_band():
    """elif on the state, with early returns."""

    def drift(t, x):
        if x[0] > 0.1:
            return [-8 * (x[0] - 0.1)]
        elif x[0] < -0.1:
            return [-8 * (x[0] + 0.1)]
        return [0.0]

    return Entry(cyem.SDE([0.0], drift, 0.3), lambda t, x: -8 * (x - np.clip(x, -0.1, 0.1)))
