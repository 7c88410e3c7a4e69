"""The model's own scales, which a step must resolve before its results mean anything.

They come from a fine scan of the time, and from states that pilot paths visit. None depends on the
seed.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cyem._analysis import pilot
from cyem._frontend.inlining import TracedDraws
from cyem._ir import nodes as graph
from cyem._ir.interpret import Inputs, Interpreter
from cyem._ir.nodes import Graph, Node
from cyem._model import jumps, trackers
from cyem._model.side_effects import trials
from cyem._runtime.discretisation import Discretisation
from cyem._runtime.executable import Executable
from cyem._step.component import Arrays
from cyem._support.checks import Floats

# Times in a scan: primes, so that no round period aliases. Fewer where each takes a Python call.
_SCAN, _SCAN_IN_PYTHON = 65521, 4093
# A pilot is saved at some anchors, and this many steps after each.
_ANCHORS, _LAGS = 16, (1, 2, 4, 8, 16)
# A quantity is resolved while it changes by less than this share of its spread. The share is 1
# once it has forgotten its past, and 0.6 is well below that, for the noise of a pilot.
_DECORRELATED = 0.6
_LEAST_SUPPORT = 12  # states that a spread must rest on, for that share to be good to a third
# These bound the work to some milliseconds for a small model, and some tenths of a second for any.
_MOST_NUMBERS, _PILOT_NANOSECONDS, _MOST_SIZE = 2**21, 2e8, 2**11
_MOST_QUANTITIES, _MOST_ENTRIES, _MOST_NEWTON_DIM = 64, 4, 32

_RATE, _LEVEL = "rate", "level"
Terms = Callable[[Any, Any, Any], Arrays]


class TimeScales(NamedTuple):
    """How the model's functions vary in time, at a fixed state."""

    step: float = math.inf  # the longest that resolves them
    jump_rate: float = 0.0  # the fastest clock's
    is_discontinuous: bool = False


class PathScales(NamedTuple):
    """How they vary along paths."""

    step: float = math.inf  # the longest that resolves them; 0 if the pilot's own does not
    jump_rate: float = 0.0
    # With exits: a path's mean life, and the life that a typical step belongs to, E T^2 / E T.
    mean_life: float = math.inf
    long_life: float = math.inf


def _coefficients(problem: Discretisation, t: Any, x: Any, dw: Any) -> Arrays:
    """Return the drift, the noise and the jump rates."""
    model, values = problem.model, {}
    if model.drift is not None:
        values["drift"] = model.drift(t, x)
    if model.has_noise:
        values["noise"] = model.noisy_part(t, x, problem.grid.h, dw)
    for number, kind in enumerate(jumps.listed(model.sde.jumps)):
        if callable(kind.rate):
            rate = model.function(jumps.RATE, kind.rate, ("t", "x"), is_own=True)
            values[f"{_RATE}{number}"] = rate(t, model.shown(x)).real
    return values


def _watched(problem: Discretisation, t: Any, x: Any, dw: Any) -> Arrays:
    """Return what the trackers watch at all times."""
    model, values = problem.model, {}
    for name, own in problem.request.track.items():
        if own.grid_times is None:
            is_exit = isinstance(own, trackers.Exit)
            g = own.level if is_exit else own.g
            function = model.function(f"track[{name!r}]", g, ("t", "x"), is_own=False)
            values[f"{_LEVEL if is_exit else 'g'} {name}"] = 1.0 * function(t, model.shown(x)).real
    return values


def _everything(problem: Discretisation, t: Any, x: Any, dw: Any) -> Arrays:
    """Return all that a step evaluates at the time `t`."""
    model, values = problem.model, _coefficients(problem, t, x, dw) | _watched(problem, t, x, dw)
    if model.sde.after_step is not None:
        after = model.function("after_step", model.sde.after_step, ("t", "x"), is_own=True)
        values["after_step"] = after(t, model.shown(x)).real
    return values


