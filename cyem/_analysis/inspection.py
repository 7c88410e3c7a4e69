"""Learns about the user's functions: trial calls show their shapes and errors, a trace the rest."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cyem._analysis import pilot
from cyem._frontend import tracing
from cyem._frontend.arrays import diagonal
from cyem._frontend.inlining import Inlined, Refusal
from cyem._frontend.program import Program
from cyem._ir.nodes import Stateful, Untraceable
from cyem._kernels import scalar
from cyem._model.functions import UserFunction
from cyem._model.model import Model
from cyem._model.per_path import PerPath
from cyem._model.request import Request
from cyem._model.side_effects import trials
from cyem._runtime.discretisation import Discretisation, TracedFunction, untraced
from cyem._step.component import Arrays
from cyem._support import machine

# Above these, NumPy's temporaries would dwarf the state. Functions are then called on fewer
# coordinates, or, if they are tied to their dimension, not at all.
_MOST_DIM_CALLED = 2**19
_MOST_TIED_DIM_CALLED = 2**22
_SHORT_AXIS = 128
_ENTRIES_PER_DIM = 32  # of one matrix, which weigh about as much as a coordinate's temporaries


def traced(program: Program, request: Request) -> Discretisation:
    """Return the step and the payoff of a request as graphs, where they can be traced."""
    if not program.is_inspected:
        return _inspected(program, request)
    problem = _with_graphs(untraced(program, request))
    if program.reduced is not None:
        problem.reduced = traced(program.reduced, request._replace(sde=program.reduced.request.sde))
    return problem


def _inspected(program: Program, request: Request) -> Discretisation:
    """Find the shapes of the functions' results, by real calls unless the model is huge."""
    weight = _weight(program, request)
    if weight <= _MOST_DIM_CALLED:
        return _by_trial_calls(program, request)
    try:
        small = _shrunk(request, weight > request.sde.dim)
        reduced = _by_trial_calls(Program(small), small)
    except Exception:  # the functions or the constants are tied to their dimension
        reduced = None
    if _is_traced(reduced) if reduced else weight > _MOST_TIED_DIM_CALLED:
        with contextlib.suppress(Untraceable):
            problem = _by_tracing(program, request)
            if _is_traced(problem):
                program.is_inspected, program.is_huge, problem.reduced = True, True, reduced
                program.reduced = reduced.program if reduced else None
                return problem
    return _by_trial_calls(program, request)


def _by_trial_calls(program: Program, request: Request) -> Discretisation:
    """Find the shapes by real calls on a few states, and then trace."""
    machine.require_memory(
        24 * 8 * max(request.sde.dim, request.sde.noise_dim or 0),
        f"checking the model's functions at dim={request.sde.dim}",
        "Use a smaller dim, or functions that compile.",
    )
    _use_real_example(program)
    with trials.trial_calls():
        problem = untraced(program, request)
        states = pilot.probe_steps(problem)
        if request.f is not None:
            _set_result(problem, trials.with_deepening(lambda: _payoff_values(problem, states)))
    program.is_inspected = True
    return _with_graphs(problem)


def _payoff_values(problem: Discretisation, states: list[tuple[int, Arrays]]) -> list[Any]:
    values, errors = [], []
    for step, arrays in states:
        try:
            values.append(problem.step_function.read(step, arrays))
        except Exception as error:  # f need not be defined at the initial state
            errors.append(error)
    if not values:
        raise errors[0]
    return values


def _set_result(problem: Discretisation, values: Sequence[Any]) -> None:
    """Take the shape and the type of a path's result from some of its values."""
    shapes, program = [value.shape for value in values], problem.program
    program.result_shape = problem.shape = () if set(shapes) == {(), (1,)} else shapes[0]
    program.has_complex_result = problem.is_complex = any(v.dtype.kind == "c" for v in values)
    if math.prod(problem.shape) == 0:
        raise ValueError(f"f must return at least one number; got shape {problem.shape}")


def _on_a_traced_model(program: Program, request: Request, action: Callable[[], Any]) -> Any:
    """Run `action` with `program.model` finding its shapes from traces."""
    sde, results = request.sde, []

    def run(step: Any, arrays: Arrays) -> Arrays:
        if "model" not in vars(program):
            program.model = Model(request, arrays["x"])
        results.append(action())
        return arrays

    shapes = {"x": (2, *sde.shape) if sde.is_complex else sde.shape}
    rounds = request.decisions.loop_rounds
    program.traces.inline(run, shapes, request.options.grid.steps, loop_rounds=rounds)
    return results[0]


