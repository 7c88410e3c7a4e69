"""The states on which the audit compares: some that paths visit, and some scattered ones."""

import contextlib
import math

import numpy as np
from numpy.typing import NDArray

from cyem._analysis.pilot import Visit
from cyem._ir import nodes as graph
from cyem._ir.interpret import Inputs, Interpreter
from cyem._ir.nodes import Graph, Node
from cyem._ir.operations import with_trait
from cyem._runtime.executable import Executable
from cyem._streams import draws
from cyem._support.checks import Floats

_SCALES = np.array([1.0, 10.0, 10.0, 3.0, 1e3, 1e3, 0.1, 1e-3])
_SHIFTS = np.array([0.0, 1.5, -1.5])  # all up or all down, which moves a mean
_COMPARISONS = with_trait("has_kink") | {"less", "less_equal"}
_MOST_CANDIDATE_ENTRIES = 2**14


def chosen(
    executable: Executable, results: Graph, seen: list[Visit], count: int, is_step: bool
) -> list[Visit]:
    """Return about `count` states to compare on, half of them scattered."""
    options = executable.problem.request.options
    usable = [visit for visit in seen if visit.step < options.grid.steps or not is_step]
    if not is_step and options.save_at is None:
        usable = usable[-1:]
    rows = max(1, count // 2 // len(usable))
    visits = [Visit(t.step, t.states[:rows], min(rows, t.visited)) for t in usable]
    middle = len(usable) // 2
    scattered = _scattered(executable, results, usable[middle], max(2, count // 2), is_step)
    visits[middle] = visits[middle]._replace(states=np.vstack([visits[middle].states, scattered]))
    return visits


def _scattered(
    executable: Executable, results: Graph, around: Visit, count: int, is_step: bool
) -> Floats:
    """Return invented states that reach both sides of as many comparisons as they can."""
    nodes = graph.ordered(*results.values())
    moving = graph.dependents(nodes, lambda node: node.op == "state")
    comparisons = [node for node in nodes if node.op in _COMPARISONS and node in moving]
    largest = (
        max(node.size for node in nodes if node in moving or node.op != "constant") if moving else 1
    )
    spare = min(32, _MOST_CANDIDATE_ENTRIES // max(largest, around.states.shape[1]))
    spare = spare if comparisons and len(nodes) < 2000 else 0
    size = executable.problem.starts.state_size
    is_whole = is_step or bool(executable.problem.starts.inputs)
    candidates = _candidates(around.states, size, max(count, spare), _levels(comparisons), is_whole)
    if len(candidates) > count:
        with contextlib.suppress(ValueError, np.linalg.LinAlgError):
            sides = _sides(executable, comparisons, Visit(around.step, candidates, 0))
            candidates = candidates[_covering(sides, count)]
    states = candidates[: 2 * count if len(candidates) <= 2 * count else count]
    return states.astype(around.states.dtype, copy=False)


def _levels(comparisons: list[Node]) -> list[float]:
    """Constants near the comparisons, which are likely to be their thresholds."""
    near, levels = [arg for node in comparisons[:32] for arg in node.args], []
    for _ in range(4):
        levels += [float(node.data.flat[0]) for node in near if node.op == "constant" and node.size]
        near = [arg for node in near for arg in node.args][:64]
    return [level for level in dict.fromkeys(levels) if 0 < abs(level) < 1e30]


def _candidates(
    states: Floats, size: int, count: int, levels: list[float], is_whole: bool
) -> Floats:
    """Moves the first `size` entries, which are x, by amounts from tiny to huge."""
    generator, numbers = np.random.default_rng(0), np.arange(count)
    candidates = states[numbers % len(states)].astype(np.float64, copy=False)
    x = candidates[:, :size]
    scales = _SCALES[numbers % len(_SCALES), None]
    moves, reach = generator.random((count, size)), np.abs(x)  # in place: fresh memory is slow
    reach += reach.mean() or 1.0
    moves += (_SHIFTS[numbers % len(_SHIFTS), None] - 1) / 2
    moves *= 2 * scales
    moves *= reach
    x += moves
    x[3::4] = np.abs(x[3::4])  # for functions of positive states
    for row, level in zip(range(count - 1, count // 2, -2), levels, strict=False):
        x[row - 1 : row + 1] = level * (
            generator.uniform(0.9, 1.1, size) + np.array([[-0.3], [0.3]])
        )
    if not is_whole:  # a step needs its counters whole, and an input may be an index
        candidates[:, size:] *= scales
    return candidates


def _sides(executable: Executable, comparisons: list[Node], visit: Visit) -> NDArray[np.bool_]:
    """Return, for each state, whether it reaches each side of each comparison."""
    problem, count = executable.problem, len(visit.states)
    noise = np.full((1, *problem.model.noise_shape), math.sqrt(problem.grid.h))
    inputs = Inputs(
        visit.step, problem.arrays.split(visit.states), noise, draws.path_keys(0, 0, count)
    )
    wanted = {f"{n} {k}": a for n, node in enumerate(comparisons) for k, a in enumerate(node.args)}
    values, sides = Interpreter(wanted)(inputs), []
    for number in range(len(comparisons)):
        gaps = values[f"{number} 0"] - values.get(f"{number} 1", 0.0)
        gaps = np.broadcast_to(gaps.reshape(len(gaps), -1), (count, gaps[0].size))
        sides += [(gaps < 0).any(axis=1), (gaps > 0).any(axis=1)]
    return np.array(sides).T


def _covering(sides: NDArray[np.bool_], count: int) -> list[int]:
    """Greedily, rows that reach every side that any does; then the first rows, up to `count`."""
    rows: list[int] = []
    while sides.any() and len(rows) < 2 * count:
        rows.append(int(sides.sum(axis=1).argmax()))
        sides = sides[:, ~sides[rows[-1]]]
    return list(dict.fromkeys([*rows, *range(count)]))[: max(count, len(rows))]
