"""Checks the arguments of a public call against one another."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cyem._model import impulses, keywords, named_times, trackers
from cyem._model.options import check_options
from cyem._model.request import Request
from cyem._model.sde import SDE
from cyem._support.errors import warn_user


def check_request(call: Any, sde: Any, f: Any, given: Mapping[str, Any]) -> Request:
    """Check the arguments that the public function `call` was given."""
    keywords.check_names(call, given)
    if not isinstance(sde, SDE):
        raise TypeError(f"sde must be a cyem.SDE; got {sde!r}")
    if "f" in call.__signature__.parameters and not callable(f):
        raise TypeError(f"f must be a function, called as f(x); got {f!r}")
    track = trackers.checked_track(given.get("track"))
    request = Request(sde, f, track, check_options(given, sde.is_complex))
    if sde.step is not None:
        if given.get("scheme") is not None:
            raise ValueError("scheme cannot be given for an SDE that has a step of its own")
        request = request.changed(scheme="step")
    elif sde.linear is not None and given.get("scheme") is None:
        request = request.changed(scheme="exponential")
    if sde.impulses is not None and given.get("t_end") is None and given.get("grid") is None:
        _warn_of_late_impulses(request)
    return _with_times(_with_inputs(request) if sde.per_path else request, given)


def _warn_of_late_impulses(request: Request) -> None:
    """Warn of an Impulse that never happens, since the end of the run was left at its default."""
    end = request.options.t_end
    for impulse in impulses.listed(request.sde.impulses):
        if np.size(impulse.times) and not len(impulse.times_within(-np.inf, end)):
            warn_user(f"an Impulse has no times before the default t_end={end:g}", UserWarning)


def _with_times(request: Request, given: Mapping[str, Any]) -> Request:
    """Fit the grid of a call that gives `dt` to the times that it names."""
    save_at = request.options.save_at
    if isinstance(save_at, str):
        if save_at != "steps":
            raise ValueError(f'save_at must be a list of times, or "steps"; got {save_at!r}')
        request = request.changed(save_at=None)
    if given.get("dt") is not None:
        request = named_times.with_longest_step(request, float(given["dt"]))
    return named_times.with_every_step_saved(request) if isinstance(save_at, str) else request


def _with_inputs(request: Request) -> Request:
    """Take the number of paths from the PerPath inputs, and refuse what would misuse them."""
    options, length = request.options, len(request.sde.per_path[0])
    if options.tolerance:
        raise ValueError(
            f"{options.tolerance} cannot be used with PerPath: a tolerance chooses how many paths "
            "to run, but each row is one path. Give steps or dt; or let a function x0(rng) draw "
            "from the rows."
        )
    if options.antithetic:
        raise ValueError(
            "antithetic cannot be used with PerPath: a pair shares its inputs, but each row is "
            "one path"
        )
    if (options.paths or 0) > length:
        asked = "increments has paths" if options.increments else "paths"
        raise ValueError(f"{asked}={options.paths}, but the PerPath inputs have only {length} rows")
    return request.changed(paths=options.paths or length)
