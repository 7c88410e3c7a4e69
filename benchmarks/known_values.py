"""Problems whose expectations are known, for the benchmarks of accuracy."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, linalg, stats

import cyem
from examples import heston

RATE, VOLATILITY = 0.05, 0.2
DISCOUNT = math.exp(-RATE)
HEAT_END = 0.1


class Problem(NamedTuple):
    sde: cyem.SDE
    f: Callable[[Any], Any]
    value: float
    loose: float  # a tolerance that takes some tens of milliseconds
    t_end: float = 1.0
    sign_euler: Callable[[int], float] | None = None  # its exact expectation at a step count
    stable_steps: int = 1  # the fewest that an explicit solver can take


def mean_square(x: Any) -> Any:
    return (x * x).mean()


def _relaxed(rate: float) -> float:
    """The variance at time 1 of dX = -rate X dt + dW."""
    return -math.expm1(-2 * rate) / (2 * rate)


def _stock(payoff: Callable[[Any], Any], value: float, loose: float) -> Problem:
    def on_tree(steps: int) -> float:
        ups, move = np.arange(steps + 1), VOLATILITY / math.sqrt(steps)
        up, down = np.log1p(RATE / steps + np.array([move, -move]))
        prices = 100 * np.exp(ups * up + (steps - ups) * down)
        return float(stats.binom.pmf(ups, steps, 0.5) @ payoff(prices[None]))

    sde = cyem.SDE(100.0, lambda t, s: RATE * s, lambda t, s: VOLATILITY * s)
    return Problem(sde, payoff, value, loose, sign_euler=on_tree)


def call() -> Problem:
    value = 100 * (stats.norm.cdf(0.35) - DISCOUNT * stats.norm.cdf(0.15))
    return _stock(lambda s: DISCOUNT * np.maximum(s[0] - 100, 0), value, 0.05)


def digital() -> Problem:
    return _stock(lambda s: DISCOUNT * (s[0] > 100), DISCOUNT * stats.norm.cdf(0.15), 2e-3)


def heat_rates(points: int) -> Any:
    """At which the modes of the heat equation decay."""
    dx = 1 / (points + 1)
    return (2 / dx * np.sin(np.pi * dx / 2 * np.arange(1, points + 1))) ** 2


def heat(points: int = 255) -> Problem:
    dx, t_end, rates = 1 / (points + 1), HEAT_END, heat_rates(points)

    def drift(t: float, u: Any) -> Any:
        padded = np.pad(u, 1)
        return (padded[:-2] + padded[2:] - 2 * u) * dx**-2

    def euler(steps: int) -> float:
        decay = (1 - t_end / steps * rates) ** 2
        is_stable = decay.max() < 1
        return (
            float(np.sum(t_end / steps * (1 - decay**steps) / (1 - decay))) if is_stable else np.inf
        )

    value = float(np.sum(-np.expm1(-2 * rates * t_end) / (2 * rates)))
    sde = cyem.SDE(np.zeros(points), drift, dx**-0.5)
    stable = math.ceil(t_end * 2 / dx**2)
    return Problem(sde, lambda u: dx * (u * u).sum(), value, 0.08 * value, t_end, euler, stable)


def relaxation() -> Problem:
    sde = cyem.SDE(np.ones(64), lambda t, x: -2 * x, 1.0)
    return Problem(sde, mean_square, math.exp(-4) + _relaxed(2), 1e-3)


def mean_field(dim: int = 10**4) -> Problem:
    """The mean relaxes at the rate 1, and each distance from it at the rate 2."""
    sde = cyem.SDE(np.ones(dim), lambda t, x: x.mean() - 2 * x, 1.0)
    value = math.exp(-2) + _relaxed(1) / dim + (1 - 1 / dim) * _relaxed(2)
    return Problem(sde, mean_square, value, 2e-3)


def basket() -> Problem:
    def noise(t: float, s: Any, dw: Any) -> Any:
        return VOLATILITY * s * (0.7**0.5 * dw[:-1] + 0.3**0.5 * dw[-1])

    sde = cyem.SDE(np.full(100, 100.0), lambda t, s: RATE * s, noise=noise, noise_dim=101)
    return Problem(sde, lambda s: DISCOUNT * np.maximum(s.mean() - 100, 0), 7.18098, 0.1)


def exchange() -> Problem:
    """Margrabe's option to swap two correlated stocks."""
    loadings = np.array([[0.3, 0.0], [0.2, 0.35]])
    spread = float(np.linalg.norm(loadings[0] - loadings[1]))
    sde = cyem.SDE([100.0, 100.0], None, lambda t, s: s[:, None] * loadings)
    value = 100 * (2 * stats.norm.cdf(spread / 2) - 1)
    return Problem(sde, lambda s: np.maximum(s[0] - s[1], 0), value, 0.15)


