"""Picks the fastest backend that gives the right answer for a model."""

from typing import Any

import numpy as np

from cyem._backends import native, prebuilt
from cyem._backends.sampler import Choice
from cyem._problem import model as _model
from cyem._problem.options import Settings
from cyem._problem.sde import SDE


def choose(sde: SDE, f: Any, settings: Settings) -> Choice:
    """With `f` None, the sampler returns states."""
    model = _model.current_model(sde)
    step = prebuilt.find_step(sde)
    if step is None or not (f is None or prebuilt.is_payoff(f)):
        from cyem._backends import traced  # the tracer and the compiler are slow to import

        with np.errstate(all="ignore"):
            return traced.choose(model, step, f, settings)
    sampler = native.NativeSampler(native.prebuilt_plan(model, step, f, settings), model, settings)
    if f is None:
        return Choice(sampler, "prebuilt", model.dim, (model.dim,), settings.dtype)
    return Choice(sampler, "prebuilt", model.dim, (), np.dtype(np.float64))
