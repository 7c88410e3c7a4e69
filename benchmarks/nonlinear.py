"""A double well, dense and sparse networks, and particles with pair forces, against peers."""

import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

import cyem
from benchmarks import checking, contest, report
from benchmarks.peers import Batch, additive
from benchmarks.timing import Contender

_H, _PARTICLES, _NODES, _LINKS = 1 / 256, 128, 10**4, 10
_DENSE_PATHS = 128
_PEERS = ["Numba", "NumPy", "diffrax", "Dr.Jit"]
_WORD_A_STEP, _DGEMM = "Dr.Jit with a new word each step", "dgemm"


def _with_peers(
    sde: cyem.SDE, steps: int, paths: int, batches: dict[str, Batch | None]
) -> dict[str, Contender]:
    own = contest.stepping(sde, steps, _H, paths)
    expected = own.run().mean()
    peers = {p: contest.checked(p, batch, steps, expected) for p, batch in batches.items() if batch}
    return {"cyem": own, **peers}


def _peer(path: str, *args: Any) -> Batch | None:
    prepare = checking.find(path)
    return prepare(*args) if prepare else None


def _diffrax(drift: Callable[[Any, Any], Any], x0: Any, paths: int, steps: int) -> Batch | None:
    is_installed = importlib.util.find_spec("diffrax")
    return additive.in_diffrax(drift, x0, paths, steps, _H, 1.0) if is_installed else None


def _well(dim: int) -> dict[str, Contender]:
    x0, steps, paths = np.ones(dim), 1024, 2**16 // dim
    batch = np.ones((2**13 // dim, dim))
    batches = {
        "Numba": _peer("nonlinear_numba.prepare", "well", x0, 2**10 // dim, steps, _H, 1.0),
        "NumPy": additive.in_numpy(lambda x: x - x * x * x, batch, steps, _H, 1.0),
        "Dr.Jit": _peer("nonlinear_drjit.well", dim, 2 * paths, steps, _H, True),
        _WORD_A_STEP: _peer("nonlinear_drjit.well", dim, 2 * paths, steps, _H, False),
    }
    return _with_peers(cyem.SDE(x0, lambda t, x: x - x**3, 1.0), steps, paths, batches)


def _dense(dim: int) -> dict[str, Contender]:
    matrix = np.random.default_rng(0).normal(size=(dim, dim)) / np.sqrt(dim)
    x0, steps = np.ones(dim), max(2, 2**23 // dim**2)
    batch = np.ones((dim, _DENSE_PATHS))
    batches = {"NumPy": additive.in_numpy(lambda x: matrix @ x - x, batch, steps, _H, 1.0)}
    sde, out = cyem.SDE(x0, lambda t, x: matrix @ x - x, 1.0), np.empty_like(batch)

    def products() -> None:
        for _ in range(steps):
            np.matmul(matrix, batch, out=out)

    found = _with_peers(sde, steps, _DENSE_PATHS, {**batches})
    return found | {_DGEMM: Contender(products, steps * batch.size)}


def _network() -> dict[str, Contender]:
    generator, x0, steps = np.random.default_rng(0), np.ones(_NODES), 64
    ends = generator.integers(_NODES, size=(2, _LINKS * _NODES))
    weights = generator.normal(size=_LINKS * _NODES) / 3
    matrix = scipy.sparse.csr_array((weights, tuple(ends)), shape=(_NODES, _NODES))
    batch = np.ones((_NODES, 8))
    batches = {
        "Numba": _peer("nonlinear_numba.prepare", "network", x0, 16, steps, _H, 1.0, matrix),
        "NumPy": additive.in_numpy(lambda x: matrix @ x - x * x * x, batch, steps, _H, 1.0),
    }
    return _with_peers(cyem.SDE(x0, lambda t, x: matrix @ x - x**3, 1.0), steps, 16, batches)


def _pair_forces(xp: Any, x: Any) -> Any:
    gaps = x[:, None] - x[None]
    squares = (gaps * gaps).sum(-1) + 0.1
    return (gaps / (squares * xp.sqrt(squares))[..., None]).sum(1) / _PARTICLES - x


def _particles() -> dict[str, Contender]:
    x0, steps = np.random.default_rng(0).normal(size=(_PARTICLES, 3)), 8
    batches = {
        "Numba": _peer("nonlinear_numba.prepare", "particles", x0, 64, steps, _H, 1.0),
        "NumPy": additive.in_numpy(lambda x: _pair_forces(np, x), x0, steps, _H, 1.0),
        "diffrax": _diffrax(_pair_forces, x0, 8, steps),
    }
    return _with_peers(cyem.SDE(x0, lambda t, x: _pair_forces(np, x), 1.0), steps, 128, batches)


def run(rounds: int, folder: Path) -> str:
    entries = {f"double well, d = {dim}": _well(dim) for dim in (1, 2, 8, 32)}
    entries |= {f"dense J @ x, d = {dim:,}": _dense(dim) for dim in (100, 500, 2000, 4096)}
    entries |= {"sparse network, 10,000 nodes": _network(), "128 particles": _particles()}
    times, floor = contest.race(entries, rounds)
    rows = []
    for name, own in times.items():
        if _WORD_A_STEP in own:
            rows.append([f"{name}: {_WORD_A_STEP} / cyem", own[_WORD_A_STEP] / own["cyem"]])
        if _DGEMM in own:
            rows.append([f"{name}: a whole step in cyem / dgemm alone", own["cyem"] / own[_DGEMM]])
    return f"{contest.table(times, _PEERS, floor)}\n\n{report.figures(rows)}"
