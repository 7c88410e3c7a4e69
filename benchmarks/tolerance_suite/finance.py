"""Options, interest rates and ruin."""

import math
from typing import Any

import numpy as np
from scipy import signal, stats

import cyem

from .problem import Problem, Problems, exited, first, leaving, position, root, survived
from .references import Backward, quad

RATE, SPOT = 0.05, 100.0
DISCOUNT = math.exp(-RATE)


def stock(volatility: float) -> cyem.SDE:
    return cyem.SDE(SPOT, lambda t, s: RATE * s, lambda t, s: volatility * s)


def black(forward: Any, strike: Any, deviation: Any) -> Any:
    """Return the mean of a call's payoff on a lognormal price."""
    upper = np.log(forward / strike) / deviation + deviation / 2
    return forward * stats.norm.cdf(upper) - strike * stats.norm.cdf(upper - deviation)


def _call(s: Any) -> Any:
    return DISCOUNT * np.maximum(s[0] - SPOT, 0)


def _surviving_call(s: Any, out: Any) -> Any:
    return np.where(out.happened, 0.0, _call(s))


def _knock_out_at(barrier: float, times: Any = None) -> dict[str, Any]:
    side = math.copysign(1, SPOT - barrier)
    return {"out": cyem.Exit(lambda t, s: side * (s[0] - barrier), times=times)}


def calls(strikes: Any, volatility: float, **accuracy: Any) -> Problem:
    strikes = np.array(strikes, float)
    value = black(SPOT / DISCOUNT, strikes, volatility)
    return Problem(stock(volatility), lambda s: np.maximum(s[0] - strikes, 0), value, **accuracy)


def digital(strike: float, volatility: float, **accuracy: Any) -> Problem:
    value = stats.norm.cdf((math.log(SPOT / strike) + RATE) / volatility - volatility / 2)
    return Problem(stock(volatility), lambda s: s[0] > strike, value, **accuracy)


def dated_knock_out(barrier: float, dates: int, volatility: float, **accuracy: Any) -> Problem:
    """A call whose barrier is watched on dates. The value convolves the payoff back over each."""
    dx, side = 2e-4, math.copysign(1, SPOT - barrier)
    logs = math.log(barrier / SPOT) + side * np.arange(dx / 2, 8 * volatility, dx)
    move = stats.norm((RATE - volatility**2 / 2) / dates, volatility / math.sqrt(dates))
    reach = round(8 * move.std() / dx)
    weights = dx * move.pdf(side * dx * np.arange(reach, -reach - 1, -1))
    values = _call([SPOT * np.exp(logs)])
    for _ in range(dates - 1):
        values = signal.fftconvolve(values, weights, "same")
    track = _knock_out_at(barrier, np.arange(1, dates + 1) / dates)
    value = dx * move.pdf(logs) @ values
    return Problem(stock(volatility), _surviving_call, value, track=track, **accuracy)


def knock_out(barrier: float, volatility: float, **accuracy: Any) -> Problem:
    """A call whose barrier is always watched. The value weighs each end by its bridge's chance."""
    level, end = math.log(barrier / SPOT), stats.norm(RATE - volatility**2 / 2, volatility)

    def density(x: float) -> float:
        return -end.pdf(x) * math.expm1(-2 * level * (level - x) / volatility**2)

    top = level if level > 0 else 10 * volatility
    value = quad(lambda x: _call([SPOT * math.exp(x)]) * density(x), 0, top)
    track = _knock_out_at(barrier)
    return Problem(stock(volatility), _surviving_call, value, track=track, **accuracy)


def double_no_touch(low: float, high: float, volatility: float, **accuracy: Any) -> Problem:
    equation = Backward(lambda s: RATE * s, lambda s: volatility * s, low, high, (True, True))
    value = equation.survival(SPOT, 1)
    return Problem(stock(volatility), survived, value, track=leaving(low, high), **accuracy)


def lookback(volatility: float, **accuracy: Any) -> Problem:
    """The mean of the highest price, from the reflection principle."""
    trend = RATE - volatility**2 / 2

    def reached(x: float) -> float:
        mirrored = math.exp(2 * trend * x / volatility**2) * stats.norm.sf(x, -trend, volatility)
        return stats.norm.sf(x, trend, volatility) + mirrored

    value = SPOT * (1 + quad(lambda x: math.exp(x) * reached(x), 0, 10 * volatility))
    track = {"peak": cyem.Maximum(position)}
    return Problem(stock(volatility), lambda s, peak: peak, value, track=track, **accuracy)


