"""How often an automatic call is within its tolerance of the truth."""

import math
import statistics
from pathlib import Path

from benchmarks.accuracy import timed
from benchmarks.known_values import PROBLEMS
from benchmarks.report import table

SEEDS = 200


def row(name: str, seeds: int = SEEDS) -> list[object]:
    problem = PROBLEMS[name]()
    runs = [timed(problem, atol=problem.loose, seed=seed) for seed in range(seeds)]
    errors = [(estimate.mean - problem.value) / problem.loose for estimate, _ in runs]
    intervals = [estimate.interval() for estimate, _ in runs]
    return [
        name,
        problem.loose,
        sum(abs(error) <= 1 for error in errors) / seeds,
        sum(low <= problem.value <= high for low, high in intervals) / seeds,
        f"{statistics.fmean(errors):+.2f}",
        f"{math.sqrt(statistics.fmean(error * error for error in errors)):.2f}",
        f"{1e3 * statistics.median(seconds for _, seconds in runs):.0f}",
    ]


def run(rounds: int, folder: Path) -> str:
    """The seeds take the place of rounds."""
    header = ["problem", "atol", "within atol", "in interval()", "mean error / atol"]
    return table([*header, "rms error / atol", "ms"], map(row, PROBLEMS))
