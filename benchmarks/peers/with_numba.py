"""Hand-written Numba loops: with Gaussian draws, and vectorised with +-1 signs in two layouts."""

from typing import Any

import numba
import numpy as np

from benchmarks.peers import Batch, batch_size

ONE = np.uint64(1)
GAMMA = np.uint64(0x9E3779B97F4A7C15)


@numba.njit(inline="always")
def splitmix(counter: Any) -> Any:
    for shift, factor in (
        (np.uint64(30), np.uint64(0xBF58476D1CE4E5B9)),
        (np.uint64(27), np.uint64(0x94D049BB133111EB)),
    ):
        counter = (counter ^ (counter >> shift)) * factor
    return counter ^ (counter >> np.uint64(31))


def _seeded(loop: Any) -> Batch:
    bits = np.random.PCG64(1)
    return lambda: loop(np.uint64(bits.random_raw()))


def gaussian(case: int, dim: int, steps: int) -> Batch:
    paths, h, root_h = batch_size(dim, 2**14), 1 / steps, steps**-0.5

    @numba.njit(fastmath=True)
    def loop(generator: Any) -> Any:
        states, padded = np.ones((paths, dim)), np.zeros(dim + 2)
        for x in states:
            for _ in range(steps):
                for j in range(dim):
                    padded[j + 1] = generator.standard_normal()
                if case == 1:
                    centre = 0.0
                    for j in range(dim):
                        centre += x[j]
                    centre /= dim
                    for j in range(dim):
                        x[j] += h * (x[j] - centre) + root_h * padded[j + 1]
                else:
                    for j in range(dim):
                        padded[j + 1] *= root_h * x[j]
                    for j in range(dim):
                        x[j] += padded[j] + padded[j + 1] + padded[j + 2]
        return states

    generator = np.random.Generator(np.random.SFC64(1))
    return lambda: loop(generator)


def signs_across_coordinates(case: int, dim: int, steps: int) -> Batch:
    paths, h, root_h, width = batch_size(dim, 2**14), 1 / steps, steps**-0.5, min(dim, 64)
    if dim % width:
        raise ValueError("dim must be below 64 or a multiple of it")

    @numba.njit(fastmath=True)
    def loop(counter: Any) -> Any:
        states, x, padded = np.empty((paths, dim)), np.empty(dim), np.zeros(dim + 2)
        for path in range(paths):
            x[:], centre = 1.0, 1.0
            for _ in range(steps):
                running = 0.0
                for word in range(dim // width):
                    counter += GAMMA
                    bits = splitmix(counter)
                    for bit in range(width):
                        j = np.uint64(word * width + bit)
                        dw = -root_h if bits & (ONE << np.uint64(bit)) else root_h
                        if case == 1:
                            new = x[j] + h * (x[j] - centre) + dw
                            running += new
                            x[j] = new
                        else:
                            padded[j + ONE] = dw * x[j]
                centre = running / dim
                if case == 2:
                    for k in range(dim):
                        x[k] += padded[k] + padded[k + 1] + padded[k + 2]
            states[path] = x
        return states

    return _seeded(loop)


def signs_across_paths(case: int, dim: int, steps: int) -> Batch:
    h, root_h = 1 / steps, steps**-0.5

    @numba.njit(fastmath=True)
    def mean_field(counter: Any) -> Any:
        x, centre, running = np.ones((dim, 64)), np.empty(64), np.full(64, float(dim))
        for _ in range(steps):
            for path in range(64):
                centre[path], running[path] = running[path] / dim, 0.0
            for j in range(dim):
                counter += GAMMA
                bits = splitmix(counter)
                for path in range(64):
                    dw = -root_h if bits & (ONE << np.uint64(path)) else root_h
                    new = x[j, path] + (h * (x[j, path] - centre[path]) + dw)
                    x[j, path] = new
                    running[path] += new
        return x.T

    @numba.njit(fastmath=True)
    def banded(counter: Any) -> Any:
        # Row j + 1 is coordinate j. `waiting` is the row above, still without this row's term.
        x, above, waiting = np.ones((dim + 1, 64)), np.empty(64), np.zeros(64)
        for _ in range(steps):
            for path in range(64):
                above[path], waiting[path] = 0.0, 0.0
            for j in range(dim):
                counter += GAMMA
                bits = splitmix(counter)
                for path in range(64):
                    old = x[j + 1, path]
                    term = old * (-root_h if bits & (ONE << np.uint64(path)) else root_h)
                    x[j, path] = waiting[path] + term
                    waiting[path] = old + above[path] + term
                    above[path] = term
            for path in range(64):
                x[dim, path] = waiting[path]
        return x[1:].T

    return _seeded(mean_field if case == 1 else banded)
