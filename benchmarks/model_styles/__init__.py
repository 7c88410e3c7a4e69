"""Models written as their authors would, for odeint, solve_ivp or sdeint, and run unedited."""

import importlib.util
import statistics
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import cyem
from benchmarks import report, timing
from benchmarks.model_styles import (
    chemistry,
    diagonal,
    engineering,
    fields,
    finance,
    neuroscience,
    of_time,
    physics,
    populations,
)
from benchmarks.model_styles.entry import MODELS, Entry

__all__ = [
    "MODELS",
    "by_hand",
    "chemistry",
    "engineering",
    "fields",
    "finance",
    "neuroscience",
    "physics",
    "populations",
    "run",
]

if importlib.util.find_spec("numba") is None:
    del MODELS["physics.jitted_pendulums"]

_STEPS = 256
_WORK = 2**25  # coordinate-steps of a compiled run
_BATCH = 2**14  # numbers in one of NumPy's arrays, which then stay in the cache


def by_hand(entry: Entry, steps: int, paths: int, increments: Any) -> Any:
    """The final states of Euler's method on a batch. `increments(step)` gives one row a path."""
    sde, h = entry.sde, entry.t_end / steps
    x = np.broadcast_to(sde.x0, (paths, *sde.shape)).copy()
    for step in range(steps):
        t, dw = step * entry.t_end / steps, increments(step)
        dw = dw if entry.noise_dim else dw.reshape(x.shape)
        diffusion_term = entry.noise(t, x, dw) if entry.noise else sde.diffusion * dw
        x += h * entry.drift(t, x)
        x += diffusion_term
    return x


def _numpy_loop(entry: Entry) -> timing.Contender:
    """With random signs, as cyem draws them, and not the slower normals."""
    paths, rng = max(16, _BATCH // entry.sde.dim), np.random.default_rng(0)
    size, root = entry.noise_dim or entry.sde.dim, np.sqrt(entry.t_end / _STEPS)

    def signs(step: int) -> Any:
        bits = np.unpackbits(np.frombuffer(rng.bytes(paths * size // 8 + 1), np.uint8))
        return (bits[: paths * size] * (2 * root) - root).reshape(paths, size)

    return timing.Contender(lambda: by_hand(entry, _STEPS, paths, signs), paths)


def _with_cyem(entry: Entry) -> tuple[str, timing.Contender]:
    def call(paths: int) -> Any:
        options: dict[str, Any] = {"system": "rademacher", "seed": 0, "threads": 1}
        return cyem.expectation(
            entry.sde, np.sum, steps=_STEPS, paths=paths, t_end=entry.t_end, **options
        )

    backend = call(2).backend
    paths = 8 if backend == "python" else max(4096, _WORK // (_STEPS * entry.sde.dim))
    return backend, timing.Contender(lambda: call(paths), paths)


def _models(rounds: int) -> str:
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, make in MODELS.items():
            entry = make()
            backend, ours = _with_cyem(entry)
            ratio = timing.ratio(_numpy_loop(entry), ours, rounds)
            style = str(make.__doc__).rstrip(".")
            rows.append((name, style, entry.sde.dim, backend, ratio))
    compiled = sum(row[3] == "compiled" for row in rows)
    median = statistics.median(row[4] for row in rows)
    header = ["model", "style", "d", "backend", "times faster than NumPy"]
    return (
        f"{compiled} of {len(rows)} models compile. The median is {median:.3g} times as fast as a "
        f"NumPy loop batched by hand. Each call's tracing and checks count as cyem's time.\n\n"
        + report.table(header, rows)
    )


def run(rounds: int, folder: Path) -> str:
    return f"{_models(rounds)}\n\n{of_time.table(rounds)}\n\n{diagonal.table(rounds)}"
