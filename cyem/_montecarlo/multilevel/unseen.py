"""What a result that has not varied yet could still do."""

from typing import NamedTuple

import numpy as np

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
    problem, reach = source.grids[-1].problem, np.zeros_like(constant)
    is_endless = problem.grid.t_end == np.inf  # without noise a path may never end
    scales = [scale for scale in _NOISE_SCALES if scale >= 1 or not is_endless]
    usual = constant.reshape(len(source.saves), 1, -1)
    for values in rare_events.probed_values(source, _PROBES, scales):
        gaps = np.abs(values.mean(axis=0) - usual).max(axis=1).ravel()
        is_new = (reach == 0) & (gaps > 1e-9 * np.abs(values).max(axis=(0, 2)).ravel())
        reach = np.where(is_new, gaps, reach)
    return Unseen(reach * rare_events.random_columns(source), Regularity(problem).is_analytic)
