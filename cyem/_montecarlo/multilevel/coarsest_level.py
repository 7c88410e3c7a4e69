"""Chooses the scheme, the increments and the coarsest stable grid of a multilevel estimate."""

import contextlib
import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from cyem._analysis import stability
from cyem._analysis.backends import choose
from cyem._analysis.noise import NoiseTerm
from cyem._model import jumps
from cyem._model.options import MOST_STEPS_WITHOUT_END
from cyem._model.request import Request
from cyem._montecarlo import resolve_options
from cyem._runtime.discretisation import Discretisation
from cyem._runtime.sampler import RunSpec, unreported
from cyem._step.schemes import sk_rock
from cyem._step.step_function import required_times
from cyem._support import checks
from cyem._support.errors import NonFiniteError

_MOST_PIECES = 10**5  # that the required times may cut the span into
_STIFF = 64  # the span times the fastest decay, from which sk-rock is cheaper
_SEPARATION, _ALWAYS_STIFF = 16, 2048
_MOST_STAGES = 32  # more would take long to trace and compile
_TRIAL_STEPS = 64
_LIFE = 8  # the steps of a usual path on the coarsest grid, when exits end it


class CoarsestLevel(NamedTuple):
    request: Request  # on the coarsest grid
    steps: int  # that a path takes there; without an end, roughly
    stiffness: float
    is_open: bool  # the caller left the system to be chosen


class Lessons(NamedTuple):
    """What earlier attempts at the same call found out."""

    stiffness: float = 0.0
    longest_step: float = math.inf
    has_overflowed: bool = False  # even on a much finer grid than the first


def _common_step(request: Request) -> Fraction | None:
    """The longest step whose grid holds every time that the call names."""
    options = request.options
    times = list(required_times(request))
    if options.save_at is not None:
        times += checks.finite_array("save_at", options.save_at).ravel().tolist()
    span = options.t_end - options.t_start
    scale = span if math.isfinite(span) else 1.0
    slack = 3e-7 if getattr(options.save_at, "dtype", None) == np.float32 else 1e-10
    step = Fraction(1 if math.isfinite(span) else 0)
    for time in times:
        share = (time - options.t_start) / scale
        near = (Fraction(share).limit_denominator(10**digits) for digits in range(1, 6))
        exact = next((value for value in near if abs(value - share) <= slack * abs(share)), None)
        if exact is not None:
            across = step.numerator * exact.denominator, exact.numerator * step.denominator
            step = Fraction(math.gcd(*across), step.denominator * exact.denominator)
        if exact is None or step.denominator > _MOST_PIECES:
            raise ValueError(
                f"no grid of at most {_MOST_PIECES} equal steps holds the time {time!r} with the "
                "call's other times. Round them."
            )
    return step * Fraction(scale) or None


def _with_step(request: Request, step: float) -> Request:
    span = request.options.t_end - request.options.t_start
    if math.isinf(span):
        return request.changed(steps=MOST_STEPS_WITHOUT_END, dt=step)
    return request.changed(steps=max(1, round(span / step)))


def _halved(step: float, most: float) -> float:
    return step if step <= most else step / 2 ** math.ceil(math.log2(step / most))


def _jump_rate(problem: Discretisation) -> float:
    """The fastest clock's, at the start. A clock rings at most once a step."""
    model, fastest = (problem.reduced or problem).step_function.model, 0.0
    for rate in (kind.rate for kind in jumps.listed(model.sde.jumps)):
        if callable(rate) and not problem.step.is_stateful:
            function = model.function("the jump rate", rate, ("t", "x"), is_own=True)
            rate = function(problem.step_function.grid.time(0.5), model.shown(model.example))
        fastest = max(fastest, 0.0 if callable(rate) else float(np.max(rate)))
    return fastest if math.isfinite(fastest) else 0.0


