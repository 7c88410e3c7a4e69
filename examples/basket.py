"""Calls on a basket of 1024 assets, each driven by a few shared factors and a noise of its own."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import cyem

RATE, OWN_VOLATILITY, FACTORS = 0.02, 0.2, 4


def loadings(dim: int) -> np.ndarray:
    return np.random.default_rng(0).normal(0.08, 0.04, (dim, FACTORS))


def model(dim: int) -> cyem.SDE:
    exposure = loadings(dim)

    def noise(t: float, price: Any, dw: Any) -> Any:
        return price * (OWN_VOLATILITY * dw[:dim] + exposure @ dw[dim:])

    return cyem.SDE(
        100.0, lambda t, price: RATE * price, noise=noise, noise_dim=dim + FACTORS, dim=dim
    )


if __name__ == "__main__":
    strikes = np.linspace(80, 130, 11)

    def calls(price: Any) -> Any:
        return np.exp(-RATE) * np.maximum(price.mean() - strikes, 0)

    found = cyem.expectation(model(1024), calls, steps=64, paths=4096, antithetic=True, seed=0)
    plt.errorbar(strikes, found.mean, found.interval()[1] - found.mean, marker=".", capsize=3)
    plt.gca().set(xlabel="strike", ylabel="price, with 95% interval", title="One-year basket calls")
    plt.savefig("basket.png")
