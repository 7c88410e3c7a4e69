# mypy: allow-untyped-defs
"""Particles, oscillators and spins."""

import cmath
import math

import numpy as np

import cyem
from benchmarks.model_styles.entry import Entry, model


@model
def anharmonic_chain():
    """A loop over 64 masses with fixed ends."""
    n = 64

    def force(stretch):
        return stretch + 0.5 * stretch**3

    def drift(t, y):
        q, p = y[:n], y[n:]
        dy = np.empty(2 * n)
        for i in range(n):
            left = q[i - 1] if i > 0 else 0.0
            right = q[i + 1] if i < n - 1 else 0.0
            dy[i] = p[i]
            dy[n + i] = force(right - q[i]) - force(q[i] - left) - 0.1 * p[i]
        return dy

    def batched(t, y):
        stretch = np.diff(y[:, :n], prepend=0, append=0)
        pull = stretch * (1 + 0.5 * stretch * stretch)
        return np.hstack([y[:, n:], np.diff(pull) - 0.1 * y[:, n:]])

    return Entry(cyem.SDE(np.zeros(2 * n), drift, np.repeat([0, 0.5], n)), batched)


@model
def soft_discs():
    """A loop over pairs, with a cutoff and continue."""
    n = 12

    def drift(t, positions):
        forces = np.zeros((n, 2))
        for i in range(n):
            for j in range(i + 1, n):
                gap = positions[i] - positions[j]
                distance = np.linalg.norm(gap)
                if distance > 1.0:
                    continue
                push = 5 * (1 - distance) * gap / distance
                forces[i] += push
                forces[j] -= push
        return forces - 0.2 * positions

    def batched(t, r):
        z = r[..., 0] + 1j * r[..., 1]
        gaps = z[:, :, None] - z[:, None]
        push = (5 * np.maximum(1 / (abs(gaps) + np.eye(n)) - 1, 0) * gaps).sum(2)
        return np.stack([push.real, push.imag], -1) - 0.2 * r

    start = 0.8 * np.array([(i % 4, i // 4) for i in range(n)], float)
    return Entry(cyem.SDE(start, drift, 0.2), batched)


@model
def phase_oscillators():
    """np.meshgrid for pairwise terms."""
    n = 32
    omega = np.linspace(-1, 1, n)
    links = 1.0 * (abs(np.subtract.outer(range(n), range(n))) % 3 == 1)

    def drift(theta, t, coupling):
        mine, theirs = np.meshgrid(theta, theta, indexing="ij")
        return omega + coupling / n * (links * np.sin(theirs - mine)).sum(axis=1)

    def batched(t, theta):
        sin, cos = np.sin(theta), np.cos(theta)
        return omega + 2.0 / n * (cos * (sin @ links) - sin * (cos @ links))

    return Entry(cyem.SDE(np.linspace(0, 6, n), drift, 0.3, args=(2.0,)), batched)


@model
def order_parameter():
    """Complex temporaries, with cmath."""
    omega = np.linspace(-1, 1, 200)

    def drift(t, theta):
        z = np.exp(1j * theta).mean()
        return omega + 1.5 * abs(z) * np.sin(cmath.phase(z) - theta)

    def batched(t, theta):
        sin, cos = np.sin(theta), np.cos(theta)
        return omega + 1.5 * (sin.mean(1)[:, None] * cos - cos.mean(1)[:, None] * sin)

    return Entry(cyem.SDE(np.linspace(0, 3, 200), drift, 0.3), batched)


@model
def macrospin():
    """np.cross, and a field that switches at a time."""

    def field(t):
        return np.array([0.0, 0.0, 1.0]) if t < 0.5 else np.array([0.5, 0.0, -1.0])

    def drift(t, m):
        torque = np.cross(m, field(t))
        return -torque - 0.1 * np.cross(m, torque)

    sde = cyem.SDE([1.0, 0.0, 0.0], drift, noise=lambda t, m, dw: -0.1 * np.cross(m, dw))
    return Entry(sde, drift, lambda t, m, dw: -0.1 * np.cross(m, dw))


@model
def laser_mode():
    """A complex state."""

    def drift(t, a):
        return (1.0 + 2j - (1 + 0.5j) * np.abs(a) ** 2) * a

    return Entry(cyem.SDE(np.array([0.1 + 0.2j, 0.3j]), drift, 0.1), drift)


@model
def flashing_ratchet():
    """% and branches on both t and the state."""

    def drift(t, x):
        is_on = t % 0.25 < 0.125
        within = x % 1.0
        if is_on and within < 0.2:
            return -5.0
        return 1.25 if is_on else 0.0

    def batched(t, x):
        return np.where(x % 1.0 < 0.2, -5.0, 1.25) if t % 0.25 < 0.125 else 0.0

    return Entry(cyem.SDE(0.3, drift, 0.7), batched)


@model
def jitted_pendulums():
    """A Numba function that calls another."""
    import numba

    @numba.njit
    def torque(angle, neighbour):
        return -math.sin(angle) + 0.5 * (neighbour - angle)

    @numba.njit
    def drift(t, y):
        n = y.size // 2
        out = np.empty_like(y)
        for i in numba.prange(n):
            out[i] = y[n + i]
            out[n + i] = torque(y[i], y[(i + 1) % n]) - 0.2 * y[n + i]
        return out

    def batched(t, y):
        q, p = y[:, :20], y[:, 20:]
        return np.hstack([p, -np.sin(q) + 0.5 * (np.roll(q, -1, 1) - q) - 0.2 * p])

    return Entry(cyem.SDE(np.linspace(0, 1, 40), drift, np.repeat([0, 0.3], 20)), batched)
