"""What section 3 of the paper proves."""

from typing import Any

import cyem
from experiments import exact
from experiments.plan import COMPARED_SYSTEMS
from experiments.runs.tools import Rows, Seeds


def _fourth_power(x: Any) -> Any:
    return (x @ x) ** 2


def weak_order(seeds: Seeds, dim: int, paths: int) -> Rows:
    sde = cyem.SDE(0.0, lambda t, x: -x, 1.0, dim=dim)
    true = dim * (dim + 2) * exact.OU_VARIANCE**2
    for system in COMPARED_SYSTEMS:
        for steps in (8, 16, 32, 64, 128):
            found = cyem.expectation(
                sde, _fourth_power, steps=steps, paths=paths, system=system, seed=next(seeds)
            )
            yield {
                "system": system,
                "steps": steps,
                "error": found.mean - true,
                "stderr": found.stderr,
            }


def fourth_power(seeds: Seeds, steps: int, paths: int) -> Rows:
    for dim in range(1, 33):
        sde, _ = cyem.paper.case(3, dim)
        for system in ("gaussian", "haar", "walsh"):
            found = cyem.expectation(
                sde, _fourth_power, steps=steps, paths=paths, system=system, seed=next(seeds)
            )
            yield {
                "system": system,
                "dim": dim,
                "error": dim * (dim + 2) - found.mean,
                "stderr": found.stderr,
            }
