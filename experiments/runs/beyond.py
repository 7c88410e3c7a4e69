"""Measurements that go beyond the paper: where its systems are biased, and what that costs."""

import math
from typing import Any

import numpy as np

import cyem
from experiments import exact
from experiments.plan import COMPARED_SYSTEMS
from experiments.runs.tools import Rows, Seeds, call_overhead, timed


def _cos_of_sum(x: Any) -> Any:
    return np.cos(x.sum() / math.sqrt(x.size))


def _cos_of_squares(x: Any) -> Any:
    return np.cos((x @ x - x.size) / math.sqrt(2 * x.size))


def _three_functionals(x: Any) -> Any:
    return np.array([_cos_of_sum(x), np.cos(x[1:] @ x[:-1] / math.sqrt(x.size)), x.max()])


def bias(seeds: Seeds, dims: list[int], paths: int) -> Rows:
    studies = (
        (256, _three_functionals, ["sum", "neighbours", "max"]),
        (32, _cos_of_squares, ["squares"]),
    )
    for dim in dims:
        sde, _ = cyem.paper.case(3, dim)
        for system in COMPARED_SYSTEMS:
            for steps, f, names in studies:
                found = cyem.expectation(
                    sde, f, steps=steps, paths=paths, system=system, seed=next(seeds)
                )
                for name, mean, stderr in zip(
                    names, np.ravel(found.mean), np.ravel(found.stderr), strict=True
                ):
                    yield {
                        "functional": name,
                        "system": system,
                        "dim": dim,
                        "steps": steps,
                        "mean": mean,
                        "stderr": stderr,
                    }


def error_against_time(seeds: Seeds, dim: int, paths: int) -> Rows:
    model = cyem.SDE(0.0, lambda t, x: -x, 1.0, dim=dim), _cos_of_sum
    true = math.exp(-exact.OU_VARIANCE / 2)
    overhead = {s: call_overhead(cyem.expectation, *model, system=s) for s in COMPARED_SYSTEMS}
    for steps in (4**power for power in range(6)):
        for system in COMPARED_SYSTEMS:
            found, seconds = timed(
                cyem.expectation,
                *model,
                steps=steps,
                paths=paths,
                system=system,
                seed=next(seeds),
                overhead=overhead[system],
            )
            yield {
                "system": system,
                "steps": steps,
                "error": found.mean - true,
                "stderr": found.stderr,
                "seconds": seconds,
            }


def lattice(seeds: Seeds, paths: int) -> Rows:
    """A digital payoff of one Brownian coordinate, beside a call with the same strike."""
    sde, strike = cyem.paper.case(3, 1)[0], 0.3
    above = math.erfc(strike / math.sqrt(2)) / 2
    true = np.array([above, math.exp(-(strike**2) / 2) / math.sqrt(2 * math.pi) - strike * above])

    def payoffs(x: Any) -> Any:
        return np.array([np.where(x[0] > strike, 1.0, 0.0), np.maximum(x[0] - strike, 0.0)])

    for steps in np.unique(np.geomspace(4, 256, 40).round().astype(int)).tolist():
        for system in ("gaussian", "rademacher"):
            found = cyem.expectation(
                sde, payoffs, steps=steps, paths=paths, system=system, seed=next(seeds)
            )
            for payoff, error in zip(("digital", "call"), found.mean - true, strict=True):
                yield {
                    "payoff": payoff,
                    "strike": strike,
                    "system": system,
                    "steps": steps,
                    "error": error,
                }


def sampling(seeds: Seeds, dim: int, steps: int, paths: int) -> Rows:
    """The paper's three cases under each sampling, with four times the paths at each point."""
    for case in (1, 2, 3):
        model = cyem.paper.case(case, dim)
        overhead = call_overhead(cyem.expectation, *model, system="rademacher")
        for shift in reversed(range(0, min(12, paths.bit_length() - 4), 2)):
            for name in ("independent", "walsh", "sobol"):
                options = {"steps": steps, "paths": paths >> shift, "sampling": name}
                found, seconds = timed(
                    cyem.expectation, *model, seed=next(seeds), overhead=overhead, **options
                )
                yield {
                    "case": case,
                    "sampling": name,
                    "system": found.system,
                    "count": found.paths,
                    "mean": found.mean,
                    "stderr": found.stderr,
                    "seconds": seconds,
                }
