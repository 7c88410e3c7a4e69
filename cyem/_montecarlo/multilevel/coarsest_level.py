"""Stage 1: the scheme, and the coarsest grid that is stable and resolves the model."""

import math
from typing import Any, NamedTuple

import numpy as np

from cyem._analysis import linear_term, scales, stability
from cyem._analysis.backends import choose
from cyem._analysis.discretise import discretise
from cyem._analysis.noise import noise_term
from cyem._analysis.regularity import Regularity
from cyem._analysis.spectrum import Spectrum
from cyem._frontend.program import Program
from cyem._model.decisions import Restart
from cyem._model.named_times import with_longest_step
from cyem._model.request import Request
from cyem._montecarlo import resolve_options
from cyem._runtime.discretisation import Discretisation
from cyem._runtime.executable import Executable
from cyem._step.schemes import order_of, scheme_of, sk_rock

# A stiff scheme saves work from this span times the fastest decay, if the slowest mode is this
# many times slower; without such a mode, from the third.
_STIFF, _SEPARATION, _ALWAYS_STIFF = 64, 16, 2048
_SAFETY = resolve_options.SAFETY
_MOST_STAGES = 32  # more would take long to trace and compile
_PILOT_STEPS = 64  # at least, over the span or over a path's life
_REFINEMENT = 8  # of a pilot that does not resolve the model; its next lags then cover the gap
_MOST_PILOTS = 8  # which is enough for scales 10^7 from the first guess
# Every hierarchy goes on to 16 steps, and its last corrections then resolve what these would.
_FEW_STEPS = 4


class CoarsestLevel(NamedTuple):
    """The first level of a multilevel estimate."""

    request: Request  # on the coarsest grid
    steps: float  # that a path takes there, on average
    skipped_rate: float  # the fastest decay, if the scheme need not follow it; else 0
    jumps_in_time: bool  # whether some function is discontinuous in the time


def _scheme(problem: Discretisation, is_stiff: bool, jumps_in_time: bool) -> str:
    """weak2 where it needs no extra draws: its fine and coarse paths also keep closer."""
    if problem.request.sde.step is not None:  # which takes the default scheme's place
        return "euler"
    if is_stiff:
        return "sk-rock"
    if jumps_in_time or problem.step_function.order_limit or problem.step.graph is None:
        return "euler"
    if problem.request.options.system not in ("auto", *resolve_options.WITH_GAUSSIAN_MOMENTS):
        return "euler"
    term = noise_term(problem)
    if not term.is_linear or term.has_offset or not Regularity(problem).has_smooth_noise:
        return "euler"
    # For other than additive noise it looks off the path, maybe outside the model's domain.
    suited = ("additive",) if problem.request.decisions.has_overflowed else ("additive", "diagonal")
    return "weak2" if term.structure in suited else "euler"


def _is_stiff(rates: Any, span: float, stiffness: float) -> bool:
    """Whether some modes decay far faster than the span, and than the slowest mode."""
    fast = rates[np.abs(rates) * min(span, 1e300) > _STIFF / 4]
    if np.any(np.abs(fast.imag) > 0.1 * np.abs(fast.real)):
        return False
    has_slow_mode = np.abs(rates).min(initial=stiffness) < stiffness / _SEPARATION
    return (_STIFF if has_slow_mode else _ALWAYS_STIFF) < span * stiffness < math.inf


def _with_scheme(
    problem: Discretisation, request: Request, is_stiff: bool, jumps_in_time: bool
) -> Request:
    """Decide the scheme, its noise's structure and the increments. `problem` is under Euler's."""
    options = request.options
    is_open = options.scheme is None and request.sde.step is None
    if is_open or scheme_of(request).integrates_linear:
        trial = problem.request.changed(scheme=options.scheme)
        if exponential := linear_term.with_exponential(problem.program, trial):
            request = request.changed(scheme=exponential.options.scheme)
            request = request._replace(decisions=exponential.decisions)
    scheme = request.options.scheme or _scheme(problem, is_stiff, jumps_in_time)
    needs_structure = scheme_of(request.changed(scheme=scheme)).needs_noise_structure
    structure = resolve_options.noise_structure(problem, True) if needs_structure else None
    usual = "four-point+gaussian" if options.sampling == "walsh" else "gaussian"
    system = usual if options.system == "auto" else options.system
    request = request.changed(scheme=scheme, system=system, extrapolate=False)
    return request.decided(noise_structure=structure, stiffness=None, is_level=True)


def _stable_step(request: Request, rates: Spectrum, stiffness: float) -> float:
    """Return the longest step that amplifies none of these modes."""
    span = request.options.t_end - request.options.t_start
    reach = sk_rock.reach(_MOST_STAGES) if scheme_of(request).needs_stiffness else 2.0
    step = min(span, reach / stiffness if stiffness else math.inf)
    if math.isinf(span):
        return step
    swings = rates.rates[
        rates.is_sure & (np.abs(rates.rates.imag) > 0.1 * np.abs(rates.rates.real))
    ]
    amplification = stability.WEAK2 if order_of(request) == 2 else stability.EULER
    while stability.is_harmful(amplification, step * swings, span / step).any():
        step /= 2
    return step


