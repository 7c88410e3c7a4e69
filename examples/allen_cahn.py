"""Stochastic Allen-Cahn, du = (u_xx + u - u^3) dt + noise dW, on a ring by finite differences."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import cyem

DX = 0.25  # explicit stepping needs h < DX^2 / 2
NOISE = 0.2 / np.sqrt(DX)  # space-time white noise, averaged over a cell


def drift(t: float, u: Any) -> Any:
    return (np.roll(u, 1) - 2 * u + np.roll(u, -1)) * DX**-2 + u - u**3


def model(dim: int) -> cyem.SDE:
    return cyem.SDE(0.0, drift, NOISE, dim=dim)


def energy(u: Any) -> Any:
    return np.mean(u * u)


if __name__ == "__main__":
    sde, times = model(1024), np.linspace(0, 20, 101)
    path = cyem.simulate(sde, steps=2000, paths=1, t_end=20, save_at=times, seed=0)[:, 0]
    found = cyem.expectation(sde, energy, steps=2000, paths=128, t_end=20, save_at=times, seed=0)
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    left.imshow(path, origin="lower", aspect="auto", extent=(0, 1024 * DX, 0, 20), cmap="RdBu")
    left.set(xlabel="position", ylabel="time", title="One path: phases separate")
    right.plot(times, found.mean)
    right.set(xlabel="time", ylabel="mean of u^2", title="Average over 128 paths")
    figure.savefig("allen_cahn.png")
