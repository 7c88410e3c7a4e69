# mypy: allow-untyped-defs
"""Reactions, genes and drugs."""

from math import exp, sqrt

import numpy as np

import cyem
from benchmarks.model_styles.entry import Entry, model


@model
def enzyme_langevin():
    """A list of propensities, and a matrix diffusion."""
    change = np.array([[-1, 1, 0], [-1, 1, 1], [1, -1, -1], [0, 0, 1]])

    def propensities(y):
        substrate, enzyme, bound, _ = y
        return np.array([max(a, 0) for a in (0.002 * substrate * enzyme, 0.1 * bound, 0.5 * bound)])

    def rates(y):
        return np.maximum(np.stack([0.002 * y[:, 0] * y[:, 1], 0.1 * y[:, 2], 0.5 * y[:, 2]], 1), 0)

    sde = cyem.SDE(
        [300.0, 100.0, 20.0, 0.0],
        lambda t, y: change.dot(propensities(y)),
        lambda t, y: change @ np.diag(np.sqrt(propensities(y))),
    )
    return Entry(
        sde, lambda t, y: rates(y) @ change.T, lambda t, y, dw: np.sqrt(rates(y)) * dw @ change.T, 3
    )


@model
def reaction_table():
    """Dicts of species and reactions."""
    species = ["A", "B", "C"]
    reactions = [
        ({"A": 2}, {"B": 1}, 0.4),
        ({"B": 1}, {"A": 2}, 0.1),
        ({"A": 1, "B": 1}, {"C": 1}, 0.3),
    ]

    def drift(t, y):
        amount = dict(zip(species, y, strict=True))
        change = dict.fromkeys(species, 0.0)
        for used, made, constant in reactions:
            rate = constant
            for name, order in used.items():
                rate *= amount[name] ** order
            for name in species:
                change[name] += (made.get(name, 0) - used.get(name, 0)) * rate
        return list(change.values())

    def batched(t, y):
        a, b = y[:, 0], y[:, 1]
        rates = np.stack([0.4 * a * a, 0.1 * b, 0.3 * a * b], 1)
        return rates @ np.array([[-2.0, 1, 0], [2, -1, 0], [-1, -1, 1]])

    return Entry(cyem.SDE([2.0, 0.5, 0.0], drift, 0.05), batched)


@model
def stirred_reactor():
    """`from math import exp`, and a clamped controller."""

    def drift(t, y):
        concentration, temperature = y
        rate = 2e3 * exp(-2500 / temperature) * concentration
        coolant = min(max(300 - 2 * (temperature - 330), 280), 320)
        return 1 - concentration - rate, 330 - temperature + 40 * rate + coolant - temperature

    def batched(t, y):
        c, temperature = y.T
        rate = 2e3 * np.exp(-2500 / temperature) * c
        coolant = np.clip(960 - 2 * temperature, 280, 320)
        return np.stack([1 - c - rate, 330 + 40 * rate + coolant - 2 * temperature], 1)

    return Entry(cyem.SDE([0.5, 330.0], drift, np.array([0.01, 3.0])), batched)


@model
def repressor_ring():
    """A list built by append, and sdeint's np.diag."""

    def drift(y, t):
        change = []
        for i in range(9):
            change.append(10 / (1 + y[i - 1] ** 2) - y[i])
        return np.array(change)

    def diffusion(y, t):
        return np.diag([0.1 * sqrt(abs(level)) for level in y])

    return Entry(
        cyem.SDE(np.linspace(1, 3, 9), drift, diffusion),
        lambda t, y: 10 / (1 + np.roll(y, 1, 1) ** 2) - y,
        lambda t, y, dw: 0.1 * np.sqrt(abs(y)) * dw,
    )


@model
def repeated_doses():
    """A loop whose length depends on t."""

    def absorbed(t):
        return sum(50 * exp(-6 * (t - 0.2 * dose)) for dose in range(int(t / 0.2) + 1))

    def drift(t, y):
        return [absorbed(t) - 1.3 * y[0] + 0.4 * y[1], 0.8 * y[0] - 0.4 * y[1]]

    exchange = np.array([[-1.3, 0.8], [0.4, -0.4]])
    sde = cyem.SDE([1.0, 0.0], drift, lambda t, y: 0.1 * y)
    return Entry(sde, lambda t, y: y @ exchange + [absorbed(t), 0], lambda t, y, dw: 0.1 * y * dw)


@model
def cluster_growth():
    """Fluxes between 100 sizes, by slices into np.zeros."""

    def drift(t, c):
        flux = np.zeros(len(c) + 1)
        flux[1:-1] = c[0] * c[:-1] - 0.5 * c[1:]
        change = flux[:-1] - flux[1:]
        change[0] -= sum(flux)
        return change

    def batched(t, c):
        flux = c[:, :1] * c[:, :-1] - 0.5 * c[:, 1:]
        change = -np.diff(flux, prepend=0, append=0)
        change[:, 0] -= flux.sum(1)
        return change

    return Entry(cyem.SDE(0.5 ** np.arange(100), drift, 1e-3), batched)
