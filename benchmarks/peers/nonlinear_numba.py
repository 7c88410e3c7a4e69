"""The models of benchmarks/nonlinear.py as Numba loops, with +-1 noise.

Arrays are (coordinates, paths), so that the innermost loops are vectorised over the paths.
"""

from typing import Any

import numpy as np

from benchmarks.peers import Batch
from benchmarks.peers.grids_numba import SIGNS, fill_signs, jit


@jit
def _well(x: Any, out: Any) -> None:
    u, change = x.ravel(), out.ravel()
    for k in range(len(u)):
        change[k] = u[k] - u[k] * u[k] * u[k]


@jit
def _network(x: Any, out: Any, data: Any, indices: Any, indptr: Any) -> None:
    for i in range(len(x)):
        for p in range(x.shape[1]):
            out[i, p] = -x[i, p] * x[i, p] * x[i, p]
        for k in range(indptr[i], indptr[i + 1]):
            weight, neighbour = data[k], x[indices[k]]
            for p in range(x.shape[1]):
                out[i, p] += weight * neighbour[p]


@jit
def _particles(flat: Any, out: Any) -> None:
    """Each pair is taken once, and acts on both."""
    count, paths = len(flat) // 3, flat.shape[1]
    x, force, weight = flat.reshape(count, 3, paths), out.reshape(count, 3, paths), np.empty(paths)
    force[:] = -x
    for i in range(count):
        for j in range(i):
            for p in range(paths):
                a, b, c = x[i, 0, p] - x[j, 0, p], x[i, 1, p] - x[j, 1, p], x[i, 2, p] - x[j, 2, p]
                square = a * a + b * b + c * c + 0.1
                weight[p] = 1 / (count * square * np.sqrt(square))
            for axis in range(3):
                here, there, on_i, on_j = x[i, axis], x[j, axis], force[i, axis], force[j, axis]
                for p in range(paths):
                    push = weight[p] * (here[p] - there[p])
                    on_i[p] += push
                    on_j[p] -= push


@jit
def _step(x: Any, change: Any, dw: Any, h: float, table: Any, counter: Any) -> Any:
    counter = fill_signs(dw, table, counter)
    for k in range(len(x)):
        x[k] += h * change[k] + dw[k]
    return counter


@jit
def _run(kind: int, x: Any, steps: int, h: float, table: Any, key: Any, matrix: Any) -> None:
    change, dw = np.empty_like(x), np.empty((x.size + 63) // 64 * 64)
    for _ in range(steps):
        if kind == 0:
            _well(x, change)
        elif kind == 1:
            _network(x, change, *matrix)
        else:
            _particles(x, change)
        key = _step(x.ravel(), change.ravel(), dw, h, table, key)


def prepare(
    name: str, x0: Any, paths: int, steps: int, h: float, noise: float, matrix: Any = None
) -> Batch:
    kind, generator = ("well", "network", "particles").index(name), np.random.default_rng(1)
    empty = np.zeros(0), np.zeros(0, np.uint32), np.zeros(0, np.uint32)
    places = () if matrix is None else (matrix.indices, matrix.indptr)
    parts = empty if matrix is None else (matrix.data, *(a.astype(np.uint32) for a in places))

    def run() -> Any:
        x, key = np.repeat(x0.reshape(-1, 1), paths, 1), generator.integers(2**64, dtype=np.uint64)
        _run(kind, x, steps, h, noise * h**0.5 * SIGNS, key, parts)
        return x.T

    return run
