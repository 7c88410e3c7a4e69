"""How long dX = (X - X^3) dt + noise dW takes to climb from the well at -1 to the top at 0."""

import matplotlib.pyplot as plt
import numpy as np

import cyem

TRACK = {"escape": cyem.Exit(lambda t, x: -x)}


def model(noise: float) -> cyem.SDE:
    return cyem.SDE(-1.0, lambda t, x: x - x**3, noise)


def escape_times(noise: float, paths: int) -> np.ndarray:
    return cyem.sample(
        model(noise),
        lambda x, escape: escape.time,
        track=TRACK,
        dt=0.01,
        t_end=np.inf,
        paths=paths,
        seed=0,
    )


def kramers(noise: np.ndarray) -> np.ndarray:
    """For small noise. The barrier is 1/4 high, and the curvatures are 2 and -1.

    The time to cross is twice this, since half of the paths at the top fall back.
    """
    return np.pi / np.sqrt(2) * np.exp(0.5 / noise**2)


if __name__ == "__main__":
    noises = np.linspace(2, 12, 6) ** -0.5
    times = np.array([escape_times(noise, 1000) for noise in noises])
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    errors = 1.96 * times.std(axis=1) / np.sqrt(times.shape[1])
    left.errorbar(noises**-2, times.mean(axis=1), errors, fmt="o", capsize=3, label="cyem")
    left.plot(noises**-2, kramers(noises), label="Kramers' law")
    left.set(xlabel="1 / noise^2", ylabel="mean escape time", yscale="log")
    left.legend()
    _, edges, _ = right.hist(times[-1], 30, density=True, label="cyem")
    right.plot(
        edges, np.exp(-edges / kramers(noises[-1])) / kramers(noises[-1]), label="Kramers' rate"
    )
    right.set(
        xlabel="escape time", ylabel="density", title="At the least noise, escapes are Poisson"
    )
    right.legend()
    figure.savefig("double_well.png")
