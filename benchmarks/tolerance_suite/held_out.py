"""The third of the suite that is kept aside. Do not tune the estimator on these problems."""

import math
from typing import Any

import numpy as np

import cyem

from . import chemistry, finance, genetics, neuroscience, physics
from .problem import Problem, Problems, first, position


def seasonal_growth(swing: float, years: int, **accuracy: Any) -> Problem:
    """The mean size of a population whose growth cancels over each year."""
    sde = cyem.SDE(1.0, lambda t, x: swing * np.cos(2 * np.pi * t) * x, lambda t, x: 0.05 * x)
    return Problem(sde, first, 1.0, t_end=float(years), **accuracy)


def occupation(share: float, **accuracy: Any) -> Problem:
    """The chance that Brownian motion is positive for less than a share of the time (Levy)."""
    track = {"above": cyem.Average(lambda t, x: np.where(x[0] > 0, 1.0, 0.0))}
    value = 2 / math.pi * math.asin(math.sqrt(share))
    return Problem(
        cyem.SDE(0.0, 0.0, 1.0), lambda x, above: above < share, value, track=track, **accuracy
    )


def shot_noise(rate: float, decay: float, t_end: float, **accuracy: Any) -> Problem:
    """The mean square of a conductance that jumps at each spike, by Campbell's theorem."""
    sde = cyem.SDE(0.0, lambda t, x: -decay * x, jumps=cyem.Jumps(rate, 1.0))
    mean = -rate / decay * math.expm1(-decay * t_end)
    variance = -rate / (2 * decay) * math.expm1(-2 * decay * t_end)
    return Problem(sde, lambda x: x[0] ** 2, mean**2 + variance, t_end=t_end, **accuracy)


def random_bond(t_end: float, **accuracy: Any) -> Problem:
    """Vasicek's bond, from a rate that is drawn from its stationary law."""
    sde = cyem.SDE(lambda rng: rng.normal(0.04, 0.03), lambda t, r: 0.5 * (0.04 - r), 0.03)
    variance = 2 * 0.03**2 * (t_end / 0.5 + math.expm1(-0.5 * t_end) / 0.25)
    value, track = math.exp(variance / 2 - 0.04 * t_end), {"area": cyem.Integral(position)}
    return Problem(sde, lambda r, area: np.exp(-area), value, t_end=t_end, track=track, **accuracy)


HELD_OUT: Problems = {
    "weekly-up-and-out": lambda: finance.dated_knock_out(110, 50, 0.3, atol=5e-3),
    "close-knock-out": lambda: finance.knock_out(99.5, 0.4, atol=0.05),
    "narrow-corridor": lambda: finance.double_no_touch(93, 106, 0.15, rtol=0.25),
    "monthly-asian": lambda: finance.geometric_asian(12, 0.4, atol=0.08),
    "rate-decision": lambda: finance.announcement(0.815, 0.0025, 4.0, atol=0.3),
    "many-small-jumps": lambda: finance.merton_put(40.0, -0.01, 0.04, 95, atol=0.15),
    "rough-cir": lambda: finance.cir_root(0.35, 4.0, atol=4e-3),
    "far-vega": lambda: finance.vega(0.4, 160, rtol=0.02),
    "long-bond": lambda: random_bond(30.0, rtol=0.015),
    "gamma-rhythm": lambda: neuroscience.entrained(0.1, 8.0, 32.0, atol=6e-3),
    "late-pulse": lambda: neuroscience.pulse(3.1, 0.005, 4.0, atol=0.01),
    "sticky-channel": lambda: neuroscience.channel(15.0, 0.3, 40.0, atol=2e-3),
    "late-volley": lambda: neuroscience.ramping_spikes(900.0, 8, atol=0.7),
    "noisy-spike-count": lambda: neuroscience.spike_count(2.0, 1.0, 1.5, atol=0.08),
    "driven-spike": lambda: neuroscience.first_spike(1.5, 0.15, rtol=0.005),
    "shot-noise": lambda: shot_noise(5.0, 20.0, 3.0, rtol=0.04),
    "off-centre-confinement": lambda: physics.confined(0.7, 4.0, rtol=0.2),
    "thin-box": lambda: physics.box(-6.0, 0.25, 3.0, atol=3e-3),
    "fine-medium": lambda: physics.periodic_medium(0.4, 10.0, 8.0, atol=0.04),
    "slow-side": lambda: physics.interface(0.4, atol=0.015),
    "offset-barrier": lambda: physics.thin_barrier(1.5, 0.04, 0.17, rtol=0.1),
    "beam-modes": lambda: physics.modes(4, 4, rtol=0.05),
    "brownian-range": lambda: physics.span(3.0, rtol=0.006),
    "arcsine": lambda: occupation(0.2, atol=0.01),
    "capture": lambda: physics.small_ball(0.1, 10.0, atol=0.012),
    "early-flash": lambda: chemistry.flash(0.07, 0.001, 0.4, atol=0.02),
    "far-sink": lambda: chemistry.narrow_sink(0.02, -1.2, 4.0, atol=0.012),
    "cold-isomerisation": lambda: chemistry.isomerisation(-1.0, 0.3, 20.0, rtol=0.2),
    "deleterious-fixation": lambda: genetics.fixation(0.1, -2.0, rtol=0.25),
    "seasonal-growth": lambda: seasonal_growth(0.5, 32, atol=0.02),
    "rare-bursts": lambda: genetics.bursts(0.05, 15.0, 20.0, rtol=0.15),
}
