"""One call's per-path results, for any range of paths."""

import math

import numpy as np

from cyem._analysis.backends import choose
from cyem._model.options import Options
from cyem._model.request import Request
from cyem._runtime.discretisation import Analysis, analyse
from cyem._runtime.sampler import Leg, Report, part_of
from cyem._streams import systems
from cyem._support import machine
from cyem._support.checks import Floats
from cyem._support.errors import NonFiniteError, Restart, measuring_bias

_BATCH_ELEMENTS = 2**20
_LEAST_PATHS_AUDITED = 2048  # in a batch, so that replaying two of them costs little


class Level:
    """The paths of one request, on one grid. Results have shape (saves, paths, outputs)."""

    def __init__(self, found: Analysis, stream: int = 0, merge: int = 1) -> None:
        """With `merge`, each increment is the sum of that many of a finer run's."""
        options, self.recipe = found.request.options, found.recipe
        self.choice, self.has_payoff = choose(found, merge), found.request.f is not None
        self.dtype = options.dtype if found.payoff is None else np.dtype(np.float64)
        self.outputs = found.outputs.size - len(self.recipe.alarms)
        key = systems.root_key(options.seed, options.system, self.recipe.model.noise_dim, stream)
        h = self.recipe.grid.h
        self.leg = Leg(key, h, math.sqrt(h), options.saves()[0])
        self._is_antithetic, self._is_rung = options.antithetic, options.is_rung
        steps = min(int(self.leg.saves[-1]), 2**10 if math.isinf(options.t_end) else math.inf)
        self.nanoseconds = steps * (1 + options.antithetic) * self.choice.sampler.nanoseconds
        if self.choice.assembly.payoff_backend == "python":
            self.nanoseconds += 5e3 * len(self.leg.saves)
        self._audited = math.inf, -math.inf  # the payoff's range so far
        self._sounded: set[str] = set()

    def fill(self, first: int, out: Floats, report: Report) -> None:
        if first == 0 and math.isinf(self.recipe.grid.t_end) and not self.choice.is_stateful:
            # One path goes ahead, so that a model whose paths never end fails soon.
            self._run(self.leg, 0, np.empty_like(out[:, :1]), part_of(report, 0, 0, 1))
        if not self._is_antithetic:
            self._run(self.leg, first, out, report)
            return
        mirrored = np.empty_like(out)
        self._run(self.leg, first, out, part_of(report, 0, 1, 2))
        self._run(
            self.leg._replace(scale=-self.leg.scale), first, mirrored, part_of(report, 1, 1, 2)
        )
        out *= 0.5
        out += 0.5 * mirrored

    def _run(self, leg: Leg, first: int, out: Floats, report: Report) -> None:
        alarms, whole = self.recipe.alarms, out
        if alarms or out.dtype != self.dtype:
            whole = np.empty((*out.shape[:2], self.outputs + len(alarms)), self.dtype)
        try:
            self.choice.sampler.run(leg, first, whole, report)
        except NonFiniteError as error:
            raise self.recipe.explain(error) from None
        for column, (name, sound) in enumerate(alarms.items(), self.outputs):
            if name not in self._sounded and (level := float(whole[..., column].max())) > 0:
                with measuring_bias(self._is_rung):
                    sound(level)
                self._sounded.add(name)
        if whole is not out:
            out[...] = whole[..., : self.outputs]
        if self.has_payoff:
            self._check(leg, first, out)

    def _check(self, leg: Leg, first: int, out: Floats) -> None:
        if not np.isfinite(out).all():
            path, save = np.argwhere(~np.isfinite(out).all(axis=2).T)[0].tolist()
            raise NonFiniteError(first + path, int(leg.saves[save]), None)
        assembly = self.choice.assembly
        if out.shape[1] < _LEAST_PATHS_AUDITED or assembly.plan is None:
            return
        if assembly.payoff_backend == "prebuilt" or self.choice.is_stateful:
            return
        last, (least, most) = out[-1].reshape(-1), self._audited
        places = int(last.argmin()), int(last.argmax())
        if last[places[0]] < least or last[places[1]] > most:
            from cyem._analysis import audit

            self._audited = min(least, last[places[0]]), max(most, last[places[1]])
            paths = [first + place // self.outputs for place in places]
            if not audit.extremes_agree(assembly, leg, paths):
                raise Restart({"payoff_in_python": True})


def shares_noise(options: Options) -> bool:
    """Whether a coarse run may sum a fine run's increments in pairs.

    The sum must keep a Gaussian's moments, or the leading biases would not cancel. A seed's
    extrapolation of Euler under "gaussian" is promised to stay independent.
    """
    if options.system == "gaussian":
        return options.is_rung or options.scheme != "euler"
    return options.system.startswith("four-point")


class Paths:
    """Results have shape (rows, paths, outputs).

    There is a row for each save. With extrapolation, as many rows of bias estimates follow. With
    antithetic sampling, a "path" here is the mean of a pair. A complex result has its real parts
    first. A rung of a tolerance's ladder has the fine run, and then its gain over the coarse one.
    """

    def __init__(
        self, request: Request, found: Analysis | None = None, fine: Analysis | None = None
    ) -> None:
        """`found` and `fine` are the analyses at `steps` and twice that, if they are at hand."""
        self.request, self.options = request, request.options
        self.analysis = found or analyse(request)
        is_shared = self.options.extrapolate and shares_noise(self.options)
        self.levels = [Level(self.analysis, merge=1 + is_shared)]
        if self.options.extrapolate:
            fine = fine or analyse(request._replace(options=self.options.refined(2)))
            self.levels.append(Level(fine, stream=0 if is_shared else 1))
        self.choice, self.outputs = self.levels[0].choice, self.levels[0].outputs
        self.saves, self.save_order = self.options.saves()
        self.has_random_start = callable(request.sde.x0)
        sources = request.sde.diffusion, request.sde.noise, request.sde.jumps
        self.has_random_steps = self.choice.is_stateful or any(s is not None for s in sources)
        self.dtype = self.options.dtype if request.f is None else np.dtype(np.float64)
        self.rows = len(self.saves) * len(self.levels)
        self.granule = math.lcm(*(level.choice.sampler.granule for level in self.levels))
        self.nanoseconds = 2.0 * self.rows * self.outputs
        self.nanoseconds += sum(level.nanoseconds for level in self.levels)
        self._elements = self.rows * self.outputs + request.sde.dim * self.has_random_start

    def batch_size(self, threads: int = 1) -> int:
        """Bounded in memory, but with work for every thread if each path's results are small."""
        granules = _BATCH_ELEMENTS // (self._elements * self.granule)
        if granules < threads and self._elements <= 16 * _BATCH_ELEMENTS:
            granules = threads
        return self.granule * max(1, granules)

    def moduli(self, columns: Floats) -> Floats:
        """Absolute values. Both parts of a complex number get its modulus."""
        if not self.analysis.is_complex:
            return np.abs(columns)
        parts = columns.reshape(-1, 2, self.outputs // 2)
        return np.repeat(np.hypot(parts[:, :1], parts[:, 1:]), 2, axis=1).ravel()

    def empty(self, count: int) -> Floats:
        machine.require_memory(
            self.rows * count * self.outputs * self.dtype.itemsize,
            f"a result of paths={count} x {self.outputs} numbers x {self.rows} save time(s)",
            "Ask for fewer paths or save_at times, or let expectation() reduce them as it goes.",
        )
        return np.empty((self.rows, count, self.outputs), self.dtype)

    def fill(self, first: int, out: Floats, report: Report) -> None:
        if not self.options.extrapolate:
            self.levels[0].fill(first, out, report)
            return
        coarse, fine = np.split(out, 2)
        self.levels[0].fill(first, coarse, part_of(report, 0, 1, 3))
        self.levels[1].fill(first, fine, part_of(report, 1, 2, 3))
        if self.options.is_rung:
            coarse[...], fine[...] = fine, fine - coarse
            return
        bias = (coarse - fine) / (1 - 0.5**self.options.order)
        coarse -= bias
        fine[...] = bias
