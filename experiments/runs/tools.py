"""Seeds and timing for the simulations."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

Seeds = Iterator[int]
Rows = Iterator[dict[str, Any]]


def seeds(seed: int, job_name: str) -> Seeds:
    """An endless supply, independent of every other job's."""
    sequence = np.random.SeedSequence(seed, spawn_key=tuple(job_name.encode()))
    generator = np.random.default_rng(sequence)
    while True:
        yield int(generator.integers(2**53))


def timed(
    call: Callable[..., Any], *args: Any, overhead: float = 0.0, **options: Any
) -> tuple[Any, float]:
    """The result on one thread, and CPU seconds, which waiting for a core does not inflate."""
    started = time.process_time()
    result = call(*args, threads=1, progress=False, **options)
    spent = time.process_time() - started
    return result, max(spent - overhead, spent / 10)  # the floor keeps a tiny call's time positive


def call_overhead(call: Callable[..., Any], *args: Any, system: str) -> float:
    """The CPU seconds of a call that does next to nothing, once its start-up is over."""
    return min(timed(call, *args, system=system, steps=1, paths=1, seed=0)[1] for _ in range(5))
