"""Turns what `track=` asks for into the trackers that answer it."""

import math
from typing import Any

import numpy as np

from cyem._model.model import Model
from cyem._model.options import Options
from cyem._model.trackers import Integral, Maximum, Minimum
from cyem._step.after_step import AfterStep
from cyem._step.trackers.extreme import Extreme
from cyem._step.trackers.fixings import Fixings
from cyem._step.trackers.functional import PathFunctional
from cyem._step.trackers.integral import TimeAverage, Trapezoid, first_place
from cyem._step.trackers.observable import Observable, Schedule

_MOST_STEPS_IN_ONE_SUM = 4096  # in float32


def tracking(
    model: Model,
    options: Options,
    name: str,
    tracker: Any,
    prefix: str,
    has_exit: bool,
    after: AfterStep | None,
) -> PathFunctional:
    """Return the functional that answers a tracker, for any but an Exit."""
    grid, is_extreme = options.grid, isinstance(tracker, Maximum | Minimum)
    is_least = isinstance(tracker, Minimum)

    def observable(first_step: int) -> Observable:
        return Observable(model, name, tracker.g, grid.time(first_step), is_ordered=is_extreme)

    if tracker.grid_times is not None:
        schedule = Schedule(grid, name, tracker.grid_times)
        pick = (np.minimum if is_least else np.maximum) if is_extreme else None
        return Fixings(observable(schedule.first), prefix, schedule, pick, has_exit)
    if is_extreme:
        return Extreme(observable(0), prefix, is_least, after)
    first = first_place(grid, name, tracker.start)
    is_long = options.dtype == np.float32 and grid.steps > _MOST_STEPS_IN_ONE_SUM
    if isinstance(tracker, Integral):
        return Trapezoid(observable(math.floor(first)), prefix, first, is_long)
    return TimeAverage(observable(math.floor(first)), prefix, first, is_long, has_exit)
