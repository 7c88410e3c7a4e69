"""Compares what will run with the user's own functions, in case a trace or a kernel is wrong.

It reads the run's seed but draws nothing from it, and its effort follows from counts, never from
the clock. So it is reproducible, and changes no result.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cyem._analysis import audit_states, pilot
from cyem._analysis.pilot import Visit
from cyem._analysis.verdicts import remembered
from cyem._ir import nodes as graph
from cyem._ir.interpret import Inputs, Interpreter
from cyem._ir.nodes import Graph, Node
from cyem._ir.operations import OPERATIONS, with_trait
from cyem._model.side_effects import trials
from cyem._runtime.discretisation import TracedFunction
from cyem._runtime.executable import Executable
from cyem._runtime.python_loop import PlainDraws
from cyem._runtime.sampler import GivenStates, Packing, RunSpec, Sampler, StateSource, unreported
from cyem._streams import draws, systems
from cyem._support.checks import Floats
from cyem._support.errors import NonFiniteError

ENABLED = True  # tests of the tracer turn it off

_LEAST_NANOSECONDS, _SHARE_OF_RUN = 6e5, 0.01  # for each of the pilot, the step and the payoff
_LEAST_TRIALS, _MOST_TRIALS = 4, 256
# A kernel that has passed is audited again on a grid this much finer, until one has enough steps.
_REFINEMENT, _ENOUGH_STEPS = 7, 32
_TOLERANCES = {8: 1e-9, 4: 1e-4}  # relative to the result, by the size of a float
_SHAKES, _SHAKE_ULPS, _SPREADS = 12, 4, 16
_WIDE_SHAKE = 2.0**-34  # relative; its square is below the rounding of a double
_CHOICES = with_trait("has_kink") | {"where", "rarely", "max", "min"}
# What rounds, beside the elementwise operations.
_ROUNDED = ("state", "reduce", "matmul", "sparse", "call", *graph.FOURIER)


class _Subject(NamedTuple):
    """The step or the payoff."""

    results: Graph
    outputs: Packing
    sampler: Callable[[StateSource], Sampler]
    is_step: bool
    function: TracedFunction


def _subjects(executable: Executable) -> dict[str, _Subject]:
    problem, subjects = executable.problem, {}
    if executable.step_backend in ("compiled", "numpy"):
        subjects["step"] = _Subject(
            executable.step_graph, problem.arrays, executable.stepper, True, problem.step
        )
    if problem.payoff and executable.payoff_backend in ("compiled", "numpy"):
        subjects["payoff"] = _Subject(
            executable.payoff_graph, problem.outputs, executable.sampler, False, problem.payoff
        )
    return subjects


def mismatch(executable: Executable | None, suspects: dict[str, Visit]) -> str | None:
    """Name the step or the payoff, if that does not compute what the user's functions do.

    `suspects` keeps the states that showed it, for the audit of the next backend.
    """
    if executable is None or not ENABLED or not (subjects := _subjects(executable)):
        return None
    options, audited = executable.problem.request.options, executable.problem.program.audited
    keys = {name: _key(executable, subject) for name, subject in subjects.items()}
    enough = min(options.grid.steps / _REFINEMENT, _ENOUGH_STEPS)
    subjects = {n: s for n, s in subjects.items() if audited.get(keys[n], 0) < enough}
    if not subjects:
        return None
    question = "audit", executable.noise.merge, *(keys[name] for name in subjects)
    compare = functools.partial(_first_mismatch, executable, subjects, suspects)
    wrong = remembered(executable.problem, question, compare, lambda name: name is None)
    if wrong is None:
        audited.update(dict.fromkeys(map(keys.get, subjects), options.grid.steps))
    return wrong


def _first_mismatch(
    executable: Executable, subjects: dict[str, _Subject], suspects: dict[str, Visit]
) -> str | None:
    """Compare each subject on visited and scattered states, and name the first that differs."""
    options = executable.problem.request.options
    steps = min(options.grid.steps, 2**10 if math.isinf(options.t_end) else math.inf)
    run = (options.paths or 2**10) * steps * executable.step_nanoseconds
    budget = max(_LEAST_NANOSECONDS, _SHARE_OF_RUN * run)
    counts = {name: _trial_count(executable, subject, budget) for name, subject in subjects.items()}
    with trials.trial_calls():
        visited = executable.visits = pilot.visits(executable, min(counts.values()), budget)
        for name, subject in subjects.items():
            visits = audit_states.chosen(
                executable, subject.results, visited, counts[name], subject.is_step
            )
            for visit in [suspects[name], *visits] if name in suspects else visits:
                if not _agrees(executable, subject, visit):
                    suspects[name] = visit
                    return name
    return None


def _key(executable: Executable, subject: _Subject) -> Hashable:
    """Return what tells a subject from others. Its numbers, such as the step's length, do not."""
    kernel = (plan := executable.plan) and (plan.step if subject.is_step else plan.payoff)
    form = kernel.address if kernel else graph.structure(graph.ordered(*subject.results.values()))
    tables = executable.problem.grid if subject.function.has_tables else None
    return subject.is_step, form, tables


