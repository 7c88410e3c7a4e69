"""Runs ranges of paths on an executor, and hands the results back in path order."""

import collections
import contextlib
import dataclasses
import os
import pickle
import sys
import time
from collections.abc import Generator
from typing import Any

from cyem import _kernels
from cyem._distributed import worker
from cyem._distributed.fingerprint import fingerprint
from cyem._model.per_path import PerPath
from cyem._model.request import Request
from cyem._montecarlo.paths import PathSampler
from cyem._montecarlo.progress import Progress
from cyem._runtime.sampler import BACKENDS
from cyem._support.checks import Floats
from cyem._support.errors import PerformanceWarning, warn_user

_TASK_NANOSECONDS = 5e8  # long enough to hide scheduling, short enough to lose to a dead worker
_TASKS_PER_WORKER = 3  # in flight
_POLL_SECONDS = 0.02
_RECOUNT_SECONDS = 0.25
_SMALL_PAYLOAD_BYTES = 2**15  # costs less to send with every task than to keep track of
_PILOT_ROWS, _PILOT_BYTES = 64, 2**20  # of PerPath inputs, for a worker to audit its kernel on
_BROKEN_POOL = (
    "Make a new executor. A process pool breaks when a worker dies, as one does that runs out of "
    "memory, or that gets Ctrl-C while it is starting or idle."
)


@dataclasses.dataclass
class _Task:
    """A range of paths that has been submitted."""

    first: int
    count: int
    future: Any = None
    misses: int = 0


