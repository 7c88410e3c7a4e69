"""Decisions under deadlines, excitable cells and synapses."""

import math
from typing import Any

import numpy as np
from scipy import integrate, stats

import cyem

from ..problem import Problem, Problems, exit_time, exited, first, reaching
from ..references import quad
from .solvers import Ring, ode, upper_exit_by


def deadline(evidence: float, time: float, width: float, **accuracy: Any) -> Problem:
    """The error rate of a decision whose bounds collapse at a deadline."""

    def bound(t: float) -> Any:
        return 0.85 - 0.65 * np.tanh((t - time) / width)

    def scaled(t: float, y: Any) -> Any:
        slope = -0.65 / width / math.cosh((t - time) / width) ** 2
        return (-evidence - y * slope) / bound(t), 1 / bound(t)

    track = {"out": cyem.Exit(lambda t, x: np.array([bound(t) - x[0], bound(t) + x[0]]))}
    value = upper_exit_by(scaled, -1, 1, 0, time + 0.5)
    sde = cyem.SDE(0.0, evidence, 1.0)
    return Problem(sde, lambda x: x[0] < 0, value, t_end=np.inf, track=track, **accuracy)


def theta_neuron(current: float, noise: float, t_end: float, **accuracy: Any) -> Problem:
    """The turns of an excitable phase, whose noise vanishes at the spike."""

    def drift(x: Any) -> Any:
        return 1 - np.cos(x) + (1 + np.cos(x)) * current

    def spread(x: Any) -> Any:
        return noise * (1 + np.cos(x))

    ring = Ring(2 * np.pi)
    flow = ring.flow(lambda x: drift(x) - noise * np.sin(x) * spread(x) / 2, spread, t_end)
    sde = cyem.SDE(0.0, lambda t, x: drift(x), lambda t, x: spread(x), calculus="stratonovich")
    value = ring.at(0, flow[:, -1]) / (2 * np.pi)
    return Problem(sde, lambda x: x[0] / (2 * np.pi), value, t_end=t_end, **accuracy)


def two_tones(current: float, noise: float, t_end: float, **accuracy: Any) -> Problem:
    """The chance of a spike under two incommensurate tones, which near the threshold together."""

    def drift(t: float, v: Any) -> Any:
        return current - v + np.cos(2 * np.pi * t) + np.cos(2 * np.pi * math.sqrt(2) * t)

    value = upper_exit_by(lambda t, v: (drift(t, v), noise), -0.1, 1, current, t_end)
    sde = cyem.SDE(current, drift, noise)
    return Problem(sde, exited, value, t_end=t_end, track=reaching(1), **accuracy)


def race(count: int, noise: float, **accuracy: Any) -> Problem:
    """The latency of the first spike among many integrators with unequal inputs."""
    currents = np.linspace(0.5, 1.5, count)
    latencies = stats.invgauss(noise**2 / currents, scale=noise**-2)
    value = quad(lambda t: latencies.sf(t).prod(), 0, 2)
    sde, track = cyem.SDE(np.zeros(count), currents, noise), {"out": cyem.Exit(lambda t, x: 1 - x)}
    return Problem(sde, exit_time, value, t_end=np.inf, track=track, **accuracy)


def depression(peak: float, times: Any, **accuracy: Any) -> Problem:
    """A synapse's resources under rhythmic bursts of spikes, each of which uses 30% of them."""

    def rate(t: float) -> Any:
        return 0.5 + peak * np.exp(60 * (np.cos(8 * np.pi * t - 2) - 1))

    spikes = cyem.Jumps(lambda t, x: rate(t), lambda t, x, z: -0.3 * x)
    sde = cyem.SDE(1.0, lambda t, x: 2 * (1 - x), jumps=spikes)
    value = ode(lambda t, x: 2 * (1 - x) - 0.3 * rate(t) * x, [1.0], times)[:, 0]
    return Problem(sde, first, value, t_end=times[-1], save_at=times, **accuracy)


def escape_noise(softness: float, t_end: float, **accuracy: Any) -> Problem:
    """The spikes of a cell with an exponential hazard and a reset, by the renewal equation."""

    def hazard(v: Any) -> Any:
        return 5 * np.exp((v - 1) / softness)

    ages, h = np.linspace(0, t_end, 8001, retstep=True)
    rates = hazard(-1.2 * np.expm1(-ages))
    intervals = rates * np.exp(-integrate.cumulative_trapezoid(rates, ages, initial=0))
    activity = intervals.copy()
    for k in range(1, len(ages)):
        activity[k] += h * activity[:k] @ intervals[k:0:-1]
    spikes = cyem.Jumps(lambda t, x: hazard(x[0]), lambda t, x, z: np.array([-x[0], 1.0]))
    sde = cyem.SDE([0.0, 0.0], lambda t, x: np.array([1.2 - x[0], 0.0]), jumps=spikes)
    value = integrate.trapezoid(activity, ages)
    return Problem(sde, lambda x: x[1], value, t_end=t_end, **accuracy)


UNSEEN: Problems = {
    "deadline": lambda: deadline(1.5, 0.4, 0.02, atol=0.0025),
    "theta-neuron": lambda: theta_neuron(-0.5, 0.7, 50.0, rtol=0.04),
    "two-tones": lambda: two_tones(0.6, 0.1, 12.7, rtol=0.03),
    "first-of-sixty": lambda: race(60, 0.7, rtol=0.01),
    "synaptic-depression": lambda: depression(150.0, [0.25, 0.5, 1.0, 2.0], atol=0.003),
    "escape-noise": lambda: escape_noise(0.04, 12.0, atol=0.03),
}
