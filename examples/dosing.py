"""A drug's concentration under a schedule with a missed dose, sampled at irregular times.

Doses enter the gut and are absorbed into the blood. Each patient has an elimination rate of their
own, which also fluctuates. The model is linear, so its mean has a closed form to compare with.
"""

import matplotlib.pyplot as plt
import numpy as np

import cyem

DOSES = {0.0: 200.0, 11.5: 100.0, 24.25: 100.0, 48.6: 100.0, 59.0: 100.0}  # hour: mg
BLOOD_SAMPLES = np.array([0.4, 1.7, 5.1, 11.4, 14.2, 23.0, 27.35, 38.0, 48.5, 50.9, 62.3, 71.0])
ABSORPTION, VOLUME = 1.1, 40.0  # per hour; litres
ELIMINATION = 0.09 * np.random.default_rng(0).lognormal(sigma=0.3, size=2000)  # per hour


def drift(t: float, x: np.ndarray, elimination: float) -> list[float]:
    gut, blood = x
    return [-ABSORPTION * gut, ABSORPTION * gut - elimination * blood]


patients = cyem.SDE(
    [0.0, 0.0],
    drift,
    lambda t, x: [0.0, 0.05 * x[1]],
    args={"elimination": cyem.PerPath(ELIMINATION)},
    impulses=cyem.Impulse(list(DOSES), lambda t, x: [x[0] + DOSES[t], x[1]]),
)


def concentration(x: np.ndarray) -> float:
    return float(x[1]) / VOLUME


def exact_mean(times: np.ndarray) -> np.ndarray:
    """Return the patients' mean concentration, as a sum of one Bateman function for each dose."""
    elapsed = np.maximum(times[:, None, None] - np.array(list(DOSES)), 0)
    rates = ELIMINATION[:, None]
    shapes = (np.exp(-rates * elapsed) - np.exp(-ABSORPTION * elapsed)) / (ABSORPTION - rates)
    return ABSORPTION / VOLUME * shapes.mean(axis=1) @ list(DOSES.values())


if __name__ == "__main__":
    values = cyem.sample(patients, concentration, t_end=72, dt=0.02, save_at=BLOOD_SAMPLES, seed=0)
    mean, (low, high) = values.mean(axis=1), np.quantile(values, [0.05, 0.95], axis=1)

    figure, ax = plt.subplots(figsize=(10, 4), layout="constrained")
    hours = np.linspace(0, 72, 289)
    ax.plot(hours, exact_mean(hours), color="C1", label="exact mean")
    label = "cyem: mean, and 90% of patients"
    ax.errorbar(BLOOD_SAMPLES, mean, [mean - low, high - mean], fmt="o", capsize=3, label=label)
    ax.plot(list(DOSES), np.zeros(len(DOSES)), "^", color="C2", markersize=10, label="doses")
    ax.set(xlabel="hours", ylabel="concentration, mg / litre")
    figure.legend(loc="outside upper center", ncols=3)
    figure.savefig("dosing.png")
