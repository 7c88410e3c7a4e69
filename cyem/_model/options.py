"""The options of one call, checked. `keywords` says what they mean."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cyem._model.grid import Grid, Points, make_grid, merged, rounding_of, steps_for, uneven_grid
from cyem._model.keywords import DEFAULTS
from cyem._streams import given as given_noise
from cyem._streams import nets, systems
from cyem._support import checks
from cyem._support.checks import Floats

SCHEMES = ("euler", "weak2", "sk-rock", "exponential")
MOST_STEPS_WITHOUT_END = 2**26

_FLOAT_TYPES = (np.dtype(np.float64), np.dtype(np.float32))


class Options(NamedTuple):
    """The checked options of a call. What the user left open is filled in as it is decided."""

    steps: int | None  # None until a tolerance has chosen it
    paths: int | None
    dt: float | None  # only for a run without an end
    t_start: float
    t_end: float
    system: str
    scheme: str | None  # None with `steps`
    seed: int
    threads: int | None
    save_at: Any
    dtype: np.dtype[Any]
    atol: float | None
    rtol: float | None
    antithetic: bool
    extrapolate: bool
    points: Points | None = None  # the times of a grid whose steps are not equal
    wrt: tuple[str, ...] = ()  # if any, each path's result is its gradient in these
    sampling: str | None = "independent"  # None until a tolerance has chosen it
    design: nets.Design | None = None  # by default, the one that fits `paths`
    increments: checks.Shape | None = None  # of the caller's own; `PathSampler` has the array

    @property
    def tolerance(self) -> str:
        """The tolerance as the caller wrote it; empty if there is none."""
        given = ("atol", self.atol), ("rtol", self.rtol)
        return " and ".join([f"{name}={value:g}" for name, value in given if value])

    @property
    def grid(self) -> Grid:
        assert self.steps is not None
        if self.points is not None:
            return uneven_grid(self.points, self.t_end, self.steps, self.dt)
        return make_grid(self.t_start, self.t_end, self.steps, self.dt)

    def saves(self) -> tuple[NDArray[np.int64], NDArray[np.intp] | None]:
        """Increasing step numbers, and where each time of `save_at` is among them."""
        if self.save_at is None:
            return np.array([self.steps], dtype=np.int64), None
        return np.unique(self.grid.step_numbers("save_at", self.save_at), return_inverse=True)

    def refined(self, factor: int) -> "Options":
        """Return the options with each step cut into `factor`."""
        assert self.steps is not None
        points, dt = self.points and self.points.refined(factor), self.dt and self.dt / factor
        return self._replace(steps=self.steps * factor, dt=dt, points=points)


def on_points(options: Options, times: Floats) -> Options:
    """Return the options on a grid of these times: as equal steps, if that is what they are."""
    if math.isinf(options.t_end):
        return options._replace(points=Points(times))
    even = options._replace(steps=len(times) - 1, points=None)
    is_even = np.abs(even.grid.time(np.arange(len(times))) - times) <= rounding_of(times)
    return even if is_even.all() else even._replace(points=Points(times))


def _on_own_grid(given: Mapping[str, Any], is_complex: bool) -> Options:
    """Check the keywords of a call that gives its steps' end points."""
    for name in ("steps", "dt", "t_start", "t_end"):
        if given.get(name) is not None:
            raise ValueError(
                f"give either grid or {name}, not both: grid sets the steps and the span"
            )
    times = checks.finite_array("grid", given["grid"])
    if times.ndim != 1:
        raise ValueError(f"grid must be a list of times, from the start on; got {given['grid']!r}")
    if (falls := np.diff(times) < -(slack := rounding_of(given["grid"]))[1:]).any():
        first, second = times[falls.argmax() :][:2]
        raise ValueError(f"grid must be in increasing order, but {second:g} follows {first:g}")
    if len(times := merged(times, slack)) < 2:
        raise ValueError(
            f"grid must have a start and at least one later time; got {times.tolist()}"
        )
    span = {"grid": None, "steps": len(times) - 1, "t_start": times[0], "t_end": times[-1]}
    return on_points(check_options({**given, **span}, is_complex), times)


def check_options(given: Mapping[str, Any], is_complex: bool = False) -> Options:
    """Check a call's keywords, and fill in the defaults."""
    if given.get("grid") is not None:
        return _on_own_grid(given, is_complex)
    values, increments = {**DEFAULTS, **given}, None
    if values["increments"] is not None:
        increments = given_noise.as_array(values["increments"]).shape
        values = given_noise.implied_options(values, increments)

    def optional(check: Any, name: str, *args: Any) -> Any:
        return None if values[name] is None else check(name, values[name], *args)

    t_start = checks.finite_number("t_start", values["t_start"])
    t_end = checks.real_number("t_end", values["t_end"])
    if not t_end > t_start:
        raise ValueError(f"t_end must be later than t_start={t_start:g}; got {values['t_end']}")
    steps, dt = optional(checks.whole_number, "steps"), optional(checks.positive_number, "dt")
    if t_end == math.inf:
        if dt is None and (steps or (values["atol"] is None and values["rtol"] is None)):
            raise ValueError(
                "t_end must be finite, unless an Exit ends each path, and dt or a tolerance sets "
                "the step"
            )
        steps = None if dt is None else steps or MOST_STEPS_WITHOUT_END
    elif dt is not None:
        if steps is not None:
            raise ValueError("give either steps or dt, not both")
        steps, dt = steps_for(t_end - t_start, dt), None
    system = checks.choice("system", values["system"], (*systems.NAMES, "auto"))
    sampling = optional(checks.choice, "sampling", nets.SAMPLINGS) or (steps and "independent")
    nets.check_system(sampling, system)
    return Options(
        steps,
        optional(checks.whole_number, "paths"),
        dt,
        t_start,
        t_end,
        system,
        optional(checks.choice, "scheme", SCHEMES) or (steps and "euler"),
        systems.seed_value(values["seed"]),
        optional(checks.whole_number, "threads"),
        values["save_at"],
        _state_type(values["dtype"], is_complex),
        optional(checks.positive_number, "atol"),
        optional(checks.positive_number, "rtol"),
        checks.flag("antithetic", values["antithetic"]),
        checks.flag("extrapolate", values["extrapolate"]),
        sampling=sampling,
        increments=increments,
    )


def _state_type(dtype: Any, is_complex: bool) -> np.dtype[Any]:
    with contextlib.suppress(TypeError, ValueError):
        real_type = np.dtype(dtype)
        real_type = np.finfo(real_type).dtype if is_complex and real_type.kind == "c" else real_type
        if real_type in _FLOAT_TYPES:
            return real_type
    raise ValueError(f"dtype must be np.float64 or np.float32; got {dtype!r}")