def _without_rows(request: Request) -> Request:
    """Return a request whose PerPath inputs keep only their first rows: tasks bring the others."""
    sde = request.sde
    if not sde.per_path:
        return request

    row_bytes = sum(each.array[0].nbytes for each in sde.per_path)
    count = min(_PILOT_ROWS, max(1, _PILOT_BYTES // row_bytes))

    def head(value: Any) -> Any:
        return PerPath(value.array[:count]) if isinstance(value, PerPath) else value

    is_tuple = isinstance(sde.args, tuple)
    args = tuple(map(head, sde.args)) if is_tuple else {k: head(v) for k, v in sde.args.items()}
    return request._replace(sde=dataclasses.replace(sde, x0=head(sde.x0), args=args))


def _payload(paths: PathSampler) -> bytes:
    from cyem._distributed import serialization  # cloudpickle is slow to import

    try:
        model, environment = serialization.pack(_without_rows(paths.request))
    except Exception as error:
        raise TypeError(f"the model cannot be sent to the executor: {error}") from error
    expected = fingerprint(paths.problem)
    payload = worker.Payload(model, environment, expected, worker.VERSIONS, _kernels.LEVEL)
    return pickle.dumps(payload)


class _Threads:
    """Workers that share the caller's memory, and so its model."""

    def __init__(self, executor: Any, paths: PathSampler) -> None:
        self.executor, self.paths = executor, paths

    def size(self) -> int:
        return getattr(self.executor, "_max_workers", None) or os.cpu_count() or 1

    def submit(self, task: _Task, missed_by: str | None = None) -> None:
        task.future = self.executor.submit(worker.run_paths, self.paths, task.first, task.count)


class _Processes(_Threads):
    """Workers that cannot be addressed. The model rides on the first tasks, and after a miss."""

    def __init__(self, executor: Any, paths: PathSampler) -> None:
        super().__init__(executor, paths)
        self.call_id, self.payload = os.urandom(16), _payload(paths)
        self.supplied: set[str] = set()
        self.submitted = 0

    def submit(self, task: _Task, missed_by: str | None = None) -> None:
        carries = len(self.payload) <= _SMALL_PAYLOAD_BYTES or self._must_carry(task, missed_by)
        self.submitted += 1
        call = worker.process_name(), self.call_id, self.payload if carries else None
        paths = task.first, task.count, self.paths.rows_for(task.first, task.count)
        task.future = self.executor.submit(worker.run_task, *call, *paths)

    def _must_carry(self, task: _Task, missed_by: str | None) -> bool:
        if missed_by is None:
            return self.submitted < self.size()
        is_new = missed_by not in self.supplied
        self.supplied.add(missed_by)
        return is_new or task.misses > 1


class _Cluster(_Processes):
    """Dask's workers come and go, and each is handed the model directly.

    Scattered data would be lost with its worker, and would draw all the tasks to one.
    """

    def __init__(self, client: Any, paths: PathSampler) -> None:
        super().__init__(client.get_executor(pure=False), paths)
        self.client, self.threads, self.next_count = client, 0, 0.0

    def size(self) -> int:
        if time.monotonic() >= self.next_count:
            threads = self.client.nthreads()
            self._supply(threads.keys() - self.supplied)
            self.threads = sum(threads.values())
            self.next_count = time.monotonic() + _RECOUNT_SECONDS
        return max(1, self.threads)

    def _supply(self, addresses: set[str]) -> None:
        if addresses and len(self.payload) > _SMALL_PAYLOAD_BYTES:
            self.supplied |= addresses
            arguments = self.call_id, self.payload
            self.client.run(worker.receive, *arguments, workers=list(addresses), on_error="ignore")

    def _must_carry(self, task: _Task, missed_by: str | None) -> bool:
        if missed_by is not None and (missed_by not in self.supplied or task.misses > 1):
            self._supply({missed_by})
        return task.misses > 2


class ExecutorRunner:
    """Runs paths as tasks, which may run twice. Workers compile the model for their own CPU."""

    def __init__(self, paths: PathSampler, progress: Progress, executor: Any) -> None:
        from concurrent.futures import ThreadPoolExecutor

        if paths.choice.is_stateful:
            raise ValueError(
                "executor cannot run a function with randomness or state of its own: every "
                "worker would repeat the same copy of it. Take randomness from dw, or from the "
                "generator that x0 is given."
            )
        self.paths, self.progress, self.backend = paths, progress, BACKENDS[0]
        kind = _Threads if isinstance(executor, ThreadPoolExecutor) else _Processes
        self._workers = (_Cluster if _is_dask_client(executor) else kind)(executor, paths)
        self._nanoseconds = paths.nanoseconds  # for each path; measured once a task is back
        self._warned: set[tuple[str, type[Warning]]] = set()

    def batches(
        self, start: int, stop: int, out: Floats | None = None
    ) -> Generator[Floats, None, None]:
        """Keep the workers supplied with tasks, and yield their results in path order."""
        from concurrent.futures import BrokenExecutor

        pending: collections.deque[_Task] = collections.deque()
        done = submitted = start
        try:
            while done < stop:
                window = _TASKS_PER_WORKER * self._workers.size()
                while submitted < stop and len(pending) < window:
                    count = self._task_size(stop - submitted, stop - start, window)
                    self._workers.submit(task := _Task(submitted, count))
                    pending.append(task)
                    submitted += count
                if not self._is_first_ready(pending):
                    self.progress.show(done, stop)
                    with contextlib.suppress(TimeoutError):
                        pending[0].future.exception(_POLL_SECONDS)
                    continue
                part = self._accept(pending.popleft().future.result())
                if out is not None:
                    out[:, done : done + part.shape[1]] = part
                done += part.shape[1]
                yield part
        except BrokenExecutor as error:
            error.add_note(_BROKEN_POOL)
            raise
        finally:
            for task in pending:
                task.future.cancel()

    def _task_size(self, left: int, total: int, window: int) -> int:
        """Return the next task's paths. The last tasks shrink, so that the workers end together."""
        granule = self.paths.granule
        largest = min(_TASK_NANOSECONDS / self._nanoseconds, self.paths.batch_size())
        smallest = min(largest, total / window) / 4  # Dask spends about 7 ms on each
        size = min(largest, max(smallest, left / window))
        return min(left, granule * max(1, int(size / granule)))

    def _is_first_ready(self, pending: collections.deque[_Task]) -> bool:
        """Resubmit the tasks that met a worker without the model, and say if the first is done."""
        is_ready = False
        for task in (task for task in pending if task.future.done()):
            outcome = task.future.exception() or task.future.result()
            if isinstance(outcome, worker.MissingPayload):
                task.misses += 1
                self._workers.submit(task, outcome.worker)
            else:
                is_ready |= task is pending[0]
        return is_ready

    def _accept(self, done: worker.TaskResult) -> Floats:
        self._nanoseconds = max(1.0, 1e9 * done.seconds / done.values.shape[1])
        self.backend = max(self.backend, done.backend, key=BACKENDS.index)
        warned = list(done.warned)
        if done.slow_reason and done.backend != self.paths.choice.backend:
            warned.append((done.slow_reason, PerformanceWarning))
        for message, kind in warned:
            if (message, kind) not in self._warned:
                self._warned.add((message, kind))
                warn_user(f"on a worker: {message}", kind)
        return done.values


def _is_dask_client(executor: Any) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


def check_executor(executor: Any) -> None:
    """Raise unless this is None or an executor whose workers can run cyem."""
    if any(kind.__name__ == "InterpreterPoolExecutor" for kind in type(executor).__mro__):
        raise TypeError(
            "executor cannot be an InterpreterPoolExecutor, since NumPy does not load in a "
            "subinterpreter. Use a ProcessPoolExecutor, or pass threads instead."
        )
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(
            "executor must be a concurrent.futures executor or a dask.distributed.Client (from "
            f"the extra cyem[dask]); got {executor!r}"
        )
