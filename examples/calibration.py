"""Fits the Heston model to a strip of option prices. The search compiles once."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import cyem

STRIKES = np.linspace(0.5, 1.7, 13)
PULL = 3.0
# One seed and one system make the misfit a fixed function, of which `gradient` is the derivative.
RUN: Any = {"steps": 16, "paths": 2**17, "seed": 0, "system": "gaussian"}
NAMES = ["level", "xi", "rho"]
TRUTH, GUESS = [0.09, 0.4, -0.7], [0.04, 0.2, -0.1]


def drift(t: float, x: Any, level: float) -> Any:
    return np.array([0.0, PULL * (level - np.maximum(x[1], 0))])


def diffusion(t: float, x: Any, xi: float, rho: float) -> Any:
    price, variance = x
    mixing = np.array([[price, 0.0], [xi * rho, xi * np.sqrt(1 - rho**2)]])
    return np.sqrt(np.maximum(variance, 0)) * mixing


def model(values: Any) -> cyem.SDE:
    return cyem.SDE([1.0, 0.09], drift, diffusion, args=dict(zip(NAMES, values, strict=True)))


def options(x: Any) -> Any:
    """Puts below the spot and calls above it: out of the money, they vary least."""
    return np.maximum(np.where(STRIKES < 1, -1, 1) * (x[0] - STRIKES), 0)


def prices(values: Any, **changes: Any) -> Any:
    return cyem.expectation(model(values), options, **RUN | changes).mean


def misfit(values: Any, quotes: Any) -> tuple[float, list[float]]:
    """The chain rule turns the derivatives of all the prices into one gradient."""
    errors = prices(values) / quotes - 1
    weights = 2 * errors / quotes
    slopes = cyem.gradient(model(values), lambda x: weights @ options(x), wrt=NAMES, **RUN)
    return errors @ errors, [slopes[name].mean for name in NAMES]


if __name__ == "__main__":
    quotes = prices(TRUTH, seed=1, paths=2**20)  # they stand in for a market's
    bounds = [(0.01, 0.5), (0.05, 0.7), (-0.95, 0.95)]
    fit = minimize(misfit, GUESS, (quotes,), jac=True, bounds=bounds, tol=1e-6)
    print(f"{dict(zip(NAMES, fit.x.round(3).tolist(), strict=True))} in {fit.nfev} runs")
    plt.plot(STRIKES, quotes, "ko", label="quotes")
    plt.plot(STRIKES, prices(GUESS), ":", label="first guess")
    plt.plot(STRIKES, prices(fit.x), label=f"after {fit.nfev} gradients")
    plt.gca().set(xlabel="strike", ylabel="price out of the money", yscale="log")
    plt.title("Heston's model, calibrated")
    plt.legend()
    plt.savefig("calibration.png")