def extremes_agree(executable: Executable, spec: RunSpec, paths: list[int]) -> bool:
    """Audit the payoff on some paths of a run: those on which it was least and greatest."""
    subject, problem = _subjects(executable).get("payoff"), executable.problem
    if subject is None or not ENABLED or problem.is_huge:
        return True
    stepper, spec = executable.stepper(problem.starts), spec._replace(saves=spec.saves[-1:])
    states = np.empty((len(paths), 1, 1, problem.arrays.size), problem.request.options.dtype)
    for path, out in zip(paths, states, strict=True):
        stepper.run(spec, path, out, unreported)
    with trials.trial_calls():
        return _agrees(executable, subject, Visit(int(spec.saves[0]), states[:, 0, 0], len(paths)))


def _trial_count(executable: Executable, subject: _Subject, budget: float) -> int:
    nodes = graph.ordered(*subject.results.values())
    entries = sum(node.size for node in nodes if node.op in OPERATIONS)
    scattered = sum(node.size for node in nodes if node.op == "state")
    cost = 3e4 + graph.python_nanoseconds(nodes) + 30 * scattered + entries
    cost += 0.2 * graph.operation_count(nodes)
    functions = executable.problem.model.functions.values()
    cost = max(cost, sum(f.nanoseconds for f in functions if (f.name != "f") == subject.is_step))
    return max(_LEAST_TRIALS, min(_MOST_TRIALS, int(budget / cost)))


def _agrees(executable: Executable, subject: _Subject, visit: Visit) -> bool:
    """Whether a subject gives what the user's functions give on some states, up to rounding."""
    problem = executable.problem
    h, count = problem.grid.h, len(visit.states)
    spec = RunSpec(0, h, math.sqrt(h), np.array([visit.step + subject.is_step]), visit.step)
    states, noise = np.asarray(visit.states, np.float64), np.zeros((1, count, 0))
    if subject.is_step:
        noise = np.empty((1, count, executable.noise.dim))
        systems.draw(executable.noise, spec.root_key, spec.scale, visit.step, 0, noise)
        noise = noise.reshape(1, count, *problem.model.noise_shape)
    keys = draws.path_keys(spec.root_key, 0, count)
    inputs = Inputs(visit.step, problem.arrays.split(states), noise[0], keys)
    given = _given(subject, spec, visit.states)
    # Where a loop was cut, the real one may never end.
    is_cut = (subject.is_step and problem.has_cut_loop) & ~np.isfinite(given).all(axis=1)
    rows = np.flatnonzero(~is_cut).tolist()
    expected, raised = _expected(executable, subject, inputs, rows, visit.visited)
    is_right = _is_close(subject, states, given, expected, given.dtype)
    for row in raised:  # a function may refuse a state that no path reaches
        is_right[row] |= row >= visit.visited
    return all(
        _is_rounding(executable, subject, _row(inputs, row), given[row], expected[row])
        for row in np.flatnonzero(~is_right.all(axis=1)).tolist()
    )


def _is_close(
    subject: _Subject, states: Floats, given: Floats, expected: Floats, dtype: graph.DType
) -> NDArray[np.bool_]:
    """Whether each entry is within the tolerance of that type, or both are not finite."""
    # A step's result is the change that it makes; storing the sum also rounds it.
    base, epsilon = states if subject.is_step else 0.0, np.finfo(dtype).eps
    allowed = _TOLERANCES[dtype.itemsize] * np.abs(expected - base) + 4 * epsilon * np.abs(base)
    is_finite = np.isfinite(expected.astype(dtype, copy=False))
    if subject.is_step:  # one such entry ends the path
        is_finite &= is_finite.all(axis=1, keepdims=True)
    return np.where(is_finite, np.abs(given - expected) <= allowed, ~np.isfinite(given))


def _expected(
    executable: Executable, subject: _Subject, inputs: Inputs, rows: Iterable[int], visited: int = 0
) -> tuple[Floats, list[int]]:
    """Return what the user's functions give on these rows, and those on which they raised.

    The first `visited` rows are states of the run itself, so calls on them need no bound.
    """
    problem, raised, keys = executable.problem, [], inputs.path_keys
    assert keys is not None
    assert inputs.noise is not None
    expected = np.full((len(keys), subject.outputs.size), np.nan)
    for row in rows:
        arrays, out = {name: array[row] for name, array in inputs.arrays.items()}, expected[row]
        try:
            with trials.allowing(math.inf) if row < visited else contextlib.nullcontext():
                if subject.is_step:
                    own = PlainDraws(inputs.noise[row], keys[row : row + 1], inputs.step)
                    results = problem.step_function.advance(inputs.step, arrays, own)
                else:
                    results = problem.read(inputs.step, arrays)
            subject.outputs.join(results, out)
        except Exception:
            raised.append(row)
    return expected, raised


