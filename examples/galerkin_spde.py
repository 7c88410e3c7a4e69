"""du = (u_xx + 20 (u - u^3)) dt + dW on (0, 1), by a Galerkin method with 255 sine modes."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import cyem

MODES = np.arange(1, 256)
RATES = (np.pi * MODES) ** 2  # Euler would need 320,000 steps to be stable
POINTS = MODES / 256
BASIS = np.sqrt(2) * np.sin(np.pi * np.outer(POINTS, MODES))  # from modes to values at POINTS


def reaction(t: float, a: Any) -> Any:
    u = BASIS @ a
    return BASIS.T @ (u - u**3) * (20 / 256)


FIELD = cyem.SDE(np.zeros(255), reaction, 1.0, linear=-RATES)

if __name__ == "__main__":
    times = np.linspace(0, 2, 257)
    path = cyem.simulate(FIELD, steps=1024, paths=1, t_end=2, save_at=times, seed=0)[:, 0]
    power = cyem.expectation(FIELD, np.square, steps=128, paths=512, seed=0)
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    style: dict[str, Any] = {"cmap": "RdBu", "vmin": -1.5, "vmax": 1.5, "aspect": "auto"}
    figure.colorbar(left.imshow(path @ BASIS.T, origin="lower", extent=(0, 1, 0, 2), **style))
    left.set(xlabel="position", ylabel="time", title="One path of u")
    right.loglog(MODES, power.mean, ".", label="128 exponential steps, 512 paths")
    right.loglog(MODES, 1 / (2 * RATES), "k", linewidth=0.8, label="without the reaction")
    right.set(xlabel="mode k", ylabel="mean square amplitude", title="Spectrum at time 1")
    right.legend()
    figure.savefig("galerkin_spde.png")
