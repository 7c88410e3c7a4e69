"""Learns about the user's functions: real calls show their shapes and state, a trace the rest."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cyem._frontend import tracing
from cyem._ir.nodes import Graph, Untraceable
from cyem._kernels import scalar
from cyem._model import side_effects
from cyem._model.functions import UserFunction
from cyem._model.request import Request
from cyem._runtime import step_tracing
from cyem._runtime.discretisation import Discretisation, TracedFunction, untraced
from cyem._runtime.python_loop import PlainDraws
from cyem._step.component import Arrays
from cyem._streams import draws
from cyem._support import libraries, machine

# Above these, NumPy's temporaries would dwarf the state. Functions are then called on fewer
# coordinates, or, if they are tied to their dimension, not at all.
_MOST_DIM_CALLED = 2**19
_MOST_TIED_DIM_CALLED = 2**22
_SHORT_AXIS = 128
_ENTRIES_PER_DIM = 32  # of one matrix, which weigh about as much as a coordinate's temporaries


class _Verdict(NamedTuple):
    """Why a function has state of its own. A trace may clear it of what is only suspected."""

    sure: str | None
    suspected: str | None
    has_changed_since: Callable[[], bool]


class _Watcher:
    """Makes real calls, and looks at what each function can reach before its first."""

    def __init__(self) -> None:
        self._before: dict[UserFunction, tuple[Any, side_effects.Snapshot]] = {}

    def watch(self, function: UserFunction) -> None:
        if function not in self._before:
            args, named = function.args, function.named
            held = args if isinstance(args, tuple) else [args[name] for name in named]
            owner = functools.partial(function.function, *held) if held else function.function
            self._before[function] = owner, side_effects.Snapshot(owner)

    def __call__(
        self, function: UserFunction, usual: Sequence[Any], offered: Mapping[str, Any]
    ) -> Any:
        self.watch(function)
        return function.on_arrays(usual, offered)

    def verdict(self, function: UserFunction) -> "_Verdict":
        owner, before = self._before[function]
        after = side_effects.Snapshot(owner)
        reason = before.own_state(after)
        reason = reason and f"{function.name} uses {reason}{_where(function.function)}"
        sure = None if libraries.CAN_INTERPRET else reason
        return _Verdict(sure, reason, lambda: after.differs_from(side_effects.Snapshot(owner)))

    def functions(self) -> list[UserFunction]:
        return list(self._before)


def _where(function: Any) -> str:
    code = getattr(function, "__code__", None)
    return "" if code is None else f", at {tracing.location(code.co_filename, code.co_firstlineno)}"


def _trial_states(problem: Discretisation) -> Iterator[tuple[int, Any]]:
    """The initial state first. The last trial is late, so that a memo of t is not left at 0."""
    x0, steps = problem.step_function.model.example, problem.step_function.grid.steps
    yield 0, x0
    wobble = np.sin(1.0 + np.arange(x0.size)).reshape(x0.shape)
    if problem.step_function.model.is_scalar:  # scalar code may show itself in one branch alone
        for factor in (-3.0, 0.1, 10.0):
            yield steps // 2, factor * (x0 + 0.5)
    yield steps // 2, x0 * (1 + 0.3 * wobble) + 0.2 * wobble
    yield steps - 1, np.abs(x0) * (1 - 0.1 * wobble) + 0.1


def _try_out(problem: Discretisation, watcher: _Watcher) -> set[UserFunction]:
    """Returns the functions that the step calls. Those of the payoff are left in `watcher`."""
    step_function, trials = problem.step_function, []
    arrays: Arrays = {name: np.zeros(shape) for name, shape in step_function.shapes.items()}
    size, key = step_function.model.noise_dim, draws.path_keys(0, 0, 1)
    dw = (math.sqrt(step_function.grid.h) * np.cos(np.arange(size))).reshape(
        step_function.model.noise_shape
    )
    for step, x in _trial_states(problem):
        arrays = {**arrays, "x": x}
        trials.append((step, arrays))
        if problem.step.kernel is None:
            # An error at the initial state is the user's to see. Elsewhere it may guard a domain.
            with contextlib.suppress(*[Exception] * (len(trials) > 1)):
                arrays = step_function.advance(step, arrays, PlainDraws(dw, key, step))
    in_step = set(watcher.functions())
    if problem.request.f is not None:
        values, errors = [], []
        for step, arrays in trials:
            try:
                values.append(step_function.read(step, arrays))
            except Exception as error:  # f need not be defined at the initial state
                errors.append(error)
        if not values:
            raise errors[0]
        problem.set_result_shape(values)
    return in_step


def _trace(half: TracedFunction, make: Callable[[], Graph], verdicts: list[_Verdict]) -> None:
    reasons = [verdict.sure for verdict in verdicts if verdict.sure]
    if not reasons and half.kernel is None:
        try:
            half.graph = make()
        except step_tracing.Refusal as error:
            where = "" if error.cause.location else _where(error.function.function)
            half.obstacle = f"{error}{where}"
            half.is_stateful = isinstance(error.cause, side_effects.Stateful)
        except (Untraceable, ValueError, TypeError) as error:  # the real calls met none of these
            half.obstacle = f"tracing the model met {error}"
        # A trace puts back what it changes, but for what a library calls behind its back.
        reasons = [
            verdict.suspected
            for verdict in verdicts
            if verdict.suspected and (half.obstacle or verdict.has_changed_since())
        ]
    if reasons and not half.is_stateful:
        half.obstacle = "; ".join(filter(None, [half.obstacle, *reasons]))
        half.graph, half.is_stateful = None, True


def _trace_both(problem: Discretisation, watcher: _Watcher, in_step: set[UserFunction]) -> None:
    step_function, verdicts = (
        problem.step_function,
        {f: watcher.verdict(f) for f in watcher.functions()},
    )
    if start := step_function.model.starts.function:
        watcher.watch(start)
        step_function.model.starts.example()
        problem.has_stateful_start = watcher.verdict(start).suspected is not None
    of_step = [verdicts[f] for f in verdicts if f in in_step]
    of_payoff = [verdicts[f] for f in verdicts if f not in in_step]
    with tracing.together():
        _trace(problem.step, lambda: step_tracing.trace_step(step_function), of_step)
        if problem.step.is_stateful:  # it may leave things for the payoff
            of_payoff = [verdict._replace(sure=verdict.suspected) for verdict in of_payoff]
        if problem.payoff is not None:
            _trace(
                problem.payoff,
                lambda: step_tracing.trace(
                    problem.read, step_function.shapes, step_function.grid.steps
                ),
                of_payoff,
            )
    for function in verdicts:
        if half := problem.step if function in in_step else problem.payoff:
            half.call_times[function.name] = function.nanoseconds


def _with_calls(request: Request) -> Discretisation:
    machine.require_memory(
        24 * 8 * max(request.sde.dim, request.sde.noise_dim or 0),
        f"checking the model's functions at dim={request.sde.dim}",
        "Use a smaller dim, or functions that compile.",
    )
    watcher = _Watcher()
    with step_tracing.calls_through(watcher):
        problem = untraced(request)
        in_step = _try_out(problem, watcher)
    _trace_both(problem, watcher, in_step)
    return problem


def _shrunk(request: Request, has_matrix: bool) -> Request:
    """The same remainders give the same loop tails, and so usually the very same kernel."""
    sde = request.sde
    is_line = sum(length > _SHORT_AXIS for length in sde.shape) == 1
    unit = scalar.TILE if is_line and not has_matrix else _SHORT_AXIS // 2
    shape = tuple(min(length, 2 * unit + length % unit) for length in sde.shape)
    x0 = np.broadcast_to(sde.x0, sde.shape)[tuple(map(slice, shape))]
    noise_dim = sde.noise_dim
    if noise_dim is not None and noise_dim > sde.dim // 2:
        noise_dim += x0.size - sde.dim
    return request._replace(sde=dataclasses.replace(sde, x0=x0, dim=None, noise_dim=noise_dim))


def _is_traced(problem: Discretisation) -> bool:
    return not any(half and half.obstacle for half in (problem.step, problem.payoff))


def _without_calls(request: Request) -> Discretisation:
    """Finds the shapes by tracing too."""
    made, sde, watcher = [], request.sde, _Watcher()

    def compose(step: Any, arrays: Arrays) -> Arrays:
        made.append(untraced(request, arrays["x"]))
        return arrays

    def read(step: Any, arrays: Arrays) -> Arrays:
        made[0].set_result_shape([made[0].step_function.read(step, arrays)])
        return arrays

    steps = request.options.grid.steps
    step_tracing.trace(compose, {"x": (2, *sde.shape) if sde.is_complex else sde.shape}, steps)
    step_tracing.trace(read, made[0].step_function.shapes, steps)
    _trace_both(made[0], watcher, set())
    return dataclasses.replace(made[0], is_huge=True)


def _weight(request: Request) -> int:
    """The dimension; or more, if a real call would build a matrix only for its diagonal."""
    sde, weight = request.sde, request.sde.dim**2 // _ENTRIES_PER_DIM
    may_matter = callable(sde.diffusion) and len(sde.shape) == 1 and weight > _MOST_DIM_CALLED
    return weight if may_matter and step_tracing.has_diagonal_matrix(request) else sde.dim


def examine(request: Request) -> Discretisation:
    weight = _weight(request)
    if weight <= _MOST_DIM_CALLED:
        return _with_calls(request)
    try:
        reduced = _with_calls(_shrunk(request, weight > request.sde.dim))
    except Exception:  # the functions or the constants are tied to their dimension
        reduced = None
    if _is_traced(reduced) if reduced else weight > _MOST_TIED_DIM_CALLED:
        with contextlib.suppress(Untraceable):
            problem = _without_calls(request)
            if _is_traced(problem):
                return dataclasses.replace(problem, reduced=reduced)
    return _with_calls(request)
