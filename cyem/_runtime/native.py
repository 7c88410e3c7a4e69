"""Feeds the compiled driver: sizes its packs, shares out threads and memory, explains faults."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cyem import _kernels
from cyem._kernels import Kernel, scalar
from cyem._runtime import interruptible
from cyem._runtime.sampler import Report, RunSpec, StateSource
from cyem._streams.systems import Noise
from cyem._support import machine
from cyem._support.checks import Floats
from cyem._support.errors import NonFiniteError

# Measured: up to here a group of paths in the L2 cache beats one path in L1.
MOST_DIM_ACROSS_PATHS = 2048
_PACK_ROWS = 144  # of state and scratch: with the noise, well inside the L1 cache
_MOST_PACK_ROWS = 2**20
_MOST_GROUPS = 8
_POOL_GROUPS, _POOL_ROWS = 128, 2**13  # the last few live paths cost most, so pools are large
_LEAST_TILES_PER_THREAD = 4  # with fewer, meeting at every step costs more than it gains
_THREAD_NANOSECONDS = 3e5  # less work than this does not repay starting a thread
_INLINE_NANOSECONDS = 5e6  # a call this short need not listen for Ctrl-C


class Plan(NamedTuple):
    """The part of driver/job.pxd's Job that is the same for every batch."""

    noise: Noise
    step: Kernel
    payoff: Kernel | None
    form: int
    across_paths: bool
    dim: int
    outputs: int
    dtype: np.dtype[Any]
    gaussian_step: Kernel | None = None  # for a blend
    ended: int = -1  # the coordinate that is not 0 once a path has ended
    backward: Any = None  # for gradients: see backward.py

    @property
    def packs(self) -> int:
        """How many keep in step, so that their live paths can be gathered into fewer."""
        if self.ended < 0:
            return 1
        groups = min(_POOL_GROUPS, _POOL_ROWS // (self.dim + self.step.work_rows))
        return max(1, max(_MOST_GROUPS, groups) // self.groups)

    @property
    def groups(self) -> int:
        rows = self.dim + self.step.work_rows - 1
        wanted = min(self.step.groups, _MOST_PACK_ROWS // rows)
        return max(1, wanted, min(_MOST_GROUPS, _PACK_ROWS // rows))


class Batch(NamedTuple):
    """The rest of the Job."""

    root_key: int
    h: float
    scale: float
    saves: NDArray[np.int64]
    first_step: int
    first_path: int
    paths: int
    x0: Floats  # a number, one state or one for each path; the coordinates after it start as zeros
    team: int = 1
    watch: bool = False
    x0_size: int | None = None  # how many coordinates a number fills: by default, all
    design: Any = None  # see systems/design.pxd


def execute(
    plan: Plan, batch: Batch, out: Floats | None, workers: int, report: Report | None
) -> tuple[int, int, int] | None:
    """Call the engine; without `report`, directly on this thread."""
    control = np.zeros((1 + workers, 16), dtype=np.int64)  # rows on separate cache lines
    engine = _kernels.engine(plan.dtype)
    if report is None:
        return engine.run(plan, batch, out, control)
    total = max(1, batch.paths * int(batch.saves[-1]))
    return interruptible.call(
        lambda: engine.run(plan, batch, out, control),
        cancel=lambda: control[0].fill(1),
        poll=lambda: report(int(control[1:, 0].sum()) / total),
    )


class NativeSampler:
    """Samples paths in the compiled driver."""

    def __init__(self, plan: Plan, starts: StateSource, threads: int | None) -> None:
        self.plan, self.starts, self.threads = plan, starts, threads
        self.lanes = _kernels.engine(plan.dtype).lanes
        self.granule = plan.packs * plan.groups * self.lanes if plan.across_paths else 1
        noise_cost = 0.8 * plan.noise.dim if plan.noise.form == scalar.DENSE else 0.0
        self.nanoseconds = plan.step.nanoseconds + noise_cost

    def _worker_bytes(self) -> int:
        """Return the memory that one thread of the driver needs."""
        plan, itemsize = self.plan, self.plan.dtype.itemsize
        if not plan.across_paths:
            pitch = scalar.TILE * (1 + plan.step.swaps) if plan.step.is_flat else scalar.PITCH
            scratch = plan.step.work_rows + (plan.payoff.work_rows if plan.payoff else 0)
            return ((-(-plan.dim // scalar.TILE) + 1) * pitch + scratch * self.lanes) * itemsize
        noise_rows = plan.noise.dim // (
            1 if plan.form == scalar.DENSE or plan.gaussian_step else 16
        )
        rows = plan.groups * (plan.packs * (plan.dim + plan.step.work_rows) + noise_rows)
        if plan.payoff is not None:
            rows += plan.payoff.work_rows + plan.outputs
        if plan.backward is not None:
            rows += plan.groups * plan.backward.rows
        return rows * self.lanes * itemsize

    def _share_out(self, spec: RunSpec, out: Floats) -> tuple[int, int, float]:
        """How many packs run at once, how many threads work on each, and the rough time."""
        plan, units = self.plan, -(-out.shape[1] // self.granule)
        per_save = plan.dim * 0.3 + (plan.payoff.nanoseconds if plan.payoff else plan.dim)
        per_path = int(spec.saves[-1]) * self.nanoseconds + len(spec.saves) * per_save
        nanoseconds = max(out.shape[1], self.lanes * plan.across_paths) * per_path
        threads = int(nanoseconds / _THREAD_NANOSECONDS)
        threads = min(threads, machine.thread_count(self.threads)) if threads > 1 else 1
        workers = machine.copies_that_fit(
            self._worker_bytes(),
            min(threads, units),
            f"a state of dim={plan.dim} in float{8 * plan.dtype.itemsize}",  # str(dtype) is slow
            "Use a smaller dim" + (" or dtype=np.float32." if plan.dtype.itemsize == 8 else "."),
            reserved=out.nbytes,
        )
        if not plan.across_paths and plan.form != scalar.SPIKE:
            team = min(threads, plan.dim // (scalar.TILE * _LEAST_TILES_PER_THREAD))
            # A team meets at every step, so one member without a core would hold up the rest.
            team = min(team, machine.core_count()) if team > 1 else team
            if team > workers:
                return 1, team, nanoseconds
        return workers, 1, nanoseconds

    def run(self, spec: RunSpec, first: int, out: Floats, report: Report) -> None:
        """Fill `out` by the driver, and locate a state that is not finite by a replay."""
        plan, paths = self.plan, out.shape[1]
        workers, team, nanoseconds = self._share_out(spec, out)
        x0 = np.asarray(self.starts(first, paths), order="C")  # the driver reads rows
        batch = Batch(
            spec.root_key, spec.h, spec.scale, spec.saves, spec.first_step, first, paths, x0, team
        )._replace(x0_size=self.starts.size, design=spec.design)
        is_brief = workers == team == 1 and nanoseconds < _INLINE_NANOSECONDS
        fault = execute(plan, batch, out, workers, None if is_brief else report)
        if fault is not None:
            # States are checked only where they are saved. Replay the path to find the step.
            path = fault[0]
            start = x0[path - first :][:1] if x0.ndim == 2 else x0
            replay = batch._replace(first_path=path, paths=1, x0=start, watch=True)
            raise NonFiniteError(*(execute(plan, replay, None, 1, lambda share: None) or fault))
