"""Refuses a gradient whose variance grows as the steps shrink.

A root in the noise is infinitely steep at 0. Where paths reach that point, as a variance does
without Feller's condition, their derivatives have ever heavier tails, and no mean of them settles.
"""

import math

import numpy as np

from cyem._analysis.gradient_refusal import refuse
from cyem._analysis.regularity import Regularity
from cyem._frontend.program import Program
from cyem._model.named_times import with_longest_step
from cyem._model.request import Request
from cyem._model.side_effects import trials
from cyem._montecarlo import resolve_options, stopping
from cyem._montecarlo.multilevel import cost
from cyem._montecarlo.paths import PathSampler
from cyem._runtime.sampler import unreported
from cyem._support.checks import Floats
from cyem._support.errors import NonFiniteError

_STEPS, _REFINEMENT = 32, 16  # of the coarser pilot at least, and of the finer one
_LEAST_PATHS, _MOST_PATHS, _WORK = 256, 4096, 1e8
_OUTLIERS = 2  # the largest derivatives are left out, so that no one path decides
# A spread that settles changes by a few percent between such grids; this is a ninefold variance.
_MOST_GROWTH = 3.0


def _spread(program: Program, request: Request) -> Floats:
    """Return the root mean square of some paths' derivatives, alone and over their median.

    The second tells heavier tails from derivatives that are all larger. Both are infinite if the
    derivatives overflow, and NaN if the paths fail or too few have any.
    """
    source = PathSampler(program, request)
    fixed, each = cost.of_path(source.problem)
    paths = _WORK / (fixed + each * _REFINEMENT * _STEPS)
    out = source.empty(int(np.clip(paths, _LEAST_PATHS, _MOST_PATHS)))
    try:
        with trials.trial_calls(source.problem.starts.function):
            source.fill(0, out, unreported)
    except NonFiniteError as error:
        return np.full(2, math.inf if error.coordinate is None else math.nan)
    sizes = np.sort(np.sqrt(np.sum(out[-1] ** 2, axis=-1)))[:-_OUTLIERS]
    if np.count_nonzero(sizes) < stopping.LEAST_SUPPORT:
        return np.full(2, math.nan)
    return np.sqrt(np.mean(sizes**2)) / np.array([1, np.median(sizes[sizes > 0])])


def check(program: Program, request: Request) -> None:
    """Compare the derivatives' spread on two grids, if the noise has a root. No seed decides it.

    The request has steps, of which the pilots take no fewer than a sixteenth.
    """
    grid = request.options.grid
    step = min((grid.t_end - grid.t_start) / _STEPS, _REFINEMENT * grid.h)
    request = with_longest_step(request, step).changed(
        system="gaussian",
        sampling="independent",
        design=None,
        seed=0,
        antithetic=False,
        extrapolate=False,
    )
    with np.errstate(all="ignore"):
        if not Regularity(resolve_options.under_euler(program, request)).has_root_in_noise:
            return
        request = request.changed(scheme="euler").decided(noise_structure=None, stiffness=None)
        coarse, fine = (_spread(program, request.refined(k)) for k in (1, _REFINEMENT))
    if np.all(fine > _MOST_GROWTH * coarse):
        steps = request.options.grid.steps
        refuse(
            request,
            f"their variance grows as the steps shrink. The derivatives' spread is {coarse[0]:.2g} "
            f"with {steps} steps and {fine[0]:.2g} with {_REFINEMENT * steps}, since paths reach a "
            "point where the noise is infinitely steep, as np.sqrt is at 0",
        )
