"""dX = (X - X^3) dt + dW in Dr.Jit: a lane for each path, with the coordinates unrolled."""

import itertools
from typing import Any

import drjit as dr
import numpy as np
from drjit.llvm import PCG32, Float64, UInt32, UInt64

from benchmarks.peers import Batch


def well(dim: int, paths: int, steps: int, h: float, shares_words: bool) -> Batch:
    """A random word has 32 signs. With `shares_words`, several steps use them up between them."""
    dr.set_thread_count(1)
    unrolled, root, seeds = 32 // dim if shares_words else 1, h**0.5, itertools.count()

    def advance(step: Any, x: list[Any], generator: Any) -> tuple[Any, list[Any], Any]:
        word = generator.next_uint32()
        for first in range(0, unrolled * dim, dim):
            kicks = (
                dr.select(word & (1 << first + j) == 0, Float64(root), -root) for j in range(dim)
            )
            x = [
                dr.fma(u, dr.fma(u * u, -h, 1 + h), kick) for u, kick in zip(x, kicks, strict=True)
            ]
        return step + unrolled, x, generator

    def run() -> Any:
        generator = PCG32(paths, initstate=dr.opaque(UInt64, next(seeds)))
        start = dr.zeros(UInt32, paths), [dr.ones(Float64, paths) for _ in range(dim)], generator
        _, x, _ = dr.while_loop(start, lambda step, *_: step < steps, advance)
        dr.eval(x)
        return np.array([u.numpy() for u in x]).T

    return run
