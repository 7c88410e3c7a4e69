"""Models written in NumPy: against the prebuilt kernels, against peers, and their start-up."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import cyem
from benchmarks import checking, report, timing
from examples import allen_cahn, basket, kuramoto

_DIM, _STEPS, _COUPLING = 1024, 256, 2.0
_SYSTEMS = ("walsh", "rademacher")
_PEERS = {"Numba, Gaussian": "models_numba.prepare", "diffrax": "models_diffrax.prepare"}

MODELS: dict[str, tuple[cyem.SDE, Any]] = {
    "Kuramoto": (kuramoto.model(_DIM, _COUPLING), kuramoto.synchrony),
    "Allen-Cahn": (allen_cahn.model(_DIM), allen_cahn.energy),
    "basket": (basket.model(_DIM), lambda x: np.maximum(x.mean() - 100, 0)),
}

_START_UP = """
import sys, time, cyem
started = time.perf_counter()
import cyem._analysis.inspection, cyem._analysis.audit, cyem._runtime.generated, numpy.random
print(time.perf_counter() - started)
from benchmarks.models import MODELS
for _ in range(2):
    print(cyem.expectation(*MODELS[sys.argv[1]], steps=1, t_end=1 / 256, paths=1).seconds)
"""


class _StartUp(NamedTuple):
    """Of one-step calls."""

    compiling_seconds: float
    imports_ms: float  # what a process's first call imports, cached or not
    from_disk_ms: float
    again_ms: float


def _as_lambdas(case: int, dim: int) -> tuple[cyem.SDE, Any]:
    def band(y: Any) -> Any:
        return y[:-2] + y[1:-1] + y[2:]

    if case == 1:
        sde = cyem.SDE(1.0, lambda t, x: x - x.mean(), 1.0, dim=dim)
    else:
        sde = cyem.SDE(1.0, noise=lambda t, x, dw: band(np.pad(x * dw, 1)), dim=dim)
    return sde, lambda x: np.cos(x.mean())


def _against_prebuilt(rounds: int, dim: int) -> list[float]:
    ratios = []
    for case in (1, 2):
        for system in _SYSTEMS:
            models = _as_lambdas(case, dim), cyem.paper.case(case, dim)
            lambdas, prebuilt = (timing.cyem_run(sde, f, system, work=2**30) for sde, f in models)
            ratios.append(timing.ratio(lambdas, prebuilt, rounds))
    return ratios


def _against_peers(rounds: int, name: str) -> dict[str, float]:
    sde, f = MODELS[name]
    x0 = np.broadcast_to(sde.x0, _DIM)
    found = {peer: checking.find(path) for peer, path in _PEERS.items()}
    peers = {
        p: checking.CheckedPeer(make(name, x0, _STEPS, _COUPLING), _STEPS)
        for p, make in found.items()
        if make
    }
    contenders = {peer: checked.contender() for peer, checked in peers.items()}
    contenders |= {system: timing.cyem_run(sde, f, system, _STEPS) for system in _SYSTEMS}
    times = timing.race(contenders, rounds)
    for peer in peers.values():
        peer.z_score(sde, f)
    return times


def _start_up(rounds: int, name: str) -> _StartUp:
    command = [sys.executable, "-c", _START_UP, name]
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "CYEM_CACHE_DIR": cache}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
        outputs = [subprocess.check_output(command, env=environment) for _ in range(1 + rounds)]
    seconds = np.array([output.split() for output in outputs], dtype=float)
    return _StartUp(seconds[0, 1], *1e3 * np.median(seconds[1:], axis=0))


def run(rounds: int, folder: Path) -> str:
    start_up = {name: _start_up(rounds, name) for name in MODELS}
    with timing.one_core():
        lambdas = {dim: _against_prebuilt(rounds, dim) for dim in (32, 256, 65536)}
        times = {name: _against_peers(rounds, name) for name in MODELS}

    def gains(peer: str) -> list[float]:
        return [own[peer] / own[s] for own in times.values() for s in _SYSTEMS if peer in own]

    columns = [*_PEERS, *_SYSTEMS]
    rows = [
        [name, *(own.get(c, "missing") for c in columns), *start_up[name]]
        for name, own in times.items()
    ]
    header = ["ns per coordinate-step", *columns]
    header += ["compiling, s", "imports, ms", "from disk, ms", "again, ms"]
    compiling, _, from_disk, again = zip(*start_up.values(), strict=True)
    figures = [
        *([f"lambdas / prebuilt; d = {dim}", report.span(r)] for dim, r in lambdas.items()),
        ["Numba Gaussian / cyem", report.span(gains("Numba, Gaussian"))],
        ["diffrax / cyem", report.span(gains("diffrax"))],
        ["a call that compiles, s", report.span(compiling)],
        ["a cached call, from disk or again, ms", report.span(from_disk + again)],
    ]
    return f"{report.table(header, rows)}\n\n{report.figures(figures)}"
