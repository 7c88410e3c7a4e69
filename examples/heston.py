"""A Heston call whose variance can reach zero, and how its price depends on the step count."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import cyem

# Parameters and price from Fang and Oosterlee (2008).
KAPPA, THETA, XI, RHO = 1.5768, 0.0398, 0.5751, -0.5711
PRICE = 5.7851554


def drift(t: float, x: Any) -> Any:
    return np.array([0.0, KAPPA * (THETA - np.maximum(x[1], 0))])


def diffusion(t: float, x: Any) -> Any:
    price, variance = x
    volatility = np.sqrt(np.maximum(variance, 0))  # an Euler step can take the variance below zero
    return volatility * np.array([[price, 0.0], [XI * RHO, XI * np.sqrt(1 - RHO**2)]])


def call(x: Any) -> Any:
    return np.maximum(x[0] - 100, 0)


sde = cyem.SDE([100.0, 0.0175], drift, diffusion)

if __name__ == "__main__":
    study = cyem.convergence(
        sde,
        call,
        steps=[8, 16, 32, 64, 128],
        systems=["gaussian", "rademacher"],
        paths=2**18,
        seed=0,
    )
    print(study)
    study.plot().axhline(PRICE, color="gray", linestyle=":")
    plt.title("Heston call; the dotted line is the exact price")
    plt.savefig("heston.png")
