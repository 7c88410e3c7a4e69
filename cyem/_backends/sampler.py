"""What the layers above need from a backend."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from cyem._problem.options import Leg
from cyem._support.checks import Floats

# From fastest to slowest. A call reports the slowest that any of its functions used.
BACKENDS = ("prebuilt", "compiled", "numpy", "python")

# Told, now and then, what share of a run is done.
Report = Callable[[float], None]


class Sampler(Protocol):
    """Runs any range of paths. A path's result does not depend on the range it is run in."""

    nanoseconds: float  # roughly, per path and step
    granule: int  # ranges should start at multiples of this, and are cheapest in such lengths

    def run(self, leg: Leg, first: int, out: Floats, report: Report) -> None:
        """Fill `out[save, path - first, output]`."""


class Choice(NamedTuple):
    sampler: Sampler
    backend: str
    noise_dim: int
    shape: tuple[int, ...]  # of one path's result
    dtype: np.dtype[Any]
    slow_reason: str | None = None
    is_stateful: bool = False


def part_of(report: Report, done: int, size: int, total: int) -> Report:
    """Reports on the `size` units that follow `done`, of `total` in all."""
    return lambda share: report((done + share * size) / total)
