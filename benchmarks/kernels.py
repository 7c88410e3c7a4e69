"""The prebuilt kernels against themselves: dimension, threads, state type and call overhead."""

from pathlib import Path
from typing import Any

import numpy as np

import cyem
from benchmarks import report
from benchmarks.timing import Contender, cyem_run, race, ratio

_DIMS = (8, 16, 32, 100, 256, 257, 1024, 2049, 4096, 2**14, 2**16, 2**18, 2**20)
_SIGNS = [(case, system) for case in (1, 2) for system in ("walsh", "rademacher")]


def _dimensions(rounds: int) -> tuple[str, list[float]]:
    contenders = {
        (case, system, dim): cyem_run(
            *cyem.paper.case(case, dim), system, 1024 if dim < 2**16 else 128, 2**26
        )
        for case, system in _SIGNS
        for dim in _DIMS
    }
    times = race(contenders, rounds)
    columns = [[times[*key, dim] for dim in _DIMS] for key in _SIGNS]
    header = ["d", *(f"Case {case}, {system}" for case, system in _SIGNS)]
    return report.table(header, zip(_DIMS, *columns, strict=True)), [
        max(c) / min(c) for c in columns
    ]


def _haar(rounds: int) -> tuple[str, list[float]]:
    dims, steps, paths = (32, 256, 1024, 4096, 2**14, 2**16), 2**18, 32
    contenders = {
        (case, dim): Contender(
            cyem_run(*cyem.paper.case(case, dim), "haar", steps, dim * steps * paths).run,
            steps * paths,
        )
        for case in (2, 3)
        for dim in dims
    }
    times = race(contenders, rounds)
    rows = [[f"Case {case}", *(times[case, dim] for dim in dims)] for case in (2, 3)]
    growth = [max(times[case, dim] for dim in dims[1:4]) / times[case, 32] for case in (2, 3)]
    return report.table(["haar, ns per step", *(f"d={dim}" for dim in dims)], rows), growth


def _gain(rounds: int, case: int, dim: int, system: str, work: int, **change: Any) -> float:
    """How many times faster a call gets with `change`."""
    model = cyem.paper.case(case, dim)
    plain, changed = (cyem_run(*model, system, 1024, work, **options) for options in ({}, change))
    return ratio(plain, changed, rounds)


def _tiny_call_microseconds(rounds: int) -> float:
    sde, f = cyem.paper.case(1, 8)
    calls = Contender(
        lambda: [cyem.expectation(sde, f, steps=8, paths=8, seed=0) for _ in range(200)], 200
    )
    return race({"tiny": calls}, rounds)["tiny"] / 1e3


def run(rounds: int, folder: Path) -> str:
    rounds *= 3
    dimensions, cliffs = _dimensions(rounds)
    haar, growth = _haar(rounds)
    threads = [
        _gain(rounds // 3, case, dim, "walsh", 2**32, threads=2)
        for case in (1, 2)
        for dim in (32, 256)
    ]
    single = {
        dim: [_gain(rounds, case, dim, system, 2**27, dtype=np.float32) for case, system in _SIGNS]
        for dim in (256, 1024, 2**16)
    }
    rows = [
        ["slowest d / fastest d", report.span(cliffs)],
        ["haar step, state in L1: d = 256 to 4096 / d = 32", report.span(growth)],
        ["one thread / two; d = 32, 256", report.span(threads)],
        *([f"float64 / float32; d = {dim}", report.span(gains)] for dim, gains in single.items()),
        ["a tiny call, microseconds", report.span([_tiny_call_microseconds(rounds)])],
    ]
    return f"{dimensions}\n\n{haar}\n\n{report.figures(rows)}"
