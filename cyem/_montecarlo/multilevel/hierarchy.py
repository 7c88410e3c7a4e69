"""The runs that a tolerance draws on. Level l has 2^l times the coarsest grid's steps."""

import math
from collections.abc import Callable

import numpy as np

from cyem._analysis.discretise import discretise
from cyem._analysis.noise import noise_term
from cyem._analysis.regularity import Regularity
from cyem._frontend.program import Program
from cyem._ir import nodes as graph
from cyem._model.decisions import Restart
from cyem._montecarlo import rare_events
from cyem._montecarlo.multilevel.coarsest_level import CoarsestLevel
from cyem._montecarlo.paths import PathSampler
from cyem._montecarlo.progress import Progress
from cyem._montecarlo.runners import Runner
from cyem._montecarlo.tally import Tally
from cyem._runtime.discretisation import Discretisation
from cyem._step.schemes import scheme_of
from cyem._support.checks import Floats
from cyem._support.errors import NonFiniteError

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

    def __init__(self, runner: Runner, steps: int) -> None:
        super().__init__(runner)
        self.source, self.steps = runner.paths, steps
        self.cost = self.cost_at(steps, self.source.options.system)
        self.pilot = LEAST_SAMPLES * max(1, int(min(_MOST_PILOT, _PILOT_COST / self.cost)) // 16)
        if not (self.source.has_random_steps or self.source.has_random_start):
            self.pilot = 2

    def cost_at(self, steps: int, system: str) -> float:
        """Return the cost of a sample like this level's, with other steps and increments."""
        parts = [grid.choice.executable.problem for grid in self.source.grids][::-1]
        runs = 1 + self.source.options.antithetic
        return runs * sum(_cost(problem, steps / 2**k, system) for k, problem in enumerate(parts))


def _cost(problem: Discretisation, steps: float, system: str) -> float:
    size, parts = problem.arrays.size, []
    for part in (problem.step, problem.payoff):
        if part is None or part.graph is None:
            parts.append(0.15 * size + (_PYTHON_CALL if part and part.obstacle else 0.0))
        else:
            work = graph.operation_count(graph.ordered(*part.graph.values()))
            parts.append(0.06 * (size + work))
    fixed = 15.0 + 2 * size + 4 * problem.outputs.size * len(problem.request.options.saves()[0])
    fixed += _PYTHON_CALL * callable(problem.request.sde.x0)
    each = 3.0 if system == "gaussian" else 0.4
    return fixed + parts[1] + steps * (1.5 + parts[0] + each * problem.model.noise_dim)


class Hierarchy:
    """The levels of one multilevel estimate, each made when it is first needed."""

    def __init__(
        self,
        program: Program,
        coarsest: CoarsestLevel,
        progress: Progress,
        make_runner: Callable[[PathSampler], Runner],
    ) -> None:
        self.program, self.coarsest = program, coarsest
        self.progress, self._make_runner = progress, make_runner
        self.levels: dict[tuple[int, bool], Level] = {}
        self._varying: dict[int, rare_events.Columns] = {}
        self._dropped = 0  # samples of levels that are gone
        self.antithetic_spread = 1.0  # of a plain sample over a path's; less for an antithetic pair
        problem, scheme = discretise(program, coarsest.request), scheme_of(coarsest.request)
        regularity, has_events = Regularity(problem), bool(problem.step_function.order_limit)
        self.is_irregular = has_events or not regularity.has_smooth_noise
        # Whether a coarse and a fine path can now and then differ by as much as any two paths.
        self.is_rough = has_events or bool(regularity.suspects)
        reads_time, self.is_erratic = regularity.use_of_time
        self.least_top = 3 if coarsest.steps < 16 else 2
        fine = _SENTINEL_STEPS_IN_TIME if reads_time else _SENTINEL_STEPS
        self.sentinel = max(self.least_top, math.ceil(math.log2(fine / coarsest.steps)))
        # Only Gaussian increments keep their law when summed, which the pairs need to telescope.
        # Those of signs are independent runs.
        self.telescopes = not coarsest.request.options.system.startswith("four-point")
        if not self.telescopes:  # nor does a pair show the bias of their law, which falls as h^2
            self.least_top = max(self.least_top, math.ceil(math.log2(32 / coarsest.steps)))
        # The plain run may go beyond the pairs only where a trend foretells what finer steps give.
        has_trend = self.telescopes and not self.is_erratic and scheme.has_error_expansion
        self.most_lead = _MOST_LEAD if has_trend else 0
        is_continuous = not self.is_rough and not regularity.step_may_be_discontinuous
        is_euler = coarsest.is_open and scheme.is_euler
        self._suits_cheap = is_euler and is_continuous and noise_term(problem).is_linear

    def steps(self, index: int) -> int:
        return self.coarsest.steps << index

    def system(self, base: int, top: int) -> str:
        """Return the plain run's increments, which may be cheap ones above the pairs.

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
        source = PathSampler(self.program, request._replace(options=options.refined(2**low)))
        return Level(self._make_runner(source), self.steps(index))

    def try_antithetic(self, index: int, size: Callable[[Floats], float]) -> None:
        """Makes the plain runs antithetic if a pilot shows that to pay."""
        plain = self.levels[index, False]
        trial = self._level(index, False, plain.source.options.system, True)
        self.extend({trial: trial.pilot})
        single, paired = (size(level.part(0).deviation) for level in (plain, trial))
        if 2 * paired**2 < _WORTH_ANTITHETIC * single**2:
            self.antithetic_spread = paired / single
            self.levels[index, False], trial = trial, plain
        self._dropped += trial.count

    def could_vary(self, index: int) -> rare_events.Columns:
        if index not in self._varying:
            self._varying[index] = rare_events.could_vary(self.pair(index).source)
        return self._varying[index]

    @property
    def samples(self) -> int:
        return self._dropped + sum(level.count for level in self.levels.values())

    def extend(self, counts: dict[Level, int], planned: float = 0.0) -> None:
        """Draw samples up to these counts.

        `planned` is the call's likely total, for the progress bar.
        """
        planned = max(planned, self.samples + sum(n - level.count for level, n in counts.items()))
        for level, count in counts.items():
            self.progress.others = self.samples - level.count, math.ceil(min(planned, 1e18)) - count
            try:
                level.extend(count)
            except (ArithmeticError, ValueError) as error:  # math.sqrt raises the latter
                if level.source.problem.has_cut_loop:
                    raise Restart(level.source.request.decisions.longer_loops()) from None
                if isinstance(error, NonFiniteError) or level.runner.backend == "python":
                    raise BlowUp(level.source.options.grid.h, error) from None
                raise
