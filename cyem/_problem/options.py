"""The options of one call, checked."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cyem._streams import systems
from cyem._support import checks

_FLOAT_TYPES = (np.dtype(np.float64), np.dtype(np.float32))


class Settings(NamedTuple):
    steps: int
    t_end: float
    system: str
    seed: int
    threads: int | None
    dtype: np.dtype[Any]
    saves: NDArray[np.int64]  # increasing step numbers
    save_order: NDArray[np.intp] | None  # where each time of `save_at` is in `saves`
    antithetic: bool
    extrapolate: bool


class Leg(NamedTuple):
    """One run of each path. Antithetic pairs and extrapolation combine several."""

    root_key: int
    h: float
    scale: float
    saves: NDArray[np.int64]
    first_step: int = 0


def check_settings(
    steps: Any,
    t_end: Any,
    system: Any,
    seed: Any,
    threads: Any,
    save_at: Any,
    dtype: Any,
    antithetic: Any = False,
    extrapolate: Any = False,
) -> Settings:
    steps = checks.whole_number("steps", steps)
    t_end = checks.positive_number("t_end", t_end)
    if save_at is None:
        saves, order = np.array([steps], dtype=np.int64), None
    else:
        saves, order = np.unique(_save_steps(save_at, steps, t_end), return_inverse=True)
    return Settings(
        steps,
        t_end,
        systems.system_name(system),
        systems.seed_value(seed),
        None if threads is None else checks.whole_number("threads", threads),
        _state_type(dtype),
        saves,
        order,
        checks.flag("antithetic", antithetic),
        checks.flag("extrapolate", extrapolate),
    )


def make_leg(settings: Settings, noise_dim: int, fine: bool = False) -> Leg:
    key = systems.root_key(settings.seed, settings.system, noise_dim, stream=int(fine))
    h = settings.t_end / (settings.steps * (1 + fine))
    return Leg(key, h, math.sqrt(h), 2 * settings.saves if fine else settings.saves)


def _state_type(dtype: Any) -> np.dtype[Any]:
    try:
        if np.dtype(dtype) in _FLOAT_TYPES:
            return np.dtype(dtype)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"dtype must be np.float64 or np.float32; got {dtype!r}")


def _save_steps(save_at: Any, steps: int, t_end: float) -> NDArray[np.int64]:
    times = checks.finite_array("save_at", save_at)
    if times.ndim != 1 or times.size == 0:
        raise ValueError(f"save_at must be a list of one or more times; got {save_at!r}")
    places = times / t_end * steps
    nearest = np.rint(places)
    single = getattr(save_at, "dtype", None) == np.float32
    slack = np.minimum(0.01, (3e-7 if single else 1e-9) * np.maximum(1, np.abs(places)))
    outside = (places < -slack) | (places > steps + slack)
    if outside.any():
        raise ValueError(f"save_at must lie from 0 to t_end={t_end:g}; got {times[outside][0]:g}")
    off_grid = np.abs(places - nearest) > slack
    if off_grid.any():
        below = math.floor(places[off_grid][0])
        raise ValueError(
            f"save_at time {times[off_grid][0]:.12g} is not on the grid of steps={steps}; the "
            f"nearest grid times are {below * t_end / steps:.12g} and "
            f"{(below + 1) * t_end / steps:.12g}"
        )
    return nearest.astype(np.int64)
