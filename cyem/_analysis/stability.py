"""Finds a step that amplifies what the SDE damps, and says what would cure it."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cyem._analysis import damping, pilot
from cyem._analysis.pilot import Visit
from cyem._analysis.spectrum import UNKNOWN, Spectrum, spectrum
from cyem._analysis.verdicts import remembered
from cyem._ir.interpret import Inputs, Interpreter
from cyem._model.side_effects import trials
from cyem._runtime.discretisation import Discretisation
from cyem._runtime.executable import Executable
from cyem._step.component import Arrays, GridPoint
from cyem._step.schemes import scheme_of
from cyem._step.schemes.euler import Euler
from cyem._step.schemes.exponential import Exponential
from cyem._step.schemes.terms import Terms
from cyem._step.schemes.weak2 import Weak2

_LEAST_NANOSECONDS, _SHARE_OF_RUN = 6e5, 0.01  # for the first look
_SECOND_LOOK_NANOSECONDS = 2e7
_SLOW_NANOSECONDS = 5e5  # of a call of the drift, as with a Python loop
_QUICK, _THOROUGH = 8, 24  # iterations
_HARM = math.log(3)  # a mode that the steps make this much too large
_OVERFLOW = 700.0

EULER, WEAK2 = Euler(Terms(None, None)).amplification, Weak2(Terms(None, None)).amplification


class Instability(NamedTuple):
    """A mode that the steps amplify, described for the user."""

    message: str
    is_fatal: bool  # the state will probably overflow, which is an error of its own


def can_be_unstable(problem: Discretisation) -> bool:
    """Whether the drift is the user's own, and may be called to find its rates."""
    is_opaque = problem.step.is_stateful or (problem.is_huge and problem.reduced is None)
    sde, is_exact = problem.request.sde, scheme_of(problem.request).integrates_linear
    has_rates = callable(sde.drift) or (sde.linear is not None and not is_exact)
    return has_rates and problem.step.kernel is None and not is_opaque


def is_harmful(amplification: Callable[[Any], Any], z: Any, steps: float) -> Any:
    """Whether that many steps blow up a mode that does not grow. z is h times its rate."""
    growth, true = steps * np.log(np.abs(amplification(z)) + 1e-300), steps * z.real
    # An overshoot that just fails to die out still piles up every step's noise.
    piled = np.where(z.real < -1, 0.5 * np.log(np.minimum(steps, steps / np.abs(2 * growth))), 0)
    is_large = (growth + np.maximum(piled, 0) >= _HARM) | (
        (z.real >= -1) & (growth - true >= _HARM)
    )
    return is_large & (growth > -1e-5 * steps) & (true <= 0.1)


def visited(
    executable: Executable, count: int, nanoseconds: float, may_reuse: bool = False
) -> tuple[list[Visit], bool]:
    """Return states before a step, and whether their paths lived to the end."""
    problem = executable.problem
    if problem.is_huge:
        return [Visit(0, (problem.reduced or problem).model.example.reshape(1, -1), 1)], True
    visits = (may_reuse and executable.visits) or pilot.visits(executable, count, nanoseconds)
    last = pilot.last_step(problem)
    size = problem.starts.state_size
    before = [t._replace(states=t.states[:, :size]) for t in visits if t.step < last]
    return before, visits[-1].step == last


def _spectrum(
    problem: Discretisation, step: int, x: Any, iterations: int, ahead: float = 0
) -> Spectrum:
    drift = functools.partial(_flat_drift(problem.reduced or problem), step)
    return spectrum(drift, x, iterations, ahead * problem.grid.h)


def _drift_nanoseconds(problem: Discretisation) -> float:
    return sum(f.nanoseconds for f in problem.model.functions.values() if f.name == "drift")


def _flat_drift(problem: Discretisation) -> Callable[[int, Any], Any]:
    """Return the drift of a step's number and a flat state, less what is integrated exactly.

    It comes from the graph if Python is slow, or would have to subtract a linear term.
    """
    model, size, scheme = problem.model, problem.starts.state_size, problem.step_function.scheme
    explicit = scheme.terms.drift if scheme.integrates_linear else model.drift
    is_split = scheme.integrates_linear and problem.request.decisions.found_linear is not None

    def term(step: Any, arrays: Arrays) -> Arrays:
        assert explicit is not None
        return {"": explicit(problem.grid.time(step), arrays["x"])}

    interpreter = None
    is_slow = _drift_nanoseconds(problem) > _SLOW_NANOSECONDS + 20 * size
    if problem.step.graph is not None and not problem.starts.inputs and (is_slow or is_split):
        key = "drift", problem.step_function
        interpreter = problem.program.cached(key, lambda: Interpreter(problem.inline(term).results))

    def drift(step: int, flat: Any) -> Any:
        x = flat.reshape(model.shape)
        value = (
            interpreter(Inputs(step, {"x": x[None]})) if interpreter else term(step, {"x": x})
        )[""]
        return value.ravel() if value.size == size else np.full(size, value.item())

    return drift


