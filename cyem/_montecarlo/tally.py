"""The moments of a runner's paths so far."""

import contextlib
import math
import time

from cyem._montecarlo.designs import Replicates
from cyem._montecarlo.forecast import Pace
from cyem._montecarlo.moments import Moments, Summary
from cyem._montecarlo.runners import Runner
from cyem._support.checks import Floats


class Tally:
    """Runs samples on demand, and keeps their moments."""

    def __init__(self, runner: Runner) -> None:
        self.runner, self.pace = runner, Pace()
        self.design, columns = runner.paths.design, runner.paths.rows * runner.paths.outputs
        self._moments = Moments(columns)
        self._replicates = Replicates(self.design, columns) if self.design else None
        self._summary: Summary | None = None

    @property
    def count(self) -> int:
        return self._moments.count

    @property
    def samples(self) -> int:
        """The independent samples behind `stderr`."""
        return self.design.replicates if self.design else self.count

    def rounded(self, count: float) -> int:
        """Return the least count from `count` on at which the run can stop."""
        return self.design.at_least(count) if self.design else math.ceil(count)

    def extend(self, count: int) -> None:
        """Runs more samples, to `rounded(count)` in all."""
        before, started, count = self.count, time.perf_counter(), count and self.rounded(count)
        if count <= before:
            return
        self._summary = None
        with contextlib.closing(self.runner.batches(before, count)) as batches:
            for values in batches:
                rows = values.transpose(1, 0, 2).reshape(values.shape[1], -1)
                self._moments.add(rows)
                if self._replicates:
                    self._replicates.add(rows)
        self.pace.record(count - before, time.perf_counter() - started)

    def continue_independently(self, runner: Runner) -> None:
        """Take further samples from this runner, and count a net's so far as independent too."""
        self.runner, self.pace, self.design, self._replicates = runner, Pace(), None, None

    def part(self, number: int) -> Summary:
        """Part 0 has the means. With two runs of each path, part 1 has what tells them apart."""
        return self._whole().of(self._columns(number))

    def stderr(self, number: int) -> Floats:
        """Return the standard errors of a part's means."""
        if self._replicates is None:
            return self.part(number).deviation / math.sqrt(self.count)
        return self._replicates.stderr(self._whole())[self._columns(number)]

    def _whole(self) -> Summary:
        self._summary = self._summary or self._moments.summary()
        return self._summary

    def _columns(self, number: int) -> slice:
        source = self.runner.paths
        size = len(source.saves) * source.outputs
        return slice(number * size, (number + 1) * size) if len(source.grids) > 1 else slice(None)
