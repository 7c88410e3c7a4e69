"""A down-and-out call on a basket of 50 correlated assets, watched always or once a month."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import cyem

ASSETS, RATE, VOLATILITY, CORRELATION, STRIKE = 50, 0.05, 0.2, 0.3, 100.0


def noise(t: float, price: Any, dw: Any) -> Any:
    return VOLATILITY * price * (np.sqrt(1 - CORRELATION) * dw[:-1] + np.sqrt(CORRELATION) * dw[-1])


basket = cyem.SDE(
    100.0, lambda t, price: RATE * price, noise=noise, noise_dim=ASSETS + 1, dim=ASSETS
)


def call(price: Any, knocked_out: Any) -> Any:
    return np.where(knocked_out.happened, 0, np.exp(-RATE) * np.maximum(price.mean() - STRIKE, 0))


def value(barrier: float, times: Any = None) -> cyem.Estimate:
    track = {"knocked_out": cyem.Exit(lambda t, price: price.mean() - barrier, times=times)}
    return cyem.expectation(basket, call, track=track, steps=96, paths=20_000, seed=0)


if __name__ == "__main__":
    barriers = np.linspace(86, 100, 8)  # a captured number, so each sweep compiles once
    for label, times in (
        ("watched always", None),
        ("at the end of each month", np.arange(1, 13) / 12),
    ):
        found = [value(barrier, times) for barrier in barriers]
        errors = [one.interval()[1] - one.mean for one in found]
        plt.errorbar(
            barriers, [one.mean for one in found], errors, marker=".", capsize=3, label=label
        )
    plt.gca().set(
        xlabel="barrier", ylabel="price, with 95% interval", title="Down-and-out basket call"
    )
    plt.legend()
    plt.savefig("barrier_basket.png")
