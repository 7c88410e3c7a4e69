"""The runs that a tolerance draws on. Level l has 2^l times the coarsest grid's steps."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cyem._analysis import regularity
from cyem._analysis.noise import NoiseTerm
from cyem._ir import discontinuities
from cyem._ir import nodes as graph
from cyem._model.request import Request
from cyem._montecarlo import rare_events, runners
from cyem._montecarlo.multilevel.coarsest_level import CoarsestLevel
from cyem._montecarlo.paths import PathSampler
from cyem._montecarlo.progress import Progress
from cyem._montecarlo.tally import Tally
from cyem._runtime.discretisation import Discretisation, analyse
from cyem._support.checks import Floats
from cyem._support.errors import NonFiniteError, Restart

# Costs are nanoseconds, but reckoned from counts alone, so that a seed repeats the whole search.
_PILOT_COST = 1e6
LEAST_SAMPLES, _MOST_PILOT = 16, 4096
_PYTHON_CALL = 1e4
_MOST_LEAD, _LEAST_CHEAP_STEPS = 3, 64
_WORTH_ANTITHETIC = 0.85  # the share of the work that must be left at most
# A few paths always go this fine, in case the coarse grids agree because they miss something.
_SENTINEL_STEPS, _SENTINEL_STEPS_IN_TIME = 64, 256


class BlowUp(Exception):
    """A level with this step met a state that is not finite."""

    def __init__(self, step: float, error: Exception) -> None:
        self.step, self.error = step, error


class Level(Tally):
    """One level's paths. Those of a pair are also run at the level below."""

    def __init__(self, runner: runners.Runner, steps: int) -> None:
        super().__init__(runner)
        self.source, self.steps = runner.paths, steps
        self.cost = self.cost_at(steps, self.source.options.system)
        self.pilot = LEAST_SAMPLES * max(1, int(min(_MOST_PILOT, _PILOT_COST / self.cost)) // 16)
        if not (self.source.has_random_steps or self.source.has_random_start):
            self.pilot = 2

    def cost_at(self, steps: int, system: str) -> float:
        """Of a sample like this level's."""
        halves = [grid.choice.executable.analysis for grid in self.source.grids][::-1]
        runs = 1 + self.source.options.antithetic
        return runs * sum(_cost(problem, steps / 2**k, system) for k, problem in enumerate(halves))


def _cost(problem: Discretisation, steps: float, system: str) -> float:
    size, halves = problem.arrays.size, []
    for half in (problem.step, problem.payoff):
        if half is None or half.graph is None:
            halves.append(0.15 * size + (_PYTHON_CALL if half and half.obstacle else 0.0))
        else:
            work = graph.operation_count(graph.ordered(*half.graph.values()))
            halves.append(0.06 * (size + work))
    fixed = 15.0 + 2 * size + 4 * problem.outputs.size * len(problem.request.options.saves()[0])
    fixed += _PYTHON_CALL * callable(problem.request.sde.x0)
    each = 3.0 if system == "gaussian" else 0.4
    return (
        fixed + halves[1] + steps * (1.5 + halves[0] + each * problem.step_function.model.noise_dim)
    )


class Hierarchy:
    def __init__(self, coarsest: CoarsestLevel, progress: Progress, executor: Any) -> None:
        self.coarsest, self.progress, self._executor = coarsest, progress, executor
        self.levels: dict[tuple[int, bool], Level] = {}
        self._analyses: dict[int, Discretisation] = {}
        self._varying: dict[int, rare_events.Columns] = {}
        self._dropped = 0  # samples of levels that are gone
        self.antithetic_spread = (
            1.0  # of a plain sample over a path's; less if it is a mirrored pair
        )
        problem = self._analysis(0, coarsest.request)
        term, has_events = (
            NoiseTerm(problem),
            bool(problem.step_function.order_limit),
        )  # such as exits
        self.is_irregular = has_events or not term.is_smooth
        # Whether a coarse and a fine path can now and then differ by as much as any two paths.
        self.is_rough = has_events or bool(regularity.suspects(problem))
        reads_time, self.is_erratic = _use_of_time(problem)
        self.least_top = 3 if coarsest.steps < 16 else 2
        fine = _SENTINEL_STEPS_IN_TIME if reads_time else _SENTINEL_STEPS
        self.sentinel = max(self.least_top, math.ceil(math.log2(fine / coarsest.steps)))
        # Only Gaussian increments keep their law when summed, which the pairs need to telescope.
        # Those of signs are independent runs.
        self.telescopes = not coarsest.request.options.system.startswith("four-point")
        if not self.telescopes:  # nor does a pair show the bias of their law, which falls as h^2
            self.least_top = max(self.least_top, math.ceil(math.log2(32 / coarsest.steps)))
        # The plain run may go beyond the pairs only where a trend foretells what finer steps give.
        options, step = coarsest.request.options, problem.step.graph
        has_trend = self.telescopes and not self.is_erratic and options.scheme != "sk-rock"
        self.most_lead = _MOST_LEAD if has_trend else 0
        is_continuous = not self.is_rough and not (step and discontinuities.switches(step))
        is_euler = coarsest.is_open and options.scheme == "euler"
        self._suits_cheap = is_euler and is_continuous and term.is_linear

    def steps(self, index: int) -> int:
        return self.coarsest.steps << index

    def _analysis(self, index: int, request: Request) -> Discretisation:
        """Only a random start ties one to its seed."""
        if index not in self._analyses or callable(request.sde.x0):
            self._analyses[index] = analyse(request)
        return dataclasses.replace(self._analyses[index], request=request)

    def system(self, base: int, top: int) -> str:
        """Of the plain run. Above the pairs it need not telescope, and cheap increments will do.

        They have a Gaussian's first five moments, so their own bias falls faster than the bound.
        """
        is_cheap = self._suits_cheap and base > top and self.steps(base) >= _LEAST_CHEAP_STEPS
        return "four-point+gaussian" if is_cheap else self.coarsest.request.options.system

    def plain(self, base: int, top: int) -> Level:
        if (base, False) not in self.levels:
            system, is_antithetic = self.system(base, top), self.antithetic_spread < 1
            self.levels[base, False] = self._level(base, False, system, is_antithetic)
        return self.levels[base, False]

    def pair(self, index: int) -> Level:
        if (index, True) not in self.levels:
            self.levels[index, True] = self._level(index, True, self.system(index, index), False)
        return self.levels[index, True]

    def _level(self, index: int, is_pair: bool, system: str, is_antithetic: bool) -> Level:
        request, low = self.coarsest.request, index - is_pair
        label = index, is_pair, 7 + is_antithetic
        sequence = np.random.SeedSequence(request.options.seed, spawn_key=label)
        options = request.options._replace(
            seed=int(sequence.generate_state(1, np.uint64)[0]),
            system=system,
            extrapolate=is_pair,
            antithetic=is_antithetic or request.options.antithetic,
        )
        requests = [request._replace(options=options.refined(2**k)) for k in (low, index)]
        problem = self._analysis(low, requests[0])
        fine = self._analysis(index, requests[1]) if is_pair else None
        source = PathSampler(requests[0], problem, fine)
        return Level(runners.runner_for(source, self.progress, self._executor), self.steps(index))

    def try_antithetic(self, index: int, size: Callable[[Floats], float]) -> None:
        """Makes the plain runs antithetic if a pilot shows that to pay."""
        plain = self.levels[index, False]
        trial = self._level(index, False, plain.source.options.system, True)
        self.extend({trial: trial.pilot})
        single, mirrored = (size(level.part(0).deviation) for level in (plain, trial))
        if 2 * mirrored**2 < _WORTH_ANTITHETIC * single**2:
            self.antithetic_spread, self.levels[index, False], trial = (
                mirrored / single,
                trial,
                plain,
            )
        self._dropped += trial.count

    def could_vary(self, index: int) -> rare_events.Columns:
        if index not in self._varying:
            self._varying[index] = rare_events.could_vary(self.pair(index).source)
        return self._varying[index]

    @property
    def samples(self) -> int:
        return self._dropped + sum(level.count for level in self.levels.values())

    def extend(self, counts: dict[Level, int], planned: float = 0.0) -> None:
        """`planned` is how many samples the whole call may come to, for the progress bar."""
        planned = max(planned, self.samples + sum(n - level.count for level, n in counts.items()))
        for level, count in counts.items():
            self.progress.others = self.samples - level.count, math.ceil(min(planned, 1e18)) - count
            try:
                level.extend(count)
            except (ArithmeticError, ValueError) as error:  # math.sqrt raises the latter
                if level.source.analysis.has_cut_loop:
                    raise Restart(level.source.options.with_longer_loops) from None
                if isinstance(error, NonFiniteError) or level.runner.backend == "python":
                    raise BlowUp(level.source.options.grid.h, error) from None
                raise


def _use_of_time(problem: Discretisation) -> tuple[bool, bool]:
    """Whether the step may depend on the time, and whether it may jump with it."""
    if problem.step.graph is None:
        return (problem.step.kernel is None,) * 2
    operations = {node.op for node in graph.ordered(*problem.step.graph.values())}
    if problem.request.track:  # they count the steps themselves
        return True, "table" in operations
    jumps = discontinuities.switches(problem.step.graph, lambda node: node.op == "step")
    # The user's functions see times. A test of the step's own number sets up a jump clock.
    jumps = [node for node in jumps if all(arg.op != "step" for arg in node.args)]
    return bool(operations & {"step", "table"}), bool(jumps) or "table" in operations
