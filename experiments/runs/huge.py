"""Cases 1 and 3 in float32, from a handful of coordinates to billions."""

import math
import os
import resource
import sys
from typing import Any

import numpy as np

import cyem
from experiments import exact
from experiments.runs.tools import Rows, Seeds

_WORK = 2**31  # coordinate-steps for each point, unless one short path is more


def _payoff_and_spread(x: Any) -> Any:
    """Case 1's own payoff cannot tell whether the drift was applied; the spread can."""
    return np.array([np.cos(x.mean()), x.var()])


def _checked(case: int, dim: int, steps: int, paths: int, system: str, seed: int) -> dict[str, Any]:
    sde, f = cyem.paper.case(case, dim)
    f, true = (
        (f, [1.0])
        if case == 3
        else (_payoff_and_spread, [math.cos(1), exact.case1_spread(dim, steps)])
    )
    found = cyem.expectation(
        sde, f, steps=steps, paths=paths, system=system, seed=seed, dtype=np.float32
    )
    # One path's values scatter by a few times d^(-1/2), and float32 adds its rounding.
    if dim >= 2**20 and not np.allclose(found.mean, true, rtol=0, atol=30 / math.sqrt(dim) + 1e-5):
        raise ArithmeticError(
            f"Case {case} at d={dim} under {system} gave {found.mean}, not {true}"
        )
    return {"value": np.ravel(found.mean)[-1], "exact": true[-1], "seconds": found.seconds}


def cost(seeds: Seeds, largest_dim: int) -> Rows:
    top, work = largest_dim.bit_length() - 1, min(_WORK, 64 * largest_dim)
    for dim in sorted({8, 2**top, *(2**power for power in range(4, top, 2))}):
        steps = max(8, min(1024, work // dim))
        paths = max(1, work // (steps * dim))
        # Compiles the payoff, and has a virtual machine fetch the memory from its host.
        _checked(1, dim, 1, 1, "rademacher", 0)
        for case in (1, 3):
            for system in ("walsh", "walsh-bch", "rademacher"):
                outcome = _checked(case, dim, steps, paths, system, next(seeds))
                # Dimensions increase, so the peak so far is this one's.
                peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
                yield {
                    "case": case,
                    "system": system,
                    "dim": dim,
                    "steps": steps,
                    "paths": paths,
                    "cores": min(int(cyem.get_config()["threads"]), os.cpu_count() or 1),
                    "peak_bytes": peak if sys.platform == "darwin" else 1024 * peak,
                    **outcome,
                }
