"""The pilot: every state that an analysis looks at, whether paths visit it or it is invented.

Its calls of the user's functions are trials, and a function with state of its own is never stepped.
"""

import contextlib
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cyem._ir import nodes as graph
from cyem._model import per_path
from cyem._model.initial_states import real_parts
from cyem._model.side_effects import trials
from cyem._runtime.discretisation import Discretisation
from cyem._runtime.executable import Executable
from cyem._runtime.python_loop import PlainDraws
from cyem._runtime.sampler import GivenStates, RunSpec, Sampler, StateSource, unreported
from cyem._step.component import Arrays
from cyem._streams import draws, systems
from cyem._support.checks import Floats

STEPS_WITHOUT_END = 2**12  # that a pilot takes, where only exits end the paths
_LEAST_PATHS = 4  # a vector's worth costs no more than one


class Visit(NamedTuple):
    """Some paths' states at one step."""

    step: int
    states: Floats  # a row of flat arrays for each path, in the state's type
    visited: int  # how many of them, from the first, a path really reached


def last_step(problem: Discretisation) -> int:
    grid = problem.grid
    return min(grid.steps, STEPS_WITHOUT_END) if math.isinf(grid.t_end) else grid.steps


def probes(problem: Discretisation, spreads: Sequence[float] = ()) -> list[tuple[int, Floats]]:
    """Return steps and states to try: the start, and then invented ones up to the last step.

    `spreads` asks for more states, that many times as far from the start.
    """
    x0, *invented = problem.model.probe_states()
    invented += [x0 + spread * (invented[-2] - x0) / 0.2 for spread in spreads]
    last = problem.grid.steps - 1
    return [(0, x0), *((last * (k + 1) // len(invented), x) for k, x in enumerate(invented))]


def start_arrays(problem: Discretisation) -> Arrays:
    """Return the arrays of an example path at the start."""
    arrays = {name: np.zeros(shape) for name, shape in problem.step_function.shapes.items()}
    for key, given in problem.starts.inputs.items():
        row = given.array[0]
        arrays[per_path.array_name(key)] = np.array(
            real_parts(row) if given.is_complex else row, float
        )
    return arrays | {"x": problem.model.example}


def probe_steps(problem: Discretisation, spreads: Sequence[float] = ()) -> list[tuple[int, Arrays]]:
    """Take a step from each probe by real calls, and return the arrays that each began with.

    With `spreads` it returns those that each ended with too. An error at the initial state is the
    user's to see. Elsewhere it may guard a domain.
    """
    function, model, key = problem.step_function, problem.model, draws.path_keys(0, 0, 1)
    dw = (math.sqrt(problem.grid.h) * np.cos(np.arange(model.noise_dim))).reshape(model.noise_shape)
    seen: list[tuple[int, Arrays]] = []

    def attempt() -> None:
        arrays = start_arrays(problem)
        stopped, tried = [], probes(problem, spreads)
        seen.clear()
        for number, (step, x) in enumerate(tried):
            seen.append((step, arrays := {**arrays, "x": x}))
            try:
                if problem.step.kernel is None:
                    arrays = function.advance(step, arrays, PlainDraws(dw, key, step))
                    seen.extend([(step, arrays)] * bool(spreads))
            except trials.TrialTooLong as error:
                stopped.append(error)
            except Exception:
                if number == 0:
                    raise
        if len(stopped) == len(tried):
            raise stopped[0]

    with trials.trial_calls(), contextlib.suppress(trials.TrialTooLong):
        trials.with_deepening(attempt)
    return seen


def initial_states(problem: Discretisation, paths: int, seed: int | None = None) -> StateSource:
    """Return starts for a pilot: by default the run's own. An `x0` with state is not drawn from."""
    if problem.has_stateful_start:
        rows = problem.arrays.join(start_arrays(problem), np.empty((paths, problem.arrays.size)))
        return GivenStates(rows.astype(problem.request.options.dtype))
    return problem.starts if seed is None else problem.starts.with_seed(seed)


def run(
    problem: Discretisation,
    sampler: Sampler,
    saves: NDArray[np.int64],
    out: Floats,
    *,
    key: int = 0,
    noise_scale: float = 1.0,
    first_step: int = 0,
) -> Floats | None:
    """Fill `out` with some paths' results, or return None if they meet an error.

    The run itself will report an error that matters. A `noise_scale` above 1 takes a few paths as
    far as very many real ones would go.
    """
    h = problem.grid.h
    spec = RunSpec(key, h, noise_scale * math.sqrt(h), saves, first_step)
    with trials.trial_calls(problem.starts.function), contextlib.suppress(Exception):
        sampler.run(spec, 0, out, unreported)
        return out
    return None


def states(
    executable: Executable,
    saves: NDArray[np.int64],
    paths: int,
    noise_scales: tuple[float, ...],
    seed: int | None = None,
) -> list[Floats]:
    """Return the paths' arrays, shaped (saves, paths, size), for each scale that met no error."""
    problem = executable.problem
    stepper = executable.stepper(initial_states(problem, paths, seed))
    shape, dtype = (len(saves), paths, problem.arrays.size), problem.request.options.dtype
    runs = (
        run(problem, stepper, saves, np.empty(shape, dtype), key=key, noise_scale=scale)
        for key, scale in enumerate(noise_scales)
    )
    return [out for out in runs if out is not None]


def visits(executable: Executable, count: int, nanoseconds: float) -> list[Visit]:
    """Return the run's first paths at the start, at the end, and at a few times between.

    If whole paths would take too long, they leap over most of the steps between those times.
    """
    problem = executable.problem
    options, last, times = problem.request.options, last_step(problem), min(2 + count // 6, 16)
    marks = sorted({(last - 1) * k // (times - 1) for k in range(times)} | {last})
    is_wide = executable.plan is not None and not executable.plan.across_paths
    paths = 1 if is_wide or problem.step.graph is problem.step.kernel else _LEAST_PATHS
    starts = initial_states(problem, _LEAST_PATHS)
    with trials.trial_calls(problem.starts.function):
        rows = problem.arrays.started(starts, 0, paths).astype(options.dtype)
    seen = [Visit(0, rows, paths)]
    if problem.step.is_stateful:
        return [*seen, Visit(last, rows, 0)]
    key = systems.root_key(options.seed, executable.noise.name, executable.noise.dim)
    cost = paths * executable.step_nanoseconds
    if executable.plan is None:
        cost += 2e4 + graph.python_nanoseconds(graph.ordered(*(problem.step.graph or {}).values()))
    affordable = nanoseconds / cost
    stride = last if affordable >= last else max(1, int(affordable / len(marks)))
    with trials.trial_calls():
        for before, mark in itertools.pairwise(marks):
            stepper, out = executable.stepper(GivenStates(rows)), np.empty_like(rows[None])
            first = max(before, mark - stride)
            if run(problem, stepper, np.array([mark]), out, key=key, first_step=first) is None:
                break
            seen.append(Visit(mark, rows := out[0], paths * (stride == last)))
    return seen
