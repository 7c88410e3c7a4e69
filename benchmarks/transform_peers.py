"""Compiled transforms beside diffrax, and beside what a library's FFTs alone cost."""

import importlib.util
from pathlib import Path

import numpy as np
import scipy.fft

from benchmarks import checking, report, spectral_models, timing, transforms
from benchmarks.timing import Contender

_BATCH, _REPEATS = 2**13, 256


def _beside_diffrax(name: str, points: int, rounds: int) -> list[object]:
    make, _, libraries = transforms.MODELS[name]
    if (prepare := checking.find("transforms_diffrax.prepare")) is None:
        return [name, points, "", "peer missing", ""]
    model = make(points)
    ours, batch = transforms.by_cyem(model, libraries[0]), prepare(model, transforms.STEPS)
    transforms.check(states := batch(), ours.run())
    theirs = Contender(batch, transforms.STEPS * states.size)
    times = timing.race({"cyem": ours, "diffrax": theirs}, rounds)
    return [name, points, *times.values(), times["diffrax"] / times["cyem"]]


def _beside_libraries(points: int, rounds: int) -> list[object]:
    """Time a whole step of Burgers' equation in cyem, and its three transforms alone in others."""
    x = np.random.default_rng(0).normal(size=(_BATCH // points, points))

    def in_scipy() -> None:
        for _ in range(_REPEATS):
            scipy.fft.rfft(x)
            scipy.fft.irfft(scipy.fft.rfft(x))

    contenders = {
        "cyem": transforms.by_cyem(spectral_models.burgers(points), np.fft),
        "scipy": Contender(in_scipy, _REPEATS * x.size),
    }
    if importlib.util.find_spec("pyfftw"):
        from pyfftw import builders

        forward = builders.rfft(x.copy(), planner_effort="FFTW_MEASURE")
        back = builders.irfft(np.zeros_like(forward()), planner_effort="FFTW_MEASURE")
        plans = [forward, forward, back] * _REPEATS
        contenders["fftw"] = Contender(lambda: [p.execute() for p in plans], _REPEATS * x.size)
    times = timing.race(contenders, rounds)
    return [points, times["cyem"], times["scipy"], times.get("fftw", "peer missing")]


def run(rounds: int, folder: Path) -> str:
    with timing.one_core():
        solvers = [
            _beside_diffrax(name, sizes[end], rounds)
            for name, (_, sizes, _) in transforms.MODELS.items()
            for end in (0, 3)
        ]
        libraries = [_beside_libraries(points, rounds) for points in (64, 256, 1024, 4096)]
    first = ["ns per point-step", "points", "cyem", "diffrax", "diffrax / cyem"]
    second = ["Burgers, points", "cyem, whole step", "scipy.fft, FFTs alone", "FFTW, FFTs alone"]
    return f"{report.table(first, solvers)}\n\n{report.table(second, libraries)}"
