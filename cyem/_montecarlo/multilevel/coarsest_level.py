"""Chooses the scheme, the increments and the coarsest stable grid of a multilevel estimate."""

import math
from typing import Any, NamedTuple

import numpy as np

from cyem._analysis import pilot, stability
from cyem._analysis.backends import choose
from cyem._analysis.noise import noise_term
from cyem._analysis.regularity import Regularity
from cyem._frontend.program import Program
from cyem._model import jumps
from cyem._model.named_times import named_times, with_longest_step
from cyem._model.request import Request
from cyem._model.side_effects import trials
from cyem._montecarlo import resolve_options
from cyem._runtime.discretisation import Discretisation
from cyem._step.schemes import order_of, scheme_of, sk_rock

_STIFF = 64  # the span times the fastest decay, from which sk-rock is cheaper
_SEPARATION, _ALWAYS_STIFF = 16, 2048
_MOST_STAGES = 32  # more would take long to trace and compile
_TRIAL_STEPS = 64
_LIFE = 8  # the steps of a usual path on the coarsest grid, when exits end it


class CoarsestLevel(NamedTuple):
    """The first level of a multilevel estimate."""

    request: Request  # on the coarsest grid
    steps: int  # that a path takes there; without an end, roughly
    stiffness: float
    is_open: bool  # the caller left the system to be chosen


def _common_step(request: Request) -> float | None:
    """Return the longest interval between the times that the call names, if it has any."""
    options = request.options
    if math.isinf(options.t_end) and not named_times(request):
        return None
    return with_longest_step(
        request,
        min(options.t_end - options.t_start, 1.0 if math.isinf(options.t_end) else math.inf),
    ).options.grid.longest


def _halved(step: float, most: float) -> float:
    return step if step <= most else step / 2 ** math.ceil(math.log2(step / most))


@trials.trial_calls()
def _jump_rate(problem: Discretisation) -> float:
    """The fastest clock's, at the start. A clock rings at most once a step."""
    model, fastest = (problem.reduced or problem).model, 0.0
    for rate in (kind.rate for kind in jumps.listed(model.sde.jumps)):
        if callable(rate):
            function = model.function(jumps.RATE, rate, ("t", "x"), is_own=True)
            rate = function(problem.grid.time(0.5), model.shown(model.example))
        fastest = max(fastest, float(np.max(rate)))
    return fastest if math.isfinite(fastest) else 0.0


def _life(program: Program, request: Request) -> int | None:
    """Return the steps by which half of some paths have ended; None if those are many."""
    problem = resolve_options.under_euler(program, request.changed(system="gaussian"))
    saves, ended = 2 ** np.arange(11), problem.step_function.ended
    assert ended is not None
    for out in pilot.states(choose(problem).executable, saves, 16, (1.0,)):
        is_over = (problem.arrays.split(out)[ended] != 0).mean(axis=1) >= 0.5
        if is_over.any():
            return int(saves[is_over.argmax()])
    return None


def _step_without_end(
    program: Program, request: Request, common: float | None, most: float
) -> tuple[float, int]:
    """Return a step, and a usual path's count of them, from how long paths live."""
    most = min(most, common or math.inf)
    step, life = _halved(common or 1.0, min(most, 2.0**-6)), None
    for _ in range(6):
        life = _life(program, with_longest_step(request, step))
        better = _halved(step * (life or 2**9) / _LIFE, most)
        if _LIFE / 2 <= (life or 0) <= 2 * _LIFE or better == step:
            break
        step = better
    return step, life or 2**10


def _scheme(problem: Discretisation, is_stiff: bool) -> str:
    """weak2 where it needs no extra draws: its fine and coarse paths also keep closer."""
    if is_stiff:
        return "sk-rock"
    if problem.step_function.order_limit or problem.step.graph is None:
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


def coarsest_level(program: Program, request: Request) -> CoarsestLevel:
    """Choose the scheme, the increments and the first grid of a call with a tolerance."""
    options, common = request.options, _common_step(request)
    span, step = options.t_end - options.t_start, float(common or 1.0)
    trial = with_longest_step(request, _halved(step, min(span, 1e300) / _TRIAL_STEPS))
    problem = resolve_options.under_euler(program, trial)
    rates = stability.spectrum_at_start(problem)
    stiffness = max(
        request.decisions.stiffness or 0.0, resolve_options.SAFETY * rates.fastest_decay
    )
    scheme = options.scheme or _scheme(problem, _is_stiff(rates.rates, span, stiffness))
    needs, is_open = scheme_of(request.changed(scheme=scheme)), options.system == "auto"
    structure = (
        resolve_options.noise_structure(problem, True) if needs.needs_noise_structure else None
    )
    system = "gaussian" if is_open else options.system
    request = request.changed(scheme=scheme, system=system, extrapolate=False).decided(
        noise_structure=structure,
        stiffness=stiffness if needs.needs_stiffness else None,
        is_level=True,
    )
    reach = sk_rock.reach(_MOST_STAGES) if needs.needs_stiffness else 2.0
    pace = max(stiffness / reach, _jump_rate(problem))
    most = min(request.decisions.longest_step, 1 / pace if pace else math.inf)
    if math.isinf(span):
        step, steps = _step_without_end(program, request, step if common else None, most / 2)
        return CoarsestLevel(with_longest_step(request, step), steps, stiffness, is_open)
    step = _halved(step, most)
    swings = rates.rates[
        rates.is_sure & (np.abs(rates.rates.imag) > 0.1 * np.abs(rates.rates.real))
    ]
    amplification = stability.WEAK2 if order_of(request) == 2 else stability.EULER
    while stability.is_harmful(amplification, step * swings, span / step).any():
        step /= 2
    request = with_longest_step(request, step)
    return CoarsestLevel(request, request.options.grid.steps, stiffness, is_open)
