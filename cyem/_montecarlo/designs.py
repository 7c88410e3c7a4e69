"""Runs whose paths are not independent: sampling="walsh" and "sobol".

Such a run is a few **replicates** of one digital net, each under a random shift of its own. Their
means are independent and unbiased, so the standard error comes from them, never from the paths.

`Design(replicates, bits)` says which replicate a path belongs to. They take turns of 2^bits
paths: path p is in turn p >> bits, and that is replicate (p >> bits) % replicates. So after
`design.size` paths each has a net of 2^bits points, and after every doubling a net twice as large.
A path's result never depends on how many are run.

    design = Design(32, 6)                      # or Design.fitting(paths), or for_doubling(cap)
    request = request.changed(sampling="sobol", system="gaussian", design=design)
    tally = Tally(LocalRunner(PathSampler(program, request), progress))
    tally.extend(design.size)
    tally.extend(2 * tally.count)               # any count is rounded up, as by tally.rounded(n)
    tally.part(0).mean, tally.stderr(0), tally.samples

`Tally.samples` counts the independent samples behind `stderr`, for Student's t: the replicates, or
without a design the paths. `Tally.part` stays a summary of single paths. With `antithetic`, a path
here is a pair. A request that names no design gets the one that fits its `paths`.

With `extrapolate`, both runs of a path share one net under "sobol", and under "walsh" with
four-point increments. Under "sobol" the coarse run makes only its own steps' normals.
"""

import math

import numpy as np

from cyem._kernels import scalar
from cyem._model.options import Options
from cyem._montecarlo.moments import Summary
from cyem._streams import nets
from cyem._streams.nets import Design
from cyem._streams.systems import Noise
from cyem._support import machine
from cyem._support.checks import Floats

# Stopping on a noisy standard error costs coverage, so a tolerance takes the most replicates.
_FOR_DOUBLING = Design(32, 5)
_SKEW_TERM = 0.74  # (2 z^2 + 1) / (6 z) at z = 1.96


def for_doubling(cap: int | None = None) -> Design:
    """Return the design of a run that doubles until it is done, or has `cap` samples."""
    return _FOR_DOUBLING if cap is None or cap >= _FOR_DOUBLING.size else Design.within(cap)


def design_of(options: Options) -> Design | None:
    """Return a run's design, or None if its paths are independent."""
    if options.sampling not in nets.SERVED:
        return None
    if options.design is not None:
        return options.design
    samples = options.paths and options.paths // (1 + options.antithetic)
    return Design.fitting(samples) if samples and not options.tolerance else for_doubling(samples)


def net_of(options: Options, noise: Noise, root_key: int) -> nets.Net | None:
    """Return the net that makes a run's increments, if any does."""
    if (design := design_of(options)) is None:
        return None
    assert options.sampling is not None
    grid = options.grid
    steps, lengths = (None, None) if math.isinf(grid.t_end) else (grid.steps, grid.lengths)
    return nets.make_net(options.sampling, design, noise, root_key, steps, lengths)


class Replicates:
    """Each replicate's sums. Paths arrive in order, and their batching changes no bits."""

    def __init__(self, design: Design, columns: int) -> None:
        machine.require_memory(
            6 * 8 * design.replicates * columns,
            f"averaging {columns} numbers per path in {design.replicates} replicates",
            "Let f return fewer.",
        )
        self.design, self._count = design, 0
        self._sums, self._origin = np.zeros((design.replicates, columns)), np.zeros(columns)

    def add(self, values: Floats) -> None:
        """Take in some paths' results, one in each row."""
        if self._count == 0:
            self._origin[:] = values[0]
        values = np.ascontiguousarray(values)
        scalar.add_by_replicate(values, self._count, self.design.bits, self._origin, self._sums)
        self._count += len(values)

    def stderr(self, paths: Summary) -> Floats:
        """Return the standard error of each column's mean. `paths` summarises the same paths.

        A few extreme paths can skew the replicates' means, and Student's interval then covers too
        seldom. The error is widened to reach the far end of the interval that the first term of
        Cornish and Fisher's expansion gives.

        Replicates tie where their means lie on a lattice, as a digital payoff's do. Their spread
        may then be small or zero by chance, so the weight of one more extreme path is added to
        it, in the manner of Agresti and Coull's interval for a proportion.
        """
        replicates, unit = self.design.replicates, np.where(paths.reach > 0, paths.reach, 1.0)
        means = np.sort(self._sums / unit, axis=0) * (replicates / self._count)
        rounding = 2.0**-46 * (1 + np.abs(paths.mean) / unit)
        has_ties = (np.diff(means, axis=0) <= rounding).any(axis=0) & ~paths.is_constant
        gaps = means - means.mean(axis=0)
        deviation = np.sqrt((gaps * gaps).sum(axis=0) / (replicates - 1))
        gaps /= np.where(deviation > 0, deviation, 1.0)
        skewness = (gaps**3).sum(axis=0) * replicates / max(1, (replicates - 1) * (replicates - 2))
        root = math.sqrt(replicates)
        spread = deviation / root * (1 + _SKEW_TERM * np.abs(skewness) / root)
        return unit * np.hypot(spread, has_ties * (2 / self._count))
