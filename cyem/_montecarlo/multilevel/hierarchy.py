"""The runs that a tolerance draws on. Level l has 2^l times the coarsest grid's steps."""

import math
from typing import NamedTuple

import numpy as np

from cyem._analysis.discretise import discretise
from cyem._analysis.noise import noise_term
from cyem._analysis.regularity import Regularity
from cyem._frontend.program import Program
from cyem._model.decisions import Restart
from cyem._model.request import Request
from cyem._montecarlo.estimate import t_quantile
from cyem._montecarlo.moments import Summary
from cyem._montecarlo.multilevel import cost
from cyem._montecarlo.multilevel.bias_bound import Expected
from cyem._montecarlo.multilevel.coarsest_level import CoarsestLevel
from cyem._montecarlo.paths import PathSampler, shares_noise
from cyem._montecarlo.progress import Progress
from cyem._montecarlo.runners import Runner, RunnerFactory
from cyem._montecarlo.tally import Tally
from cyem._step.schemes import order_of, scheme_of
from cyem._streams.nets import Design
from cyem._support.checks import Floats
from cyem._support.errors import NonFiniteError

LEAST_SAMPLES = 16  # which give a deviation to about a fifth
# A pilot costs less than making its level, and has enough samples for any but a rare event.
_PILOT_COST, _MOST_PILOT = 1e6, 4096
_REPLICATES = 32  # of a net: with fewer, stopping on their spread would cost coverage
# The bias is read off three corrections. Where time has jumps, each is 0 with a chance of a half.
_CORRECTIONS, _ERRATIC_CORRECTIONS = 3, 7
# The least steps of the finest level. Boundaries and kinks put a term in h^1.5 into the error, and
# below 64 steps that can make extrapolated results turn and seem still.
_LEAST_STEPS, _LEAST_IRREGULAR_STEPS = 16, 64


class Key(NamedTuple):
    """Names a level."""

    level: int
    is_pair: bool  # whether its paths are also run at the level below, on the same noise


class BlowUp(Exception):
    """A level with this step met a state that is not finite."""

    def __init__(self, step: float, error: Exception) -> None:
        self.step, self.error = step, error


