"""Credit, backtests, regimes and commodities."""

import math
from typing import Any

import numpy as np
from scipy import linalg, special, stats

import cyem

from ..finance import black
from ..problem import Problem, Problems, exited, survived
from ..references import Backward, quad


def joint_survival(correlation: float, t_end: float, **accuracy: Any) -> Problem:
    """The chance that neither of two firms defaults: Brownian motion in a wedge."""
    x0, own = np.array([0.4, 1.2]), math.sqrt(1 - correlation**2)
    start = complex((x0[0] - correlation * x0[1]) / own, x0[1])
    odd, z = np.arange(1, 80, 2), abs(start) ** 2 / (4 * t_end)
    orders = odd * math.pi / math.acos(-correlation)
    radial = special.ive((orders + 1) / 2, z) + special.ive((orders - 1) / 2, z)
    value = math.sqrt(8 * z / math.pi) * np.sum(np.sin(orders * np.angle(start)) / odd * radial)
    sde = cyem.SDE(x0, None, np.array([[own, correlation], [0.0, 1.0]]))
    track = {"out": cyem.Exit(lambda t, x: x)}
    return Problem(sde, survived, value, t_end=t_end, track=track, **accuracy)


def peeking(critical: float, head_start: float, **accuracy: Any) -> Problem:
    """The chance that a worthless strategy's running t-statistic ever looks significant.

    In logarithmic time the statistic is an Ornstein-Uhlenbeck process.
    """

    def level(t: float, x: Any) -> Any:
        bound = critical * np.sqrt(t + head_start)
        return np.array([bound - x[0], bound + x[0]])

    equation = Backward(lambda u: -u / 2, lambda u: 1, -critical, critical, (True, True))
    value = 1 - equation.survival(0, math.log1p(1 / head_start))
    track = {"out": cyem.Exit(level)}
    return Problem(cyem.SDE(0.0, 0.0, 1.0), exited, value, track=track, **accuracy)


def tranche(names: int, correlation: float, t_end: float, **accuracy: Any) -> Problem:
    """The loss of a 7-15% tranche, on firms whose leverage reverts and shares a factor."""
    common, own, default = math.sqrt(correlation), math.sqrt(1 - correlation), -1.8

    def loss(share: Any) -> Any:
        return np.clip((share - 0.07) / 0.08, 0, 1)

    def given(factor: float) -> float:
        chance = special.ndtr((default / math.sqrt(-math.expm1(-t_end)) - common * factor) / own)
        counts = np.arange(names + 1)
        return (
            stats.norm.pdf(factor) * stats.binom.pmf(counts, names, chance) @ loss(counts / names)
        )

    sde = cyem.SDE(
        np.zeros(names),
        lambda t, x: -x / 2,
        noise=lambda t, x, dw: common * dw[0] + own * dw[1:],
        noise_dim=names + 1,
    )
    value = quad(given, -7, 7)
    return Problem(sde, lambda x: loss((x < default).mean()), value, t_end=t_end, **accuracy)


def range_accrual(low: float, high: float, t_end: float, **accuracy: Any) -> Problem:
    """The time that a falling rate spends in a narrow band, which it crosses early and fast."""

    def inside(t: float) -> float:
        mean, spread = 0.02 + 0.06 * math.exp(-2 * t), 0.004 * math.sqrt(-math.expm1(-4 * t))
        return special.ndtr((high - mean) / spread) - special.ndtr((low - mean) / spread)

    sde = cyem.SDE(0.08, lambda t, r: 2 * (0.02 - r), 0.008)
    track = {"days": cyem.Integral(lambda t, r: np.where((low < r[0]) & (r[0] < high), 365.0, 0.0))}
    value = 365 * (quad(inside, 0, 1) + quad(inside, 1, t_end))
    return Problem(sde, lambda r, days: days, value, t_end=t_end, track=track, **accuracy)


def crisis_put(onset: float, recovery: float, strike: float, **accuracy: Any) -> Problem:
    """A put under a volatility with brief crises, by a Fourier integral over both regimes."""
    calm, wild = 0.1, 1.2
    switching = np.array([[-onset, onset], [recovery, -recovery]])

    def integrand(u: float) -> float:
        weight = u * u + 0.25
        transform = linalg.expm(switching - weight / 2 * np.diag([calm**2, wild**2]))[0].sum()
        return math.cos(u * math.log(strike)) * transform / weight

    flips = cyem.Jumps(
        lambda t, x: np.where(x[1] > 0.5, recovery, onset),
        lambda t, x, z: np.array([0.0, 1 - 2 * x[1]]),
    )
    sde = cyem.SDE(
        [1.0, 0.0],
        noise=lambda t, x, dw: np.array([(calm + (wild - calm) * x[1]) * x[0] * dw[0], 0.0]),
        noise_dim=1,
        jumps=flips,
    )
    value = strike - math.sqrt(strike) / math.pi * quad(integrand, 0, 100)
    return Problem(sde, lambda x: np.maximum(strike - x[0], 0), value, **accuracy)


def spread_delta(strike: float, width: float, **accuracy: Any) -> Problem:
    """The delta of a tight call spread on a commodity whose logarithm reverts."""
    speed, volatility = 2.0, 0.5
    variance = -(volatility**2) * math.expm1(-2 * speed) / (2 * speed)

    def price(x0: float) -> float:
        forward = math.exp(x0 * math.exp(-speed) + variance / 2)
        low, high = black(forward, np.array([strike, strike + width]), math.sqrt(variance))
        return (low - high) / width

    sde = cyem.SDE(0.5, lambda t, x: -speed * x, volatility)
    value = (price(0.501) - price(0.499)) / 0.002
    return Problem(
        sde, lambda x: np.clip((np.exp(x[0]) - strike) / width, 0, 1), value, wrt="x0", **accuracy
    )


UNSEEN: Problems = {
    "joint-survival": lambda: joint_survival(-0.7, 5.0, rtol=0.05),
    "peeking": lambda: peeking(2.5, 0.002, atol=0.01),
    "senior-tranche": lambda: tranche(125, 0.3, 5.0, rtol=0.08),
    "range-accrual": lambda: range_accrual(0.05, 0.052, 10.0, rtol=0.012),
    "crisis-put": lambda: crisis_put(0.2, 25.0, 0.75, rtol=0.1),
    "spread-delta": lambda: spread_delta(1.5, 0.005, rtol=0.07),
}