def geometric_asian(dates: int, volatility: float, **accuracy: Any) -> Problem:
    """A call on the geometric mean of the prices on some dates, which is lognormal."""
    times = np.arange(1, dates + 1) / dates
    variance = volatility**2 * np.minimum.outer(times, times).mean()
    forward = SPOT * math.exp((RATE - volatility**2 / 2) * times.mean() + variance / 2)
    return Problem(
        stock(volatility),
        lambda s, logs: np.maximum(np.exp(logs) - SPOT, 0),
        black(forward, SPOT, math.sqrt(variance)),
        track={"logs": cyem.Average(lambda t, s: np.log(np.abs(s[0])), times=times)},
        **accuracy,
    )


def martingale(t_end: float, **accuracy: Any) -> Problem:
    """A lognormal price whose mean of 1 rests on ever fewer paths."""
    return Problem(cyem.SDE(1.0, 0.0, lambda t, s: s), first, 1.0, t_end=t_end, **accuracy)


def announcement(start: float, length: float, burst: float, **accuracy: Any) -> Problem:
    """A call on a stock whose volatility of 0.2 rises to `burst` for a moment."""

    def diffusion(t: float, s: Any) -> Any:
        return np.where((start <= t) & (t < start + length), burst, 0.2) * s

    deviation = math.sqrt(0.04 * (1 - length) + burst**2 * length)
    sde = cyem.SDE(SPOT, lambda t, s: RATE * s, diffusion)
    return Problem(sde, _call, DISCOUNT * black(SPOT / DISCOUNT, SPOT, deviation), **accuracy)


def merton_put(rate: float, mean: float, spread: float, strike: float, **accuracy: Any) -> Problem:
    """A put under lognormal jumps, by Merton's series (1976)."""
    growth, counts = math.exp(mean + spread**2 / 2), np.arange(200)
    trend = RATE - rate * (growth - 1)
    forwards = SPOT * math.exp(trend) * growth**counts
    prices = black(forwards, strike, np.sqrt(0.04 + counts * spread**2)) - forwards + strike
    jumps = cyem.Jumps(rate, lambda t, s, z: s * np.expm1(mean + spread * z))
    sde = cyem.SDE(SPOT, lambda t, s: trend * s, lambda t, s: 0.2 * s, jumps=jumps)
    value = stats.poisson.pmf(counts, rate) @ prices
    return Problem(sde, lambda s: np.maximum(strike - s[0], 0), value, **accuracy)


def vega(volatility: float, strike: float, **accuracy: Any) -> Problem:
    """The derivative of a call's mean payoff in the volatility."""
    args = {"sigma": volatility}
    sde = cyem.SDE(SPOT, lambda t, s: RATE * s, lambda t, s, sigma: sigma * s, args=args)
    upper = (math.log(SPOT / strike) + RATE) / volatility + volatility / 2
    value = SPOT / DISCOUNT * stats.norm.pdf(upper)
    return Problem(sde, lambda s: np.maximum(s[0] - strike, 0), value, wrt="sigma", **accuracy)


def _cir(volatility: float, **options: Any) -> cyem.SDE:
    return cyem.SDE(
        0.04, lambda t, x: 0.5 * (0.04 - x), lambda t, x: volatility * root(x), **options
    )


def cir_root(volatility: float, t_end: float, reflect: Any = None, **accuracy: Any) -> Problem:
    """E sqrt(x) of a Cox-Ingersoll-Ross rate, whose law is a noncentral chi-square."""
    scale = -(volatility**2) * math.expm1(-t_end / 2) / 2
    law = stats.ncx2(0.08 / volatility**2, 0.04 * math.exp(-t_end / 2) / scale, scale=scale)
    value = quad(lambda y: law.sf(y * y), 0, 3)
    sde = _cir(volatility, reflect=reflect)
    return Problem(sde, lambda x: root(x[0]), value, t_end=t_end, **accuracy)


def cir_gradient(volatility: float, t_end: float, **accuracy: Any) -> Problem:
    value = math.exp(-t_end / 2)
    return Problem(_cir(volatility), first, value, t_end=t_end, wrt="x0", **accuracy)


