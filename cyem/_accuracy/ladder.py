"""The runs that a tolerance draws on. Level l has 2^l times the coarsest grid's steps."""

import dataclasses
import math
from typing import Any

import numpy as np

from cyem._accuracy import lattice
from cyem._accuracy.outset import Outset
from cyem._backends.analysis import Analysis, analyse
from cyem._estimation import runners, support
from cyem._estimation.paths import Paths
from cyem._estimation.progress import Progress
from cyem._estimation.tally import Tally
from cyem._graph import continuity
from cyem._graph import nodes as graph
from cyem._problem.request import Request
from cyem._support.errors import NonFiniteError

# Costs are nanoseconds, but reckoned from counts alone, so that a seed repeats the whole search.
_PILOT_COST = 1e6
LEAST_SAMPLES, _MOST_PILOT = 16, 4096
_PYTHON_CALL = 1e4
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
        halves = [level.choice.assembly.analysis for level in self.source.levels][::-1]
        self.cost = sum(_cost(found, steps / 2**k) for k, found in enumerate(halves))
        self.pilot = LEAST_SAMPLES * max(1, int(min(_MOST_PILOT, _PILOT_COST / self.cost)) // 16)
        if not (self.source.has_random_steps or self.source.has_random_start):
            self.pilot = 2


def _cost(found: Analysis, steps: float) -> float:
    size, halves = found.arrays.size, []
    for half in (found.step, found.payoff):
        if half is None or half.graph is None:
            halves.append(0.15 * size + (_PYTHON_CALL if half and half.obstacle else 0.0))
        else:
            work = graph.operation_count(graph.ordered(*half.graph.values()))
            halves.append(0.06 * (size + work))
    fixed = 15 + 2 * size + 4 * found.outputs.size * len(found.request.options.saves()[0])
    fixed += _PYTHON_CALL * callable(found.request.sde.x0)
    each = 3.0 if found.request.options.system == "gaussian" else 0.4
    return fixed + halves[1] + steps * (1.5 + halves[0] + each * found.recipe.model.noise_dim)


class Ladder:
    def __init__(self, outset: Outset, progress: Progress, executor: Any) -> None:
        self.outset, self.progress, self._executor = outset, progress, executor
        self.rungs: dict[tuple[int, bool], Rung] = {}
        self._analyses: dict[int, Analysis] = {}
        self._varying: dict[int, support.Columns] = {}
        found = self._analysis(0, outset.request)
        self.has_events = bool(found.recipe.order_limit)  # such as exits, reflections and jumps
        # Whether a coarse and a fine path can now and then differ by as much as any two paths.
        self.is_rough = self.has_events or bool(lattice.suspects(found))
        reads_time, self.is_erratic = _use_of_time(found)
        self.least_top = 3 if outset.steps < 16 else 2
        fine = _SENTINEL_STEPS_IN_TIME if reads_time else _SENTINEL_STEPS
        self.sentinel = max(self.least_top, math.ceil(math.log2(fine / outset.steps)))
        # Only Gaussian increments keep their law when summed, which the pairs need to telescope.
        # Those of signs are independent runs.
        self.telescopes = not outset.request.options.system.startswith("four-point")
        if not self.telescopes:  # nor does a pair show the bias of their law, which falls as h^2
            self.least_top = max(self.least_top, math.ceil(math.log2(32 / outset.steps)))

    def steps(self, level: int) -> int:
        return self.outset.steps << level

    def _analysis(self, level: int, request: Request) -> Analysis:
        """Only a random start ties one to its seed."""
        if level not in self._analyses or callable(request.sde.x0):
            self._analyses[level] = analyse(request)
        return dataclasses.replace(self._analyses[level], request=request)

    def plain(self, level: int) -> Rung:
        return self._rung(level, False)

    def pair(self, level: int) -> Rung:
        return self._rung(level, True)

    def _rung(self, level: int, is_pair: bool) -> Rung:
        if (level, is_pair) not in self.rungs:
            request, low = self.outset.request, level - is_pair
            sequence = np.random.SeedSequence(request.options.seed, spawn_key=(level, is_pair, 7))
            seed = int(sequence.generate_state(1, np.uint64)[0])
            options = request.options._replace(seed=seed, extrapolate=is_pair)
            requests = [request._replace(options=options.refined(2**k)) for k in (low, level)]
            found = self._analysis(low, requests[0])
            fine = self._analysis(level, requests[1]) if is_pair else None
            runner = runners.runner_for(
                Paths(requests[0], found, fine), self.progress, self._executor
            )
            self.rungs[level, is_pair] = Rung(runner, self.steps(level))
        return self.rungs[level, is_pair]

    def could_vary(self, level: int) -> support.Columns:
        if level not in self._varying:
            self._varying[level] = support.could_vary(self.pair(level).source)
        return self._varying[level]

    @property
    def samples(self) -> int:
        return sum(rung.count for rung in self.rungs.values())

    def extend(self, counts: dict[Rung, int], planned: float = 0.0) -> None:
        """`planned` is how many samples the whole call may come to, for the progress bar."""
        planned = max(planned, self.samples + sum(n - rung.count for rung, n in counts.items()))
        for rung, count in counts.items():
            self.progress.others = self.samples - rung.count, math.ceil(min(planned, 1e18)) - count
            try:
                rung.extend(count)
            except (ArithmeticError, ValueError) as error:  # math.sqrt raises the latter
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
    jumps = continuity.switches(found.step.graph, lambda node: node.op == "step")
    # The user's functions see times. A test of the step's own number sets up a jump clock.
    jumps = [node for node in jumps if all(arg.op != "step" for arg in node.args)]
    return bool(operations & {"step", "table"}), bool(jumps) or "table" in operations
