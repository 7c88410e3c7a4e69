"""A bootstrap particle filter follows a noisy double well from noisy observations of it."""

import matplotlib.pyplot as plt
import numpy as np

import cyem

NOISE, OBSERVATION_ERROR, DT, PARTICLES = 0.6, 0.4, 0.02, 2000
TIMES = np.linspace(0, 30, 61)


def drift(t: float, x: np.ndarray) -> np.ndarray:
    return x - x**3


def filtered(observations: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the particles after each observation, shaped (observations, particles)."""
    particles, history = rng.normal(size=PARTICLES), []
    for start, end, observed in zip(TIMES[:-1], TIMES[1:], observations, strict=True):
        # Each call draws a new seed from `rng`, so no interval repeats another's noise.
        forecast = cyem.simulate(
            cyem.SDE(cyem.PerPath(particles), drift, NOISE),
            t_start=start,
            t_end=end,
            dt=DT,
            system="gaussian",
            seed=rng,
        )[:, 0]
        weights = np.exp(-0.5 * ((forecast - observed) / OBSERVATION_ERROR) ** 2)
        particles = rng.choice(forecast, PARTICLES, p=weights / weights.sum())
        history.append(particles)
    return np.array(history)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    fine = np.linspace(0, 30, 1501)
    truth = cyem.simulate(
        cyem.SDE(-1.0, drift, NOISE),
        grid=fine,
        save_at="steps",
        paths=1,
        system="gaussian",
        seed=rng,
    ).ravel()
    observations = rng.normal(np.interp(TIMES[1:], fine, truth), OBSERVATION_ERROR)
    low, median, high = np.quantile(filtered(observations, rng), [0.05, 0.5, 0.95], axis=1)

    figure, ax = plt.subplots(figsize=(10, 4), layout="constrained")
    ax.plot(fine, truth, color="black", linewidth=0.6, label="hidden path")
    ax.plot(TIMES[1:], observations, "x", color="C3", label="observations")
    ax.plot(TIMES[1:], median, label="filter's median")
    ax.fill_between(TIMES[1:], low, high, alpha=0.3, label="90% of the particles")
    ax.set(xlabel="t", ylabel="x")
    figure.legend(loc="outside upper center", ncols=4)
    figure.savefig("particle_filter.png")
