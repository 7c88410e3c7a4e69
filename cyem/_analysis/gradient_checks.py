"""Refuses a model whose paths jump as the inputs move: their derivatives would miss the jumps."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from cyem._analysis import pilot
from cyem._analysis.gradient_refusal import refuse
from cyem._frontend.inlining import Inlined
from cyem._ir import adjoint, discontinuities, interpret, special_values
from cyem._ir import nodes as graph
from cyem._ir.adjoint import moved_by
from cyem._ir.autodiff import pullback
from cyem._ir.interpret import Inputs, Interpreter
from cyem._ir.nodes import Graph, Node
from cyem._model.jumps import RATE
from cyem._runtime.discretisation import Discretisation, Gradient
from cyem._runtime.executable import Executable
from cyem._streams import draws, systems
from cyem._support.checks import Floats

_NOISE_SCALES = (1.0, 1.5, 2.0)
_FEW_PATHS, _MOST_PATHS, _NUMBERS = 8, 256, 2**16
_TIMES = 4
_MOST_STEPS_SEARCHED = 2**20
_ADVICE = "A kink, as in np.maximum, is fine, and so is a steep sigmoid in place of the step"


def _graphs(problem: Discretisation) -> Gradient:
    assert problem.gradient is not None
    return problem.gradient


def _held(problem: Discretisation) -> set[str]:
    """The arrays that neither the state nor an input can move, such as a jump's clock."""
    following = adjoint.influenced(_graphs(problem).open_step.results, ["x", *problem.wanted])
    return problem.step_function.shapes.keys() - following