def _life(request: Request) -> int | None:
    """The steps by which half of some paths have ended; None if those are many."""
    problem = resolve_options.with_system(resolve_options.under_euler(request), "gaussian")
    saves, h, ended = 2 ** np.arange(11), problem.step_function.grid.h, problem.step_function.ended
    out = np.empty((len(saves), 16, problem.arrays.size), request.options.dtype)
    assert ended is not None
    stepper = choose(problem).executable.stepper(problem.step_function.model.starts)
    stepper.run(RunSpec(0, h, math.sqrt(h), saves), 0, out, unreported)
    is_over = (problem.arrays.split(out)[ended] != 0).mean(axis=1) >= 0.5
    return int(saves[is_over.argmax()]) if is_over.any() else None


def _step_without_end(request: Request, common: float | None, most: float) -> tuple[float, int]:
    """No span gives the time's scale, so the paths' lives do."""
    most = min(most, common or math.inf)
    step, life = _halved(common or 1.0, min(most, 2.0**-6)), None
    for _ in range(6):
        with contextlib.suppress(NonFiniteError):
            life = None
            life = _life(_with_step(request, step))
        better = _halved(step * (life or 2**9) / _LIFE, most)
        if _LIFE / 2 <= (life or 0) <= 2 * _LIFE or better == step:
            break
        step = better
    return step, life or 2**10


def _scheme(problem: Discretisation, is_stiff: bool, lessons: Lessons) -> str:
    """weak2 where it needs no extra draws: its fine and coarse paths also keep closer."""
    if is_stiff:
        return "sk-rock"
    if problem.step_function.order_limit or problem.step.graph is None:
        return "euler"
    if problem.request.options.system not in ("auto", *resolve_options.SYSTEMS_FOR_WEAK2):
        return "euler"
    term = NoiseTerm(problem)
    if not term.is_linear or term.has_offset or not term.is_smooth:
        return "euler"
    # For other than additive noise it looks off the path, maybe outside the model's domain.
    suited = ("additive",) if lessons.has_overflowed else ("additive", "diagonal")
    return "weak2" if term.structure in suited else "euler"


def _is_stiff(rates: Any, span: float, stiffness: float) -> bool:
    """A long run is not stiff unless some modes are much slower: all must be followed anyway."""
    fast = rates[np.abs(rates) * min(span, 1e300) > _STIFF / 4]
    if np.any(np.abs(fast.imag) > 0.1 * np.abs(fast.real)):
        return False
    has_slow_mode = np.abs(rates).min(initial=stiffness) < stiffness / _SEPARATION
    return (_STIFF if has_slow_mode else _ALWAYS_STIFF) < span * stiffness < math.inf


def coarsest_level(request: Request, lessons: Lessons) -> CoarsestLevel:
    options, common = request.options, _common_step(request)
    span, step = options.t_end - options.t_start, float(common or 1.0)
    trial = _with_step(request, _halved(step, min(span, 1e300) / _TRIAL_STEPS))
    problem = resolve_options.under_euler(trial)
    rates = stability.spectrum_at_start(problem)
    stiffness = max(lessons.stiffness, resolve_options.SAFETY * rates.fastest_decay)
    scheme = options.scheme or _scheme(problem, _is_stiff(rates.rates, span, stiffness), lessons)
    detail: Any = stiffness if scheme == "sk-rock" else None
    if scheme == "weak2":
        detail = resolve_options.weak2_detail(problem, can_extrapolate=True)
    is_open = options.system == "auto"
    system = "gaussian" if is_open else options.system
    request = request.changed(
        scheme=scheme, scheme_detail=detail, system=system, extrapolate=False, is_level=True
    )
    reach = sk_rock.reach(_MOST_STAGES) if scheme == "sk-rock" else 2.0
    pace = max(stiffness / reach, _jump_rate(problem))
    most = min(lessons.longest_step, 1 / pace if pace else math.inf)
    if math.isinf(span):
        step, steps = _step_without_end(request, step if common else None, most / 2)
        return CoarsestLevel(_with_step(request, step), steps, stiffness, is_open)
    step = _halved(step, most)
    swings = rates.rates[
        rates.is_sure & (np.abs(rates.rates.imag) > 0.1 * np.abs(rates.rates.real))
    ]
    amplification = stability.WEAK2 if request.options.order == 2 else stability.EULER
    while stability.is_harmful(amplification, step * swings, span / step).any():
        step /= 2
    request = _with_step(request, step)
    return CoarsestLevel(request, request.options.grid.steps, stiffness, is_open)