def _heston_price(x0: Any, speed: float, volatility: float, correlation: float) -> float:
    """Price a call at 1 from Heston's characteristic function, by Lewis's integral (2001)."""

    def integrand(u: float) -> float:
        damping = speed - correlation * volatility * (0.5 + 1j * u)
        gap = np.sqrt(damping**2 + volatility**2 * (u * u + 0.25))
        ratio, decay = (damping - gap) / (damping + gap), np.exp(-gap)
        level = 0.04 * speed * (damping - gap - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
        slope = (damping - gap) * (1 - decay) / (1 - ratio * decay)
        exponent = 1j * u * math.log(x0[0]) + (level + slope * x0[1]) / volatility**2
        return np.exp(exponent).real / (u * u + 0.25)

    return x0[0] - math.sqrt(x0[0]) / math.pi * quad(integrand, 0, 1000)


def heston(speed: float, volatility: float, correlation: float, **accuracy: Any) -> Problem:
    """A call at the money in Heston's model, or its derivatives in the start."""

    def noise(t: float, x: Any, dw: Any) -> Any:
        mixed = correlation * dw[0] + math.sqrt(1 - correlation**2) * dw[1]
        return root(x[1]) * np.array([x[0] * dw[0], volatility * mixed])

    def price(x0: Any) -> float:
        return _heston_price(x0, speed, volatility, correlation)

    x0 = np.array([1.0, 0.04])
    slopes = [(price(x0 + shift) - price(x0 - shift)) / 2e-4 for shift in 1e-4 * np.eye(2)]
    sde = cyem.SDE(x0, lambda t, x: np.array([0.0, speed * (0.04 - x[1])]), noise=noise)
    value = np.array(slopes) if "wrt" in accuracy else price(x0)
    return Problem(sde, lambda x: np.maximum(x[0] - 1, 0), value, **accuracy)


def sabr(alpha: float, nu: float, t_end: float, **accuracy: Any) -> Problem:
    """A call at the money in uncorrelated SABR with beta = 1/2, absorbed at 0.

    The value is the formula of Antonov, Konikov and Spector (Risk, 2013).
    """
    time, top = nu**2 * t_end, math.asinh(4 * nu / alpha)

    def integrand(s: float) -> float:
        tail = quad(
            lambda u: u * math.exp(-u * u / (2 * time)) * math.sqrt(math.cosh(u) - math.cosh(s)),
            s,
            s + 20,
        )
        kernel = 2 * math.exp(-time / 8) / (time * math.sqrt(math.pi * time)) * tail
        return 2 * kernel * math.sqrt(math.sinh(top) ** 2 - math.sinh(s) ** 2) / math.sinh(top) ** 2

    sde = cyem.SDE([1.0, alpha], None, lambda t, x: x[1] * np.array([root(x[0]), nu]))
    value = 2 / math.pi * quad(integrand, 0, top)
    return Problem(sde, lambda x: np.maximum(x[0] - 1, 0), value, t_end=t_end, **accuracy)


def ruin(capital: float, premium: float, **accuracy: Any) -> Problem:
    """Cramer and Lundberg's chance of ruin, with unit exponential claims at the rate 1.

    Ruin after the horizon is a thousand times rarer than before it, for a premium of 2 or more.
    """
    claims = cyem.Jumps(1.0, lambda t, x, z: -(z * z).sum() / 2 * np.array([1.0, 0.0]))
    sde = cyem.SDE([capital, 0.0], np.array([premium, 0.0]), jumps=claims)
    value = math.exp(-capital * (1 - 1 / premium)) / premium
    return Problem(sde, exited, value, t_end=40.0, track={"out": cyem.Exit(position)}, **accuracy)


DEVELOPMENT: Problems = {
    "daily-knock-out": lambda: dated_knock_out(95, 252, 0.25, atol=0.1),
    "near-knock-out": lambda: knock_out(99.9, 0.25, atol=0.01),
    "lognormal-tail": lambda: martingale(9.0, atol=0.25, may_warn=True),
    "cir-root": lambda: cir_root(0.5, 2.0, atol=4e-3),
    "cir-reflected": lambda: cir_root(0.25, 2.0, (0, np.inf), atol=2e-3),
    "cir-gradient": lambda: cir_gradient(0.5, 2.0, atol=0.03, may_warn=True),
    "heston-gradient": lambda: heston(0.5, 0.5, -0.7, wrt="x0", atol=0.03, may_warn=True),
    "sabr": lambda: sabr(0.5, 0.6, 2.0, atol=5e-3),
    "heston": lambda: heston(1.5, 0.5, -0.7, atol=5e-4),
    "call-strip": lambda: calls(np.linspace(70, 150, 9), 0.25, atol=0.06),
    "far-digital": lambda: digital(250, 0.25, rtol=0.15),
    "up-and-out": lambda: knock_out(120, 0.25, atol=0.015),
    "double-no-touch": lambda: double_no_touch(90, 110, 0.2, rtol=0.1),
    "lookback": lambda: lookback(0.3, atol=0.15),
    "earnings-day": lambda: announcement(0.37, 0.004, 2.5, atol=0.15),
    "rare-crash": lambda: merton_put(0.02, -0.9, 0.2, 55, rtol=0.05),
    "vega": lambda: vega(0.25, 110, atol=0.4),
    "ruin": lambda: ruin(3.0, 2.0, atol=8e-3),
}
