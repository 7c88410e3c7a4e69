"""Membranes, channels, spikes and decisions."""

import math
from typing import Any

import numpy as np
from scipy import stats

import cyem

from .problem import Problem, Problems, exit_time, first, leaving, position, reaching
from .references import Backward, linear_moments


def entrained(leak: float, frequency: float, t_end: float, **accuracy: Any) -> Problem:
    """The mean of a leaky membrane under a periodic current."""
    omega = 2 * math.pi * frequency
    sde = cyem.SDE(0.0, lambda t, x: -leak * x + 0.05 * np.cos(omega * t), 0.05)
    response = (np.exp(1j * omega * t_end) - math.exp(-leak * t_end)) / (leak + 1j * omega)
    return Problem(sde, first, 0.05 * response.real, t_end=t_end, **accuracy)


def pulse(start: float, length: float, t_end: float, **accuracy: Any) -> Problem:
    """The mean of a leaky membrane after a brief current of unit charge."""
    end = start + length
    sde = cyem.SDE(0.0, lambda t, x: -x + (start <= t < end) / length, 0.2)
    value = (math.exp(end - t_end) - math.exp(start - t_end)) / length
    return Problem(sde, first, value, t_end=t_end, **accuracy)


def pulse_train(period: float, duty: float, count: int, **accuracy: Any) -> Problem:
    """The mean of a leaky membrane under brief currents, one in each period."""

    def drift(t: float, x: Any) -> Any:
        return -x + (np.abs(t / period % 1 - 0.4) < duty / 2) / duty

    ages = period * (np.arange(count) + 0.6)
    value = 2 * math.sinh(period * duty / 2) / duty * np.exp(-ages).sum()
    return Problem(cyem.SDE(0.0, drift, 0.2), first, value, t_end=period * count, **accuracy)


def channel(opening: float, closing: float, t_end: float, **accuracy: Any) -> Problem:
    """The share of the time that a channel is open, if it starts closed."""
    flips = cyem.Jumps(
        lambda t, x: np.where(x[0] > 0.5, closing, opening), lambda t, x, z: 1 - 2 * x
    )
    total = opening + closing
    value = opening / total * (1 + math.expm1(-total * t_end) / (total * t_end))
    track = {"share": cyem.Average(position)}
    sde = cyem.SDE(0.0, jumps=flips)
    return Problem(sde, lambda x, share: share, value, t_end=t_end, track=track, **accuracy)


def ramping_spikes(peak: float, power: int, **accuracy: Any) -> Problem:
    sde = cyem.SDE(0.0, jumps=cyem.Jumps(lambda t, x: peak * t**power, 1.0))
    return Problem(sde, first, peak / (power + 1), **accuracy)


def spike_count(current: float, noise: float, t_end: float, **accuracy: Any) -> Problem:
    """The resets of a perfect integrator. The time of each is inverse Gaussian."""
    sde = cyem.SDE(
        [0.0, 0.0],
        np.array([current, 0.0]),
        np.array([[noise], [0.0]]),
        after_step=lambda t, x: np.where(x[0] >= 1, np.array([0.0, x[1] + 1]), x),
    )
    shapes = (np.arange(1, 100) / noise) ** 2
    value = stats.invgauss.cdf(t_end, np.arange(1, 100) / current / shapes, scale=shapes).sum()
    return Problem(sde, lambda x: x[1], value, t_end=t_end, **accuracy)


def first_spike(current: float, noise: float, **accuracy: Any) -> Problem:
    """The mean time for a leaky integrator to reach its threshold of 1."""
    equation = Backward(lambda x: current - x, lambda x: noise, -6 * noise, 1, (False, True))
    sde = cyem.SDE(0.0, lambda t, x: current - x, noise)
    value = equation.exit_time(0)
    return Problem(sde, exit_time, value, t_end=np.inf, track=reaching(1), **accuracy)


def excursion(level: float, t_end: float, **accuracy: Any) -> Problem:
    """The chance that the highest voltage of a leaky membrane exceeds a level."""
    value = 1 - Backward(lambda x: -x, lambda x: 1, -6, level, (False, True)).survival(0, t_end)
    sde, track = cyem.SDE(0.0, lambda t, x: -x, 1.0), {"peak": cyem.Maximum(position)}
    return Problem(sde, lambda x, peak: peak > level, value, t_end=t_end, track=track, **accuracy)


def decision(evidence: float, bound: float, **accuracy: Any) -> Problem:
    """The error rate and the mean time of the drift-diffusion model."""
    lead = math.tanh(evidence * bound)
    return Problem(
        cyem.SDE(0.0, evidence, 1.0),
        lambda x, out: np.array([np.where(x[0] < 0, 1.0, 0.0), out.time]),
        np.array([(1 - lead) / 2, bound * lead / evidence]),
        t_end=np.inf,
        track=leaving(-bound, bound),
        **accuracy,
    )


def hawkes(excitation: float, decay: float, t_end: float, **accuracy: Any) -> Problem:
    """The mean count of spikes that each raise their own rate, which relaxes to 1."""
    spikes = cyem.Jumps(lambda t, x: np.maximum(x[0], 0), np.array([excitation, 1.0]))
    sde = cyem.SDE([1.0, 0.0], lambda t, x: np.array([decay * (1 - x[0]), 0.0]), jumps=spikes)
    gap = decay - excitation
    value = decay / gap * t_end + excitation / gap**2 * math.expm1(-gap * t_end)
    return Problem(sde, lambda x: x[1], value, t_end=t_end, **accuracy)


def fast_synapse(speed: float, t_end: float, **accuracy: Any) -> Problem:
    """The mean square voltage under a synaptic current that is much faster than the membrane."""
    matrix, loadings = np.array([[-1.0, 1.0], [0.0, -speed]]), np.array([[0.0], [speed]])
    mean, covariance = linear_moments(matrix, loadings, np.array([1.0, 0.0]), t_end)
    sde = cyem.SDE([1.0, 0.0], lambda t, x: matrix @ x, loadings)
    return Problem(
        sde, lambda x: x[0] ** 2, mean[0] ** 2 + covariance[0, 0], t_end=t_end, **accuracy
    )


DEVELOPMENT: Problems = {
    "periodic-current": lambda: entrained(0.01, 1.0, 512.0, atol=0.03),
    "pulse": lambda: pulse(0.3, 0.001, 1.0, atol=0.01),
    "flickering-channel": lambda: channel(0.1, 20.0, 200.0, rtol=0.05),
    "ramping-spikes": lambda: ramping_spikes(3000.0, 2, atol=3.0),
    "spike-count": lambda: spike_count(1.0, 0.5, 5.0, atol=0.06),
    "pulse-train": lambda: pulse_train(0.25, 0.04, 16, atol=0.03),
    "first-spike": lambda: first_spike(0.8, 0.3, rtol=0.02),
    "rare-excursion": lambda: excursion(2.8, 5.0, rtol=0.15),
    "decision": lambda: decision(1.5, 1.0, rtol=0.04),
    "hawkes": lambda: hawkes(4.0, 5.0, 4.0, rtol=0.04),
    "fast-synapse": lambda: fast_synapse(300.0, 2.0, rtol=0.03),
}