def _pilot(executable: Executable) -> Floats:
    """The flat arrays of some paths, at some times: shape (times, paths, size)."""
    problem = executable.problem
    grid, size = problem.grid, problem.arrays.size
    paths = max(2, min(_FEW_PATHS, 16 * _NUMBERS // size), min(_MOST_PATHS, _NUMBERS // size))
    saves = np.unique([*np.linspace(0, grid.steps, _TIMES + 1).astype(np.int64), 1])
    scales = _NOISE_SCALES + (3.0,) * (paths < _MOST_PATHS // 4)
    runs = pilot.states(executable, saves, paths, scales)
    return np.concatenate([np.empty((len(saves), 0, size)), *runs], axis=1)


def _telling_steps(results: Graph, steps: int) -> list[int]:
    """Return the steps at which some function of time peaks, such as the one an `At` reads."""
    nodes = graph.ordered(*results.values())
    timed = graph.dependents(nodes, lambda node: node.op in ("step", "table"))
    timed -= graph.dependents(nodes, lambda node: node.op in graph.PATH_INPUTS)
    used = {arg for node in nodes if node not in timed for arg in node.args if arg in timed}
    peaks = {0, steps - 1}
    for node in used:
        if node.size * steps <= _MOST_STEPS_SEARCHED:
            rows = interpret.over_steps(node, steps)[:steps].reshape(steps, -1)
            peaks.update(rows.argmax(axis=0).tolist(), rows.argmin(axis=0).tolist())
    return sorted(peaks)


def _with_rare_events(results: Graph) -> Graph:
    """Return the graph as if every jump happened at every step."""
    return graph.rewritten(results, lambda node, args: args[1] if node.op == "rarely" else None)


class _Search:
    """A search for discontinuities of the step and the payoff, between a pilot's states."""

    def __init__(self, problem: Discretisation, executable: Executable) -> None:
        self.problem, self.executable, self.rng = problem, executable, np.random.default_rng(0)
        self.states, self.steps = _pilot(executable), problem.grid.steps
        self.at_all_times = self.states.reshape(-1, problem.arrays.size)
        self.held = _held(problem)

    def samples(self, states: Floats, step: Any, spread: float) -> Inputs:
        """Return inputs for some states.

        `spread` scatters the parameters, relative to their sizes.
        """
        problem, count = self.problem, len(states)
        arrays = problem.arrays.split(states)
        for name, value in problem.parameters.items():
            shift = self.rng.uniform(-spread, spread, (count if spread else 1, *value.shape))
            arrays[name] = value + shift * np.where(value, abs(value), 1)
        noise = np.empty((1, count, self.executable.noise.dim))
        systems.draw(self.executable.noise, 0, math.sqrt(problem.grid.h), 0, 0, noise)
        noise = noise.reshape(count, *problem.model.noise_shape)
        return Inputs(step, arrays, noise, draws.path_keys(0, 0, count))

    def in_payoff(self, suspects: list[Node], spread: float) -> bool:
        options, results = self.problem.request.options, _graphs(self.problem).open_payoff.results
        states = self.states[-1] if options.save_at is None else self.at_all_times
        samples = self.samples(states, self.rng.choice(options.saves()[0], len(states)), spread)
        return (
            discontinuities.find_discontinuity({"": results["result"]}, samples, suspects)
            is not None
        )

    def in_step(self, traced: Inlined, suspects: list[Node], spread: float) -> str | None:
        """The name of a function that jumps."""
        states = self.at_all_times
        steps = self.rng.integers(self.steps, size=len(states))
        steps[::2] = self.rng.choice(_telling_steps(traced.results, self.steps), len(steps[::2]))
        samples = self.samples(states, steps, spread)
        step, payoff = (
            Interpreter(traced.results),
            Interpreter(_graphs(self.problem).open_payoff.results),
        )

        def outcome(inputs: Inputs) -> dict[str, Floats]:
            # Wrapping an angle is a jump that neither the next step nor the payoff notices.
            after = inputs._replace(arrays=step(inputs), step=inputs.step + 1)
            value = payoff(after._replace(step=self.steps))["result"]
            later = step(after._replace(step=np.minimum(after.step, self.steps - 1)))
            return {"": value, **{name: later[name] for name in self.problem.step_function.shapes}}

        results = {
            n: traced.results[n]
            for n in traced.results.keys() - self.problem.step_function.diagnostics
        }
        for each in (None, outcome):
            if not discontinuities.find_discontinuity(results, samples, suspects, each, self.held):
                return None
        return self._culprit(traced, samples, suspects) or "a step"

    def at_a_special_value(self) -> str | None:
        """Say why the derivative is wrong, if an input sits exactly where a branch changes.

        The derivative is then that branch's, as in `g(p) / p if p != 0 else 1`. It stands only if
        a central difference of the whole graph agrees.
        """
        graphs, steps = (
            _graphs(self.problem),
            _telling_steps(_graphs(self.problem).open_step.results, self.steps),
        )
        times = self.rng.choice(steps, len(self.at_all_times))
        for name, array in zip(self.problem.request.options.wrt, self.problem.wanted, strict=True):
            subjects = [(graphs.open_step.results, self.samples(self.states[0, :2], 0, 0.0))]
            if name != "x0":
                subjects = [
                    (graphs.open_step.results, self.samples(self.at_all_times, times, 0.0)),
                    (graphs.open_payoff.results, self.samples(self.states[-1], self.steps, 0.0)),
                ]
            for results, samples in subjects:
                if special_values.has_wrong_derivative(results, samples, array, name == "x0"):
                    return (
                        f"{name} is exactly at a value where a branch changes, and that branch "
                        "has another derivative than the model has. Move it a little, or write "
                        "one formula for both sides"
                    )
        return None

    def _culprit(self, traced: Inlined, samples: Inputs, suspects: list[Node]) -> str | None:
        results = {str(number): node for number, (_, node) in enumerate(traced.calls)}
        jump = discontinuities.find_discontinuity(results, samples, suspects, held=self.held)
        return jump and traced.calls[int(jump.result)][0]


def _suspects(
    problem: Discretisation, results: Graph, moved: set[str]
) -> Iterator[tuple[list[Node], float]]:
    """The switches that paths can flip, then those that only a parameter can, with its spread."""
    results = {n: node for n, node in results.items() if n not in problem.step_function.diagnostics}
    switches = discontinuities.switches(results, moved_by(results, moved).__contains__)
    on_paths = moved_by(results, problem.step_function.shapes.keys() - _held(problem))
    for is_on_paths, spread in ((True, 0.0), (False, 0.5)):
        if chosen := [node for node in switches if (node in on_paths) == is_on_paths]:
            yield chosen, spread


def _variants(traced: Inlined) -> Iterator[Inlined]:
    yield traced
    if any(node.op == "rarely" for node in graph.ordered(*traced.results.values())):
        calls = {f"call {number}": node for number, (_, node) in enumerate(traced.calls)}
        forced = _with_rare_events(traced.results | calls)
        nodes = [forced.pop(name) for name in calls]
        named = [(name, node) for (name, _), node in zip(traced.calls, nodes, strict=True)]
        yield traced._replace(results=forced, calls=named)


def _is_stepwise(value: Node, moved: set[str]) -> bool:
    """Whether a payoff is piecewise constant, even if its jump lies beyond the pilot's reach."""
    arrays = [n for n in graph.ordered(value) if n.op == "state" and n.detail in moved]
    return bool(arrays) and not any(pullback([(value, value)], arrays))


def check(problem: Discretisation, executable: Executable) -> None:
    """Refuse a gradient that would be wrong. `executable` runs the paths forward."""
    request, step, payoff = (
        problem.request,
        _graphs(problem).open_step,
        _graphs(problem).open_payoff.results,
    )
    moved = adjoint.influenced(step.results, problem.wanted)
    for caller, node in step.calls:
        if caller == RATE and node in moved_by({"": node}, moved):
            refuse(request, "a jump rate depends on the state or on the parameter")
    if _is_stepwise(payoff["result"], moved):
        refuse(request, f"f is a digital payoff, which only jumps. {_ADVICE}")
    in_payoff = list(_suspects(problem, payoff, moved))
    in_step = [(v, *each) for v in _variants(step) for each in _suspects(problem, v.results, moved)]
    if not in_payoff and not in_step:
        return
    search = _Search(problem, executable)
    if not search.states.size:
        return
    if (cause := search.at_a_special_value()) is not None:
        refuse(request, cause)
    for suspects, spread in in_payoff:
        if search.in_payoff(suspects, spread):
            refuse(request, f"f has a jump, as a digital payoff does. {_ADVICE}")
    for variant, suspects, spread in in_step:
        if name := search.in_step(variant, suspects, spread):
            cause = "the parameter" if spread else "the state"
            refuse(request, f"{name} jumps with {cause}: it is discontinuous. {_ADVICE}")
