"""The times of a run's steps."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cyem._support import checks

_MOST_DENOMINATOR = 10**6


class Grid(NamedTuple):
    """Equal steps. With an infinite `t_end`, `steps` is the limit at which a run gives up."""

    t_start: float
    t_end: float
    steps: int
    h: float
    # Whole numbers where possible, so that a time is rounded once: 5 * (1/12) is below 5/12.
    offset: float
    slope: float
    divisor: float

    def time(self, step: Any) -> Any:
        return (self.offset + self.slope * step) / self.divisor

    def step_numbers(self, name: str, value: Any) -> NDArray[np.int64]:
        """Return the step numbers of times that must lie on the grid."""
        times = checks.finite_array(name, value)
        if times.ndim != 1 or times.size == 0:
            raise ValueError(f"{name} must be a list of one or more times; got {value!r}")
        places = (times - self.t_start) / self.h
        nearest = np.rint(places)
        rounding = 3e-7 if getattr(value, "dtype", None) == np.float32 else 1e-9
        sizes = np.maximum(np.abs(places), np.abs(times) / self.h)
        slack = np.minimum(0.01, rounding * np.maximum(1, sizes))
        outside = (places < -slack) | (places > self.steps + slack)
        if outside.any():
            raise ValueError(
                f"{name} must lie from {self.t_start:g} to t_end={self.time(self.steps):g}; "
                f"got {times[outside][0]:g}"
            )
        off_grid = np.abs(places - nearest) > slack
        if off_grid.any():
            below = math.floor(places[off_grid][0])
            raise ValueError(
                f"{name} time {times[off_grid][0]:.12g} is not on the grid of steps={self.steps}; "
                f"the nearest grid times are {self.time(below):.12g} and "
                f"{self.time(below + 1):.12g}"
            )
        return nearest.astype(np.int64)


def _meant(value: float) -> Any:
    """The simple fraction that a float stands for, such as 3/10 or 1/12; else its exact value."""
    from fractions import Fraction

    simple = Fraction(value).limit_denominator(_MOST_DENOMINATOR)
    return simple if float(simple) == value else Fraction(value)


@functools.lru_cache(maxsize=256)
def make_grid(t_start: float, t_end: float, steps: int, dt: float | None = None) -> Grid:
    """Return the grid of equal steps. `dt` is the step of a run without an end."""
    start = _meant(t_start)
    step = _meant(dt) if dt and t_end == math.inf else (_meant(t_end) - start) / steps
    divisor = math.lcm(start.denominator, step.denominator)
    if max(divisor, (abs(start) + step * steps) * divisor) <= checks.MOST_COUNT:
        numbers = map(float, (start * divisor, step * divisor, divisor))
        return Grid(t_start, t_end, steps, float(step), *numbers)
    grid = Grid(t_start, t_end, steps, float(step), t_start, float(step), 1.0)
    if grid.h == 0:
        raise ValueError(f"steps={steps} is too many for a time span of {t_end - t_start:g}")
    while grid.time(steps) > t_end:  # a function may be defined only up to t_end
        excess = (grid.time(steps) - t_end) / steps
        grid = grid._replace(slope=math.nextafter(grid.slope - excess, 0))
    return grid


def steps_for(span: float, dt: float) -> int:
    """The fewest equal steps no longer than `dt`, up to rounding."""
    count = span / dt
    if not count <= checks.MOST_COUNT:
        raise ValueError(f"dt={dt:g} would take {count:.3g} steps, which is too many")
    return max(1, math.ceil(count - min(1e-3, 1e-11 * count)))
