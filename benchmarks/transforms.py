"""Pseudo-spectral models and sorted particles, beside NumPy and SciPy batched by hand."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft

import cyem
from benchmarks import report, timing
from benchmarks import spectral_models as models
from benchmarks.spectral_models import NOISE, Model
from benchmarks.timing import Contender

STEPS = 64
_POINTS = (64, 256, 1024, 4096)
_BATCH_POINTS = (2**12, 2**14, 2**16)
_TUNING_STEPS, _PEER_WORK, _TOLERANCE = 4, 2**21, 0.05

# Each model's sizes, and its libraries. cyem traces the first.
MODELS: dict[str, tuple[Callable[[int], Model], tuple[int, ...], tuple[Any, ...]]] = {
    "Burgers": (models.burgers, (*_POINTS, 1000), (np.fft, scipy.fft)),
    "Kuramoto-Sivashinsky": (models.kuramoto_sivashinsky, _POINTS, (np.fft, scipy.fft)),
    "2-D complex Ginzburg-Landau": (models.ginzburg_landau, _POINTS, (np.fft, scipy.fft)),
    # A sine transform of n points is a real one of 2 (n + 1), and 257 is prime.
    "sine-Galerkin Allen-Cahn": (models.allen_cahn, (63, 255, 1023, 4095, 256), (scipy.fft,)),
    "sorted particles": (models.sorted_particles, _POINTS, (np,)),
}


def _mean_square(x: Any) -> Any:
    return np.mean(x.real**2 + x.imag**2)


def by_cyem(model: Model, library: Any, work: int = 2**25) -> Contender:
    """A whole call of `expectation`, with its tracing and checks."""
    sde = cyem.SDE(model.x0, lambda t, x: model.drift(x, library), NOISE)
    paths = work // (STEPS * model.x0.size) // 16 * 16
    options: dict[str, Any] = {"system": "rademacher", "seed": 0, "threads": 1, "progress": False}
    run = functools.partial(cyem.expectation, sde, _mean_square, steps=STEPS, paths=paths)
    return Contender(lambda: run(**options), STEPS * paths * model.x0.size)


def _by_hand(model: Model, library: Any, points: int, steps: int, batches: int = 1) -> Contender:
    """Euler's steps in place, with increments unpacked from random bytes."""
    rng, h, paths = np.random.default_rng(0), 1 / STEPS, max(1, points // model.x0.size)
    kick = NOISE * h**0.5

    def run() -> Any:
        for _ in range(batches):
            x = np.repeat(model.x0[None], paths, axis=0)
            for _ in range(steps):
                change = model.drift(x, library)
                change *= h
                x += change
                bits = np.unpackbits(np.frombuffer(rng.bytes(x.size // 8 + 1), np.uint8))
                x += kick * (1 - 2 * bits[: x.size].view(np.int8)).reshape(x.shape)
        return x

    return Contender(run, batches * steps * paths * model.x0.size)


def check(states: Any, estimate: cyem.Estimate) -> None:
    """A peer's time counts only if its mean square is cyem's."""
    theirs = _mean_square(np.asarray(states))
    if estimate.backend != "compiled" or not abs(theirs / estimate.mean - 1) < _TOLERANCE:
        raise ArithmeticError(f"a peer gave {theirs}, but cyem gave {estimate}")


def _row(name: str, points: int, rounds: int) -> list[object]:
    make, _, libraries = MODELS[name]
    model, choices = make(points), [(lib, n) for lib in libraries for n in _BATCH_POINTS]
    tuning = timing.race({choice: _by_hand(model, *choice, _TUNING_STEPS) for choice in choices}, 3)
    library, batch = min(tuning, key=tuning.__getitem__)
    ours = by_cyem(model, libraries[0])
    theirs = _by_hand(model, library, batch, STEPS, max(1, _PEER_WORK // (batch * STEPS)))
    check(theirs.run(), ours.run())
    times = timing.race({"cyem": ours, "hand": theirs}, rounds)
    return [name, points, *times.values(), library.__name__, times["hand"] / times["cyem"]]


def run(rounds: int, folder: Path) -> str:
    header = ["ns per point-step", "points", "cyem", "by hand", "with", "by hand / cyem"]
    with timing.one_core():
        rows = [_row(name, points, rounds) for name in MODELS for points in MODELS[name][1]]
    return report.table(header, rows)
