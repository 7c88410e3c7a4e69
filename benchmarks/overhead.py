"""The fixed cost of a call whose kernels are cached, and the audit's part of it."""

from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import cyem
from benchmarks import report, timing
from cyem._analysis import audit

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
    def call(is_audited: bool) -> timing.Contender:
        def run() -> None:
            with mock.patch.object(audit, "ENABLED", is_audited):
                cyem.expectation(**problem, steps=16, paths=8, seed=0, threads=1)

        return timing.Contender(run, 10**6)  # for milliseconds

    times = timing.race({flag: call(flag) for flag in (True, False)}, 5 * rounds)
    return [name, problem["sde"].dim, times[True], times[True] - times[False]]


def run(rounds: int, folder: Path) -> str:
    rows = [_row(name, problem, rounds) for name, problem in _problems().items()]
    return report.table(["model", "d", "8 paths of 16 steps, ms", "of which the audit"], rows)
