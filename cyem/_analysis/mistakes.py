"""Warns of slips in a model that would give a wrong number without any error."""

import contextlib
import difflib
from typing import Any

import numpy as np

from cyem._model import trackers
from cyem._model.functions import UserFunction
from cyem._model.side_effects import trials
from cyem._model.side_effects.places import GeneratorState
from cyem._runtime.discretisation import Discretisation
from cyem._step.after_step import AfterStep
from cyem._support.errors import BiasWarning, warn_user

_ROUNDS = 8  # of `after_step`, by which a wrap or a reset has settled
_MOST_TIMES = 256  # that `after_step` is tried at


def check(problem: Discretisation) -> None:
    """Look for each kind of slip. It is called once for a program."""
    _check_args(problem)
    messages = [_start_in_sequence(problem)]
    if not (small := problem.reduced or problem).is_huge:
        messages += [_start_outside(small), _unsound_after_step(small)]
    for message in filter(None, messages):
        warn_user(message, BiasWarning)


def _check_args(problem: Discretisation) -> None:
    """Warn of a key that misses a parameter's name, and refuse a gradient in an unused one."""
    functions = [*problem.model.functions.values(), *filter(None, [problem.starts.function])]
    taken = {name for function in functions for name in function.named}
    defaults = {name: each.name for each in functions for name in each.convention.defaults}
    for key in (key for key in problem.request.sde.named_args if key not in taken):
        near = [name for name in defaults if name.lower() == key.lower()]
        near += difflib.get_close_matches(key, defaults, 1, 0.75)
        hint = (
            f" Did you mean {near[0]!r}, which {defaults[near[0]]} leaves at its default?"
            if near
            else ""
        )
        if key in problem.request.options.wrt:
            raise ValueError(
                f"wrt has {key!r}, but no function takes a parameter of that name.{hint}"
            )
        if near:
            warn_user(f"args has {key!r}, which no function takes.{hint}", UserWarning)


def _start_in_sequence(problem: Discretisation) -> str | None:
    """Find an `x0` that hands out the items of a sequence, instead of drawing them."""
    function = problem.starts.function
    if function is None or not problem.has_stateful_start:
        return None

    def draws() -> list[Any]:
        with trials.trial_calls(function):
            snapshot = trials.snapshot_of(function)
            states = [problem.starts.example() for _ in range(3)]
            has_drawn = any(type(place) is GeneratorState for place, _ in snapshot.changes())
            return [] if has_drawn else states

    with contextlib.suppress(ValueError):  # the run itself will report it
        first, again = draws(), draws()
        if first and np.array_equal(first, again) and np.ptp(np.abs(first), axis=0).any():
            return (
                "x0 gives another state at each call, whatever its generator. Extrapolation, pairs "
                "and restarts call it more than once for a path. To start path p from row p, "
                "write x0=cyem.PerPath(rows)."
            )
    return None


def _start_outside(problem: Discretisation) -> str | None:
    """Find an Exit whose level is negative at a fixed start, as an event of solve_ivp may be."""
    model, sde = problem.model, problem.request.sde
    if not sde.has_fixed_start or sde.per_path or problem.step_function.impulses_at_start:
        return None
    for name, tracker in problem.request.track.items():
        if isinstance(tracker, trackers.Exit) and tracker.times is None:
            function = model.function(f"track[{name!r}]", tracker.level, ("t", "x"), is_own=False)
            level = model.first_result(function, model.t_start)
            if isinstance(level, np.ndarray) and level.min() < -1e-12 * np.abs(model.example).max():
                return (
                    f"x0 is outside the region of track[{name!r}], whose level there is "
                    f"{level.min():g}, so every path exits at once. The level must be positive "
                    "inside: to stop once x reaches 2 from below, write Exit(lambda t, x: 2 - x)."
                )
    return None


@trials.trial_calls()
def _unsound_after_step(problem: Discretisation) -> str | None:
    """Find an `after_step` whose effect depends on how often, or exactly when, it is called.

    A clamp, a wrap or a reset does nothing the second time. Anything else changes with the grid.
    """
    request, grid = problem.request, problem.grid
    if request.sde.after_step is None or problem.step.is_stateful:
        return None
    after, states = AfterStep(problem.model), list(problem.model.probe_states())

    def keeps_changing(t: float, x: Any, rounds: int) -> bool:
        with contextlib.suppress(Exception):  # it may refuse a state that no path reaches
            for _ in range(rounds):
                x = after.changed(t, x)
            return not np.allclose(after.changed(t, x), x, 1e-12, 0, equal_nan=True)
        return False

    options, usual = request.options, grid.time(0.37 * min(grid.steps, 2**10))
    varies_grid = options.extrapolate or problem.program.request.options.steps is None
    if all(keeps_changing(usual, x, _ROUNDS) for x in states):
        return (
            "after_step changes the state again each time that it is applied, so its effect grows "
            "as extrapolation or a tolerance adds steps. If it is part of the scheme, write the "
            "whole as step(t, x, h, dw), which is given the step's length."
        ) * varies_grid
    settled = [x for x in states if not keeps_changing(usual, x, 1)][:2]
    for t in _numbers_in(after.function):
        if grid.t_start < t <= grid.t_end and any(keeps_changing(t, x, 1) for x in settled):
            nearest = grid.time(round(grid.place(t)))
            if varies_grid or not any(keeps_changing(nearest, x, 1) for x in settled):
                return (
                    f"after_step acts at t={t:g}, but it is called only where a step happens to "
                    "end. For an event at a given time, write "
                    f"impulses=cyem.Impulse([{t:g}], update)."
                )
    return None


def _numbers_in(function: UserFunction) -> list[float]:
    """Return the numbers that a function's code and variables hold, which may be times."""
    code = getattr(function.function, "__code__", None)
    pending, numbers = [*getattr(code, "co_consts", ()), *trials.snapshot_of(function).values()], []
    for value in pending:
        if isinstance(value, int | float | np.floating):
            numbers.append(float(value))
        elif isinstance(value, dict | tuple | frozenset | np.ndarray) and len(pending) < 2**14:
            items = value.ravel()[:_MOST_TIMES] if isinstance(value, np.ndarray) else value
            pending += [*items, *(value.values() if isinstance(value, dict) else ())]
    return list(dict.fromkeys(numbers))[:_MOST_TIMES]
