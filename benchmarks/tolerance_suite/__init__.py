"""How often a tolerance is kept, on problems that were chosen to break it.

Every value comes from a formula or a deterministic solver. Tune on the development part alone. The
held-out part mostly has its models with other numbers, and the unseen part has other models.
"""

import functools
import importlib
import signal
import statistics
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np

import cyem
from benchmarks import report

from . import chemistry, finance, genetics, neuroscience, physics
from .problem import Problem, Problems

DEVELOPMENT: Problems = {
    name: build
    for field in (finance, neuroscience, physics, chemistry, genetics)
    for name, build in field.DEVELOPMENT.items()
}
PARTS = ("development", "held-out", "unseen")
TIME_LIMIT = 60.0  # seconds for one call, with any compiling
FAR_OFF = 3  # tolerances
LEAST_SHARE = 0.88  # of the runs of each problem that should be within the tolerance


class Outcome(NamedTuple):
    """What one call gave."""

    seed: int
    seconds: float
    within: float = 0.0  # the share of the entries, since the tolerance is promised for each
    silently_wrong: bool = False
    warned: bool = False
    error: str | None = None


class TimeLimit(BaseException):
    """A call ran too long. Like Ctrl-C, it passes through `except Exception`."""


def problems(part: str) -> Problems:
    if part == "development":
        return DEVELOPMENT
    if part == "unseen":
        return importlib.import_module(f"{__name__}.unseen").UNSEEN
    return importlib.import_module(f"{__name__}.held_out").HELD_OUT


@contextmanager
def _time_limit(seconds: float) -> Iterator[None]:
    """Raise `TimeLimit` in the main thread after this long."""

    def stop(*_: object) -> None:
        raise TimeLimit(f"no answer in {seconds:g} s")

    previous = signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


def attempt(problem: Problem, seed: int, limit: float = TIME_LIMIT) -> Outcome:
    """Run a problem to its tolerance, and judge the answer."""
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            with _time_limit(limit):
                estimate = problem.estimate(
                    atol=problem.atol, rtol=problem.rtol, seed=seed, progress=False
                )
        except (Exception, TimeLimit) as error:
            seconds = time.perf_counter() - start
            if problem.may_warn and problem.wrt and isinstance(error, ValueError):
                return Outcome(seed, seconds, warned=True)
            return Outcome(seed, seconds, error=f"{type(error).__name__}: {error}")
    seconds = time.perf_counter() - start
    warned = any(
        issubclass(warning.category, (cyem.BiasWarning, RuntimeWarning))
        and not issubclass(warning.category, cyem.PerformanceWarning)
        for warning in caught
    )
    errors = problem.errors(estimate.mean)
    silently_wrong = not warned and not np.all(errors <= FAR_OFF)
    return Outcome(seed, seconds, float(np.mean(errors <= 1)), silently_wrong, warned)


def _share_within(outcomes: list[Outcome]) -> float:
    return statistics.fmean(outcome.within for outcome in outcomes)


def _line(name: str, outcomes: list[Outcome]) -> str:
    """Summarise one problem's runs, with seeds that repeat its faults."""
    seconds = [outcome.seconds for outcome in outcomes]
    wrong = [outcome.seed for outcome in outcomes if outcome.silently_wrong]
    failed = [outcome for outcome in outcomes if outcome.error]
    line = (
        f"{name:<22} within {_share_within(outcomes):4.0%}  silently wrong {len(wrong):<3}"
        f" warned {statistics.fmean(outcome.warned for outcome in outcomes):4.0%}"
        f"  median {statistics.median(seconds):5.2f} s  largest {max(seconds):5.2f} s"
        f"  errors {len(failed)}"
    )
    if wrong:
        line += f"  wrong at seeds {wrong[:5]}"
    if failed:
        line += f"  seed {failed[0].seed}: {failed[0].error!r:.120}"
    return line


def _totals(results: dict[str, list[Outcome]], may_warn: set[str]) -> str:
    """Tabulate the runs against the targets. A warning that is right counts as no miss."""
    runs = [outcome for outcomes in results.values() for outcome in outcomes]
    judged = {
        name: [outcome for outcome in outcomes if not (outcome.warned and name in may_warn)]
        for name, outcomes in results.items()
    }
    shares = {name: _share_within(outcomes) for name, outcomes in judged.items() if outcomes}
    answers = [outcome for outcomes in judged.values() for outcome in outcomes]
    low = [name for name, share in shares.items() if share < LEAST_SHARE]
    warning = [name for name, outcomes in results.items() if any(o.warned for o in outcomes)]

    def listed(names: list[str]) -> str:
        return f"{len(names)}: {', '.join(names)}" if names else "0"

    within = f"{_share_within(answers):.1%}" if answers else "no answers"
    rows: list[list[object]] = [
        ["problems, runs", f"{len(results)}, {len(runs)}", ""],
        ["runs within the tolerance", within, "94%"],
        ["the same, with rightful warnings judged too", f"{_share_within(runs):.1%}", ""],
        [f"problems with under {LEAST_SHARE:.0%} within it", listed(low), "0"],
        ["runs silently off by over three tolerances", sum(o.silently_wrong for o in runs), "0"],
        ["problems that ever warn", f"{len(warning) / len(results):.1%}", "at most 5%"],
        ["those that should not", listed([name for name in warning if name not in may_warn]), "0"],
        ["errors and timeouts", sum(outcome.error is not None for outcome in runs), "0"],
        ["median seconds", statistics.median(outcome.seconds for outcome in runs), ""],
    ]
    return report.table(["quantity", "measured", "target"], rows)


def _outcomes(part: str, seeds: range, limit: float, name: str) -> tuple[list[Outcome], bool]:
    """Return a problem's runs, and whether it may warn."""
    problem = problems(part)[name]()
    return [attempt(problem, seed, limit) for seed in seeds], problem.may_warn


def measure(
    part: str, names: list[str], seeds: range, limit: float = TIME_LIMIT, jobs: int = 1
) -> str:
    """Print a line for each problem as it finishes, and return the totals."""
    results, may_warn = {}, set()
    with ProcessPoolExecutor(jobs, get_context("spawn")) as pool:
        runs = pool.map(functools.partial(_outcomes, part, seeds, limit), names)
        for name, (outcomes, is_excused) in zip(names, runs, strict=True):
            results[name] = outcomes
            if is_excused:
                may_warn.add(name)
            print(_line(name, results[name]), flush=True)
    return _totals(results, may_warn)


def run(rounds: int, folder: Path) -> str:
    """Measure each part on its own, with a seed for each round."""
    return "\n\n".join(
        f"The {part} part:\n\n{measure(part, list(problems(part)), range(rounds))}"
        for part in PARTS
    )