class _Batched:
    """Evaluates some terms on many states, under one fixed `dw`: by their graph, or by calls."""

    def __init__(
        self, problem: Discretisation, terms: Terms, time: Callable[[Any], Any], steps: int
    ) -> None:
        self._model, self._terms, self._time = problem.model, terms, time
        shape = self._model.noise_shape
        self._dw = math.sqrt(problem.grid.h) * np.cos(np.arange(math.prod(shape))).reshape(shape)
        self.graph: Graph | None = None

        def traced(step: Any, arrays: Arrays) -> Arrays:
            return terms(time(step), arrays["x"], TracedDraws(shape).dw)

        if not problem.step.obstacle:
            rounds, shapes = problem.request.decisions.loop_rounds, {"x": self._model.shape}
            with contextlib.suppress(Exception):  # then real calls serve
                inlined = problem.program.traces.inline(traced, shapes, steps, loop_rounds=rounds)
                self.graph = inlined.results

    def parts(self, is_source: Callable[[Node], bool]) -> Graph:
        """Return the graph's nodes that a source moves, so that no term hides a smaller one."""
        nodes = graph.ordered(*(self.graph or {}).values())
        moved = graph.dependents(nodes, is_source)
        kept = [n for n in nodes if n in moved and n.size and n.op not in ("view", "reshape")]
        stride = -(-len(kept) // _MOST_QUANTITIES) or 1
        return {f"part {k}": node for k, node in enumerate(kept[::-stride])}

    def __call__(self, steps: Any, states: Floats, results: Graph | None = None) -> Arrays:
        """Return a few entries of each result, with a row for each step and state."""
        states = states.reshape(-1, *self._model.shape)
        if self.graph is None:
            return self._by_calls(steps, np.broadcast_to(states, (len(steps), *states.shape[1:])))
        interpreter = Interpreter(self.graph if results is None else results)
        if not interpreter.results:
            return {}
        length, pieces = max(1, _MOST_NUMBERS // 8 // interpreter.largest), []
        for first in range(0, len(steps), length):
            rows = slice(first, first + length)
            x, count = states if len(states) == 1 else states[rows], len(steps[rows])
            values = interpreter(Inputs(steps[rows], {"x": x}, self._dw[None]))
            pieces.append({name: _entries(name, value, count) for name, value in values.items()})
        return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}

    def _by_calls(self, steps: Any, states: Floats) -> Arrays:
        columns: Arrays = {}
        for row, (step, x) in enumerate(zip(steps.tolist(), states, strict=True)):
            with contextlib.suppress(Exception), trials.trial_calls():  # it may guard a domain
                for name, value in self._terms(self._time(step), x, self._dw).items():
                    entries = _entries(name, np.asarray(value)[None], 1)[0]
                    if name not in columns:
                        columns[name] = np.full((len(steps), len(entries)), np.nan)
                    columns[name][row] = entries
        return columns


def _entries(name: str, value: Any, rows: int) -> Floats:
    """Return the fastest rate, the lowest level, or else some entries that stand for the rest."""
    flat = value.reshape(len(value), -1)
    if name.startswith((_RATE, _LEVEL)):
        flat = (np.max if name.startswith(_RATE) else np.min)(flat, axis=1, keepdims=True)
    elif flat.shape[1] > 2 * _MOST_ENTRIES:
        flat = flat[:, np.linspace(0, flat.shape[1] - 1, _MOST_ENTRIES).astype(int)]
    return np.broadcast_to(flat.astype(np.float64, copy=False), (rows, flat.shape[1]))


def _work(results: Graph) -> int:
    """Return the numbers that one evaluation of a graph makes."""
    return 1 + sum(node.size for node in graph.ordered(*results.values()) if node.op != "constant")


def _jump_rate(problem: Discretisation, values: Arrays) -> float:
    rates = [value for name, value in values.items() if name.startswith(_RATE)]
    rates += [
        kind.rate for kind in jumps.listed(problem.model.sde.jumps) if not callable(kind.rate)
    ]
    return max(
        (float(np.max(rate, where=np.isfinite(rate), initial=0)) for rate in rates), default=0
    )


def _is_opaque(problem: Discretisation) -> bool:
    """Whether the functions may not be called, or are the paper's and need not be."""
    return problem.step.is_stateful or problem.step.kernel is not None or problem.is_huge


def in_time(problem: Discretisation, span: float) -> TimeScales:
    """Scan the model's functions over a span of time, at the initial state."""
    problem = problem.reduced or problem
    if _is_opaque(problem):
        return TimeScales(jump_rate=_jump_rate(problem, {}))
    is_slow = problem.step.graph is None or problem.step.has_tables
    count, start = _SCAN_IN_PYTHON if is_slow else _SCAN, problem.grid.t_start

    def time(step: Any) -> Any:
        return start + (span / count) * np.minimum(step + 0.5, count - 0.5)

    terms = _Batched(problem, functools.partial(_everything, problem), time, count)
    parts = terms.parts(lambda node: node.op in ("step", "table"))
    rates = {name: node for name, node in (terms.graph or {}).items() if name.startswith(_RATE)}
    if _work(parts) * count > 4 * _MOST_NUMBERS:  # then those alone that do not read the state
        moved = graph.dependents(
            graph.ordered(*parts.values()), lambda n: n.op in graph.PATH_INPUTS
        )
        parts = {name: node for name, node in parts.items() if node not in moved}

    def scanned(results: Graph) -> Arrays:
        work = _work(results) if terms.graph is not None else problem.starts.size
        stride = -(-work * count // (16 * _MOST_NUMBERS))
        return terms(np.arange(0, count, stride), problem.model.example, results)

    values = scanned(parts)
    steps, is_discontinuous = 0.0, False
    for column in (column for value in values.values() for column in value.T):
        column = column[np.isfinite(column)]
        if len(column) > 2 and np.ptp(column) > 1e-9 * np.abs(column).max():
            # Holding g constant over n steps errs by about variation / n, in the mean. That should
            # be half of g's own deviation: 12 steps in a period, and 2 in a pulse.
            changes = np.abs(np.diff(column))
            steps = max(steps, 2 * changes.sum() / np.abs(column - column.mean()).mean())
            neighbours = changes[:-2] + changes[2:] + 1e-6 * changes.max()
            is_discontinuous |= bool(np.any(changes[1:-1] > 8 * neighbours))
    rate = _jump_rate(problem, values if terms.graph is None else scanned(rates))
    return TimeScales(span / steps if steps else math.inf, rate, is_discontinuous)


def along_paths(executable: Executable, steps: int, follows_every_mode: bool) -> PathScales:
    """Run a pilot for some steps, and measure how fast the state and the coefficients change.

    A scheme for stiff models does not follow every mode, and is then not asked to.
    """
    problem, h = executable.problem, executable.problem.grid.h
    size, ended = problem.arrays.size, problem.step_function.ended
    if problem.step.is_stateful or problem.is_huge or (size > _MOST_SIZE and not ended):
        return PathScales()
    affordable = _PILOT_NANOSECONDS / executable.step_nanoseconds
    saved = _ANCHORS * (1 + len(_LAGS)) * size
    paths = int(max(4, min(256 if ended else 64, _MOST_NUMBERS / 16 / saved, affordable / steps)))
    steps = int(min(steps, max(4 * _LAGS[-1], affordable / paths)))
    anchors = np.linspace(0, steps - _LAGS[-1], _ANCHORS).astype(np.int64)
    marks = anchors + np.array([0, *_LAGS])[:, None]
    saves, places = np.unique(marks, return_inverse=True)
    runs = pilot.states(executable, saves, paths, (1.0,), seed=0)
    if not runs:  # the run itself will meet the error
        return PathScales()
    arrays = problem.arrays.split(runs[0].astype(np.float64))
    places, x = places.reshape(marks.shape), arrays["x"].reshape(len(saves), paths, -1)
    is_alive = arrays[ended] == 0 if ended else np.ones(x.shape[:2], bool)
    lives = _lives(arrays[ended][-1], steps, h) if ended else ()
    if not is_alive.any():
        return PathScales(math.inf, 0.0, *lives)
    numbers = np.broadcast_to(np.minimum(saves, problem.grid.steps - 1)[:, None], is_alive.shape)
    values = _visited_values(problem, numbers[is_alive], x[is_alive])
    step = math.inf
    if follows_every_mode:
        quantities = np.full((*is_alive.shape, sum(v.shape[1] for v in values.values())), np.nan)
        quantities[is_alive] = np.concatenate(list(values.values()), axis=1)
        step = h * _resolved_lag(quantities[places].reshape(len(places), -1, quantities.shape[2]))
    if ended and step and x.shape[2] <= _MOST_NEWTON_DIM:
        lasts = is_alive[places[1]]
        starts = x[places[0]][lasts]
        moves = x[places[1]][lasts] - starts
        step = min(step, h * _flat_lag(problem, numbers[places[0]][lasts], starts, moves))
    return PathScales(step, _jump_rate(problem, values), *lives)


def _lives(ended: Floats, steps: int, h: float) -> tuple[float, float]:
    """Return the mean life and the long one. Those that the pilot outlasts count as exponential."""
    lives = h * np.where(ended > 0, np.maximum(ended - 1, 1e-3), steps)
    mean = float(lives.sum() / max(1, np.count_nonzero(ended)))
    return mean, max(mean, float(np.sum(lives**2) / lives.sum()))


def _visited_values(problem: Discretisation, steps: NDArray[np.int64], states: Floats) -> Arrays:
    """Return the state, the coefficients and their continuous parts, at visited states."""
    values = {"x": _entries("x", states, len(states))}
    if _is_opaque(problem):
        return values
    coefficients = functools.partial(_coefficients, problem)
    terms = _Batched(problem, coefficients, problem.grid.time, problem.grid.steps)
    if terms.graph is None:
        return values | terms(steps, states)
    parts = terms.parts(lambda node: node.op == "state")
    results = {name: node for name, node in parts.items() if node.args and not node.is_bool}
    if _work(results) * len(states) > 4 * _MOST_NUMBERS:
        results = {}
    results |= {name: node for name, node in terms.graph.items() if name.startswith(_RATE)}
    return values | terms(steps, states, results)


def _resolved_lag(values: Floats) -> float:
    """Return the longest lag over which no quantity decorrelates, from its variogram.

    `values` is shaped (1 + lags, states, quantities), and is NaN where a path has ended.
    """

    def mean(array: Floats) -> Floats:
        is_known = np.isfinite(array)
        return np.sum(array, axis=-2, where=is_known) / np.maximum(1, is_known.sum(axis=-2))

    anchors = values[0]
    others = anchors[np.random.default_rng(0).permutation(len(anchors))]
    gaps, count = np.abs(anchors - others), np.isfinite(anchors - others).sum(axis=0)
    spread = mean(gaps)
    # Each state is in two of the gaps.
    is_known = count * spread**2 >= 2 * _LEAST_SUPPORT * mean(gaps**2)
    is_known &= spread > 1e-6 * mean(np.abs(anchors))
    fails = (is_known & (mean(np.abs(values[1:] - anchors)) > _DECORRELATED * spread)).any(axis=1)
    return (0, *_LAGS)[fails.argmax()] if fails.any() else math.inf


def _flat_lag(
    problem: Discretisation, steps: NDArray[np.int64], states: Floats, moves: Floats
) -> float:
    """Return the longest lag to whose moves each exit's boundary looks flat.

    A target that is smaller than a move is stepped over, and no pilot path need ever hit it. So
    Newton's method finds the boundary, from the visited states that are nearest to it.
    """
    watched = functools.partial(_watched, problem)
    terms = _Batched(problem, watched, problem.grid.time, problem.grid.steps)
    visited = terms(steps, states) if len(states) else {}
    sizes, lag = np.sqrt(np.mean(moves**2, axis=0)) if len(moves) else 0, math.inf
    for name in (name for name in visited if name.startswith(_LEVEL)):
        near = np.argsort(visited[name][:, 0])[:16]

        def level(points: Floats, name: str = name, near: Any = near) -> Floats:
            numbers = np.broadcast_to(steps[near], points.shape[:-1]).ravel()
            found = terms(numbers, points).get(name, np.full(len(numbers), np.nan))
            return found.reshape(points.shape[:-1])

        points, is_found = _onto_boundary(level, states[near], sizes)
        # Half-octaves of the move, so octaves of the step, from the shortest up.
        lags = 2.0 ** np.arange(-24, 5)
        own = (
            np.sqrt(lags)[:, None, None]
            * moves[np.linspace(0, len(moves) - 1, len(near), dtype=int)]
        )
        ahead, behind = level(points + own), level(points - own)
        is_bent = np.abs(ahead + behind - 2 * level(points)) > np.abs(ahead - behind)
        fails = 2 * (is_bent & is_found).sum(axis=1) > is_found.sum()
        # Below the last lag that passes, only the remaining distance or rounding can fail.
        if fails[-1] and not fails.all():
            lag = min(lag, lags[np.flatnonzero(~fails)[-1]])
    return lag


def _onto_boundary(
    level: Callable[[Floats], Floats], points: Floats, sizes: Any
) -> tuple[Floats, NDArray[np.bool_]]:
    """Move points to the zeros of a level, in units of `sizes`, and say which got there."""
    nudges = 1e-6 * np.vstack([0 * sizes, np.diag(sizes)])[:, None]
    for _ in range(24):  # on a quadratic level a round halves the distance
        values = level(points + nudges)
        slopes = 1e6 * (values[1:] - values[0]).T
        squares = np.sum(slopes**2, axis=1)
        is_found = values[0] ** 2 < 1e-8 * squares
        if not (~is_found & (squares > 0)).any():
            break
        points = points - np.nan_to_num(slopes * sizes * (values[0] / squares)[:, None])
    return points, is_found
