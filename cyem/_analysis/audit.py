"""The net under the tracer: what will run is compared with the user's own functions.

It reads the run's seed but draws nothing from it, and its effort follows from counts, never from
the clock. So it is reproducible, and changes no result.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from cyem._analysis import audit_states
from cyem._analysis.audit_states import Trial
from cyem._ir import nodes as graph
from cyem._ir.interpret import Inputs, Interpreter
from cyem._ir.nodes import Graph, Node
from cyem._ir.operations import OPERATIONS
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
_TOLERANCES = {8: 1e-9, 4: 1e-4}  # relative to the result, by the size of a float
_SHAKES, _SHAKE_ULPS, _SPREADS = 12, 4, 16


class _Subject(NamedTuple):
    """The step or the payoff."""

    results: Graph
    outputs: Packing
    sampler: Callable[[StateSource], Sampler]
    is_step: bool
    half: TracedFunction


def _subjects(executable: Executable) -> dict[str, _Subject]:
    problem, subjects = executable.analysis, {}
    if executable.step_backend in ("compiled", "numpy"):
        subjects["step"] = _Subject(
            executable.step_graph, problem.arrays, executable.stepper, True, problem.step
        )
    if problem.payoff and executable.payoff_backend in ("compiled", "numpy"):
        subjects["payoff"] = _Subject(
            executable.payoff_graph, problem.outputs, executable.sampler, False, problem.payoff
        )
    return subjects


def mismatch(executable: Executable | None, suspects: dict[str, Trial]) -> str | None:
    """Names the step or the payoff, if that does not compute what the user's functions do.

    `suspects` keeps the states that showed it, for the audit of the next backend.
    """
    if executable is None or not ENABLED or not (subjects := _subjects(executable)):
        return None
    options, payoff = executable.analysis.request.options, executable.analysis.payoff
    # A change of system leaves the payoff's kernel as it was.
    kernel = executable.plan and executable.plan.payoff
    if payoff and kernel and kernel.address in payoff.audited and "step" in subjects:
        del subjects["payoff"]
    stepper = executable.stepper(executable.analysis.step_function.model.starts)
    steps = min(options.grid.steps, 2**10 if math.isinf(options.t_end) else math.inf)
    run = (options.paths or 2**10) * steps * stepper.nanoseconds
    budget = max(_LEAST_NANOSECONDS, _SHARE_OF_RUN * run)
    counts = {name: _trial_count(subject, budget) for name, subject in subjects.items()}
    visited = audit_states.visited(executable, min(counts.values()), budget)
    for name, subject in subjects.items():
        trials = audit_states.chosen(
            executable, subject.results, visited, counts[name], subject.is_step
        )
        for trial in [suspects[name], *trials] if name in suspects else trials:
            if not _agrees(executable, subject, trial):
                suspects[name] = trial
                return name
    if payoff and kernel and "payoff" in subjects:
        payoff.audited.add(kernel.address)
    return None


def extremes_agree(executable: Executable, spec: RunSpec, paths: list[int]) -> bool:
    """Replays the paths on which a run's payoff was least and greatest."""
    subject, problem = _subjects(executable).get("payoff"), executable.analysis
    if subject is None or not ENABLED or problem.is_huge:
        return True
    stepper, spec = (
        executable.stepper(problem.step_function.model.starts),
        spec._replace(saves=spec.saves[-1:]),
    )
    states = np.empty((len(paths), 1, 1, problem.arrays.size), problem.request.options.dtype)
    for path, out in zip(paths, states, strict=True):
        stepper.run(spec, path, out, unreported)
    with np.errstate(all="ignore"):
        return _agrees(executable, subject, Trial(int(spec.saves[0]), states[:, 0, 0], len(paths)))


def _trial_count(subject: _Subject, budget: float) -> int:
    nodes = graph.ordered(*subject.results.values())
    entries = sum(node.size for node in nodes if node.op in OPERATIONS)
    scattered = sum(node.size for node in nodes if node.op == "state")
    cost = 3e4 + graph.python_nanoseconds(nodes) + 30 * scattered + entries
    cost += 0.2 * graph.operation_count(nodes)
    cost = max(cost, sum(subject.half.call_times.values()))
    return max(_LEAST_TRIALS, min(_MOST_TRIALS, int(budget / cost)))


