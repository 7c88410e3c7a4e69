"""The times of a run's steps."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cyem._support import checks
from cyem._support.checks import Floats

_MOST_DENOMINATOR = 10**6


def look_up(table: NDArray[Any], index: Any) -> Any:
    """Return `table[index]`, for an index that may be traced."""
    return index.entry_of(table) if hasattr(index, "entry_of") else table[index]


class Points:
    """The times of an uneven grid, as a value that can be compared and hashed."""

    def __init__(self, times: Floats) -> None:
        self.times, self._bytes = times, times.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Points) and self._bytes == other._bytes

    def __hash__(self) -> int:
        return hash(self._bytes)

    def refined(self, factor: int) -> "Points":
        """Return them with each step cut into `factor`."""
        cuts = self.times[:-1, None] + np.diff(self.times)[:, None] * (np.arange(factor) / factor)
        return Points(np.append(cuts, self.times[-1]))


class Grid(NamedTuple):
    """The steps of a run: equal ones of length `h`, or those between some `points`.

    The driver sees equal steps in either case, and `h` is then their mean length. With an infinite
    `t_end`, steps of `h` follow the last point, and `steps` is the limit at which a run gives up.
    """

    t_start: float
    t_end: float
    steps: int
    h: float
    # Whole numbers where possible, so that a time is rounded once: 5 * (1/12) is below 5/12.
    offset: float
    slope: float
    divisor: float
    points: Points | None = None
    lengths: Any = None  # of the uneven steps, and of those after them; None for equal steps

    def __hash__(self) -> int:
        return hash(self[:-1])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self[:-1] == other[:-1]

    @property
    def longest(self) -> float:
        return self.h if self.lengths is None else float(self.lengths.max())

    def per_step(self, table: NDArray[Any], step: Any) -> Any:
        """Return a step's entry of a table. Later steps than it has entries for get its last."""
        return look_up(table, np.minimum(np.maximum(step, 0), len(table) - 1))

    def length(self, step: Any) -> Any:
        return self.h if self.lengths is None else self.per_step(self.lengths, step)

    def time(self, step: Any) -> Any:
        """Return the time after a number of steps, which need not be whole."""
        if self.points is None:
            return (self.offset + self.slope * step) / self.divisor
        times = self.points.times
        whole = np.minimum(np.maximum(np.floor(step), 0), len(times) - 1).astype(int)
        return look_up(times, whole) + (step - whole) * self.length(whole)

    def place(self, t: Any) -> Any:
        """Return the number of steps, not always whole, after which it is the time `t`."""
        if self.points is None:
            return (t - self.t_start) / self.h
        times = self.points.times
        whole = np.maximum(np.searchsorted(times, t, "right") - 1, 0)
        return whole + (t - times[whole]) / self.length(whole)

    def step_numbers(self, name: str, value: Any) -> NDArray[np.int64]:
        """Return the step numbers of times that must lie on the grid."""
        times = listed_times(name, value)
        places = self.place(times)
        nearest = np.rint(places)
        if self.points is None:
            rounding = 3e-7 if getattr(value, "dtype", None) == np.float32 else 1e-9
            sizes = np.maximum(np.abs(places), np.abs(times) / self.h)
            slack = np.minimum(0.01, rounding * np.maximum(1, sizes))
        else:
            lengths = self.length(np.floor(places).astype(int))
            slack = np.minimum(0.5, 4 * rounding_of(value) / lengths + 1e-9)
        outside = (places < -slack) | (places > self.steps + slack)
        if outside.any():
            raise ValueError(
                f"{name} must lie from {self.t_start:g} to t_end={self.time(self.steps):g}; "
                f"got {times[outside][0]:g}"
            )
        off_grid = np.abs(places - nearest) > slack
        if off_grid.any():
            below = math.floor(places[off_grid][0])
            advice = "Add it to grid" if self.points else "With dt, any times will do"
            raise ValueError(
                f"{name} time {times[off_grid][0]:.12g} is not on the grid of steps={self.steps}; "
                f"the nearest grid times are {self.time(below):.12g} and "
                f"{self.time(below + 1):.12g}. {advice}"
            )
        return nearest.astype(np.int64)


def listed_times(name: str, value: Any) -> Floats:
    times = checks.finite_array(name, value)
    if times.ndim != 1 or times.size == 0:
        raise ValueError(f"{name} must be a list of one or more times; got {value!r}")
    return times


def rounding_of(times: Any) -> Floats:
    """Return by how much each time may be off, from the arithmetic that made it."""
    sizes = np.abs(np.asarray(times, np.float64))
    share = 3e-7 if getattr(times, "dtype", None) == np.float32 else 1e-13
    return share * sizes + 4e-16 * sizes.max(initial=0)


def checked_times(name: str, value: Any, start: float, end: float) -> Floats:
    """Return a list of times that must lie in a span, up to rounding."""
    times, slack = listed_times(name, value), rounding_of(value)
    if (outside := (times + slack < start) | (times - slack > end)).any():
        raise ValueError(
            f"{name} must lie from {start:g} to t_end={end:g}; got {times[outside][0]:g}"
        )
    return np.clip(times, start, end)


def merged(times: Floats, roundings: Floats) -> Floats:
    """Sort times, and keep only the most exact of those that are a rounding error apart."""
    order = np.argsort(times, kind="stable")
    times, roundings = times[order], roundings[order]
    gaps = np.diff(times, prepend=-np.inf)
    groups = np.cumsum(gaps > np.maximum(roundings, np.roll(roundings, 1)))
    best = np.lexsort((roundings, groups))
    return times[best[np.diff(groups[best], prepend=0) > 0]]


@functools.lru_cache(maxsize=32)
def uneven_grid(points: Points, t_end: float, steps: int, dt: float | None) -> Grid:
    """Return the grid on some points. `dt` is the step after them, in a run without an end."""
    times = points.times
    lengths = np.diff(times, append=times[-1] + dt) if dt else np.diff(times)
    h = dt or float(times[-1] - times[0]) / steps
    return Grid(float(times[0]), t_end, steps, h, 0.0, 0.0, 1.0, points, lengths)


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
        offset, slope = float(start * divisor), float(step * divisor)
        return Grid(t_start, t_end, steps, float(step), offset, slope, float(divisor))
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
