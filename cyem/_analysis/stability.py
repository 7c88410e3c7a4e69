"""Finds a step that amplifies what the SDE damps, and says what would cure it."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cyem._analysis import pilot
from cyem._analysis.pilot import Visit
from cyem._analysis.spectrum import UNKNOWN, Spectrum, spectrum
from cyem._analysis.verdicts import remembered
from cyem._ir.interpret import Inputs, Interpreter
from cyem._model.side_effects import trials
from cyem._runtime.discretisation import Discretisation
from cyem._runtime.executable import Executable
from cyem._step.component import Arrays
from cyem._step.schemes import scheme_of
from cyem._step.schemes.euler import Euler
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
    return callable(problem.request.sde.drift) and problem.step.kernel is None and not is_opaque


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
    """Return the drift of a step's number and a flat state: from its graph if Python is slow."""
    model, size = problem.model, problem.starts.state_size

    def term(step: Any, arrays: Arrays) -> Arrays:
        assert model.drift is not None
        return {"": model.drift(problem.grid.time(step), arrays["x"])}

    interpreter = None
    if (
        problem.step.graph is not None
        and not problem.starts.inputs
        and _drift_nanoseconds(problem) > _SLOW_NANOSECONDS + 20 * size
    ):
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


def _harmful_rate(
    problem: Discretisation, step: int, x: Any, iterations: int, ahead: float = 0.5
) -> complex | None:
    ahead *= scheme_of(problem.request).is_euler
    rates, is_sure = _spectrum(problem, step, x, iterations, ahead)
    z = problem.grid.h * rates
    is_bad = is_harmful(problem.step_function.scheme.amplification, z, pilot.last_step(problem))
    bad = rates[is_bad & (is_sure | (iterations == _QUICK))]
    return complex(bad[np.abs(bad).argmax()]) if len(bad) else None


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
    factor = abs(problem.step_function.scheme.amplification(problem.grid.h * rate))
    is_fatal = not has_lived or pilot.last_step(problem) * math.log(factor) > _OVERFLOW
    return Instability(_describe(problem, rate), is_fatal)


def _lasting_oscillation(problem: Discretisation, visits: list[Visit]) -> complex | None:
    """Return the rate of an inflated oscillation that is the same everywhere, unlike chaos."""
    rates: list[complex] = []
    for visit in (visits[-1], visits[len(visits) // 2], visits[0]):
        rate = _harmful_rate(problem, visit.step, visit.states[-1], _THOROUGH)
        if rate is None:
            return None
        rates.append(complex(rate.real, abs(rate.imag)))
    step = problem.grid.h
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
    rate, steps = max(typical, key=abs), pilot.last_step(problem) * len(typical) / len(visits)
    z = np.array(problem.grid.h * rate)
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
    """Return the message that names an unstable mode and its cure."""
    grid, scheme = problem.grid, scheme_of(problem.request)
    steps, z = pilot.last_step(problem), np.array(grid.h * rate)
    enough = max(2 * steps, steps_to_follow(rate, steps * grid.h))
    given, cure = f"steps={steps}", f"at least steps={enough}"
    if math.isinf(grid.t_end):
        given, cure = f"dt={grid.h:g}", f"at most dt={grid.h * steps / enough:.2g}"
    if abs(rate.imag) > 0.1 * abs(rate.real):
        mode = f"an oscillation of angular frequency {abs(rate.imag):.3g}"
        cure += "" if scheme.order == 2 or is_harmful(WEAK2, z, steps) else ", or scheme='weak2'"
        cure += " with scheme='euler'" if scheme.needs_stiffness else ""
    else:
        mode = f"a mode that decays at the rate {-rate.real:.3g}"
        cure += "" if scheme.needs_stiffness else ", or scheme='sk-rock'"
    factor = abs(problem.step_function.scheme.amplification(z))
    return (
        f"{given} is unstable: the drift has {mode}, which each step multiplies by {factor:.4g}. "
        f"Use {cure}."
    )