def _agrees(executable: Executable, subject: _Subject, trial: Trial) -> bool:
    problem = executable.analysis
    h, count = problem.step_function.grid.h, len(trial.states)
    spec = RunSpec(0, h, math.sqrt(h), np.array([trial.step + subject.is_step]), trial.step)
    states, noise = np.asarray(trial.states, np.float64), np.zeros((1, count, 0))
    if subject.is_step:
        noise = np.empty((1, count, executable.noise.dim))
        systems.draw(executable.noise, spec.root_key, spec.scale, trial.step, 0, noise)
        noise = noise.reshape(1, count, *problem.step_function.model.noise_shape)
    keys = draws.path_keys(spec.root_key, 0, count)
    inputs = Inputs(trial.step, problem.arrays.split(states), noise[0], keys)
    given = _given(subject, spec, trial.states)
    # Where a loop was cut, the real one may never end.
    is_cut = (subject.is_step and problem.has_cut_loop) & ~np.isfinite(given).all(axis=1)
    expected, raised = _expected(executable, subject, inputs, np.flatnonzero(~is_cut).tolist())
    # A step's result is the change that it makes; storing the sum also rounds it.
    base, epsilon = states if subject.is_step else 0.0, np.finfo(given.dtype).eps
    allowed = _TOLERANCES[given.itemsize] * np.abs(expected - base) + 4 * epsilon * np.abs(base)
    is_finite = np.isfinite(expected.astype(given.dtype, copy=False))
    if subject.is_step:  # one such entry ends the path
        is_finite &= is_finite.all(axis=1, keepdims=True)
    is_right = np.where(is_finite, np.abs(given - expected) <= allowed, ~np.isfinite(given))
    for row in raised:  # a function may refuse a state that no path reaches
        is_right[row] |= row >= trial.visited
    return all(
        _is_rounding(subject, inputs, row, (given[row], expected[row]), ~is_right[row])
        for row in np.flatnonzero(~is_right.all(axis=1)).tolist()
    )


def _expected(
    executable: Executable, subject: _Subject, inputs: Inputs, rows: list[int]
) -> tuple[Floats, list[int]]:
    """What the user's functions give on these rows, and those on which they raised."""
    problem, raised, keys = executable.analysis, [], inputs.path_keys
    assert keys is not None
    assert inputs.noise is not None
    expected = np.full((len(keys), subject.outputs.size), np.nan)
    for row in rows:
        arrays, out = {name: array[row] for name, array in inputs.arrays.items()}, expected[row]
        try:
            if subject.is_step:
                own = PlainDraws(inputs.noise[row], keys[row : row + 1], inputs.step)
                subject.outputs.join(problem.step_function.advance(inputs.step, arrays, own), out)
            else:
                subject.outputs.join(problem.read(inputs.step, arrays), out)
        except Exception:
            raised.append(row)
    return expected, raised


def _given(subject: _Subject, spec: RunSpec, states: Floats) -> Floats:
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


def _is_rounding(
    subject: _Subject, inputs: Inputs, row: int, pair: tuple[Floats, Floats], doubtful: Any
) -> bool:
    """Whether cancellation or a tie explains the gap: then rounding moves the graph as far."""
    given, expected = pair
    shaken = np.array(list(_shaken(subject, inputs, row, given.dtype)))
    if not len(shaken):
        return False
    is_finite = np.isfinite(shaken.astype(given.dtype))
    is_erratic = is_finite.any(axis=0) & ~is_finite.all(axis=0)
    if subject.is_step and is_erratic.any():
        return True
    is_near = np.abs(given - expected) <= _SPREADS * np.ptp(shaken, axis=0)
    return bool((is_near | is_erratic)[doubtful].all())


def _shaken(subject: _Subject, inputs: Inputs, row: int, dtype: graph.DType) -> Iterator[Floats]:
    generator, size = np.random.default_rng(0), _SHAKE_ULPS * float(np.finfo(dtype).eps)
    assert inputs.noise is not None
    assert inputs.path_keys is not None
    repeats = [row] * max(1, min(_SHAKES, 2**16 // subject.outputs.size))
    arrays = {name: array[repeats] for name, array in inputs.arrays.items()}
    inputs = Inputs(inputs.step, arrays, inputs.noise[repeats], inputs.path_keys[repeats])

    def shake(node: Node, value: Floats) -> Floats:
        is_computed = node.op in OPERATIONS or node.op in (
            "state",
            "reduce",
            "matmul",
            "sparse",
            "call",
        )
        if not is_computed or node.dtype != graph.FLOAT or node.op in ("where", "rarely"):
            return value
        return value * (1 + size * generator.uniform(-1, 1, value.shape))

    interpreter = Interpreter(subject.results)
    with contextlib.suppress(ValueError, np.linalg.LinAlgError):
        for _ in range(-(-_SHAKES // len(repeats))):
            out = np.empty((len(repeats), subject.outputs.size))
            yield from subject.outputs.join(interpreter(inputs, shake), out)
