"""Models written in NumPy: against the prebuilt kernels, against peers, and their start-up."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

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
import sys, cyem
from benchmarks.models import MODELS
for _ in range(2):
    print(cyem.expectation(*MODELS[sys.argv[1]], steps=1, paths=1).seconds)
"""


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
            lambdas, prebuilt = (timing.cyem_run(*m, system, work=2**30) for m in models)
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


def _start_up(name: str) -> tuple[float, float, float]:
    """Seconds of a one-step call: on an empty cache, in a new process, and repeated."""
    with tempfile.TemporaryDirectory() as cache:
        command, environment = (
            [sys.executable, "-c", _START_UP, name],
            {**os.environ, "CYEM_CACHE_DIR": cache},
        )
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
        (cold, _), (from_disk, again) = (
            map(float, subprocess.check_output(command, env=environment).split()) for _ in range(2)
        )
    return cold, from_disk, again


def run(rounds: int, folder: Path) -> str:
    start_up = {name: _start_up(name) for name in MODELS}
    with timing.one_core():
        lambdas = {dim: _against_prebuilt(rounds, dim) for dim in (32, 256, 65536)}
        times = {name: _against_peers(rounds, name) for name in MODELS}

    def gains(peer: str) -> list[float]:
        return [own[peer] / own[s] for own in times.values() for s in _SYSTEMS if peer in own]

    columns = [*_PEERS, *_SYSTEMS]
    rows = [
        [
            name,
            *(own.get(c, "missing") for c in columns),
            start_up[name][0],
            *(1e3 * s for s in start_up[name][1:]),
        ]
        for name, own in times.items()
    ]
    header = ["ns per coordinate-step", *columns, "first call, s", "new process, ms", "again, ms"]
    targets = [
        *(
            [f"lambdas / prebuilt; d = {dim}", *report.verdict(r, most=1.5)]
            for dim, r in lambdas.items()
        ),
        ["Numba Gaussian / cyem", *report.verdict(gains("Numba, Gaussian"), 3)],
        ["diffrax / cyem", *report.verdict(gains("diffrax"), 8)],
        ["first call, s", *report.verdict([s[0] for s in start_up.values()], most=3)],
        [
            "first cached call of a process, ms",
            *report.verdict([1e3 * s[1] for s in start_up.values()], most=20),
        ],
        [
            "later cached calls, ms",
            *report.verdict([1e3 * s[2] for s in start_up.values()], most=20),
        ],
    ]
    return f"{report.table(header, rows)}\n\n{report.targets(targets)}"
