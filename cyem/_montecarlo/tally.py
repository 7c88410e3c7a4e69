"""The moments of a runner's paths so far."""

import contextlib
import time

from cyem._montecarlo.forecast import Pace
from cyem._montecarlo.moments import Moments, Summary
from cyem._montecarlo.runners import Runner


class Tally:
    """Runs samples on demand, and keeps their moments."""

    def __init__(self, runner: Runner) -> None:
        self.runner, self.pace = runner, Pace()
        self._moments = Moments(runner.paths.rows * runner.paths.outputs)
        self._summary: Summary | None = None

    @property
    def count(self) -> int:
        return self._moments.count

    def extend(self, count: int) -> None:
        """Runs more samples, to `count` in all."""
        before, started = self.count, time.perf_counter()
        if count <= before:
            return
        self._summary = None
        with contextlib.closing(self.runner.batches(before, count)) as batches:
            for values in batches:
                self._moments.add(values.transpose(1, 0, 2).reshape(values.shape[1], -1))
        self.pace.record(count - before, time.perf_counter() - started)

    def part(self, number: int) -> Summary:
        """Part 0 has the means. With two runs of each path, part 1 has what tells them apart."""
        self._summary = self._summary or self._moments.summary()
        source = self.runner.paths
        if len(source.grids) == 1:
            return self._summary
        size = len(source.saves) * source.outputs
        return self._summary.of(slice(number * size, (number + 1) * size))
