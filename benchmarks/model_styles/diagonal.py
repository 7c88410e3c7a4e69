"""A diffusion written as a diagonal matrix, beside the same one as a vector."""

import numpy as np

import cyem
from benchmarks import report, timing

_STEPS, _DIMS, _WORKS = 256, (10, 300, 1000, 3000, 100_000), (29, 32)


def _ratio(dim: int, work: int, rounds: int) -> float:
    forms = (lambda t, x: np.diag(0.2 * x), lambda t, x: 0.2 * x)
    sdes = (cyem.SDE(np.ones(dim), lambda t, x: x - x**3, form) for form in forms)
    matrix, vector = (timing.cyem_run(sde, np.sum, "rademacher", _STEPS, work) for sde in sdes)
    return timing.ratio(matrix, vector, rounds)


def table(rounds: int) -> str:
    rows = [[f"2^{work}", *(_ratio(dim, 2**work, rounds) for dim in _DIMS)] for work in _WORKS]
    header = ["coordinate-steps", *(f"d = {dim:,}" for dim in _DIMS)]
    title = f"The time with `np.diag(v)` over that with `v`, for whole calls of {_STEPS} steps:"
    return f"{title}\n\n{report.table(header, rows)}"
