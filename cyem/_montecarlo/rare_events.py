"""Whether a standard error rests on enough paths to be believed."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from cyem._montecarlo.moments import Summary
from cyem._montecarlo.paths import PathSampler
from cyem._support.checks import Floats
from cyem._support.errors import warn_user

Columns = NDArray[np.bool_]

_PROBES, _NOISE_SCALES = 16, (3.0, 10.0)
_LEAST_SAMPLES = 100  # with fewer, nobody expects to have seen the tails
# Ordinary payoffs have a squared skewness far below this, and an event of chance p has 1 / p.
_MOST_SKEWNESS_SQUARED = 100
_LEAST_BALANCE = 15
_MOST_NAMED = 4


def random_columns(source: PathSampler) -> Columns:
    """Return which of the means chance can move: not f of a fixed initial state."""
    is_moved = (source.saves > 0) & source.has_random_steps
    return np.repeat(is_moved | source.has_random_start, source.outputs)


def could_vary(source: PathSampler) -> Columns:
    """Tell an event that has yet to happen from a constant result, by turning up the noise."""
    random = random_columns(source)
    if source.grids[-1].choice.is_stateful:
        return random
    varies = probed_range(source) > 0
    if source.request.sde.jumps is not None and not varies.any():  # noise does not hasten them
        return random
    return varies & random


def probed_values(source: PathSampler, paths: int, scales: Iterable[float]) -> Iterator[Floats]:
    """Yield results under each scale of the noise, shaped (signs, saves, paths, outputs).

    A scale that leaves the model's domain is skipped, and a function with state is never run.
    """
    from cyem._analysis import pilot  # a prebuilt call seldom needs it

    sampler = source.grids[-1]
    problem, stepper, saves = sampler.problem, sampler.choice.sampler, sampler.spec.saves
    signs = (1, -1) if source.options.antithetic else (1,)
    out = np.empty((len(signs), len(source.saves), paths, source.problem.outputs.size))
    for scale in () if sampler.choice.is_stateful else scales:
        if all(
            pilot.run(problem, stepper, saves, part, noise_scale=sign * scale) is not None
            for sign, part in zip(signs, out, strict=True)
        ):
            yield np.nan_to_num(out[..., : source.outputs], posinf=0, neginf=0)


def probed_range(source: PathSampler) -> Floats:
    """Return the range of each mean's values, under the least extra noise that moves it."""
    ranges = np.zeros(len(source.saves) * source.outputs)
    for values in probed_values(source, _PROBES, _NOISE_SCALES):
        size, seen = np.abs(values).max(axis=(0, 2)), np.ptp(values.mean(axis=0), axis=1)
        ranges = np.where(ranges > 0, ranges, np.where(seen > 1e-12 * size, seen, 0).ravel())
    return ranges


def entry_names(source: PathSampler, columns: Columns) -> str:
    """Return a clause that names some of the result's entries, or nothing if it has only one."""
    shape = source.problem.shape
    parts = columns.reshape(len(source.saves), -1, *shape)  # two, if it is complex
    marked = np.logical_or.reduce(parts, axis=1)
    marked = marked[0] if source.save_order is None else marked[source.save_order]
    if marked.size == 1:
        return ""
    places = np.argwhere(marked).tolist()
    names = ", ".join(map(str, places[:_MOST_NAMED]))
    others = f" and {len(places) - _MOST_NAMED} more" * (len(places) > _MOST_NAMED)
    return f", for {'entry' if len(places) == 1 else 'entries'} {names}{others} of the result"


def warn_if_few(source: PathSampler, summary: Summary, count: int) -> None:
    """Warn if the standard error of a fixed number of paths rests on a few of them."""
    if count < _LEAST_SAMPLES:
        return
    is_constant = summary.is_constant
    is_thin = ~is_constant & (summary.balance < min(_LEAST_BALANCE, count / _MOST_SKEWNESS_SQUARED))
    if is_thin.any():
        suspects = is_thin
        cause = f"the variance of f rests on about {max(1, summary.balance[is_thin].min()):.0f}"
    elif (is_constant & random_columns(source)).any():
        suspects = is_constant & could_vary(source)
        cause = "f can vary, but has not in any"
    else:
        return
    if not suspects.any():
        return
    entry = entry_names(source, suspects)
    warn_user(
        f"{cause} of the {count} samples{entry}. With a rare event or a heavy tail, the standard "
        "error may be far too small. Use more paths, or a tolerance, which waits for enough.",
        RuntimeWarning,
    )
