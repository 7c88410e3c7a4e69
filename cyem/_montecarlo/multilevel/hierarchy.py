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
from cyem._montecarlo.multilevel.coarsest_level import Outset
from cyem._montecarlo.paths import Paths
from cyem._montecarlo.progress import Progress
from cyem._montecarlo.tally import Tally
from cyem._runtime.discretisation import Analysis, analyse
from cyem._support.checks import Floats
from cyem._support.errors import NonFiniteError, Restart

# Costs are nanoseconds, but reckoned from counts alone, so that a seed repeats the whole search.
_PILOT_COST = 1e6
LEAST_SAMPLES, _MOST_PILOT = 16, 4096
_PYTHON_CALL = 1e4
_MOST_LEAD, _LEAST_CHEAP_STEPS = 3, 64
_WORTH_MIRRORING = 0.85  # the share of the work that must be left at most
# A few paths always go this fine, in case the coarse grids agree because they miss something.
_SENTINEL_STEPS, _SENTINEL_STEPS_IN_TIME = 64, 256


class BlowUp(Exception):
    """A rung with this step met a state that is not finite."""

    def __init__(self, step: float, error: Exception) -> None:
        self.step, self.error = step, error


class Rung(Tally):
    """One level's paths. Those of a pair are also run at the level below."""

    def __init__(self, runner: runners.Runner, steps: int) -> None:
        super().__init__(runner)
        self.source, self.steps = runner.paths, steps
        self.cost = self.cost_at(steps, self.source.options.system)
        self.pilot = LEAST_SAMPLES * max(1, int(min(_MOST_PILOT, _PILOT_COST / self.cost)) // 16)
        if not (self.source.has_random_steps or self.source.has_random_start):
            self.pilot = 2

    def cost_at(self, steps: int, system: str) -> float:
        """Of a sample like this rung's."""
        halves = [level.choice.assembly.analysis for level in self.source.levels][::-1]
        runs = 1 + self.source.options.antithetic
        return runs * sum(_cost(found, steps / 2**k, system) for k, found in enumerate(halves))


def _cost(found: Analysis, steps: float, system: str) -> float:
    size, halves = found.arrays.size, []
    for half in (found.step, found.payoff):
        if half is None or half.graph is None:
            halves.append(0.15 * size + (_PYTHON_CALL if half and half.obstacle else 0.0))
        else:
            work = graph.operation_count(graph.ordered(*half.graph.values()))
            halves.append(0.06 * (size + work))
    fixed = 15.0 + 2 * size + 4 * found.outputs.size * len(found.request.options.saves()[0])
    fixed += _PYTHON_CALL * callable(found.request.sde.x0)
    each = 3.0 if system == "gaussian" else 0.4
    return fixed + halves[1] + steps * (1.5 + halves[0] + each * found.recipe.model.noise_dim)


class Ladder:
    def __init__(self, outset: Outset, progress: Progress, executor: Any) -> None:
        self.outset, self.progress, self._executor = outset, progress, executor
        self.rungs: dict[tuple[int, bool], Rung] = {}
        self._analyses: dict[int, Analysis] = {}
        self._varying: dict[int, rare_events.Columns] = {}
        self._dropped = 0  # samples of rungs that are gone
        self.mirrored_spread = 1.0  # of a plain sample over a path's; less if it is a mirrored pair
        found = self._analysis(0, outset.request)
        term, has_events = NoiseTerm(found), bool(found.recipe.order_limit)  # such as exits
        self.is_irregular = has_events or not term.is_smooth
        # Whether a coarse and a fine path can now and then differ by as much as any two paths.
        self.is_rough = has_events or bool(regularity.suspects(found))
        reads_time, self.is_erratic = _use_of_time(found)
        self.least_top = 3 if outset.steps < 16 else 2
        fine = _SENTINEL_STEPS_IN_TIME if reads_time else _SENTINEL_STEPS
        self.sentinel = max(self.least_top, math.ceil(math.log2(fine / outset.steps)))
        # Only Gaussian increments keep their law when summed, which the pairs need to telescope.
        # Those of signs are independent runs.
        self.telescopes = not outset.request.options.system.startswith("four-point")
        if not self.telescopes:  # nor does a pair show the bias of their law, which falls as h^2
            self.least_top = max(self.least_top, math.ceil(math.log2(32 / outset.steps)))
        # The plain run may go beyond the pairs only where a trend foretells what finer steps give.
        options, step = outset.request.options, found.step.graph
        has_trend = self.telescopes and not self.is_erratic and options.scheme != "sk-rock"
        self.most_lead = _MOST_LEAD if has_trend else 0
        is_continuous = not self.is_rough and not (step and discontinuities.switches(step))
        is_euler = outset.is_open and options.scheme == "euler"
        self._suits_cheap = is_euler and is_continuous and term.is_linear

    def steps(self, level: int) -> int:
        return self.outset.steps << level

    def _analysis(self, level: int, request: Request) -> Analysis:
        """Only a random start ties one to its seed."""
        if level not in self._analyses or callable(request.sde.x0):
            self._analyses[level] = analyse(request)
        return dataclasses.replace(self._analyses[level], request=request)

    def system(self, base: int, top: int) -> str:
        """Of the plain run. Above the pairs it need not telescope, and cheap increments will do.

        They have a Gaussian's first five moments, so their own bias falls faster than the bound.
        """
        is_cheap = self._suits_cheap and base > top and self.steps(base) >= _LEAST_CHEAP_STEPS
        return "four-point+gaussian" if is_cheap else self.outset.request.options.system

    def plain(self, base: int, top: int) -> Rung:
        if (base, False) not in self.rungs:
            system, is_mirrored = self.system(base, top), self.mirrored_spread < 1
            self.rungs[base, False] = self._rung(base, False, system, is_mirrored)
        return self.rungs[base, False]

    def pair(self, level: int) -> Rung:
        if (level, True) not in self.rungs:
            self.rungs[level, True] = self._rung(level, True, self.system(level, level), False)
        return self.rungs[level, True]

    def _rung(self, level: int, is_pair: bool, system: str, is_mirrored: bool) -> Rung:
        request, low = self.outset.request, level - is_pair
        label = level, is_pair, 7 + is_mirrored
        sequence = np.random.SeedSequence(request.options.seed, spawn_key=label)
        options = request.options._replace(
            seed=int(sequence.generate_state(1, np.uint64)[0]),
            system=system,
            extrapolate=is_pair,
            antithetic=is_mirrored or request.options.antithetic,
        )
        requests = [request._replace(options=options.refined(2**k)) for k in (low, level)]
        found = self._analysis(low, requests[0])
        fine = self._analysis(level, requests[1]) if is_pair else None
        source = Paths(requests[0], found, fine)
        return Rung(runners.runner_for(source, self.progress, self._executor), self.steps(level))

    def try_mirroring(self, level: int, size: Callable[[Floats], float]) -> None:
        """Makes the plain runs antithetic if a pilot shows that to pay. Gains seldom profit."""
        plain = self.rungs[level, False]
        trial = self._rung(level, False, plain.source.options.system, True)
        self.extend({trial: trial.pilot})
        single, mirrored = (size(rung.part(0).deviation) for rung in (plain, trial))
        if 2 * mirrored**2 < _WORTH_MIRRORING * single**2:
            self.mirrored_spread, self.rungs[level, False], trial = mirrored / single, trial, plain
        self._dropped += trial.count

    def could_vary(self, level: int) -> rare_events.Columns:
        if level not in self._varying:
            self._varying[level] = rare_events.could_vary(self.pair(level).source)
        return self._varying[level]

    @property
    def samples(self) -> int:
        return self._dropped + sum(rung.count for rung in self.rungs.values())

    def extend(self, counts: dict[Rung, int], planned: float = 0.0) -> None:
        """`planned` is how many samples the whole call may come to, for the progress bar."""
        planned = max(planned, self.samples + sum(n - rung.count for rung, n in counts.items()))
        for rung, count in counts.items():
            self.progress.others = self.samples - rung.count, math.ceil(min(planned, 1e18)) - count
            try:
                rung.extend(count)
            except (ArithmeticError, ValueError) as error:  # math.sqrt raises the latter
                if rung.source.analysis.has_cut_loop:
                    raise Restart(rung.source.options.with_longer_loops) from None
                if isinstance(error, NonFiniteError) or rung.runner.backend == "python":
                    raise BlowUp(rung.source.options.grid.h, error) from None
                raise


def _use_of_time(found: Analysis) -> tuple[bool, bool]:
    """Whether the step may depend on the time, and whether it may jump with it."""
    if found.step.graph is None:
        return (found.step.kernel is None,) * 2
    operations = {node.op for node in graph.ordered(*found.step.graph.values())}
    if found.request.track:  # they count the steps themselves
        return True, "table" in operations
    jumps = discontinuities.switches(found.step.graph, lambda node: node.op == "step")
    # The user's functions see times. A test of the step's own number sets up a jump clock.
    jumps = [node for node in jumps if all(arg.op != "step" for arg in node.args)]
    return bool(operations & {"step", "table"}), bool(jumps) or "table" in operations