def _given(subject: _Subject, spec: RunSpec, states: Floats) -> Floats:
    """Return what the backend computes from these states, with NaN for one that it fails on."""
    sampler, dtype = (
        subject.sampler(GivenStates(states)),
        states.dtype if subject.is_step else np.float64,
    )
    out = np.empty((1, len(states), subject.outputs.size), dtype)
    try:
        sampler.run(spec, 0, out, unreported)
    except Exception:  # one state that is not finite, or that a library refuses, ends a batch
        for row in range(len(states)):
            try:
                sampler.run(spec, row, out[:, row : row + 1], unreported)
            except (NonFiniteError, ValueError, np.linalg.LinAlgError):
                out[:, row] = np.nan
    return out[0]


def _row(inputs: Inputs, row: int, copies: int = 1) -> Inputs:
    assert inputs.noise is not None
    assert inputs.path_keys is not None
    rows = [row] * copies
    arrays = {name: array[rows] for name, array in inputs.arrays.items()}
    return Inputs(inputs.step, arrays, inputs.noise[rows], inputs.path_keys[rows])


def _is_rounding(
    executable: Executable, subject: _Subject, inputs: Inputs, given: Floats, expected: Floats
) -> bool:
    """Whether cancellation or a tie explains a difference on one state.

    The backend may differ from the graph by as much as rounding moves the graph. The graph may
    differ from the user's functions only by as much as rounding moves those, so that an unstable
    translation cannot excuse itself.
    """
    states = executable.problem.arrays.join(
        inputs.arrays, np.empty((1, executable.problem.arrays.size))
    )
    exact = np.full((1, subject.outputs.size), np.nan)
    with contextlib.suppress(ValueError, np.linalg.LinAlgError):
        subject.outputs.join(Interpreter(subject.results)(inputs), exact)

    def agree(first: Floats, second: Floats, dtype: graph.DType, shaken: Iterable[Floats]) -> bool:
        is_close = _is_close(subject, states, first[None], second[None], dtype)[0]
        if is_close.all():
            return True
        if not len(values := np.array(list(shaken))):
            return False
        is_finite = np.isfinite(values.astype(dtype))
        is_erratic = is_finite.any(axis=0) & ~is_finite.all(axis=0)
        is_near = np.abs(first - second) <= _SPREADS * np.ptp(values, axis=0)
        return bool(
            (subject.is_step and is_erratic.any()) or (is_close | is_near | is_erratic).all()
        )

    own = _shaken_functions(executable, subject, inputs, expected)
    return agree(
        given, exact[0], given.dtype, _shaken_graph(subject, inputs, given.dtype)
    ) and agree(exact[0], expected, graph.FLOAT, own)


def _shaken_functions(
    executable: Executable, subject: _Subject, inputs: Inputs, expected: Floats
) -> Iterator[Floats]:
    """Yield what the user's functions give, to within their own rounding.

    That is their value at inputs a few ulps away. A sum such as 1e9 + x absorbs so small a move,
    so second differences over a wider one show its rounding (More and Wild 2011).
    """
    generator, copies = np.random.default_rng(0), _row(inputs, 0, _SHAKES // 2)
    assert copies.noise is not None
    moves = {name: generator.uniform(-1, 1, array.shape) for name, array in copies.arrays.items()}
    noise, noise_move = copies.noise, generator.uniform(-1, 1, copies.noise.shape)

    def at(size: float) -> Floats:
        arrays = {
            # Whole numbers beside the state are counters and flags, which must stay whole.
            name: a * (1 + size * moves[name] * (name == "x" or a != np.rint(a)))
            for name, a in copies.arrays.items()
        }
        moved = copies._replace(arrays=arrays, noise=noise * (1 + size * noise_move))
        return _expected(executable, subject, moved, range(len(noise)))[0]

    near = _SHAKE_ULPS * float(np.finfo(np.float64).eps)
    yield from (expected, *at(near), *at(-near))
    yield from at(_WIDE_SHAKE) + at(-_WIDE_SHAKE) - expected


def _shaken_graph(subject: _Subject, inputs: Inputs, dtype: graph.DType) -> Iterator[Floats]:
    """Yield the graph's results with a few ulps of error in each operation."""
    generator, size = np.random.default_rng(0), _SHAKE_ULPS * float(np.finfo(dtype).eps)
    count = max(1, min(_SHAKES, 2**16 // subject.outputs.size))

    def shake(node: Node, value: Floats) -> Floats:
        is_computed = node.op in OPERATIONS or node.op in _ROUNDED
        # A choice is exact, and may be compared with what it was chosen from.
        is_choice = node.op in _CHOICES or (node.op == "reduce" and node.detail[0] in _CHOICES)
        if not is_computed or node.dtype != graph.FLOAT or is_choice:
            return value
        return value * (1 + size * generator.uniform(-1, 1, value.shape))

    interpreter, copies = Interpreter(subject.results), _row(inputs, 0, count)
    with contextlib.suppress(ValueError, np.linalg.LinAlgError):
        for _ in range(-(-_SHAKES // count)):
            out = np.empty((count, subject.outputs.size))
            yield from subject.outputs.join(interpreter(copies, shake), out)
