"""One call's per-path results, for any range of paths."""

import math

import numpy as np

from cyem._backends.choose import choose
from cyem._backends.sampler import Report, part_of
from cyem._problem.options import Leg, Settings, make_leg
from cyem._problem.sde import SDE
from cyem._support import machine
from cyem._support.checks import Floats
from cyem._support.errors import NonFiniteError

_BATCH_ELEMENTS = 2**20


class Paths:
    """Results have shape (rows, paths, outputs).

    There is a row for each save. With extrapolation, as many rows of bias estimates follow. With
    antithetic sampling, a "path" here is the mean of a pair.
    """

    def __init__(self, sde: SDE, f: object, settings: Settings) -> None:
        self.request = sde, f, settings
        self.settings, self.has_payoff = settings, f is not None
        self.choice = choose(sde, f, settings)
        self.has_random_start = callable(sde.x0)
        self.outputs = math.prod(self.choice.shape)
        self.rows = len(settings.saves) * (1 + settings.extrapolate)
        self.granule = self.choice.sampler.granule
        self._legs = [make_leg(settings, self.choice.noise_dim)]
        if settings.extrapolate:
            self._legs.append(make_leg(settings, self.choice.noise_dim, fine=True))
        steps = int(settings.saves[-1]) * (1 + 2 * settings.extrapolate) * (1 + settings.antithetic)
        self.nanoseconds = steps * self.choice.sampler.nanoseconds + 2.0 * self.rows * self.outputs
        self._elements = self.rows * self.outputs + (sde.dim or 0) * self.has_random_start

    def batch_size(self, threads: int = 1) -> int:
        """Bounded in memory, but with work for every thread if each path's results are small."""
        granules = _BATCH_ELEMENTS // (self._elements * self.granule)
        if granules < threads and self._elements <= 16 * _BATCH_ELEMENTS:
            granules = threads
        return self.granule * max(1, granules)

    def empty(self, count: int) -> Floats:
        machine.require_memory(
            self.rows * count * self.outputs * self.choice.dtype.itemsize,
            f"a result of paths={count} x {self.outputs} numbers x {self.rows} save time(s)",
            "Ask for fewer paths or save_at times, or let expectation() reduce them as it goes.",
        )
        return np.empty((self.rows, count, self.outputs), self.choice.dtype)

    def fill(self, first: int, out: Floats, report: Report) -> None:
        if not self.settings.extrapolate:
            self._run(self._legs[0], first, out, report)
            return
        # The two runs are independent. Summing fine increments would change the coarse law.
        coarse, fine = np.split(out, 2)
        self._run(self._legs[0], first, coarse, part_of(report, 0, 1, 3))
        self._run(self._legs[1], first, fine, part_of(report, 1, 2, 3))
        bias = 2 * (coarse - fine)
        coarse -= bias
        fine[...] = bias

    def _run(self, leg: Leg, first: int, out: Floats, report: Report) -> None:
        sampler = self.choice.sampler
        if self.settings.antithetic:
            mirrored = np.empty_like(out)
            sampler.run(leg, first, out, part_of(report, 0, 1, 2))
            sampler.run(leg._replace(scale=-leg.scale), first, mirrored, part_of(report, 1, 1, 2))
            with np.errstate(all="ignore"):
                out *= 0.5
                out += 0.5 * mirrored
        else:
            sampler.run(leg, first, out, report)
        if self.has_payoff and not np.isfinite(out).all():
            path, save = np.argwhere(~np.isfinite(out).all(axis=2).T)[0].tolist()
            raise NonFiniteError(first + path, int(leg.saves[save]), None)
