"""What a result that has not varied yet could still do."""

from typing import NamedTuple

import numpy as np

from cyem._analysis import pilot
from cyem._analysis.regularity import Regularity
from cyem._montecarlo import rare_events
from cyem._montecarlo.paths import PathSampler
from cyem._support.checks import Floats

# Louder noise brings a far threshold within reach of a few paths, and quieter noise a long stay.
_PROBES, _NOISE_SCALES = 32, (0.3, 3.0, 0.0, 10.0)


class Unseen(NamedTuple):
    """For each column, how far from a constant value another was found; 0 if none was."""

    reach: Floats
    is_analytic: bool  # then what is constant on some paths is constant on all


def probe(source: PathSampler, constant: Floats) -> Unseen:
    """Look for other values than these, under louder and quieter noise."""
    sampler, reach = source.grids[-1], np.zeros_like(constant)
    signs = (1, -1) if source.options.antithetic else (1,)
    out = np.empty((len(signs), len(source.saves), _PROBES, source.problem.outputs.size))
    problem, paths, saves = sampler.problem, sampler.choice.sampler, sampler.spec.saves
    is_endless = problem.grid.t_end == np.inf  # without noise a path may never end
    for scale in () if sampler.choice.is_stateful else _NOISE_SCALES:
        if (scale >= 1 or not is_endless) and all(
            pilot.run(problem, paths, saves, part, noise_scale=sign * scale) is not None
            for sign, part in zip(signs, out, strict=True)
        ):
            values = np.nan_to_num(out[..., : source.outputs], posinf=0, neginf=0)
            usual = constant.reshape(len(saves), 1, -1)
            gaps = np.abs(values.mean(axis=0) - usual).max(axis=1).ravel()
            is_new = (reach == 0) & (gaps > 1e-9 * np.abs(values).max(axis=(0, 2)).ravel())
            reach = np.where(is_new, gaps, reach)
    return Unseen(reach * rare_events.random_columns(source), Regularity(problem).is_analytic)