def spectrum_at_start(problem: Discretisation) -> Spectrum:
    if not can_be_unstable(problem):
        return UNKNOWN
    with trials.trial_calls():
        return _spectrum(problem, 0, (problem.reduced or problem).model.example.ravel(), 16)


@trials.trial_calls()
def usual_decay(executable: Executable) -> float:
    """Return the fastest decay rate that two paths both meet, at some time after the start."""
    problem, fastest = executable.problem, 0.0
    for step, states, _ in visited(executable, 12, 2e6)[0][1:] if can_be_unstable(problem) else ():
        rates = (_spectrum(problem, step, x, 12).fastest_decay for x in states[:2])
        if (rate := next(rates)) > 1.1 * fastest:
            fastest = max(fastest, min(rate, next(rates, rate)))
    return fastest


def _stepping(problem: Discretisation) -> tuple[float, int]:
    """Return the length and the count of the scheme's own steps.

    Uneven ones count as the equal steps that would add as much to an oscillation.
    """
    grid, span = problem.grid, problem.step_function.scheme.steps_spanned
    h = grid.h
    if grid.lengths is not None and math.isfinite(grid.t_end):
        lengths = grid.lengths[: grid.steps]
        h = float(np.sum(lengths**2) / np.sum(lengths))
    return span * h, max(1, round(pilot.last_step(problem) * grid.h / (span * h)))


def _is_distorted(problem: Discretisation, rates: Any) -> Any:
    """Whether the run blows each mode up, or cancels much of its damping."""
    (h, steps), amplification = _stepping(problem), problem.step_function.scheme.amplification
    mode = amplification, h * rates, steps
    return is_harmful(*mode) | damping.is_cancelled(*mode)


def _linear_term_damps(problem: Discretisation, step: int, x: Any, iterations: int) -> bool:
    """Whether the whole exponential step is sound, though its explicit part alone is not."""
    own = problem.reduced or problem
    scheme, now, h = own.step_function.scheme, GridPoint(own.grid, step), _stepping(problem)[0]
    if not isinstance(scheme, Exponential):
        return False

    def slope(flat: Any) -> Any:
        return (scheme.moved(now, flat.reshape(own.model.shape), None).ravel() - flat) / h

    rates, is_sure = spectrum(slope, x, iterations)
    return not (_is_distorted(problem, rates) & (is_sure | (iterations == _QUICK))).any()


def _harmful_rate(
    problem: Discretisation, step: int, x: Any, iterations: int, ahead: float = 0.5
) -> complex | None:
    ahead *= scheme_of(problem.request).is_euler
    rates, is_sure = _spectrum(problem, step, x, iterations, ahead)
    bad = rates[_is_distorted(problem, rates) & (is_sure | (iterations == _QUICK))]
    if not len(bad) or _linear_term_damps(problem, step, x, iterations):
        return None
    return complex(bad[np.abs(bad).argmax()])


def find_instability(executable: Executable) -> Instability | None:
    """Return the mode that the steps amplify, if there is one."""
    search = functools.partial(_search, executable)
    return remembered(executable.problem, "instability", search, lambda mode: mode is None)


@trials.trial_calls()
def _search(executable: Executable) -> Instability | None:
    """Look for an unstable mode at a few visited states, and closer if that finds one."""
    problem = executable.problem
    options, step_cost = problem.request.options, executable.step_nanoseconds
    run = (options.paths or 2**10) * pilot.last_step(problem) * step_cost
    budget = max(_LEAST_NANOSECONDS, _SHARE_OF_RUN * run)
    visits, has_lived = visited(executable, 6 if budget < 5e6 else 24, budget / 2, True)
    call = 2e4 + max(10 * step_cost, _drift_nanoseconds(problem))
    looks = max(1, int(budget / (_QUICK * call)))
    rates = (_harmful_rate(problem, t.step, t.states[0], _QUICK) for t in visits[::-1][:looks])
    rate = next(filter(None, rates), None)
    if rate is not None and abs(rate.imag) > abs(rate.real):
        rate = _lasting_oscillation(problem, visits)
    elif rate is not None:
        rate = _usual_overshoot(problem, visited(executable, 36, _SECOND_LOOK_NANOSECONDS)[0])
    if rate is None:
        return None
    h, steps = _stepping(problem)
    factor = abs(problem.step_function.scheme.amplification(h * rate))
    is_fatal = not has_lived or steps * math.log(factor) > _OVERFLOW
    return Instability(_describe(problem, rate), is_fatal)


