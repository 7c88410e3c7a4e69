"""The time to a tolerance, against QMCPy and against NumPy with Sobol' points and hindsight.

The NumPy rival gets half of the tolerance for its sampling error, and the fewest steps with which
it then lands within the tolerance. Only that run is timed. QMCPy knows the exact law of the prices,
so it takes no steps. cyem's time includes its pilots and check.
Times are CPU seconds on one thread, with kernels already compiled.
"""

import math
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import cyem
from benchmarks import checking
from benchmarks.accuracy import timed
from benchmarks.known_values import DISCOUNT, PROBLEMS, RATE, VOLATILITY, Problem
from benchmarks.peers import sobol_richardson
from benchmarks.peers.sobol_richardson import Model
from benchmarks.report import table

# The tolerance, and the steps of the rival's coarser grid. To find them, the rival was run with
# seed 0 at 2^k steps, and its error and half-width were read after each doubling of its points.
# Each tolerance takes it 6 to 12 s, and it misses with half of these steps: by a tenth or less on
# the digital and the Asian option.
SETTINGS = {
    "call": (6e-5, 32),
    "digital": (8.5e-5, 8),
    "Asian": (4e-4, 64),
    "hyperbolic": (4e-5, 64),
    "exchange": (1e-3, 32),
    "oscillator": (2e-4, 1024),
    "basket": (1.2e-3, 4),
}
_SECONDS_OF_ROUNDS = 6.0  # after which a contender begins no further round on a problem
# From Vecer's equation in one variable, by Crank-Nicolson and extrapolation: good to 1e-6.
_ASIAN_VALUE = 5.763088
_LOADINGS = np.array([[0.3, 0.0], [0.2, 0.35]])


def _stock(s: Any, h: float, dw: Any) -> Any:
    return s * (RATE * h + VOLATILITY * dw)


def _basket(s: Any, h: float, dw: Any) -> Any:
    return _stock(s, h, 0.7**0.5 * dw[:-1] + 0.3**0.5 * dw[-1])


def _with_average(x: Any, h: float, dw: Any) -> Any:
    change = _stock(x[0], h, dw[0])
    return np.array([change, h * (x[0] + change / 2)])


def _oscillator(x: Any, h: float, dw: Any) -> Any:
    return np.array([h * x[1], dw[0] - h * (4 * x[0] + 0.5 * x[1])])


def _call(s: Any) -> Any:
    return DISCOUNT * np.maximum(s.mean(axis=0) - 100, 0)


def _asian(s: Any, average: Any) -> Any:
    return DISCOUNT * np.maximum(average - 100, 0)


MODELS = {
    "call": Model(100.0, _stock, _call),
    "digital": Model(100.0, _stock, lambda s: DISCOUNT * (s[0] > 100)),
    "Asian": Model([100.0, 0.0], _with_average, lambda x: _call(x[1:])),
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


class Run(NamedTuple):
    seconds: float
    mean: float


def _problem(name: str) -> tuple[Problem, dict[str, Any]]:
    """Return a problem, and the further options that cyem needs for it."""
    if name != "Asian":
        return PROBLEMS[name](), {}

    payoff: Callable[..., Any] = _asian
    asian = PROBLEMS["call"]()._replace(f=payoff, value=_ASIAN_VALUE, sign_euler=None)
    return asian, {"track": {"average": cyem.Average(lambda t, s: s[0])}}


def _median_run(solve: Callable[[int], float], rounds: int) -> Run:
    """Run with one seed after another, and return the run with the median time."""
    runs: list[Run] = []
    while len(runs) < rounds and sum(run.seconds for run in runs) < _SECONDS_OF_ROUNDS:
        started = time.process_time()
        mean = solve(len(runs))
        runs.append(Run(time.process_time() - started, mean))
    return statistics.median_high(runs)


def _compare(name: str, rounds: int) -> tuple[list[object], float, float | None]:
    """Return a problem's row, and cyem's gains over NumPy and over QMCPy."""
    (problem, options), (atol, steps) = _problem(name), SETTINGS[name]

    def cells(run: Run) -> list[object]:
        return [run.seconds, f"{abs(run.mean - problem.value) / atol:.2f}"]

    timed(problem, atol=problem.loose, seed=0, **options)
    ours = _median_run(lambda seed: timed(problem, atol=atol, seed=seed, **options)[0].mean, rounds)
    rival = _median_run(lambda _: sobol_richardson.estimate(MODELS[name], steps, atol / 2), 1)
    gain = rival.seconds / ours.seconds
    row = [name, atol, *cells(ours), 2 * steps, *cells(rival), gain]
    find = checking.find("options_qmcpy.pricer")
    if not (pricer := find and find(name, atol)):
        return [*row, "" if find else "missing", "", ""], gain, None
    theirs = _median_run(pricer, rounds)
    other = theirs.seconds / ours.seconds
    return [*row, *cells(theirs), other], gain, other


def run(rounds: int, folder: Path) -> str:
    """The NumPy rival runs once, with the seed for which its steps were chosen."""
    rows, gains, over_qmcpy = [], [], []
    for name in SETTINGS:
        row, gain, other = _compare(name, rounds)
        rows.append(row)
        gains.append(gain)
        over_qmcpy += [] if other is None else [other]
        print(*row, flush=True)
    header = ["problem", "atol", "cyem, s", "error", "NumPy's steps", "NumPy, s", "error", "gain"]
    text = (
        table([*header, "QMCPy, s", "error", "gain"], rows)
        + "\n\nErrors are in tolerances. A gain is the peer's time over cyem's. In geometric mean "
        f"it is {statistics.geometric_mean(gains):.3g} over NumPy"
    )
    if over_qmcpy:
        text += f", and {statistics.geometric_mean(over_qmcpy):.3g} over QMCPy"
    return text + "."
