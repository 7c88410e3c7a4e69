"""Warnings of errors that a confidence interval does not show."""

import contextlib
import math

import numpy as np

from cyem import theory
from cyem._model.options import Options
from cyem._model.side_effects import trials
from cyem._runtime.executable import Executable
from cyem._support.errors import BiasWarning, warn_user

# Equal increments round the same way at every step, so the error grows as n, not as its root.
_MOST_FLOAT32_STEPS = 2**14
_LEAST_SPACINGS = 32  # that a step must move by; its variance is then right to a few percent
_MOST_DIM_LOOKED_AT = 2**19


def warn_of_few_steps(options: Options, noise_dim: int) -> None:
    """Warn if Haar or Walsh increments get too few steps for the noise's dimension."""
    if options.system not in ("haar", "walsh", "walsh-bitmask"):
        return
    steps = options.grid.steps
    needed = theory.minimum_steps(options.system, noise_dim, max(1.0, steps * options.grid.h))
    if steps < needed:
        warn_user(
            f"system {options.system!r} needs at least {needed} steps at noise dimension "
            f"{noise_dim} and t_end={options.t_end:g}, but steps is {steps}. The result "
            "can be far off, with a tight confidence interval. 'rademacher', 'walsh-bch' and "
            "'gaussian' are safe here.",
            BiasWarning,
        )


def warn_of_rounding(executable: Executable) -> None:
    """Warn if float32 is too coarse for the number or the size of the steps."""
    options = executable.problem.request.options
    if options.dtype.itemsize != 4:
        return
    steps = options.grid.steps
    if steps > _MOST_FLOAT32_STEPS and math.isfinite(options.t_end):
        warn_user(
            f"in float32, rounding can add up over steps={steps} to a relative error of "
            f"{steps * 2.0**-24:.1g} in the state. Use dtype=np.float64, or fewer steps.",
            BiasWarning,
        )
    elif lost := _lost_move(executable):
        warn_user(
            f"float32 cannot resolve the steps: one moves a coordinate by about {lost[0]:.2g}, "
            f"where numbers are {lost[1]:.2g} apart. Use dtype=np.float64, or measure the state "
            "from a nearer origin.",
            BiasWarning,
        )


@trials.trial_calls()
def _lost_move(executable: Executable) -> tuple[float, float] | None:
    """A move and the spacing that swallows it, if many coordinates never move by much more."""
    from cyem._analysis.stability import visited

    problem = executable.problem.reduced or executable.problem
    model, grid = problem.model, problem.grid
    if problem.step.is_stateful or model.sde.dim > _MOST_DIM_LOOKED_AT:
        return None
    dw = math.sqrt(grid.h) * np.random.default_rng(0).choice([-1.0, 1.0], (3, *model.noise_shape))
    best, gaps = np.zeros(model.shape), np.ones(model.shape)  # the move that is best resolved
    for number, visit in enumerate(visited(executable, 6, 2e5, True)[0]):
        t, x = grid.time(visit.step), visit.states[0].astype(np.float64).reshape(model.shape)
        with contextlib.suppress(Exception):
            move = np.abs(grid.h * model.drift(t, x)) if model.drift else 0.0
            move = move + (
                np.abs(model.diffusion_term(t, x, dw[number % 3])) if model.diffusion_term else 0.0
            )
            gap = np.spacing(np.abs(x).astype(np.float32)).astype(np.float64)
            is_better = move / gap > best / gaps
            best, gaps = np.where(is_better, move, best), np.where(is_better, gap, gaps)
    is_moving = best > 1e-6 * gaps  # less is float64's own rounding, as at an equilibrium
    is_lost = is_moving & (best < _LEAST_SPACINGS * gaps)
    if not is_lost.any() or (4 * is_lost.sum() < is_moving.sum() and best.size > 16):
        return None
    return float(best[is_lost][0]), float(gaps[is_lost][0])
