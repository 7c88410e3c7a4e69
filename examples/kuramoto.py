"""Noisy Kuramoto oscillators lock their phases once the coupling is strong enough."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import cyem

NOISE = 0.5


def frequencies(dim: int) -> np.ndarray:
    return np.linspace(-0.5, 0.5, dim)


def model(dim: int, coupling: float) -> cyem.SDE:
    own = frequencies(dim)

    def drift(t: float, phase: Any) -> Any:
        sin, cos = np.sin(phase), np.cos(phase)
        return own + coupling * (sin.mean() * cos - cos.mean() * sin)

    return cyem.SDE(np.random.default_rng(0).uniform(-np.pi, np.pi, dim), drift, NOISE)


def synchrony(phase: Any) -> Any:
    return np.hypot(np.cos(phase).mean(), np.sin(phase).mean())


if __name__ == "__main__":
    times = np.linspace(0, 20, 41)
    for coupling in (0.5, 1.0, 2.0):  # a captured number, so the sweep compiles once
        sde = model(1024, coupling)
        found = cyem.expectation(
            sde, synchrony, steps=400, paths=128, t_end=20, save_at=times, seed=0
        )
        plt.plot(times, found.mean, label=f"coupling {coupling}")
        plt.fill_between(times, *found.interval(), alpha=0.3)
    plt.gca().set(xlabel="time", ylabel="order parameter", title="1024 Kuramoto oscillators")
    plt.legend()
    plt.savefig("kuramoto.png")
