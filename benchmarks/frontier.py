"""Error against time: an automatic call, and each peer's best solver and step count in hindsight.

cyem's points are real calls, with their pilots. A peer's bias, variance and cost are measured at 1,
2, 4... steps, and its curve follows from those. Doubt about a bias is settled in the peer's favour.
"""

import itertools
import math
import statistics
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import cyem
from benchmarks import checking, timing
from benchmarks.accuracy import timed
from benchmarks.known_values import PROBLEMS, Problem
from benchmarks.report import table

PEERS = {"diffrax": "#d9822b", "torchsde": "#3d9970"}
_SURVEY_SECONDS, _LAST_CALL_SECONDS = 0.15, 0.4
_LEAST_CALLS, _LEAST_PATHS, _MOST_DOUBLINGS, _CLEAR = 3, 16, 8, 4


class Setting(NamedTuple):
    """A solver at one step count."""

    solver: str
    steps: int
    bias: float
    variance: float
    seconds: float  # for each path
    is_measured: bool = True

    def time_for(self, error: float) -> float:
        """Until the bias and the 95% half-width add up to `error`."""
        if error <= self.bias:
            return math.inf
        return self.seconds * max(1.0, self.variance * (1.96 / (error - self.bias)) ** 2)


class Call(NamedTuple):
    atol: float
    seconds: float
    error: float
    has_warned: bool


def _measured(problem: Problem, name: str, solver: Any, steps: int) -> tuple[Setting, float]:
    """Also the bias's standard error. The payoff is not timed."""
    batches, spent = list[Any](), 0.0
    while spent < _SURVEY_SECONDS or sum(map(len, batches)) < _LEAST_PATHS:
        started = time.process_time()
        states = solver.run(steps)
        spent += time.process_time() - started
        batches.append(solver.payoff(np.asarray(states)))
    values = np.concatenate(batches)
    bias, variance = abs(values.mean() - problem.value), values.var(ddof=1)
    setting = Setting(name, steps, bias, variance, spent / len(values))
    return setting, math.sqrt(variance / len(values))


def _survey(problem: Problem, name: str, solver: Any) -> list[Setting]:
    """Doubles the steps until noise hides the bias. From there it falls at the solver's order."""
    first = 1 if solver.is_implicit else problem.stable_steps
    solver.run(1)
    settings: list[Setting] = []
    for doubling in range(_MOST_DOUBLINGS):
        setting, stderr = _measured(problem, name, solver, first << doubling)
        if setting.bias < _CLEAR * stderr:
            ordered = settings[-1].bias / 2**solver.order if settings else 0.0
            settings.append(setting._replace(bias=min(ordered, setting.bias + 2 * stderr)))
            break
        settings.append(setting._replace(bias=setting.bias - stderr))
    last = settings[-1]
    is_falling = len(settings) > 1 and last.bias < 0.7 * settings[-2].bias
    if last.bias > 0.1 * abs(problem.value) and not (is_falling or solver.is_implicit):
        raise ArithmeticError(f"a peer does not approach {problem.value}: {last}")
    for factor in (2**k for k in range(1, 12)):
        bias, seconds = last.bias / factor**solver.order, last.seconds * factor
        settings.append(Setting(name, last.steps * factor, bias, last.variance, seconds, False))
    return settings


def _settings(peer: str, name: str, problem: Problem) -> list[Setting]:
    """Empty if the peer is not installed."""
    find = checking.find(f"frontier_{peer}.solvers")
    x0 = np.atleast_1d(problem.sde.x0)
    solvers = find(name, x0, problem.t_end, problem.stable_steps > 1) if find else {}
    return [setting for pair in solvers.items() for setting in _survey(problem, *pair)]


def _calls(problem: Problem) -> list[Call]:
    """At ever smaller tolerances. Each runs twice, as it may need a new kernel."""
    calls: list[Call] = []
    for seed in itertools.count():
        atol = problem.loose / 2**seed
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", cyem.BiasWarning)
            estimate, seconds = [timed(problem, atol=atol, seed=seed) for _ in range(2)][1]
        calls.append(Call(atol, seconds, abs(estimate.mean - problem.value), bool(caught)))
        if seconds > _LAST_CALL_SECONDS and len(calls) >= _LEAST_CALLS:
            break
    return calls


def _best(settings: list[Setting], error: float) -> Setting:
    return min(settings, key=lambda setting: setting.time_for(error))


def _panel(ax: Any, calls: list[Call], peers: dict[str, list[Setting]]) -> None:
    errors, seconds = [call.atol for call in calls], [call.seconds for call in calls]
    ax.plot(seconds, errors, "o-", color="#1f6fb2", ms=4, label="cyem: atol, and the call's time")
    fine = np.geomspace(errors[0], errors[-1], 25)
    for peer, settings in peers.items():
        times = [_best(settings, error).time_for(error) for error in fine]
        ax.plot(times, fine, "--", color=PEERS[peer], label=f"{peer}: at its best, projected")
    ax.set(xscale="log", yscale="log")
    ax.tick_params(which="both", labelsize=8)
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.grid(color="#eeeeee")


def run(rounds: int, folder: Path) -> str:
    """Rounds are ignored: the surveys are long enough."""
    figure = Figure((12, 10), layout="constrained")
    axes, rows, gains = list(figure.subplots(4, 4).ravel()), [], []
    for name, make in PROBLEMS.items():
        problem, ax = make(), axes.pop(0)
        with timing.one_core():
            calls = _calls(problem)
            peers = {peer: found for peer in PEERS if (found := _settings(peer, name, problem))}
        _panel(ax, calls, peers)
        ax.set_title(f"{name}, d = {problem.sde.dim}", fontsize=10)
        atol, seconds, error, has_warned = calls[-1]
        row: list[object] = [name, atol, f"{error / atol:.2f}" + ", warned" * has_warned, seconds]
        best = {peer: _best(settings, atol) for peer, settings in peers.items()}
        for setting in map(best.get, PEERS):
            if setting is None:
                row += ["missing", ""]
                continue
            mark = "" if setting.is_measured else "*"
            row += [f"{setting.solver}, {setting.steps}{mark}", setting.time_for(atol)]
        gains.append(min((s.time_for(atol) for s in best.values()), default=math.nan) / seconds)
        rows.append([*row, gains[-1]])
        print(*rows[-1], flush=True)
    for spare in axes:
        spare.axis("off")
    axes[0].legend(*ax.get_legend_handles_labels(), loc="center left", frameon=False)
    figure.supxlabel("CPU seconds on one core; left is faster")
    figure.supylabel("error at 95%: bias and sampling")
    figure.savefig(folder / "frontier.png", dpi=90)
    header = ["problem", "atol", "error / atol", "cyem, s"]
    header += [title for peer in PEERS for title in (f"{peer}: solver, steps", "s")]
    return (
        table([*header, "gain"], rows)
        + f"\n\nThe gain over the faster peer is {statistics.geometric_mean(gains):.3g} in "
        "geometric mean. A star marks a step count beyond those that were run."
    )
