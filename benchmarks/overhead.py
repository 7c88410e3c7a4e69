"""The fixed cost of a call whose kernels are cached, and what a Python loop adds to a tolerance."""

import functools
from collections import OrderedDict
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import cyem
from benchmarks import report, timing
from cyem._analysis import verdicts

_DIM = 1024


def _mean(x: Any) -> Any:
    return x.mean()


def _problems() -> dict[str, dict[str, Any]]:
    matrix = np.random.default_rng(0).normal(size=(_DIM, _DIM)) / _DIM
    stocks = cyem.SDE(100.0, lambda t, s: 0.05 * s, lambda t, s: 0.2 * s, dim=_DIM)

    def with_drift(drift: Any, dim: int = _DIM) -> dict[str, Any]:
        return {"sde": cyem.SDE(np.ones(dim), drift, 0.3), "f": _mean}

    return {
        "double well": with_drift(lambda t, x: x - x**3, 1),
        "mean field": with_drift(lambda t, x: x.mean() - x),
        "ring": with_drift(lambda t, x: np.roll(x, 1) + np.roll(x, -1) - x - x**3),
        "dense matrix": with_drift(lambda t, x: matrix @ x - x),
        "digital basket": {"sde": stocks, "f": lambda s: s.mean() > 105},
        "barrier basket": {
            "sde": stocks,
            "f": _mean,
            "track": {"hit": cyem.Exit(lambda t, s: s.mean() - 99)},
        },
    }


def _row(name: str, problem: dict[str, Any], rounds: int) -> list[Any]:
    def call(is_repeated: bool) -> timing.Contender:
        def run() -> None:
            with mock.patch.object(
                verdicts, "_kept", verdicts._kept if is_repeated else OrderedDict()
            ):
                cyem.expectation(**problem, steps=16, paths=8, seed=0, threads=1)

        return timing.Contender(run, 10**6)  # for milliseconds

    times = timing.race({flag: call(flag) for flag in (True, False)}, 5 * rounds)
    return [name, problem["sde"].dim, times[False], times[True]]


def _looped(t: float, x: Any) -> Any:
    return [(x[(i + 1) % len(x)] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(len(x))]


def _sliced(t: float, x: Any) -> Any:
    return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8


def _lorenz(rounds: int) -> list[list[Any]]:
    """A call of one step and one path takes little but its trace."""

    def call(drift: Any, **options: Any) -> timing.Contender:
        sde = cyem.SDE(8 + np.sin(np.arange(1000)), drift, 0.5)
        run = functools.partial(
            cyem.expectation, sde, _mean, t_end=0.2, seed=0, threads=1, **options
        )
        return timing.Contender(run, 10**6)

    times = timing.race(
        {
            "with slices, atol=0.01": call(_sliced, atol=0.01),
            "as a Python loop, atol=0.01": call(_looped, atol=0.01),
            "as a Python loop, one step of one path": call(
                _looped, steps=1, paths=1, t_start=0.199
            ),
        },
        rounds,
    )
    return [[name, milliseconds] for name, milliseconds in times.items()]


def run(rounds: int, folder: Path) -> str:
    rows = [_row(name, problem, rounds) for name, problem in _problems().items()]
    header = ["8 paths of 16 steps", "d", "with new numbers, ms", "repeated, ms"]
    lorenz = report.table(["Lorenz 96, d = 1,000", "ms"], _lorenz(rounds))
    return f"{report.table(header, rows)}\n\n{lorenz}"
