"""Fits a run's grid to the times that the call names: its saves, trackers and impulses."""

import contextlib
import itertools
import math
from typing import Any

import numpy as np

from cyem._model import impulses
from cyem._model.grid import checked_times, merged, rounding_of, steps_for
from cyem._model.options import MOST_STEPS_WITHOUT_END, on_points
from cyem._model.request import Request
from cyem._support import machine


def named_times(request: Request) -> list[tuple[str, Any]]:
    """Return each list of times that the grid must contain, with what names it."""
    options = request.options
    lists = [("save_at", options.save_at)]
    lists += [(f"track[{name!r}]'s", own.grid_times) for name, own in request.track.items()]
    for impulse in impulses.listed(request.sde.impulses):
        due = impulse.times_within(options.t_start, options.t_end)
        lists.append((impulses.NAME, due if len(due) else None))
    return [(name, times) for name, times in lists if times is not None]


def with_longest_step(request: Request, step: float) -> Request:
    """Return the request on a grid that holds all its named times, with no step over `step`.

    That is the fewest equal steps, if they hold the times. Otherwise each interval between two
    times is cut into equal steps of its own.
    """
    options, lists = request.options, named_times(request)
    span = options.t_end - options.t_start
    if math.isinf(span):
        limit = options.steps if options.dt else MOST_STEPS_WITHOUT_END
        even = request.changed(steps=limit, dt=step, points=None)
    else:
        even = request.changed(steps=steps_for(span, step), points=None)
    with contextlib.suppress(ValueError):
        for name, times in lists:
            even.options.grid.step_numbers(name, times)
        return even
    ends = [options.t_start] if math.isinf(span) else [options.t_start, options.t_end]
    checked = [checked_times(name, times, options.t_start, options.t_end) for name, times in lists]
    roundings = [np.zeros(len(ends)), *(rounding_of(times) for _, times in lists)]
    knots = merged(np.concatenate([ends, *checked]), np.concatenate(roundings))
    counts = [steps_for(length, step) for length in np.diff(knots).tolist()]
    machine.require_memory(
        64 * sum(counts), f"a grid of {sum(counts):,} uneven steps", "Use a larger dt."
    )
    pieces = zip(itertools.pairwise(knots), counts, strict=True)
    cuts = [np.linspace(start, stop, count, endpoint=False) for (start, stop), count in pieces]
    return even._replace(options=on_points(even.options, np.concatenate([*cuts, knots[-1:]])))


def with_every_step_saved(request: Request) -> Request:
    """Spell `save_at="steps"` out as the times of the grid."""
    options = request.options
    if options.steps is None or math.isinf(options.t_end):
        raise ValueError(
            'save_at="steps" needs a known number of steps: give steps, dt or grid, and a finite '
            "t_end. With a tolerance, name the times."
        )
    machine.require_memory(
        64 * options.steps, f"saving each of {options.steps:,} steps", "Name fewer times."
    )
    return request.changed(save_at=options.grid.time(np.arange(options.steps + 1)))
