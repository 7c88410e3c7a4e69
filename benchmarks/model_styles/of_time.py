"""What Python on the time alone costs, beside the same model with a constant."""

import bisect
import math
from collections.abc import Callable

import numpy as np
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

import cyem
from benchmarks import report, timing

_DIM, _STEPS, _WORK = 16, 1000, 2**31
_KNOTS, _LEVELS = [0.0, 0.3, 0.6, 1.0], [1.0, 2.0, 0.5, 1.5]


def _rates() -> dict[str, Callable[[float], float]]:
    spline, memo = CubicSpline(_KNOTS, _LEVELS), dict[float, float]()

    def searched(t: float) -> float:
        k = 0
        while k < 3 and _KNOTS[k + 1] <= t:
            k += 1
        return _LEVELS[k]

    def remembered(t: float) -> float:
        if t not in memo:
            memo[t] = math.cos(t)
        return memo[t]

    return {
        "A branch": lambda t: 1.0 if t < 0.5 else 2.0,
        "bisect and a list": lambda t: _LEVELS[bisect.bisect(_KNOTS, t) - 1],
        "A while loop": searched,
        "A dict": lambda t: {0: 1.0, 1: 2.0}.get(int(3 * t), 0.5),
        "A spline": lambda t: float(spline(t)),
        "quad": lambda t: quad(math.cos, 0, t)[0],
        "A memo in a dict": remembered,
    }


def _run(rate: Callable[[float], float]) -> timing.Contender:
    sde = cyem.SDE(np.ones(_DIM), lambda t, x: rate(t) * x - x**3, 0.5)
    return timing.cyem_run(sde, np.sum, "rademacher", _STEPS, _WORK)


def table(rounds: int) -> str:
    constant = _run(lambda t: 1.5)
    ratios = [(name, timing.ratio(_run(rate), constant, rounds)) for name, rate in _rates().items()]
    title = f"A rate that depends on `t`, in {_STEPS:,} steps of {_WORK // (_DIM * _STEPS):,} paths"
    return f"{title} at d = {_DIM}:\n\n" + report.table(["rate", "time over a constant's"], ratios)
