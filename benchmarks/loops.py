"""Python loops over coordinates and pairs, beside the same models written with slices."""

import functools
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import cyem
from benchmarks import report, timing

Drift = Callable[[float, Any], Any]


def _lorenz96() -> tuple[Drift, Drift]:
    def looped(t: float, x: Any) -> Any:
        n, out = len(x), np.zeros_like(x)
        for i in range(n):
            out[i] = (x[(i + 1) % n] - x[i - 2]) * x[i - 1] - x[i] + 8
        return out

    return looped, lambda t, x: (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8


def _chain() -> tuple[Drift, Drift]:
    def looped(t: float, u: Any) -> Any:
        out = np.zeros_like(u)
        for i in range(1, len(u) - 1):
            out[i] = 0.5 * (u[i - 1] - 2 * u[i] + u[i + 1]) + np.sin(u[i])
        return out

    def sliced(t: float, u: Any) -> Any:
        out = np.zeros_like(u)
        out[1:-1] = 0.5 * (u[:-2] - 2 * u[1:-1] + u[2:]) + np.sin(u[1:-1])
        return out

    return looped, sliced


def _neurons() -> tuple[Drift, Drift]:
    def looped(t: float, x: Any) -> Any:
        out = np.zeros_like(x)
        for i in range(0, len(x), 2):
            out[i] = x[i] - x[i] ** 3 / 3 - x[i + 1] + 0.1 * (x[i - 2] - x[i])
            out[i + 1] = 0.08 * (x[i] + 0.7 - 0.8 * x[i + 1])
        return out

    def sliced(t: float, x: Any) -> Any:
        v, w = x[::2], x[1::2]
        rates = v - v**3 / 3 - w + 0.1 * (np.roll(v, 1) - v), 0.08 * (v + 0.7 - 0.8 * w)
        return np.stack(rates, axis=1).ravel()

    return looped, sliced


def _torus(n: int) -> tuple[Drift, Drift]:
    def looped(t: float, x: Any) -> Any:
        u, out = x.reshape(n, n), np.zeros_like(x).reshape(n, n)
        for i in range(n):
            for j in range(n):
                near = u[i - 1, j] + u[(i + 1) % n, j] + u[i, j - 1] + u[i, (j + 1) % n]
                out[i, j] = near - 3 * u[i, j] - u[i, j] ** 3
        return out.ravel()

    def sliced(t: float, x: Any) -> Any:
        u = x.reshape(n, n)
        near = np.roll(u, 1, 0) + np.roll(u, -1, 0) + np.roll(u, 1, 1) + np.roll(u, -1, 1)
        return (near - 3 * u - u**3).ravel()

    return looped, sliced


def _forward_rates(n: int) -> tuple[Drift, Drift]:
    vol = np.linspace(0.3, 0.1, n)
    rho = np.exp(-0.1 * abs(np.subtract.outer(np.arange(n), np.arange(n))))
    lower = np.tril(rho)

    def looped(t: float, rates: Any) -> Any:
        out = np.zeros_like(rates)
        for i in range(n):
            total = 0.0
            for j in range(i + 1):
                total += rho[i, j] * vol[j] * 0.25 * rates[j] / (1 + 0.25 * rates[j])
            out[i] = vol[i] * rates[i] * total
        return out

    return looped, lambda t, r: vol * r * (lower @ (vol * 0.25 * r / (1 + 0.25 * r)))


def _particles(n: int) -> tuple[Drift, Drift]:
    def looped(t: float, x: Any) -> Any:
        places = x.reshape(n, 3)
        forces = np.zeros_like(places)
        for i in range(n):
            for j in range(i + 1, n):
                gap = places[i] - places[j]
                push = gap / (np.dot(gap, gap) + 0.5) ** 2
                forces[i] += push
                forces[j] -= push
        return forces.ravel()

    def sliced(t: float, x: Any) -> Any:
        gaps = x.reshape(n, 1, 3) - x.reshape(n, 3)
        return (gaps / ((gaps * gaps).sum(-1, keepdims=True) + 0.5) ** 2).sum(1).ravel()

    return looped, sliced


def _oscillators(n: int) -> tuple[Drift, Drift]:
    def looped(t: float, x: Any) -> Any:
        out = np.zeros_like(x)
        for i in range(n):
            for j in range(n):
                out[i] += np.sin(x[j] - x[i]) / n
        return out

    return looped, lambda t, x: (np.sin(x - x[:, None]) / n).sum(1)


MODELS = {
    "Lorenz 96": (1000, _lorenz96()),
    "chain with fixed ends": (1000, _chain()),
    "interleaved neurons": (1000, _neurons()),
    "32 x 32 torus": (1024, _torus(32)),
    "40 forward rates": (40, _forward_rates(40)),
    "pairs of 30 particles": (90, _particles(30)),
    "pairs of 60 particles": (180, _particles(60)),
    "pairs of 50 oscillators": (50, _oscillators(50)),
}


def _seconds(sde: cyem.SDE, paths: int, steps: int = 256) -> float:
    started = time.perf_counter()
    estimate = cyem.expectation(
        sde, lambda x: x[1], t_end=0.5, steps=steps, paths=paths, seed=0, threads=1, progress=False
    )
    assert estimate.backend == "compiled"
    return time.perf_counter() - started


def _row(name: str, rounds: int) -> list[object]:
    dim, drifts = MODELS[name]
    looped, sliced = (cyem.SDE(0.5 + 0.4 * np.sin(np.arange(dim)), d, 0.01) for d in drifts)
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, CYEM_CACHE_DIR=cache):
        first = _seconds(looped, 16)
    again = min(_seconds(looped, 16) for _ in range(2))
    paths = 512 if dim < 1000 else 2048
    # Whole calls, long enough that a loop's tracing is a part of them and not the most.
    contenders = [
        timing.Contender(functools.partial(_seconds, sde, paths, 1024), 1)
        for sde in (looped, sliced)
    ]
    times = timing.race(dict(enumerate(contenders)), rounds)
    return [name, dim, first, again, times[0] / 1e9, times[1] / 1e9, times[0] / times[1]]


def run(rounds: int, folder: Path) -> str:
    header = [
        "model",
        "d",
        "first call, s",
        "tiny call after it, s",
        "long run, s",
        "sliced form, s",
        "ratio",
    ]
    return report.table(header, [_row(name, rounds) for name in MODELS])
