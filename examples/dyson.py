"""Dyson's Brownian motion, dx_i = (beta / 2) sum_j dt / (x_i - x_j) + dW_i, by a step of its own.

The drift is singular, so an Euler step now and then throws two eigenvalues far apart. This step
adds the noise, and then moves each pair by its exact two-body flow.
"""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import cyem

BETA = 1.0  # the eigenvalues of a real symmetric matrix


def step(t: float, x: Any, h: float, dw: Any) -> Any:
    """Take the pairs in the rounds of a round-robin tournament, which needs an even count."""
    x, half = x + dw, len(x) // 2
    for _ in range(len(x) - 1):
        a, b = x[:half], x[: half - 1 : -1]
        middle, gap = (a + b) / 2, a - b
        reach = np.copysign(np.sqrt(gap**2 + 2 * BETA * h), gap) / 2
        x = np.concatenate([middle + reach, (middle - reach)[::-1]])
        x = np.concatenate([x[:1], x[2:], x[1:2]])  # all but one move on to a new partner
    return x


def moments(x: Any) -> Any:
    return np.array([np.sum(x**2), np.sum(x**4)])


def exact_moments(x0: Any, t: Any) -> Any:
    """Return the expectation of `moments`, from Ito's formula."""
    n, (second, fourth) = len(x0), moments(x0)
    growth = n + BETA * n * (n - 1) / 2
    fourth += (6 + BETA * (2 * n - 3)) * (second * t + growth * t**2 / 2)
    fourth += BETA * (x0.sum() ** 2 * t + n * t**2 / 2)
    return np.stack([second + growth * t, fourth], axis=-1)


if __name__ == "__main__":
    x0, times = np.zeros(32), np.linspace(0, 1, 9)[1:]
    sde, radius = cyem.SDE(x0, step=step), np.sqrt(2 * BETA * len(x0))
    path = cyem.simulate(sde, steps=512, paths=1, save_at="steps", seed=0)[:, 0]
    states = cyem.simulate(sde, steps=64, paths=2000, save_at=times, seed=0)
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
    left.plot(np.linspace(0, 1, 513), np.sort(path), linewidth=0.6)
    left.set(xlabel="time", ylabel="eigenvalue", title="One path of 32 eigenvalues")
    middle.hist(states[-1].ravel(), 60, density=True, label="2,000 paths")
    angle = np.linspace(0, np.pi, 200)
    middle.plot(radius * np.cos(angle), 2 * np.sin(angle) / (np.pi * radius), "k", label="limit")
    middle.set(xlabel="eigenvalue", ylabel="density", title="The semicircle law at time 1")
    middle.legend(loc="lower center")
    for power, exact in zip((2, 4), exact_moments(x0, times).T, strict=True):
        right.semilogy(times, exact, "k", linewidth=0.8)
        right.semilogy(times, (states**power).sum(axis=2).mean(axis=1), "o", label=f"p = {power}")
    right.set(xlabel="time", ylabel="mean of the sum of x^p", title="Moments; lines are exact")
    right.legend()
    figure.savefig("dyson.png")
