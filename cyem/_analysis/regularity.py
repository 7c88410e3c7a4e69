"""Whether a result jumps as the state moves. Increments of a few sizes then leave a large bias.

The answer does not depend on the seed or on `paths`, so that it cannot change a path's numbers.
"""

import contextlib
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cyem._ir import discontinuities
from cyem._ir.interpret import Inputs
from cyem._ir.nodes import Graph, Node, Untraceable
from cyem._model.initial_states import InitialStates
from cyem._runtime import step_tracing
from cyem._runtime.discretisation import Discretisation
from cyem._runtime.executable import Executable
from cyem._runtime.sampler import GivenStates, RunSpec, unreported
from cyem._step.component import Arrays
from cyem._support.checks import Floats

_PILOT_WORK = 2**18  # coordinate-steps, for each loudness
_LEAST_PATHS, _MOST_PATHS = 4, 16
_STEPS_WITHOUT_END = 2**12
_SEGMENTS, _PIECES, _ZOOMS = 8, 8, 10
_EXITS = "exit."  # their arrays hold an outcome, which their own rule has smoothed


class Suspect(NamedTuple):
    function: Callable[[Any, Arrays], Arrays]
    graph: Graph | None
    switches: list[Node]


def _is_moving(node: Node) -> bool:
    return node.op == "state" and not node.detail.startswith(_EXITS)


def suspects(problem: Discretisation) -> list[Suspect]:
    """What is not surely continuous, of the payoff and of what the trackers watch."""
    payoff, step_function = problem.payoff, problem.step_function
    subjects: list[tuple[Any, Graph | None]] = []
    if payoff is not None and payoff.kernel is None and not payoff.is_stateful:
        subjects.append((problem.read, payoff.graph))
    if problem.request.track and not problem.step.is_stateful:
        observables = None
        with contextlib.suppress(Untraceable):
            if problem.step.graph is not None:
                observables = step_tracing.trace(
                    step_function.observables, step_function.shapes, step_function.grid.steps
                )
        subjects.append((step_function.observables, observables))
    every = [
        Suspect(function, graph, discontinuities.switches(graph, _is_moving) if graph else [])
        for function, graph in subjects
    ]
    return [suspect for suspect in every if suspect.graph is None or suspect.switches]


def is_discontinuous(executable: Executable, among: list[Suspect]) -> bool:
    problem = executable.analysis
    if problem.is_huge:
        return any(suspect.switches for suspect in among)
    step, states = _reachable(executable)
    if len(states) < 2:
        return False
    samples = Inputs(step, problem.arrays.split(states))
    held = [name for name in samples.arrays if name.startswith(_EXITS)]
    for function, graph, switches in among:
        with contextlib.suppress(Exception):  # a function may refuse a state that no path reaches
            if graph is None:
                if _seems_discontinuous(problem, function, step, states):
                    return True
            elif discontinuities.find_discontinuity(graph, samples, switches, held=held):
                return True
    return False


def _reachable(executable: Executable) -> tuple[int, Floats]:
    """States under the usual noise, and under one loud enough to cross a far threshold."""
    problem = executable.analysis
    options, model, grid = (
        problem.request.options,
        problem.step_function.model,
        problem.step_function.grid,
    )
    saves = options.saves()[0]
    last = min(int(saves[-1]), _STEPS_WITHOUT_END if math.isinf(grid.t_end) else grid.steps)
    marks = np.unique([min(last, saves[saves > 0].min(initial=last)), (last + 1) // 2, last])
    work = max(1, last) * problem.arrays.size * (64 if problem.step.obstacle else 1)
    paths = max(_LEAST_PATHS, min(_MOST_PATHS, _PILOT_WORK // work))
    x0 = model.example.ravel()
    if problem.step.is_stateful:  # stepping would change the run
        spread = np.random.default_rng(0).normal(size=(_MOST_PATHS, x0.size + 1))
        moved = x0 + (np.abs(x0) + 2) * (spread[:, 1:] + spread[:, :1])
        return last, problem.arrays.started(GivenStates(moved), 0, len(moved))
    starts: Any = InitialStates(model.sde, 0, options.dtype)
    if problem.has_stateful_start:
        starts = GivenStates(np.tile(x0, (paths, 1)).astype(options.dtype))
    stepper, reached = executable.stepper(starts), [np.empty((0, problem.arrays.size))]
    for key, noise_scale in enumerate((1.0, max(4.0, 8 / math.sqrt(last or 1)))):
        out = np.empty((len(marks), paths, problem.arrays.size), options.dtype)
        with contextlib.suppress(Exception):  # the run itself will report what matters
            stepper.run(
                RunSpec(key, grid.h, noise_scale * math.sqrt(grid.h), marks), 0, out, unreported
            )
            is_clock = ~np.ptp(out, axis=1).any(axis=0)  # a tracker's flag, set at a fixed time
            is_clock[: x0.size] = False
            out[..., is_clock] = out[-1, 0, is_clock]
            reached.append(out.reshape(-1, problem.arrays.size))
    return last, np.concatenate(reached)


def _seems_discontinuous(
    problem: Discretisation, function: Callable[[Any, Arrays], Arrays], step: int, states: Floats
) -> bool:
    """For plain Python: searches lines between states, first those with the most unlike values."""

    def value(state: Floats) -> Floats:
        parts = function(step, problem.arrays.split(state)).values()
        return np.concatenate([np.zeros(1), *map(np.ravel, parts)])

    known = []
    for state in states[:: -(-len(states) // 32)]:
        with contextlib.suppress(Exception):
            known.append((state, np.nan_to_num(value(state), posinf=0, neginf=0)))
    values = np.array([row for _, row in known])
    widest = np.argsort(-np.ptp(values, axis=0))[:2]
    pairs = [(values[:, column].argmin(), values[:, column].argmax()) for column in widest]
    pairs += itertools.pairwise(np.random.default_rng(0).permutation(len(known)))
    moves = np.ones(problem.arrays.size)
    for name, place in problem.arrays.places.items():
        moves[place] = not name.startswith(_EXITS)
    for first, second in list(dict.fromkeys(pairs))[:_SEGMENTS]:
        with contextlib.suppress(Exception):
            if _zooms_on_jump(value, known[first][0], moves * (known[second][0] - known[first][0])):
                return True
    return False


def _zooms_on_jump(value: Callable[[Floats], Floats], start: Floats, span: Floats) -> bool:
    """Follows the piece whose change is least like its neighbours'. Only a jump's stays so."""
    sizes: list[float] = []
    for _ in range(_ZOOMS):
        span = span / _PIECES
        values = np.array([value(start + k * span) for k in range(_PIECES + 1)])
        bends = np.abs(np.diff(values, 2, axis=0))
        oddity = np.vstack([bends[:1] / 2, np.minimum(bends[1:], bends[:-1]), bends[-1:] / 2])
        oddity = np.where(oddity > 1e-6 * np.abs(values).max(axis=0), oddity, 0).max(axis=1)
        sizes = [*sizes[-2:], oddity.max()]
        if not max(sizes) < 4 * min(sizes):  # a cusp's shrinks, and a pole's grows
            return False
        start = start + oddity.argmax() * span
    return True
