"""What an own step, per-path inputs and irregular save times cost, in time and in memory."""

import functools
import tempfile
import tracemalloc
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import cyem
from benchmarks import report, timing
from benchmarks.timing import Contender

STEPS = 256
DIMS = (1, 32, 1024)
_SAVES = 1000
_SIZES = (2**15, 10 * 2**15)  # paths, in the measurement of memory


def _drift(t: float, x: Any, rate: Any) -> Any:
    return rate * (x - x**3)


def _euler(t: float, x: Any, h: float, dw: Any, rate: Any) -> Any:
    return x + h * _drift(t, x, rate) + 0.5 * dw


def _call(sde: cyem.SDE, **options: Any) -> Contender:
    options = {"threads": 1, "seed": 0, "progress": False, **options}
    return Contender(functools.partial(cyem.expectation, sde, np.mean, **options), 1)


def _pairs(dim: int) -> Iterator[tuple[str, Contender, Contender]]:
    """Yield each feature's name, a call with it, and the same work without it."""
    paths, rng = 2**30 // (STEPS * (dim + 3)), np.random.default_rng(0)
    shared = cyem.SDE(0.5, _drift, 0.5, dim=dim, args=(1.0,))
    call = functools.partial(_call, steps=STEPS, paths=paths)
    own = cyem.SDE(0.5, step=_euler, dim=dim, args=(1.0,))
    yield "own `step` / drift and diffusion", call(own), call(shared)

    starts, rates = cyem.PerPath(rng.random((paths, dim))), cyem.PerPath(0.5 + rng.random(paths))
    for name, sde in {
        "starts": cyem.SDE(starts, _drift, 0.5, args=(1.0,)),
        "parameter": cyem.SDE(0.5, _drift, 0.5, dim=dim, args=(rates,)),
        "starts and parameter": cyem.SDE(starts, _drift, 0.5, args=(rates,)),
    }.items():
        yield f"`PerPath` {name} / shared", call(sde), call(shared)

    # Each interval is from 3.1 to 3.9 times `dt`, and so takes four steps, as on the equal grid.
    ends = np.cumsum(rng.uniform(3.1, 3.9, _SAVES))
    save = functools.partial(_call, shared, paths=paths // 64)
    yield (
        "irregular save times / times on the grid",
        save(dt=1 / ends[-1], save_at=ends / ends[-1]),
        save(steps=4 * _SAVES, save_at=np.arange(1, _SAVES + 1) / _SAVES),
    )


def _times(rounds: int) -> str:
    rows: dict[str, list[float]] = {}
    for dim in DIMS:
        for name, feature, plain in _pairs(dim):
            rows.setdefault(name, []).append(timing.ratio(feature, plain, rounds))
    header = ["ratio of times", *(f"d = {dim}" for dim in DIMS)]
    return report.table(header, [(name, *ratios) for name, ratios in rows.items()])


def _mapped(file: Path, shape: tuple[int, ...]) -> np.ndarray:
    """Return a read-only memory map of a new file, which is sparse: only its first row is not 0."""
    array = np.lib.format.open_memmap(file, "w+", np.float64, shape)
    array[0] = np.random.default_rng(0).random(shape[1:])
    array.flush()
    return np.load(file, mmap_mode="r")


def _peak_megabytes(call: Contender) -> float:
    """Return the most that a call has allocated at once.

    The resident size would count the pages of a memory map, which the system can drop at will.
    """
    tracemalloc.start()
    try:
        call.run()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def _memory() -> str:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for paths in _SIZES:
            starts = _mapped(Path(folder, f"starts{paths}.npy"), (paths, 256))
            noise = _mapped(Path(folder, f"noise{paths}.npy"), (32, paths, 8))
            per_path = cyem.SDE(cyem.PerPath(starts), _drift, 0.5, args=(1.0,))
            shared = cyem.SDE(0.5, _drift, 0.5, dim=8, args=(1.0,))
            calls = [
                _call(per_path, steps=32),
                _call(shared, steps=32, paths=paths, increments=noise),
            ]
            if paths == _SIZES[0]:
                for call in calls:
                    call.run()  # imports and compiles
            rows.append((f"{paths:,}", starts.nbytes / 1e6, *map(_peak_megabytes, calls)))
    header = ["paths", "memory map, MB", "peak with `PerPath`, MB", "peak with `increments`, MB"]
    return report.table(header, rows)


def run(rounds: int, folder: Path) -> str:
    with timing.one_core():
        return f"{_times(rounds)}\n\n{_memory()}"
