"""The time to a tolerance: an automatic call against sign Euler at its best step count.

Times are CPU seconds on one thread, with kernels already compiled.
"""

import math
import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cyem
from benchmarks.known_values import PROBLEMS, Problem
from benchmarks.report import table

EULER_SECONDS = 10.0
_SURVEY_SECONDS = 0.4  # for each step count at which Euler's bias is measured
_CLEAR = 8  # standard errors


def timed(problem: Problem, **options: Any) -> tuple[cyem.Estimate, float]:
    started = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("error", cyem.PerformanceWarning)
        if "steps" in options:  # the bias is the subject
            warnings.simplefilter("ignore", cyem.BiasWarning)
        estimate = cyem.expectation(
            problem.sde, problem.f, t_end=problem.t_end, threads=1, **options
        )
    return estimate, time.process_time() - started


def _for_a_while(problem: Problem, steps: int, seconds: float) -> tuple[cyem.Estimate, float]:
    """Also the seconds for each path, less what a call costs."""
    options: dict[str, Any] = {"steps": steps, "system": "rademacher", "seed": steps}
    paths, spent = 4, [timed(problem, paths=4, **options)[1] for _ in range(2)][1]
    overhead = spent
    while spent - overhead < seconds / 8:
        paths *= 4
        spent = timed(problem, paths=paths, **options)[1]
    paths = 4 * math.ceil(paths * seconds / (spent - overhead) / 4)
    estimate, spent = timed(problem, paths=paths, **options)
    return estimate, (spent - overhead) / paths


def _euler_bias(problem: Problem) -> Callable[[int], float]:
    """Exact if it can be. Else measured at 4, 8... steps while it is clear, and then c / steps."""
    if (exact := problem.sign_euler) is not None:
        return lambda steps: abs(exact(steps) - problem.value)
    constant = 0.0
    for steps in (4, 8, 16, 32, 64):
        estimate = _for_a_while(problem, steps, _SURVEY_SECONDS)[0]
        bias = abs(estimate.mean - problem.value)
        if bias > _CLEAR * estimate.stderr or not constant:
            constant = bias * steps
    return lambda steps: constant / steps


def best_euler(problem: Problem) -> tuple[float, int]:
    """The least 95% error that it can reach in its time, and the power of two that gives it."""
    bias = _euler_bias(problem)
    counts = [2**k for k in range(2, 21) if math.isfinite(bias(2**k))]
    probe = max(256, counts[0])
    estimate, seconds = _for_a_while(problem, probe, _SURVEY_SECONDS)

    def error(steps: int) -> float:
        paths = EULER_SECONDS / (seconds * steps / probe)
        return bias(steps) + 1.96 * math.sqrt(estimate.variance / paths)

    return min((error(steps), steps) for steps in counts)


def _automatic(problem: Problem, rounds: int, **options: Any) -> tuple[cyem.Estimate, float]:
    """Of the run with the median time. A looser one first fills the cache."""
    timed(problem, seed=0, **{**options, "atol": 4 * options["atol"]})
    runs = [timed(problem, seed=seed, **options) for seed in range(rounds)]
    return sorted(runs, key=lambda run: run[1])[len(runs) // 2]


def run(rounds: int, folder: Path) -> str:
    rows, gains = [], []
    for name, make in PROBLEMS.items():
        problem = make()
        atol, steps = best_euler(problem)
        estimate, seconds = _automatic(problem, rounds, atol=atol)
        gains.append(EULER_SECONDS / seconds)
        levels = f"{min(estimate.levels)} to {estimate.steps}"
        error = abs(estimate.mean - problem.value) / atol
        rows.append(
            [name, problem.sde.dim, atol, steps, estimate.scheme, levels, error, seconds, gains[-1]]
        )
        print(*rows[-1], flush=True)
    header = ["problem", "d", "atol", "Euler's steps", "scheme", "steps", "error / atol"]
    return (
        table([*header, "seconds", "gain"], rows)
        + f"\n\nThe geometric mean of the gains is {statistics.geometric_mean(gains):.3g}."
    )
