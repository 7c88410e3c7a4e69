"""What exponential steps gain on Galerkin SPDEs, and what a matrix costs."""

import functools
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import cyem
from benchmarks import report, timing
from examples import galerkin_spde

_RUN: dict[str, Any] = {"threads": 1, "seed": 0, "progress": False}
_ALLEN_CAHN_STEPS = 128  # with which the exponential scheme's bias is about 1%


def _energy(u: Any) -> Any:
    return u @ u


def _linear_modes(dim: int, rounds: int) -> list[list[object]]:
    """Time the heat equation's energy to 3%, with its rates given and with them in the drift."""
    rates = (np.pi * np.arange(1, dim + 1)) ** 2
    true = np.sum(-np.expm1(-2 * rates) / (2 * rates))
    models = {
        "given as linear": cyem.SDE(np.zeros(dim), None, 1.0, linear=-rates),
        "found in the drift": cyem.SDE(np.zeros(dim), lambda t, u: -rates * u, 1.0),
    }
    rows: list[list[object]] = []
    for name, sde in models.items():
        call = functools.partial(cyem.expectation, sde, _energy, rtol=0.03, **_RUN)
        seconds = timing.race({name: timing.Contender(call, 10**9)}, rounds)[name]
        label = f"{dim:,} linear modes to 3%, {name}: seconds, and error"
        rows.append([label, f"{seconds:.3f}, {call().mean / true - 1:+.1%}"])
    return rows


def _allen_cahn(rounds: int) -> list[list[object]]:
    """Compare a path's time under the two schemes that are stable at this step."""

    def contender(scheme: str, paths: int) -> timing.Contender:
        options = {"steps": _ALLEN_CAHN_STEPS, "paths": paths, "scheme": scheme, **_RUN}
        call = functools.partial(cyem.expectation, galerkin_spde.FIELD, _energy, **options)
        return timing.Contender(call, paths)

    gain = timing.ratio(contender("sk-rock", 32), contender("exponential", 512), rounds)
    return [["Allen-Cahn, 255 modes, 128 steps: time for a path, sk-rock / exponential", gain]]


def _step_cost(rounds: int) -> list[list[object]]:
    """Compare a diagonal step with Euler's, where both are stable, on the same increments."""
    rows: list[list[object]] = []
    for dim in (256, 65536):
        sde = cyem.SDE(np.zeros(dim), lambda t, u: -(u**3), 1.0, linear=-np.linspace(1, 9, dim))
        runs = [
            timing.cyem_run(sde, _energy, "rademacher", 256, 2**28, scheme=scheme)
            for scheme in ("exponential", "euler")
        ]
        label = f"diagonal step, d = {dim:,}: exponential / euler"
        rows.append([label, timing.ratio(runs[0], runs[1], rounds)])
    return rows


def _largest_matrix() -> list[list[object]]:
    """Time one call that is nearly all set-up."""
    laplacian = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(2048, 2048))
    sde, started = cyem.SDE(np.zeros(2048), None, 1.0, linear=laplacian), time.perf_counter()
    cyem.expectation(sde, _energy, steps=1, paths=16, **_RUN)
    return [["symmetric matrix, d = 2,048: seconds to set up", time.perf_counter() - started]]


def run(rounds: int, folder: Path) -> str:
    with timing.one_core():
        rows = [*_linear_modes(256, rounds), *_linear_modes(1024, rounds), *_allen_cahn(rounds)]
        return report.figures([*rows, *_step_cost(rounds), *_largest_matrix()])
