"""Runs ranges of paths, and hands the results back in path order."""

import functools
from collections.abc import Callable, Generator
from typing import Protocol

from cyem._montecarlo.paths import PathSampler
from cyem._montecarlo.progress import Progress
from cyem._support import machine
from cyem._support.checks import Floats


class Runner(Protocol):
    """Runs a sampler's paths, here or on an executor."""

    paths: PathSampler
    backend: str  # the slowest that has run

    def batches(
        self, start: int, stop: int, out: Floats | None = None
    ) -> Generator[Floats, None, None]:
        """Yield the results of a range of paths. If `out` is given, they are slices of it."""


RunnerFactory = Callable[[PathSampler], Runner]


class LocalRunner:
    """Runs paths in this process."""

    def __init__(self, paths: PathSampler, progress: Progress) -> None:
        self.paths, self.progress, self.backend = paths, progress, paths.choice.backend

    def batches(
        self, start: int, stop: int, out: Floats | None = None
    ) -> Generator[Floats, None, None]:
        size = self.paths.batch_size()
        if size < stop - start:
            size = self.paths.batch_size(machine.thread_count(self.paths.options.threads))
        for first in range(start, stop, size):
            count = min(size, stop - first)
            part = self.paths.empty(count) if out is None else out[:, first : first + count]
            report = functools.partial(self._report, first, count, stop)
            report(0)
            self.paths.fill(first, part, report)
            yield part

    def _report(self, first: int, count: int, stop: int, share: float) -> None:
        self.progress.show(first + share * count, stop)