def hyperbolic() -> Problem:
    """The solution is sinh(W + 1)."""
    sde = cyem.SDE(math.sinh(1), lambda t, x: 0.5 * x, lambda t, x: np.sqrt(1 + x * x))
    value = stats.norm(1).expect(lambda w: 1 / np.cosh(w) ** 2, lb=-12, ub=12)
    return Problem(sde, lambda x: 1 / (1 + x[0] * x[0]), value, 2e-3)


def bond(speed: float = 2.0, level: float = 0.1, volatility: float = 0.5) -> Problem:
    """Cox, Ingersoll and Ross's, over five years, from a rate of 0.03."""

    def drift(t: float, x: Any) -> Any:
        return np.array([speed * (level - x[0]), x[0]])

    def diffusion(t: float, x: Any) -> Any:
        return np.array([[volatility * np.sqrt(np.maximum(x[0], 0))], [0.0]])

    root = math.hypot(speed, math.sqrt(2) * volatility)
    grown = math.expm1(5 * root)
    divisor = (root + speed) * grown + 2 * root
    scale = 2 * root * math.exp(2.5 * (speed + root)) / divisor
    value = scale ** (2 * speed * level / volatility**2) * math.exp(-0.06 * grown / divisor)
    sde = cyem.SDE([0.03, 0.0], drift, diffusion)
    return Problem(sde, lambda x: np.exp(-x[1]), value, 1e-3, 5.0)


def oscillator() -> Problem:
    matrix, t_end = np.array([[0.0, 1.0], [-4.0, -0.5]]), 3.0
    sde = cyem.SDE([1.0, 0.0], lambda t, x: matrix @ x, np.array([[0.0], [1.0]]))
    spread = integrate.quad(lambda t: linalg.expm(t * matrix)[0, 1] ** 2, 0, t_end)[0]
    value = linalg.expm(t_end * matrix)[0, 0] ** 2 + spread
    return Problem(sde, lambda x: x[0] * x[0], value, 3e-3, t_end)


def forced() -> Problem:
    sde = cyem.SDE(0.0, lambda t, x: 4 * np.cos(6 * t) - x, 0.5)
    mean = 4 * (math.cos(6) + 6 * math.sin(6) - math.exp(-1)) / 37
    deviation = 0.5 * _relaxed(1) ** 0.5
    value = stats.foldnorm(abs(mean) / deviation, scale=deviation).mean()
    return Problem(sde, lambda x: np.abs(x[0]), value, 1e-3)


def any_above() -> Problem:
    sde = cyem.SDE(np.zeros(16), lambda t, x: -x, 1.0)
    return Problem(sde, lambda x: x.max() > 1, 1 - stats.norm.cdf(_relaxed(1) ** -0.5) ** 16, 0.01)


def banded(dim: int = 1000) -> Problem:
    """The paper's Case 2. Each second moment grows by the sum of three."""
    growth = np.eye(dim) + np.eye(dim, k=1) + np.eye(dim, k=-1)
    rates, modes = linalg.eigh(growth)
    value = float(np.exp(rates / 4) @ modes.sum(axis=0) ** 2 / dim)
    sde = cyem.SDE(np.ones(dim), noise=cyem.paper.case(2, dim)[0].noise)
    return Problem(sde, mean_square, value, 0.02, 0.25)


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "call": call,
    "digital": digital,
    "hyperbolic": hyperbolic,
    "forced": forced,
    "Heston": lambda: Problem(heston.sde, heston.call, heston.PRICE, 0.05),
    "CIR bond": bond,
    "exchange": exchange,
    "oscillator": oscillator,
    "any above": any_above,
    "relaxation": relaxation,
    "basket": basket,
    "heat": heat,
    "banded": banded,
    "mean field": mean_field,
}