def _needed(resolving_step: float, jump_rate: float) -> float:
    """Return the coarsest step: the next level must resolve, and a clock rings once a step."""
    return min(2 * resolving_step, 1 / jump_rate if jump_rate else math.inf)


def _along_paths(
    program: Program, request: Request, most: float, skips_modes: bool
) -> tuple[Executable, float, scales.PathScales]:
    """Repeat a pilot until it resolves the model and spans the paths' lives.

    Returns the last pilot's executable, the longest step that it allows, and what it found.
    """
    span = request.options.t_end - request.options.t_start
    horizon = span if math.isfinite(span) else 1.0
    for _ in range(_MOST_PILOTS):
        trial = with_longest_step(request, min(most, horizon / _PILOT_STEPS))
        executable, grid = choose(discretise(program, trial)).executable, trial.options.grid
        steps = min(grid.steps, max(_PILOT_STEPS, math.ceil(horizon / grid.h)))
        found = scales.along_paths(executable, steps, not skips_modes)
        allowed = _needed(found.step, found.jump_rate)
        lived = min(span, 2 * found.long_life) if found.long_life < math.inf else horizon
        if lived < horizon / 4:  # most saves came after the paths' ends
            horizon = lived
        elif allowed < grid.h * (1 - 1e-9):
            most = allowed if found.step else grid.h / _REFINEMENT
        elif lived > 4 * horizon:
            horizon = min(lived, 64 * horizon)
        else:
            break
    # A pilot that had to be refined says nothing of steps beyond its lags.
    return (
        executable,
        min(allowed or most, most * (_REFINEMENT if allowed < math.inf else 1)),
        found,
    )


def coarsest_level(program: Program, request: Request) -> CoarsestLevel:
    """Choose the scheme, the increments and the first grid of a call with a tolerance."""
    span = request.options.t_end - request.options.t_start
    trial = with_longest_step(request, (span if math.isfinite(span) else 1.0) / _PILOT_STEPS)
    problem = resolve_options.under_euler(program, trial)
    rates = stability.spectrum_at_start(problem)
    measured, fastest = request.decisions.stiffness or 0.0, _SAFETY * rates.fastest_decay

    def in_time(horizon: float) -> scales.TimeScales:
        return program.cached(("time scales", horizon), lambda: scales.in_time(problem, horizon))

    times = in_time(span if math.isfinite(span) else 1.0)
    is_stiff = _is_stiff(rates.rates, span, max(measured, fastest))
    request = _with_scheme(problem, request, is_stiff, times.is_discontinuous)
    scheme = scheme_of(request)
    if scheme.integrates_linear:  # only the rest of the drift limits the step
        trial = with_longest_step(request, problem.grid.h)
        rates = stability.spectrum_at_start(discretise(program, trial))
    stiffness = max(measured, _SAFETY * rates.fastest_decay)
    request = request.decided(stiffness=stiffness if scheme.needs_stiffness else None)
    # Walls, exits and jumps act on every mode, however fast.
    skips_modes = scheme.needs_stiffness or (
        scheme.integrates_linear and fastest * span > _STIFF / 2
    )
    skips_modes &= scheme.needs_stiffness or not problem.step_function.order_limit
    stable = min(request.decisions.longest_step, _stable_step(request, rates, stiffness))
    most = min(stable, _needed(times.step, times.jump_rate)) if math.isfinite(span) else stable
    executable, resolved, paths = _along_paths(program, request, most, skips_modes)
    rate = _SAFETY * stability.usual_decay(executable)
    life = min(span, paths.long_life)
    if math.isinf(span):
        if math.isinf(life):  # no pilot could run
            paths, life = paths._replace(mean_life=1.0), 1.0
        times = in_time(8 * life)
    resolved = min(resolved, _needed(times.step, max(times.jump_rate, paths.jump_rate)))
    is_short = resolved * _FEW_STEPS >= span * (1 - 1e-3)
    step = min(stable, life, math.inf if is_short else resolved)
    # Visited states may be much stiffer than the start, and a bounded f would not show it.
    if rate > 2 * stiffness and rate * step > 8:
        raise Restart({"stiffness": min(rate, 16 / executable.problem.grid.h)})
    request = with_longest_step(request, step)
    grid = request.options.grid
    steps = min(grid.steps, paths.mean_life / grid.h) if life < span else grid.steps
    skipped_rate = max(stiffness, fastest) * skips_modes
    return CoarsestLevel(request, steps, skipped_rate, times.is_discontinuous)
