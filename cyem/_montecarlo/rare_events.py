"""Whether a standard error rests on enough paths to be believed."""

import contextlib

import numpy as np
from numpy.typing import NDArray

from cyem._montecarlo.moments import Summary
from cyem._montecarlo.paths import PathSampler
from cyem._runtime.sampler import unreported
from cyem._support.errors import warn_user

Columns = NDArray[np.bool_]

_PROBES, _NOISE_SCALES = 16, (3.0, 10.0)
_LEAST_SAMPLES = 100  # with fewer, nobody expects to have seen the tails
# Ordinary payoffs have a squared skewness far below this, and an event of chance p has 1 / p.
_MOST_SKEWNESS_SQUARED = 100
_LEAST_BALANCE = 15


def random_columns(source: PathSampler) -> Columns:
    """Of the means, those that chance can move: not f of a fixed initial state."""
    is_moved = (source.saves > 0) & source.has_random_steps
    return np.repeat(is_moved | source.has_random_start, source.outputs)


def could_vary(source: PathSampler) -> Columns:
    """Tells an event that has yet to happen from a pinned value, by turning up the noise."""
    sampler, random = source.grids[-1], random_columns(source)
    if sampler.choice.is_stateful:
        return random
    varies = np.zeros_like(random)
    signs = (1, -1) if source.options.antithetic else (1,)
    out = np.empty((len(signs), len(source.saves), _PROBES, source.analysis.outputs.size))
    for noise_scale in _NOISE_SCALES:
        with contextlib.suppress(Exception), np.errstate(all="ignore"):  # it may leave a domain
            for sign, part in zip(signs, out, strict=True):
                spec = sampler.spec._replace(
                    root_key=0, scale=sign * noise_scale * sampler.spec.scale
                )
                sampler.choice.sampler.run(spec, 0, part, unreported)
            values = out[..., : source.outputs]
            size = np.abs(values).max(axis=(0, 2))
            varies |= (np.ptp(values.mean(axis=0), axis=1) > 1e-12 * size).ravel()
    if source.request.sde.jumps is not None and not varies.any():  # noise does not hasten them
        return random
    return varies & random


def warn_if_few(source: PathSampler, summary: Summary, count: int) -> None:
    """For a fixed number of paths. `summary` is of the means."""
    if count < _LEAST_SAMPLES:
        return
    is_constant = summary.is_constant
    is_thin = ~is_constant & (summary.balance < min(_LEAST_BALANCE, count / _MOST_SKEWNESS_SQUARED))
    if is_thin.any():
        cause = f"the variance of f rests on about {max(1, summary.balance[is_thin].min()):.0f}"
    elif (is_constant & random_columns(source)).any() and (is_constant & could_vary(source)).any():
        cause = "f can vary, but has not in any"
    else:
        return
    entry = ", for some entry" if len(is_constant) > 1 else ""
    warn_user(
        f"{cause} of the {count} samples{entry}. With a rare event or a heavy tail, the standard "
        "error may be far too small. Use more paths, or a tolerance, which waits for enough.",
        RuntimeWarning,
    )
