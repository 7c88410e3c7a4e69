"""The stationary E X_i^2 of a ring of 64 coupled double wells, as a long-run time average."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import cyem

EXACT = 0.6897772  # from the ring's transfer operator


def drift(t: float, x: Any) -> Any:
    return np.roll(x, 1) + np.roll(x, -1) - x - x**3


ring = cyem.SDE(0.0, drift, np.sqrt(2), dim=64)


def square(t: float, x: Any) -> Any:
    return np.mean(x * x)


if __name__ == "__main__":
    track = {"whole": cyem.Average(square), "later": cyem.Average(square, start=4)}
    found = cyem.expectation(
        ring,
        lambda x, whole, later: np.stack([whole, later]),
        track=track,
        dt=0.002,
        t_end=40,
        save_at=np.arange(5, 41),
        paths=256,
        seed=0,
    )
    ax = found.plot()
    exact = ax.axhline(EXACT, color="black", linestyle="--")
    ax.legend([*ax.lines[:2], exact], ["from the start", "after a burn-in", "transfer operator"])
    ax.set(ylabel="time average of mean(x^2)", title="A ring of 64 double wells")
    plt.savefig("lattice_average.png")
