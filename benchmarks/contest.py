"""One model's stepping in cyem and in its peers. Nobody's compiling or tracing is timed."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

import cyem
from benchmarks import report, timing
from benchmarks.peers import Batch
from benchmarks.timing import Contender
from cyem._analysis.backends import choose
from cyem._analysis.discretise import discretise
from cyem._frontend.program import Program
from cyem._model.checked_request import check_request
from cyem._runtime.sampler import RunSpec, unreported

FLOOR = "floor"
_LEAST_VALUES = 2**13  # of a peer, for its check
_TOLERANCE = 0.05


def mean_square(x: Any) -> Any:
    return (x * x).mean()


def stepping(sde: cyem.SDE, steps: int, h: float, paths: int, **options: Any) -> Contender:
    """Its `run` returns each path's mean square."""
    options = {"system": "rademacher", "threads": 1, **options}
    options |= {"steps": steps, "t_end": steps * h, "paths": paths}
    f = options.pop("f", mean_square)
    request = check_request(cyem.sample, sde, f, options)
    choice = choose(discretise(Program(request), request))
    if choice.slow_reason:
        raise RuntimeError(choice.slow_reason)

    def run() -> Any:
        spec, out = RunSpec(1, h, math.sqrt(h), np.array([steps])), np.empty((1, paths, 1))
        choice.sampler.run(spec, 0, out, unreported)
        return out

    return Contender(run, choice.executable.problem.model.example.size * steps * paths)


def checked(name: str, batch: Batch, steps: int, expected: float) -> Contender:
    """A peer's time counts only if its mean square is cyem's."""
    states = [np.asarray(batch())]
    while sum(state.size for state in states) < _LEAST_VALUES:
        states.append(np.asarray(batch()))
    found = float(np.mean([mean_square(state) for state in states]))
    if not abs(found / expected - 1) < _TOLERANCE:
        raise ArithmeticError(f"{name} gave a mean square of {found}, but cyem gave {expected}")
    return Contender(batch, steps * states[0].size)


def table(times: Mapping[str, Mapping[str, float]], peers: list[str], floor: float) -> str:
    """`times[model]` has nanoseconds for "cyem" and for some of `peers`."""

    def lead(own: Mapping[str, float]) -> float | str:
        return min((own[p] / own["cyem"] for p in peers if p in own), default="")

    rows = [
        [name, own["cyem"], own["cyem"] / floor, *(own.get(p, "") for p in peers), lead(own)]
        for name, own in times.items()
    ]
    header = ["ns per coordinate-step", "cyem", "/ floor", *peers, "fastest peer / cyem"]
    return report.table(header, rows)


def race(
    entries: Mapping[str, Mapping[str, Contender]], rounds: int
) -> tuple[dict[str, dict[str, float]], float]:
    """The times of each model's contenders, and the floor's."""
    everyone = {(name, who): c for name, own in entries.items() for who, c in own.items()}
    with timing.one_core():
        found = timing.race(everyone | {(FLOOR, FLOOR): timing.floor()}, rounds)
    times = {name: {who: found[name, who] for who in own} for name, own in entries.items()}
    return times, found[FLOOR, FLOOR]
