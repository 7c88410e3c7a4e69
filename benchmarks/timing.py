"""Interleaved timing: on a noisy machine, only ratios from one run mean anything."""

import collections
import contextlib
import ctypes
import os
import statistics
import time
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import threadpoolctl

import cyem
from cyem._codegen import compiler

Key = TypeVar("Key", bound=Hashable)

_FLOOR = """
#include "simd.h"
void kernel(void) {
    static vec x[16384 / VECTOR_BYTES] __attribute__((aligned(64)));
    for (int pass = 0; pass < 65536; pass++) {
        _Pragma("GCC unroll 8")
        for (unsigned i = 0; i < sizeof x / sizeof *x; i++) x[i] = 0.999 * x[i] + 0.5;
        __asm__ volatile("" : : "r"(x) : "memory");
    }
}
"""


class Contender(NamedTuple):
    run: Callable[[], Any]
    work: int  # usually coordinate-steps


def _nanoseconds(contender: Contender) -> float:
    started = time.perf_counter()
    contender.run()
    return 1e9 * (time.perf_counter() - started) / contender.work


def ratio(first: Contender, second: Contender, rounds: int) -> float:
    """The median of first's time over second's, in turns next to each other, less the first."""
    return statistics.median(
        [_nanoseconds(first) / _nanoseconds(second) for _ in range(1 + rounds)][1:]
    )


def race(
    contenders: Mapping[Key, Contender], rounds: int, between: Mapping[Key, Contender] | None = None
) -> dict[Key, float]:
    """Nanoseconds per unit of work: the median of each one's turns, less the first.

    Each of `contenders` gets `rounds` turns. Those in `between` get one after every such turn.
    """
    times: dict[Key, list[float]] = collections.defaultdict(list)
    for _ in range(1 + rounds):
        for turn in contenders.items():
            for key, contender in (turn, *(between or {}).items()):
                times[key].append(_nanoseconds(contender))
    return {key: statistics.median(turns[1:]) for key, turns in times.items()}


def floor() -> Contender:
    """x = a*x + b on 16 KiB, with the vector width that cyem uses."""
    return Contender(ctypes.CFUNCTYPE(None)(compiler.load(_FLOOR, "float64")), 2048 * 65536)


def cyem_run(
    sde: cyem.SDE, f: Any, system: str, steps: int = 1024, work: float = 2**27, **options: Any
) -> Contender:
    """`expectation` on one thread, with paths enough for about `work` coordinate-steps."""
    assert sde.dim is not None
    paths = max(1, int(work / (8 if system == "gaussian" else 1) / (sde.dim * steps)))
    paths = -(-paths // 16) * 16 if sde.dim <= 2048 else paths
    options = {"threads": 1, "seed": 0, "progress": False, **options}

    def run() -> cyem.Estimate:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cyem.BiasWarning)
            warnings.simplefilter("error", cyem.PerformanceWarning)
            return cyem.expectation(sde, f, steps=steps, paths=paths, system=system, **options)

    return Contender(run, sde.dim * steps * paths)


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """Keeps a peer from using a second core, where the system allows that."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        with threadpoolctl.threadpool_limits(1, "blas"):
            yield
    finally:
        os.sched_setaffinity(0, cores)
