"""How smooth a problem is: in its noise, its step, its use of time and its result.

A discontinuous result leaves increments of a few sizes with a large bias. No answer depends on the
seed or on `paths`, so that none can change a path's numbers.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cyem._analysis import pilot
from cyem._analysis.noise import noise_term
from cyem._analysis.verdicts import remembered
from cyem._ir import discontinuities, views
from cyem._ir.interpret import Inputs
from cyem._ir.nodes import PATH_INPUTS, Graph, Node, Untraceable, dependents, ordered
from cyem._ir.operations import OPERATIONS
from cyem._model.side_effects import trials
from cyem._runtime.discretisation import Discretisation
from cyem._runtime.executable import Executable
from cyem._runtime.sampler import GivenStates
from cyem._step.component import Arrays
from cyem._support.checks import Floats

_PILOT_WORK = 2**18  # coordinate-steps, for each scale of the noise
_LEAST_PATHS, _MOST_PATHS = 4, 16
_SEGMENTS, _PIECES, _ZOOMS = 8, 8, 10
_ROOTS = ("sqrt", "cbrt", "power")
_EXITS = "exit."  # their arrays hold an outcome, which their own rule has smoothed


class Suspect(NamedTuple):
    """A function of the state that may be discontinuous, with the nodes that could make it so."""

    function: Callable[[Any, Arrays], Arrays]
    graph: Graph | None
    switches: list[Node]


def _is_moving(node: Node) -> bool:
    return node.op == "state" and not node.detail.startswith(_EXITS)


def _has_kink(node: Node) -> bool:
    return node.is_bool or (node.op in OPERATIONS and OPERATIONS[node.op].has_kink)


def _is_steep(node: Node) -> bool:
    """Whether it is a root of what may be 0. A positive constant plus a square may not."""
    if node.op not in _ROOTS:
        return False
    terms = node.args[0].args if node.args[0].op == "add" else ()
    has_floor = any(views.is_known(term) and np.all(views.value_of(term) > 0) for term in terms)
    has_square = any(
        term.op == "square" or (term.op == "multiply" and term.args[0] is term.args[1])
        for term in terms
    )
    return not (has_floor and has_square)


class Regularity:
    """The facts about one discretisation's smoothness, each found when it is first asked."""

    def __init__(self, problem: Discretisation) -> None:
        self.problem = problem

    @functools.cached_property
    def has_smooth_noise(self) -> bool:
        """Whether the noise surely has no kink in the state, as a guard for a domain would make."""
        nodes = noise_term(self.problem).nodes
        moving = dependents(nodes or [], lambda node: node.op == "state")
        return nodes is not None and not any(map(_has_kink, moving))

    @functools.cached_property
    def has_root_in_noise(self) -> bool:
        """Whether the noise takes a root of the state, and so may be infinitely steep."""
        nodes = noise_term(self.problem).nodes or []
        return any(map(_is_steep, dependents(nodes, lambda node: node.op == "state")))

    @property
    def has_lipschitz_noise(self) -> bool:
        return self.has_smooth_noise and not self.has_root_in_noise

    @functools.cached_property
    def has_half_order(self) -> bool:
        """Whether the noise or a reset may jump with the state, which leaves weak order 1/2.

        Steps overshoot the threshold by about the root of their length (Gobet 2000).
        """
        problem, nodes = self.problem, noise_term(self.problem).nodes
        if nodes and discontinuities.switches({"": nodes[-1]}):
            return True
        if problem.request.sde.after_step is None or nodes == []:
            return False
        return problem.step.graph is None or bool(discontinuities.switches(problem.step.graph))

    @functools.cached_property
    def has_smooth_step(self) -> bool:
        """Whether the step surely has no kink, root or pole in the state."""
        step = self.problem.step
        if step.graph is None:
            return step.kernel is not None
        moving = dependents(ordered(*step.graph.values()), lambda node: node.op == "state")
        has_pole = any(node.op == "divide" and node.args[1] in moving for node in moving)
        return not (has_pole or any(_has_kink(node) or _is_steep(node) for node in moving))

    @functools.cached_property
    def is_analytic(self) -> bool:
        """Whether the graphs prove that the step and the payoff have no kink or jump."""
        parts = [p for p in (self.problem.step, self.problem.payoff) if p and p.kernel is None]
        nodes = ordered(*(node for part in parts for node in (part.graph or {}).values()))
        moving = dependents(nodes, lambda node: node.op in PATH_INPUTS)
        return all(part.graph is not None for part in parts) and not any(map(_has_kink, moving))

    @functools.cached_property
    def suspects(self) -> list[Suspect]:
        """What is not surely continuous, of the payoff and of what the trackers observe."""
        problem, observables = self.problem, self.problem.step_function.observables
        subjects: list[tuple[Any, Graph | None]] = []
        if problem.payoff and problem.payoff.kernel is None and not problem.payoff.is_stateful:
            subjects.append((problem.read, problem.payoff.graph))
        if problem.request.track and not problem.step.is_stateful:
            traced = None
            with contextlib.suppress(Untraceable), np.errstate(all="ignore"):
                traced = problem.step.graph and problem.inline(observables).results
            subjects.append((observables, traced))
        every = [
            Suspect(function, graph, discontinuities.switches(graph, _is_moving) if graph else [])
            for function, graph in subjects
        ]
        return [suspect for suspect in every if suspect.graph is None or suspect.switches]

    def has_discontinuous_result(self, executable: Executable) -> bool:
        """Whether a discontinuity is found between states that the executable's paths reach."""

        def search() -> bool:
            return bool(self.suspects) and _is_discontinuous(executable, self.suspects)

        return remembered(self.problem, "discontinuity", search)


@trials.trial_calls()
def _is_discontinuous(executable: Executable, among: list[Suspect]) -> bool:
    """Search each suspect for a discontinuity between reachable states."""
    problem = executable.problem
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
    """Return a step, and states under the usual noise and under one that crosses far thresholds."""
    problem = executable.problem
    saves, model = problem.request.options.saves()[0], problem.model
    last = min(int(saves[-1]), pilot.last_step(problem))
    marks = np.unique([min(last, saves[saves > 0].min(initial=last)), (last + 1) // 2, last])
    work = max(1, last) * problem.arrays.size * (64 if problem.step.obstacle else 1)
    paths = max(_LEAST_PATHS, min(_MOST_PATHS, _PILOT_WORK // work))
    x0 = model.example.ravel()
    if problem.step.is_stateful:  # stepping would change the run
        spread = np.random.default_rng(0).normal(size=(_MOST_PATHS, x0.size + 1))
        moved = x0 + (np.abs(x0) + 2) * (spread[:, 1:] + spread[:, :1])
        return last, problem.arrays.started(GivenStates(moved), 0, len(moved))
    reached: list[Floats] = [np.empty((0, problem.arrays.size))]
    scales = 1.0, max(4.0, 8 / math.sqrt(last or 1))
    for out in pilot.states(executable, marks, paths, scales, seed=0):
        is_clock = ~np.ptp(out, axis=1).any(axis=0)  # a tracker's flag, set at a fixed time
        is_clock[: x0.size] = False
        out[..., is_clock] = out[-1, 0, is_clock]
        reached.append(out.reshape(-1, problem.arrays.size))
    return last, np.concatenate(reached)


def _seems_discontinuous(
    problem: Discretisation, function: Callable[[Any, Arrays], Arrays], step: int, states: Floats
) -> bool:
    """Search lines between states by real calls, first those with the most unlike values."""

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
    """Follow the piece whose change is least like its neighbours'. Only a jump's stays so."""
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
