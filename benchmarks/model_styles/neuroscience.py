# mypy: allow-untyped-defs
"""Membranes, populations of neurons and decisions."""

import math

import numpy as np
from scipy.special import erf, expit

import cyem
from benchmarks.model_styles.entry import Entry, model


class Membrane:
    leak, potassium = 0.3, 8.0

    def __init__(self, stimulus):
        self.stimulus = stimulus

    @staticmethod
    def opening(v):
        if abs(v + 55) < 1e-6:
            return 0.1
        return 0.01 * (v + 55) / (1 - math.exp(-(v + 55) / 10))

    def __call__(self, t, y):
        v, gate = y
        current = self.stimulus(t) - self.leak * (v + 54) - self.potassium * gate**4 * (v + 77)
        closing = 0.125 * math.exp(-(v + 65) / 80)
        return [current, self.opening(v) * (1 - gate) - closing * gate]


@model
def gated_membrane():
    """A callable object, with a removable singularity."""

    def pulse(t):
        return 10 * int(1 < t <= 3)

    def batched(t, y):
        v, gate = y.T
        opening = 0.01 * (v + 55) / -np.expm1(-(v + 55) / 10)
        closing = 0.125 * np.exp(-(v + 65) / 80)
        current = pulse(t) - 0.3 * (v + 54) - 8 * (gate * gate) ** 2 * (v + 77)
        return np.stack([current, opening * (1 - gate) - closing * gate], 1)

    sde = cyem.SDE([-65.0, 0.3], Membrane(pulse), np.array([1.0, 0.01]))
    return Entry(sde, batched, t_end=5.0)


@model
def excitation_and_inhibition():
    """np.block and scipy.special.expit."""
    n = 20
    ring = np.exp(np.cos(np.subtract.outer(range(n), range(n)) * 2 * np.pi / n)) / n

    def weights():
        return np.block([[3 * ring, -2 * np.eye(n)], [2 * ring, -np.eye(n)]])

    def drift(t, rates):
        return -rates + expit(weights() @ rates - 1)

    fixed = weights().T.copy()
    sde = cyem.SDE(np.linspace(0, 1, 2 * n), drift, 0.05)
    return Entry(sde, lambda t, r: expit(r @ fixed - 1) - r)


class Network:
    def __init__(self, n):
        self.weights = np.random.default_rng(1).normal(size=(n, n)) / math.sqrt(n)
        self.rates, self.out = np.zeros(n), np.zeros(n)

    def rhs(self, t, x):
        np.tanh(x, out=self.rates)
        np.dot(self.weights, self.rates, out=self.out)
        self.out -= x
        return self.out


@model
def recurrent_network():
    """Reused buffers, with out=."""
    network = Network(100)
    sde = cyem.SDE(np.linspace(-1, 1, 100), network.rhs, 0.1)
    return Entry(sde, lambda t, x: np.tanh(x) @ network.weights.T - x)


@model
def excitable_cable():
    """A loop over 200 cells, with a branch in each."""
    n = 200

    def drift(t, v):
        dv = np.zeros(n)
        for i in range(1, n - 1):
            dv[i] = 5 * (v[i - 1] - 2 * v[i] + v[i + 1]) - v[i]
            if v[i] > 0.25:
                dv[i] += 1
        return dv

    def batched(t, v):
        dv, inner = np.zeros_like(v), v[:, 1:-1]
        dv[:, 1:-1] = 5 * (v[:, :-2] + v[:, 2:]) - 11 * inner + (inner > 0.25)
        return dv

    return Entry(cyem.SDE(np.exp(-np.arange(n) / 20), drift, 0.05), batched)


@model
def racing_accumulators():
    """np.vectorize of a scalar function."""

    @np.vectorize
    def gain(current):
        return 0.0 if current < 0 else current / (1 + current)

    evidence = np.array([0.6, 0.5, 0.4, 0.3])

    def drift(t, x):
        return evidence - 0.5 * x - (gain(x).sum() - gain(x))

    def batched(t, x):
        rates = np.maximum(x, 0) / (1 + abs(x))
        return evidence - 0.5 * x - rates.sum(1)[:, None] + rates

    return Entry(cyem.SDE(np.zeros(4), drift, 0.3), batched)


@model
def neural_field():
    """np.convolve and erf."""
    offsets = np.arange(-7, 8)
    kernel = np.exp(-(offsets**2) / 8) - 0.5 * np.exp(-(offsets**2) / 32)

    def drift(t, u):
        return np.convolve(0.5 * (1 + erf(u)), kernel, mode="same") - u

    matrix = np.array([np.convolve(row, kernel, "same") for row in np.eye(128)])
    sde = cyem.SDE(np.sin(np.arange(128) / 9), drift, 0.1)
    return Entry(sde, lambda t, u: (0.5 * (1 + erf(u))) @ matrix - u)
