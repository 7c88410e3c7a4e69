# mypy: allow-untyped-defs
"""Structures, controllers, grids and queues."""

import functools
import math
import warnings

import numpy as np

import cyem
from benchmarks.model_styles.entry import Entry, model


@model
def regulator():
    """np.matrix."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PendingDeprecationWarning)
        plant, gain = np.matrix("0 1 0; 0 0 1; -1 -2 -1"), np.matrix("1.0 0.5 0.8")
        actuator = np.matrix("0; 0; 1")

    def drift(t, x):
        column = x.reshape(-1, 1)
        return np.asarray(plant * column - actuator * (gain * column)).ravel()

    closed = np.asarray(plant - actuator * gain).T
    return Entry(cyem.SDE([1.0, 0.0, 0.0], drift, 0.1), lambda t, x: x @ closed)


@model
def shaken_building():
    """A record indexed by int(t / dt), and np.linalg.solve."""
    n = 10
    mass = np.diag(np.linspace(2, 1, n))
    stiffness = 20 * (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1))
    record = np.sin(np.arange(101) ** 1.3)

    def drift(t, y):
        u, v = np.split(y, 2)
        ground = record[min(int(t / 0.01), len(record) - 1)]
        return np.r_[v, np.linalg.solve(mass, -stiffness @ (u + 0.02 * v)) - ground]

    restoring = -np.linalg.solve(mass, stiffness).T

    def batched(t, y):
        u, v = y[:, :n], y[:, n:]
        return np.hstack([v, (u + 0.02 * v) @ restoring - record[min(int(t / 0.01), 100)]])

    return Entry(cyem.SDE(np.zeros(2 * n), drift, np.repeat([0, 0.1], n)), batched)


@model
def power_grid():
    """A list of lines, and np.add.at."""
    n = 30
    ends = np.array([(i, (i + k) % n) for i in range(n) for k in (1, 4)]).T
    power = np.resize([0.5, -0.5], n)

    def drift(t, y):
        angle, speed = y[:n], y[n:]
        flow = np.sin(angle[ends[0]] - angle[ends[1]])
        net = power.copy()
        np.add.at(net, ends[0], -flow)
        np.add.at(net, ends[1], flow)
        return np.hstack([speed, net - 0.3 * speed])

    incidence = np.eye(n)[ends[0]] - np.eye(n)[ends[1]]

    def batched(t, y):
        net = power - np.sin(y[:, :n] @ incidence.T) @ incidence
        return np.hstack([y[:, n:], net - 0.3 * y[:, n:]])

    return Entry(cyem.SDE(np.zeros(2 * n), drift, np.repeat([0, 0.2], n)), batched)


@model
def dry_friction():
    """functools.partial, math.copysign and round."""

    def slider(t, y, *, friction, resolution):
        position, speed = float(y[0]), float(y[1])
        command = -4 * resolution * round(position / resolution)
        drag = math.copysign(friction, speed) if abs(speed) > 0.01 else friction * speed / 0.01
        return np.array((speed, command - drag))

    def batched(t, y):
        push = -0.2 * np.rint(y[:, 0] / 0.05) - 0.3 * np.clip(y[:, 1] / 0.01, -1, 1)
        return np.stack([y[:, 1], push], 1)

    drift = functools.partial(slider, friction=0.3, resolution=0.05)
    return Entry(cyem.SDE([1.01, 0.0], drift, np.array([0, 0.2])), batched)


@model
def shared_server():
    """A loop that breaks on the state."""

    def drift(t, queues):
        spare, served = 6.0, [0.0] * len(queues)
        for k, waiting in enumerate(queues):
            served[k] = min(spare, 2 * max(waiting, 0))
            spare -= served[k]
            if spare <= 0:
                break
        return 0.7 - np.array(served)

    def batched(t, queues):
        wanted = np.cumsum(2 * np.maximum(queues, 0), 1)
        return 0.7 - np.diff(np.minimum(wanted, 6), prepend=0)

    return Entry(cyem.SDE(np.full(8, 0.5), drift, 0.2), batched)


@model
def solar_battery():
    """A while loop on t, and Newton's method on the state."""
    schedule = [(0.2, 0.0), (0.5, 1.0), (0.8, 0.4), (math.inf, 0.0)]

    def sunshine(t):
        k = 0
        while t >= schedule[k][0]:
            k += 1
        return schedule[k][1]

    def drift(t, charge):
        current = 0.0
        for _ in range(4):  # of current + sinh(current) = the voltage across the cell
            excess = current + np.sinh(current) - (sunshine(t) - charge)
            current = current - excess / (1 + np.cosh(current))
        return current

    return Entry(cyem.SDE([0.3], drift, 0.05), drift)