def _lasting_oscillation(problem: Discretisation, visits: list[Visit]) -> complex | None:
    """Return the rate of an inflated oscillation that is the same everywhere, unlike chaos."""
    rates: list[complex] = []
    for visit in (visits[-1], visits[len(visits) // 2], visits[0]):
        rate = _harmful_rate(problem, visit.step, visit.states[-1], _THOROUGH)
        if rate is None:
            return None
        rates.append(complex(rate.real, abs(rate.imag)))
    step = _stepping(problem)[0]
    # What decides is the real part, against the growth that the step adds.
    slack = min(0.1 * abs(rates[0]), 0.25 * step * abs(rates[0]) ** 2)
    is_same = all(abs(rate.real - rates[0].real) <= slack for rate in rates)
    return rates[0] if is_same and np.ptp(np.abs(rates)) <= 0.1 * abs(rates[0]) else None


def _usual_overshoot(problem: Discretisation, visits: list[Visit]) -> complex | None:
    """Return an overshooting rate that most paths meet, at more than one time.

    Near a singularity, one path always may.
    """
    typical = []
    for visit in visits:
        rows = visit.states[:3]
        rates = [_harmful_rate(problem, visit.step, x, _THOROUGH) for x in rows]
        bad = sorted(filter(None, rates), key=abs)
        typical += bad[:1] if 2 * len(bad) > len(rows) else []
    if len(typical) < min(2, len(visits)):
        return None
    rate, (h, count) = max(typical, key=abs), _stepping(problem)
    z, steps = np.array(h * rate), count * len(typical) / len(visits)
    return rate if is_harmful(problem.step_function.scheme.amplification, z, steps) else None


@trials.trial_calls()
def explain_blow_up(executable: Executable) -> str | None:
    """Describe an unstable state on the way to an overflow, if there is one."""
    problem = executable.problem
    for visit in visited(executable, 36, _SECOND_LOOK_NANOSECONDS)[0]:
        rate = _harmful_rate(problem, visit.step, visit.states[0], _THOROUGH, ahead=0)
        if rate and abs(rate.imag) <= abs(rate.real):
            return _describe(problem, rate)
    return None


def steps_to_follow(rate: complex, span: float) -> int:
    """Return the steps with which Euler neither overshoots nor inflates this mode."""
    steps = max(1, math.ceil(span * abs(rate) * (1 - 1e-5)))
    while is_harmful(EULER, np.array(span / steps * rate), 8 * steps):
        steps *= 2
    return steps


def _describe(problem: Discretisation, rate: complex) -> str:
    """Return the message that names a distorted mode and its cure."""
    scheme, (h, steps) = problem.step_function.scheme, _stepping(problem)
    z, span = np.array(h * rate), h * steps
    is_by_dt = math.isinf(problem.grid.t_end) or problem.grid.lengths is not None

    def at_least(count: int) -> str:
        return f"at most dt={span / count:.2g}" if is_by_dt else f"at least steps={count}"

    if abs(rate.imag) > 0.1 * abs(rate.real):
        mode = f"an oscillation of angular frequency {abs(rate.imag):.3g}"
        least = max(2 * steps, math.ceil(span * abs(rate)))
        own = WEAK2 if scheme.order == 2 else EULER
        cure = at_least(damping.accurate_steps(own, rate, span, least))
        cure += " with scheme='euler'" if scheme.needs_stiffness else ""
        if scheme.order == 1:
            count = damping.accurate_steps(WEAK2, rate, span, steps)
            cure += ", or scheme='weak2'" + (f" with {at_least(count)}" if count > steps else "")
    else:
        mode = f"a mode that decays at the rate {-rate.real:.3g}"
        cure = at_least(max(2 * steps, steps_to_follow(rate, span)))
        cure += "" if scheme.needs_stiffness else ", or scheme='sk-rock'"
    given, factor = f"dt={h:g}" if is_by_dt else f"steps={steps}", abs(scheme.amplification(z))
    fault = f"is unstable: the drift has {mode}, which each step multiplies by {factor:.4g}"
    if factor < 1 and damping.is_cancelled(scheme.amplification, z, steps):
        fault = (
            f"is too coarse: the drift has {mode}, and the steps cancel "
            f"{1 - math.log(factor) / z.real:.0%} of its damping, which makes its variance "
            f"{damping.inflation(scheme.amplification, z, steps):.2g} times too large"
        )
    return f"{given} {fault}. Use {cure}.{_linear_advice(problem, rate)}"


def _linear_advice(problem: Discretisation, rate: complex) -> str:
    """Point to `linear` if the rate is also there at another state, as a linear term's is."""
    own = problem.reduced or problem
    rates = _spectrum(problem, 0, list(own.model.probe_states())[-2].ravel(), _THOROUGH).rates
    if not np.any(np.abs(rates - rate) <= 0.1 * abs(rate)):
        return ""
    if own.request.sde.linear is None or scheme_of(own.request).integrates_linear:
        return " Or move the linear part of the drift to SDE(linear=...), where it is exact."
    return " Or leave out scheme, so that linear is integrated exactly."
