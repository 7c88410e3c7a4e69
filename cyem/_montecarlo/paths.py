"""One call's per-path results, for any range of paths."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cyem._analysis.backends import choose
from cyem._analysis.discretise import discretise
from cyem._frontend.program import Program
from cyem._model import per_path
from cyem._model.decisions import Restart
from cyem._model.request import Request
from cyem._montecarlo import designs
from cyem._runtime.discretisation import Discretisation
from cyem._runtime.sampler import Report, RunSpec, part_of
from cyem._step.schemes import order_of, scheme_of
from cyem._streams import given, systems
from cyem._support import machine
from cyem._support.checks import Floats
from cyem._support.errors import NonFiniteError, measuring_bias

_BATCH_ELEMENTS = 2**20
_LEAST_PATHS_AUDITED = 2048  # in a batch, so that replaying two of them costs little


class PathRows(NamedTuple):
    """The caller's own inputs for a range of paths."""

    increments: Floats | None
    inputs: list[NDArray[Any]]  # of each PerPath


class GridSampler:
    """The paths of one request, on one grid. Results have shape (saves, paths, outputs)."""

    def __init__(self, problem: Discretisation, stream: int = 0, merge: int = 1) -> None:
        """With `merge`, each increment is the sum of that many of a finer run's."""
        options, self.step_function = problem.request.options, problem.step_function
        self.choice, self.has_payoff = choose(problem, merge), problem.request.f is not None
        self.dtype = options.dtype if problem.payoff is None else np.dtype(np.float64)
        self.outputs = problem.outputs.size - len(self.step_function.diagnostics)
        key = systems.root_key(options.seed, options.system, problem.model.noise_dim, stream)
        h, net = problem.grid.h, designs.net_of(options, self.choice.executable.noise, key)
        self.spec = RunSpec(key, h, math.sqrt(h), options.saves()[0], design=net)
        self.problem, self._is_antithetic = problem, options.antithetic
        steps = min(int(self.spec.saves[-1]), 2**10 if math.isinf(options.t_end) else math.inf)
        self.nanoseconds = steps * (1 + options.antithetic) * self.choice.sampler.nanoseconds
        if self.choice.executable.payoff_backend == "python":
            self.nanoseconds += 5e3 * len(self.spec.saves)
        self._audited = math.inf, -math.inf  # the payoff's range so far
        self._reported: set[str] = set()

    def fill(self, first: int, out: Floats, report: Report, rows: Floats | None = None) -> None:
        """Fill `out` with the results of the paths from `first` on, as means of pairs if
        antithetic. `rows` has the caller's own increments for them.
        """
        spec = self.spec
        if rows is not None:
            spec = spec._replace(scale=1.0, design=given.Rows(rows, first, self._to_mean_step))
        if first == 0 and math.isinf(self.step_function.grid.t_end) and not self.choice.is_stateful:
            # One path goes ahead, so that a model whose paths never end fails soon.
            self._run(spec, 0, np.empty_like(out[:, :1]), part_of(report, 0, 0, 1))
        if not self._is_antithetic:
            try:
                self._run(spec, first, out, report)
            except NonFiniteError as error:
                if rows is not None and not np.isfinite(rows[:, error.path - first]).all():
                    raise ValueError(f"increments is not finite for path {error.path}") from None
                raise
            return
        opposite = np.empty_like(out)
        self._run(self.spec, first, out, part_of(report, 0, 1, 2))
        self._run(
            self.spec._replace(scale=-self.spec.scale), first, opposite, part_of(report, 1, 1, 2)
        )
        out *= 0.5
        out += 0.5 * opposite

    @functools.cached_property
    def _to_mean_step(self) -> Floats | None:
        """What scales each increment to the mean step, from which the step function scales it."""
        grid = self.problem.grid
        return np.sqrt(grid.h / grid.length(np.arange(grid.steps))) if grid.points else None

    def _run(self, spec: RunSpec, first: int, out: Floats, report: Report) -> None:
        """Run a range of paths once, and act on their diagnostics."""
        diagnostics, whole = self.step_function.diagnostics, out
        if diagnostics or out.dtype != self.dtype:
            whole = np.empty((*out.shape[:2], self.outputs + len(diagnostics)), self.dtype)
        try:
            self.choice.sampler.run(spec, first, whole, report)
        except NonFiniteError as error:
            raise self.step_function.explain(error) from None
        for column, (name, act) in enumerate(diagnostics.items(), self.outputs):
            if name not in self._reported and (largest := float(whole[..., column].max())) > 0:
                with measuring_bias(self.problem.request.decisions.is_level):
                    act(largest)
                self._reported.add(name)
        if whole is not out:
            out[...] = whole[..., : self.outputs]
        if self.has_payoff:
            self._check(spec, first, out)

    def _check(self, spec: RunSpec, first: int, out: Floats) -> None:
        """Raise for a payoff that is not finite, and audit it at its new extremes."""
        if not np.isfinite(out).all():
            path, save = np.argwhere(~np.isfinite(out).all(axis=2).T)[0].tolist()
            raise NonFiniteError(first + path, int(spec.saves[save]), None)
        executable = self.choice.executable
        if out.shape[1] < _LEAST_PATHS_AUDITED or executable.plan is None:
            return
        if executable.payoff_backend == "prebuilt" or self.choice.is_stateful:
            return
        last, (least, most) = out[-1].reshape(-1), self._audited
        places = int(last.argmin()), int(last.argmax())
        if last[places[0]] < least or last[places[1]] > most:
            from cyem._analysis import audit

            self._audited = min(least, last[places[0]]), max(most, last[places[1]])
            paths = [first + place // self.outputs for place in places]
            if not audit.extremes_agree(executable, spec, paths):
                raise Restart({"payoff_in_python": True})


def shares_noise(request: Request) -> bool:
    """Whether a coarse run may sum a fine run's increments in pairs.

    The sum must keep a Gaussian's moments, or the leading biases would not cancel. A seed's
    extrapolation of Euler under "gaussian" is promised to stay independent.
    """
    if request.options.sampling == "sobol":
        return True
    if request.options.system == "gaussian":
        return request.decisions.is_level or not scheme_of(request).is_euler
    return request.options.system.startswith("four-point")


def _check_increments(problem: Discretisation) -> None:
    options = problem.request.options
    assert options.increments is not None
    if options.extrapolate:
        raise ValueError(
            f"scheme {options.scheme!r} needs extrapolation for this noise, and so a finer grid "
            "than increments has. Use 'euler'."
        )
    given.check_shape(
        options.increments, problem.grid.steps, options.paths, problem.model.noise_shape
    )


class PathSampler:
    """The per-path results of a request, shaped (rows, paths, outputs).

    There is a row for each save. With extrapolation, as many rows of bias estimates follow. With
    antithetic sampling, a "path" here is the mean of a pair. A complex result has its real parts
    first. A level of a tolerance's hierarchy has the fine run, and then its difference from the
    coarse one.
    """

    def __init__(self, program: Program, request: Request) -> None:
        """Choose the backends. With `merge`, each increment sums that many of a finer run's."""
        self.request, self.options = request, request.options
        self.problem, self.design = discretise(program, request), designs.design_of(self.options)
        self.increments: Floats | None = None  # the caller's own; workers are sent rows of it
        if self.options.increments:
            _check_increments(self.problem)
        is_shared = self.options.extrapolate and shares_noise(request)
        if is_shared and (coupled := scheme_of(request).coupled_coarse(request)):
            self.grids = [GridSampler(discretise(program, coupled))]
        else:
            self.grids = [GridSampler(self.problem, merge=1 + is_shared)]
        if self.options.extrapolate:
            fine = discretise(program, request.refined(2))
            self.grids.append(GridSampler(fine, stream=0 if is_shared else 1))
        self.choice, self.outputs = self.grids[0].choice, self.grids[0].outputs
        self.saves, self.save_order = self.options.saves()
        self.has_random_start = callable(request.sde.x0) or bool(request.sde.per_path)
        sources = request.sde.diffusion, request.sde.noise, request.sde.jumps, request.sde.step
        self.has_random_steps = self.choice.is_stateful or any(s is not None for s in sources)
        self.dtype = self.options.dtype if request.f is None else np.dtype(np.float64)
        self.rows = len(self.saves) * len(self.grids)
        self.granule = math.lcm(*(grid.choice.sampler.granule for grid in self.grids))
        self.nanoseconds = 2.0 * self.rows * self.outputs
        self.nanoseconds += sum(grid.nanoseconds for grid in self.grids)
        self._elements = self.rows * self.outputs + self.problem.starts.size * self.has_random_start

    def rows_for(self, first: int, count: int) -> PathRows:
        """Return what the caller gave for a range of paths. It is all that a worker is sent."""
        noise = None if self.increments is None else given.rows_of(self.increments, first, count)
        return PathRows(noise, [each.rows(first, count) for each in self.request.sde.per_path])

    def batch_size(self, threads: int = 1) -> int:
        """Bounded in memory, but with work for every thread if each path's results are small."""
        shape = self.options.increments
        elements = self._elements + (math.prod(shape) // shape[1] if shape else 0)
        granules = _BATCH_ELEMENTS // (elements * self.granule)
        if granules < threads and elements <= 16 * _BATCH_ELEMENTS:
            granules = threads
        return self.granule * max(1, granules)

    def moduli(self, columns: Floats) -> Floats:
        """Absolute values. Both parts of a complex number get its modulus."""
        if not self.problem.is_complex:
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

    def fill(self, first: int, out: Floats, report: Report, rows: PathRows | None = None) -> None:
        """Fill `out` with the results of the paths from `first` on, extrapolated if asked.

        On a worker, `rows` is what the caller's `rows_for` gave.
        """
        rows = rows or self.rows_for(first, out.shape[1])
        with per_path.using_rows(self.request.sde.per_path, first, rows.inputs):
            if self.options.extrapolate:
                self._fill_extrapolated(first, out, report)
            else:
                self.grids[0].fill(first, out, report, rows.increments)

    def _fill_extrapolated(self, first: int, out: Floats, report: Report) -> None:
        coarse, fine = np.split(out, 2)
        self.grids[0].fill(first, coarse, part_of(report, 0, 1, 3))
        self.grids[1].fill(first, fine, part_of(report, 1, 2, 3))
        if self.request.decisions.is_level:
            coarse[...], fine[...] = fine, fine - coarse
            return
        bias = (coarse - fine) / (1 - 0.5 ** order_of(self.request))
        coarse -= bias
        fine[...] = bias
