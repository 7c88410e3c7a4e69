"""The models of benchmarks/grids.py as Numba loops, with ghost cells and +-1 noise from a table."""

from typing import Any

import numba
import numpy as np

from benchmarks.peers import Batch
from benchmarks.peers.with_numba import GAMMA, splitmix

SIGNS = 1.0 - 2 * np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)
jit = numba.njit(fastmath=True, error_model="numpy", cache=True)


@jit
def fill_signs(row: Any, table: Any, counter: Any) -> Any:
    """`row` has a multiple of 64 entries. Returns the generator's new counter."""
    for word in range(len(row) // 64):
        counter += GAMMA
        bits = splitmix(counter)
        for byte in range(8):
            eight = (bits >> np.uint64(8 * byte)) & np.uint64(255)
            for k in range(8):
                row[64 * word + 8 * byte + k] = table[eight, k]
    return counter


@jit
def _ghosts(u: Any, edges: str) -> None:
    """`u` is (planes, rows, columns), with ghosts along each axis that is longer than 1."""
    low, high = (-2, 1) if edges == "periodic" else (1, -2)
    if edges == "fixed":
        return
    for p in range(len(u)):
        for i in range(u.shape[1]):
            u[p, i, 0], u[p, i, -1] = u[p, i, low], u[p, i, high]
        for j in range(u.shape[2] if u.shape[1] > 1 else 0):
            u[p, 0, j], u[p, -1, j] = u[p, low, j], u[p, high, j]
    if len(u) > 1:
        u[0], u[-1] = u[low], u[high]


@jit
def _row(out: Any, u: Any, p: int, i: int, dw: Any, h: float, rate: float, nine: bool) -> None:
    c, n = u[p, i], len(out) - 2
    up, down = u[p, i - 1], u[p, min(i + 1, u.shape[1] - 1)]
    front, back = u[p - 1, i], u[min(p + 1, len(u) - 1), i]
    for j in range(n):
        v, beside = c[j + 1], c[j] + c[j + 2]
        if u.shape[1] == 1:
            bend = beside - 2 * v
        elif len(u) > 1:
            bend = beside + up[j + 1] + down[j + 1] + front[j + 1] + back[j + 1] - 6 * v
        elif nine:
            corners = up[j] + up[j + 2] + down[j] + down[j + 2]
            bend = (4 * (beside + up[j + 1] + down[j + 1]) + corners - 20 * v) / 6
        else:
            bend = beside + up[j + 1] + down[j + 1] - 4 * v
        out[j + 1] = v + h * (rate * bend + v - v * v * v) + dw[j]


@jit
def _two_rows(out: Any, x: Any, i: int, dw: Any, h: float, rate: float) -> None:
    u, v, n = x[0, 0], x[1, 0], x.shape[3] - 2
    for j in range(n):
        a, b = u[i, j + 1], v[i, j + 1]
        bend = u[i, j] + u[i, j + 2] + u[i - 1, j + 1] + u[i + 1, j + 1] - 4 * a
        out[0, 0, i, j + 1] = a + h * (rate * bend + a - a * a * a - b) + dw[j]
    for j in range(n):
        a, b = u[i, j + 1], v[i, j + 1]
        bend = v[i, j] + v[i, j + 2] + v[i - 1, j + 1] + v[i + 1, j + 1] - 4 * b
        out[1, 0, i, j + 1] = b + h * (rate * bend + a - b) + dw[n + j]


@jit
def _run(
    x: Any, steps: int, h: float, rate: float, table: Any, edges: str, nine: bool, counter: Any
) -> Any:
    new, (fields, planes, rows, columns) = x.copy(), x.shape
    dw = np.empty((fields * columns + 63) // 64 * 64)
    for _ in range(steps):
        for field in x:
            _ghosts(field, edges)
        for p in range(int(planes > 1), planes - int(planes > 1)):
            for i in range(int(rows > 1), rows - int(rows > 1)):
                counter = fill_signs(dw, table, counter)
                if fields == 2:
                    _two_rows(new, x, i, dw, h, rate)
                else:
                    _row(new[0, p, i], x[0], p, i, dw, h, rate, nine)
        x, new = new, x
    return x


def prepare(grid: Any, steps: int, h: float, rate: float, noise: float) -> Batch:
    padded = (1,) * (3 - len(grid.shape)) + tuple(n + 2 for n in grid.shape)
    inside = (slice(None), *(slice(1, -1) if n > 1 else 0 for n in padded))
    table, generator = noise * h**0.5 * SIGNS, np.random.default_rng(1)

    def run() -> Any:
        x, key = np.zeros((grid.fields, *padded)), generator.integers(2**64, dtype=np.uint64)
        return _run(x, steps, h, rate, table, grid.edges, grid.nine_points, key)[inside]

    return run
