"""A peer's time counts only if it solved the same problem."""

import importlib
import math
import time
from typing import Any

import numpy as np

import cyem
from benchmarks.peers import Batch
from benchmarks.timing import Contender

_LEAST_SECONDS = 0.03  # for one timed call


def find(path: str) -> Any:
    """`module.function` under benchmarks.peers, or None if its library is not installed."""
    module, function = path.split(".")
    try:
        return getattr(importlib.import_module(f"benchmarks.peers.{module}"), function)
    except ModuleNotFoundError:
        return None


class CheckedPeer:
    """Runs a peer's batches, and keeps their states to check afterwards."""

    def __init__(self, batch: Batch, steps: int) -> None:
        self.batch, self.steps = batch, steps
        started = time.perf_counter()
        self.states = [batch()]
        between = time.perf_counter()
        self.states.append(batch())
        seconds = time.perf_counter() - between
        self.compile_seconds = max(0.0, between - started - seconds)
        self.repeats = math.ceil(_LEAST_SECONDS / seconds)

    def contender(self) -> Contender:
        work = self.repeats * self.steps * np.size(np.asarray(self.states[0]))
        return Contender(
            lambda: self.states.extend(self.batch() for _ in range(self.repeats)), work
        )

    def z_score(self, sde: cyem.SDE, f: Any) -> float:
        """The larger of two: for the payoff, and for a statistic that sees every coordinate."""

        def statistics(x: Any) -> Any:
            return np.array([f(x), np.cos(x).mean()])

        states = np.concatenate([np.asarray(batch) for batch in self.states])
        theirs = np.array([statistics(x) for x in states[:4096]])
        assert sde.dim is not None
        paths = max(128, 2**19 // sde.dim)
        ours = cyem.expectation(
            sde, statistics, steps=self.steps, paths=paths, seed=0, progress=False
        )
        stderr = np.sqrt(ours.variance * (1 / len(theirs) + 1 / paths))
        score = float(np.max(np.abs(theirs.mean(axis=0) - ours.mean) / stderr))
        if not score < 5:
            raise ArithmeticError(f"a peer gave {theirs.mean(axis=0)}, but cyem gave {ours}")
        return score