def _by_tracing(program: Program, request: Request) -> Discretisation:
    problem = _on_a_traced_model(program, request, functools.partial(untraced, program, request))

    def read(step: Any, arrays: Arrays) -> Arrays:
        _set_result(problem, [problem.step_function.read(step, arrays)])
        return arrays

    problem.inline(read)
    return _with_graphs(problem)


def _with_graphs(problem: Discretisation) -> Discretisation:
    functions = list(problem.model.functions.values())
    of_step = [function for function in functions if function.name != "f"]
    problem.step = _traced(problem.step, problem.inline_step, of_step)
    if problem.payoff is not None:
        of_payoff = [function for function in functions if function.name == "f"]
        problem.payoff = _traced(problem.payoff, lambda: problem.inline(problem.read), of_payoff)
    return problem


def _traced(
    prebuilt: TracedFunction, inline: Callable[[], Inlined], functions: list[UserFunction]
) -> TracedFunction:
    """Trace the step or the payoff. Where that fails, a suspicion of state cannot be cleared."""
    if prebuilt.kernel is not None:
        return prebuilt
    try:
        inlined = inline()
        return TracedFunction(graph=inlined.results, has_tables=inlined.has_tables)
    except Refusal as error:
        obstacle = str(error)
        if error.function.name == "drift" and "randomness of" in obstacle:
            obstacle += (
                "\nNoise that is added in the drift is multiplied by the step, and so vanishes "
                "with it. Give it as diffusion, or write the whole update as step(t, x, h, dw)."
            )
        if isinstance(error.cause, Stateful):
            return TracedFunction(obstacle=obstacle, is_stateful=True)
    except (Untraceable, ValueError, TypeError) as error:  # the real calls met none of these
        obstacle = f"tracing the model met {error}"
    suspicions = [
        f"{function.name} uses {function.effects.suspicion}{_where(function)}"
        for function in functions
        if function.effects.suspicion
    ]
    return TracedFunction(obstacle="; ".join([obstacle, *suspicions]), is_stateful=bool(suspicions))


def _where(function: UserFunction) -> str:
    location = tracing.location_of(function.function)
    return f", at {location}" if location else ""


def _is_traced(problem: Discretisation) -> bool:
    return not any(part and part.obstacle for part in (problem.step, problem.payoff))


def _shrunk(request: Request, has_matrix: bool) -> Request:
    """Return the request on fewer coordinates.

    The same remainders give the same loop tails, and so usually the very same kernel.
    """
    sde = request.sde
    is_line = sum(length > _SHORT_AXIS for length in sde.shape) == 1
    unit = scalar.TILE if is_line and not has_matrix else _SHORT_AXIS // 2
    shape = tuple(min(length, 2 * unit + length % unit) for length in sde.shape)
    x0 = sde.x0.array[0] if isinstance(sde.x0, PerPath) else sde.x0
    x0 = np.broadcast_to(x0, sde.shape)[tuple(map(slice, shape))]
    noise_dim = sde.noise_dim
    if noise_dim is not None and noise_dim > sde.dim // 2:
        noise_dim += x0.size - sde.dim
    return request._replace(sde=dataclasses.replace(sde, x0=x0, dim=None, noise_dim=noise_dim))


def _weight(program: Program, request: Request) -> int:
    """Return the dimension; or more, if a real call would build a matrix only for its diagonal."""
    sde, weight = request.sde, request.sde.dim**2 // _ENTRIES_PER_DIM
    if not (callable(sde.diffusion) and len(sde.shape) == 1 and weight > _MOST_DIM_CALLED):
        return int(sde.dim)

    def is_diagonal() -> bool:
        return bool(diagonal.entries_of(program.model.diffusion_example.parts[0]))

    with contextlib.suppress(Exception):  # the real calls will say what is wrong
        if _on_a_traced_model(program, request, is_diagonal):
            return int(weight)
    return int(sde.dim)


def _use_real_example(program: Program) -> None:
    if "model" in vars(program):
        program.model.use_real_example()