class Level(Tally):
    """One level's samples. Those drawn since `set_aside` are fresh, and alone give its mean."""

    def __init__(self, runner: Runner, steps: int, cost: float) -> None:
        super().__init__(runner)
        self.source, self.steps, self.cost = runner.paths, steps, cost
        self.is_random = self.source.has_random_steps or self.source.has_random_start
        self.least = LEAST_SAMPLES if self.is_random else 2
        affordable = int(min(_MOST_PILOT, _PILOT_COST / cost)) if self.is_random else 0
        self.pilot = max(self.least, affordable - affordable % LEAST_SAMPLES)
        self._part = len(self.source.grids) - 1
        self._aside: tuple[int, Floats | float] = 0, 0.0
        self._deviations: dict[tuple[int, int], Floats] = {}

    @property
    def values(self) -> Summary:
        """The moments of f, on the finer grid of a pair."""
        return self.part(0)

    @property
    def terms(self) -> Summary:
        """The moments of what it adds to the estimate: f, or a pair's correction."""
        return self.part(self._part)

    def deviation(self, of_values: bool = False) -> Floats:
        """Return the deviation that independent terms, or values, of this precision would have."""
        part = 0 if of_values else self._part
        if self.design is None:
            return self.part(part).deviation
        if (part, self.count) not in self._deviations:
            # An error from a few replicates is itself uncertain.
            caution = t_quantile(0.95, self.samples) / t_quantile(0.95, 2**30)
            self._deviations[part, self.count] = caution * self.stderr(part) * math.sqrt(self.count)
        return self._deviations[part, self.count]

    def rounded(self, count: float) -> int:
        """Return the least count from `count` on; for a net, in quarters of a doubling."""
        unit = max(self.design.size, self.design.at_least(count) // 8) if self.design else 1
        return unit * math.ceil(count / unit)

    def continue_as(self, other: "Level") -> None:
        """Give up a net that gains about nothing, but keep its samples."""
        self.continue_independently(other.runner)
        self.source, self.cost = other.source, other.cost

    def set_aside(self) -> None:
        """Keep the samples so far out of the mean, since a plan was chosen by their values."""
        if self.is_random and self.count:
            self._aside = self.count, self.terms.mean

    @property
    def fresh(self) -> int:
        """A net's further points depend on its first ones, so none is fresh after a pilot."""
        return 0 if self.design and self._aside[0] else self.count - self._aside[0]

    @property
    def fresh_mean(self) -> Floats:
        (count, before), mean = self._aside, self.terms.mean
        return mean + (mean - before) * (count / self.fresh) if self.fresh else mean


class Hierarchy:
    """The levels of one multilevel estimate, each made when it is first needed."""

    def __init__(
        self,
        program: Program,
        coarsest: CoarsestLevel,
        progress: Progress,
        make_runner: RunnerFactory,
        attempt: int,
    ) -> None:
        """Each `attempt` of a call has streams of its own."""
        self.program, self.coarsest, self.request = program, coarsest, coarsest.request
        self.progress, self._make_runner, self._attempt = progress, make_runner, attempt
        self.levels: dict[Key, Level] = {}
        self._made: list[Level] = []
        problem, scheme = discretise(program, self.request), scheme_of(self.request)
        self._path_cost, self.step_cost = cost.of_path(problem)
        draw_cost, self._net_cost = cost.of_draws(problem)
        self._redraw_cost = draw_cost * shares_noise(self.request)
        regularity, has_events = Regularity(problem), bool(problem.step_function.order_limit)
        # Whether a coarse and a fine path can now and then differ by as much as any two paths.
        self.is_rough = has_events or bool(regularity.suspects)
        is_irregular = has_events or not regularity.has_smooth_noise
        # A tracker that counts steps on one side of a threshold meets a boundary too.
        is_irregular |= bool(self.request.track) and self.is_rough
        order = 0.5 if regularity.has_half_order else 1 if has_events else order_of(self.request)
        ratio = 2.0**order
        self.gain = scheme.has_error_expansion / (ratio - 1)  # of Richardson's extrapolation
        self.expected = Expected(
            ratio if regularity.has_lipschitz_noise else math.sqrt(2),
            ratio,
            math.sqrt(2) if is_irregular else 2.0,
            coarsest.jumps_in_time,
            regularity.has_smooth_step and scheme.has_error_expansion and not is_irregular,
        )
        # Whether a mode that the steps do not follow still has about the right variance.
        self.has_exact_modes = (
            scheme.integrates_linear and noise_term(problem).structure == "additive"
        )
        # Only Gaussian increments keep their law when summed, which shared noise needs to
        # telescope. Nor does such a pair show the bias of another law, which falls as h^2.
        self.telescopes = self.request.options.system == "gaussian" or not shares_noise(
            self.request
        )
        # A plain run may go beyond the pairs only where a trend foretells what finer steps give.
        self.has_trend = self.telescopes and scheme.has_error_expansion
        steps = _LEAST_IRREGULAR_STEPS if is_irregular or not self.telescopes else _LEAST_STEPS
        self.least_top = max(
            _ERRATIC_CORRECTIONS if coarsest.jumps_in_time else _CORRECTIONS,
            math.ceil(math.log2(steps / max(1.0, coarsest.steps))),
        )

    def steps(self, index: int) -> float:
        """Return the steps that a path takes at a level, on average."""
        return self.coarsest.steps * 2.0**index

    def cost_of(self, steps: float, is_pair: bool = False, sampling: str | None = None) -> float:
        """Return the cost of one sample."""
        each = self.step_cost + (self._net_cost if sampling == "sobol" else 0.0)
        # A coarse step sums two of the fine run's draws, but a bridge makes just its own.
        redrawn = self._redraw_cost * (sampling != "sobol")
        return self._path_cost * (1 + is_pair) + steps * (each + is_pair * (each + redrawn) / 2)

    def __getitem__(self, key: Key) -> Level:
        if key not in self.levels:
            self.renew(key, self.request.options.sampling or "independent", 0)
        return self.levels[key]

    def renew(self, key: Key, sampling: str | None, count: float) -> Level:
        """Start a level anew, under a design that suits about `count` samples."""
        # Turns of a few vectors of paths run fastest; the fewest replicates serve a small pilot.
        bits = min(8, max(0, int(count / _REPLICATES).bit_length() - 1))
        design = Design(
            _REPLICATES if count or self.request.options.paths is None else LEAST_SAMPLES, bits
        )
        request = self.request.refined(2 ** (key.level - key.is_pair))
        request = request.changed(sampling=sampling, design=design)
        self.levels[key] = self.made(request, self.steps(key.level), key.is_pair)
        return self.levels[key]

    def made(self, request: Request, steps: float, is_pair: bool) -> Level:
        """Return a new level, on a stream of its own."""
        spawn_key = self._attempt, len(self._made)
        sequence = np.random.SeedSequence(request.options.seed, spawn_key=spawn_key)
        seed = int(sequence.generate_state(1, np.uint64)[0])
        source = PathSampler(self.program, request.changed(seed=seed, extrapolate=is_pair))
        grid = source.grids[-1].problem.grid
        count = grid.steps if math.isfinite(grid.t_end) else math.ceil(steps)
        each = self.cost_of(steps, is_pair, request.options.sampling)
        self._made.append(Level(self._make_runner(source), count, each))
        return self._made[-1]

    @property
    def samples(self) -> int:
        return sum(level.count for level in self._made)

    @property
    def work(self) -> float:
        """The cost of all samples so far."""
        return sum(level.count * level.cost for level in self._made)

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
                    raise BlowUp(level.source.options.grid.longest, error) from None
                raise
