"""What the layers above need from a backend."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from cyem import _kernels
from cyem._streams import systems
from cyem._streams.given import Rows
from cyem._streams.nets import Net
from cyem._support.checks import Floats, Shape

# From fastest to slowest. A call reports the slowest that any of its functions used.
BACKENDS = ("prebuilt", "compiled", "numpy", "python")

# Told, now and then, what share of a run is done.
Report = Callable[[float], None]


class RunSpec(NamedTuple):
    """One run of each path. Antithetic pairs and extrapolation combine several."""

    root_key: int
    h: float
    scale: float  # of a unit increment; negative for an antithetic path
    saves: NDArray[np.int64]
    first_step: int = 0
    design: Net | Rows | None = None  # without one, each path has its own stream

    def draw(self, noise: systems.Noise, first_step: int, first: int, out: NDArray[Any]) -> None:
        """Fill the contiguous `out[step, path - first, coordinate]` with the run's increments."""
        if self.design is None:
            systems.draw(noise, self.root_key, self.scale, first_step, first, out)
            return
        engine = _kernels.engine()
        engine.draw(noise, self.design, self.root_key, first_step, first, self.scale, out)


class StateSource(Protocol):
    """Gives the initial states of any range of paths."""

    size: int  # the entries that it gives; the rest of a path's arrays start as zeros

    def __call__(self, first: int, count: int) -> Floats:
        """Return states of shape () or (size,) if all paths start alike, else (count, size)."""


class GivenStates:
    """Starts path `first + p` from row p."""

    def __init__(self, rows: Floats, first: int = 0) -> None:
        self.rows, self.first, self.size = rows, first, rows.shape[1]

    def __call__(self, first: int, count: int) -> Floats:
        return self.rows[first - self.first :][:count]


class Sampler(Protocol):
    """Runs any range of paths. A path's result does not depend on the range it is run in."""

    nanoseconds: float  # roughly, per path and step
    granule: int  # ranges should start at multiples of this, and are cheapest in such lengths

    def run(self, spec: RunSpec, first: int, out: Floats, report: Report) -> None:
        """Fill `out[save, path - first, output]`."""


class Packing:
    """A path's named arrays, flat and end to end along the last axis."""

    def __init__(self, shapes: Mapping[str, Shape]) -> None:
        self.shapes = shapes
        ends = list(itertools.accumulate(map(math.prod, shapes.values()), initial=0))
        self.places = dict(zip(shapes, map(slice, ends, ends[1:]), strict=True))
        self.size = ends[-1]

    def split(self, flat: Floats) -> dict[str, Floats]:
        paths = flat.shape[:-1]
        return {n: flat[..., at].reshape(paths + self.shapes[n]) for n, at in self.places.items()}

    def join(self, arrays: Mapping[str, Floats], out: Floats) -> Floats:
        """Write the arrays into `out`, which is contiguous along its last axis."""
        for name, part in self.split(out).items():
            part[...] = arrays[name]
        return out

    def started(self, starts: StateSource, first: int, count: int) -> Floats:
        flat = np.zeros((count, self.size))
        flat[:, : starts.size] = starts(first, count)
        return flat


def part_of(report: Report, done: int, size: int, total: int) -> Report:
    """Reports on the `size` units that follow `done`, of `total` in all."""
    return lambda share: report((done + share * size) / total)


def unreported(share: float) -> None:
    pass
