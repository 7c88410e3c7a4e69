"""The time to a tolerance, against NumPy with Sobol' points and its steps chosen in hindsight.

The rival gets half of the tolerance for its sampling error, and the fewest steps with which it
then lands within the tolerance. Only that run is timed. cyem's time includes its pilots and check.
Times are CPU seconds on one thread, with kernels already compiled.
"""

import math
import statistics
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.accuracy import timed
from benchmarks.known_values import DISCOUNT, PROBLEMS, RATE, VOLATILITY
from benchmarks.peers import sobol_richardson
from benchmarks.peers.sobol_richardson import Model
from benchmarks.report import table

RIVAL_SECONDS = 10.0
_LOADINGS = np.array([[0.3, 0.0], [0.2, 0.35]])


def _stock(s: Any, h: float, dw: Any) -> Any:
    return s * (RATE * h + VOLATILITY * dw)


def _basket(s: Any, h: float, dw: Any) -> Any:
    return _stock(s, h, 0.7**0.5 * dw[:-1] + 0.3**0.5 * dw[-1])


def _oscillator(x: Any, h: float, dw: Any) -> Any:
    return np.array([h * x[1], dw[0] - h * (4 * x[0] + 0.5 * x[1])])


def _call(s: Any) -> Any:
    return DISCOUNT * np.maximum(s.mean(axis=0) - 100, 0)


MODELS = {
    "call": Model(100.0, _stock, _call),
    "digital": Model(100.0, _stock, lambda s: DISCOUNT * (s[0] > 100)),
    "hyperbolic": Model(
        math.sinh(1),
        lambda x, h, dw: 0.5 * h * x + np.sqrt(1 + x * x) * dw,
        lambda x: 1 / (1 + x[0] ** 2),
    ),
    "exchange": Model(
        [100.0, 100.0],
        lambda s, h, dw: s * (_LOADINGS @ dw),
        lambda s: np.maximum(s[0] - s[1], 0),
        2,
    ),
    "oscillator": Model([1.0, 0.0], _oscillator, lambda x: x[0] ** 2, t_end=3.0),
    "basket": Model(np.full(100, 100.0), _basket, _call, 101),
}


def rival(name: str, least_seconds: float) -> tuple[float, int, float]:
    """Halve the tolerance until the rival takes this long. Return it, the steps and the time."""
    problem, steps = PROBLEMS[name](), 1
    atol = problem.loose
    while True:
        started = time.process_time()
        mean = sobol_richardson.estimate(MODELS[name], steps, atol / 2)
        seconds = time.process_time() - started
        if abs(mean - problem.value) > atol:
            steps *= 2
        elif seconds < least_seconds:
            atol /= 2
        else:
            return atol, steps, seconds


def compare(names: Iterable[str], rounds: int, seconds: float) -> str:
    """Time both at tolerances where the rival takes about so many seconds."""
    rows, gains = [], []
    for name in names:
        problem, (atol, steps, theirs) = PROBLEMS[name](), rival(name, seconds / 2)
        timed(problem, atol=problem.loose, seed=0)
        runs = [timed(problem, atol=atol, seed=seed) for seed in range(rounds)]
        estimate, ours = sorted(runs, key=lambda run: run[1])[len(runs) // 2]
        gains.append(theirs / ours)
        error = abs(estimate.mean - problem.value) / atol
        rows.append([name, atol, 2 * steps, theirs, estimate.steps, error, ours, gains[-1]])
        print(*rows[-1], flush=True)
    header = ["problem", "atol", "rival's steps", "rival's seconds", "steps", "error / atol"]
    return (
        table([*header, "seconds", "gain"], rows)
        + f"\n\nThe geometric mean of the gains is {statistics.geometric_mean(gains):.3g}."
    )


def run(rounds: int, folder: Path) -> str:
    return compare(MODELS, rounds, RIVAL_SECONDS)
