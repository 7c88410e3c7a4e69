"""Runs ranges of paths on an executor, and hands the results back in path order."""

import collections
import contextlib
import functools
import itertools
import os
import sys
from collections.abc import Generator, Iterator
from typing import Any

from cyem._backends.sampler import BACKENDS
from cyem._estimation.paths import Paths
from cyem._estimation.progress import Progress
from cyem._support.checks import Floats

_TASK_NANOSECONDS = 5e8  # long enough to hide scheduling, short enough to lose to a dead worker
_TASKS_PER_WORKER = 3  # in flight
_POLL_SECONDS = 0.1


@functools.lru_cache(maxsize=2)
def _worker_paths(call_id: bytes, description: bytes) -> Paths:
    """`call_id` is new for each call: a function pickled by name may since have changed."""
    import cloudpickle

    return Paths(*cloudpickle.loads(description))


def _run_task(call_id: bytes, description: bytes, first: int, count: int) -> tuple[str, Floats]:
    paths = _worker_paths(call_id, description)
    out = paths.empty(count)
    paths.fill(first, out, lambda share: None)
    return paths.choice.backend, out


class ExecutorRunner:
    """Workers get the model's description and compile it for their own CPU. Tasks are pure."""

    def __init__(self, paths: Paths, progress: Progress, executor: Any) -> None:
        import cloudpickle

        if paths.choice.is_stateful:
            raise ValueError(
                "executor cannot run a function with randomness or state of its own: every "
                "worker would repeat the same copy of it. Take randomness from dw or x0 instead."
            )
        self.paths, self.progress, self.backend = paths, progress, BACKENDS[0]
        if _is_dask_client(executor):
            self.workers = max(1, sum(executor.nthreads().values()))
            self.executor = executor.get_executor(pure=False)
        else:
            self.workers = getattr(executor, "_max_workers", None) or os.cpu_count() or 1
            self.executor = executor
        sde, f, settings = paths.request
        settings = settings._replace(threads=settings.threads or 1)
        try:
            self.task = os.urandom(16), cloudpickle.dumps((sde, f, settings))
        except Exception as error:
            raise TypeError(f"the model cannot be sent to the executor: {error}") from error

    def batches(
        self, start: int, stop: int, out: Floats | None = None
    ) -> Generator[Floats, None, None]:
        window, first = _TASKS_PER_WORKER * self.workers, start
        tasks = self._tasks(start, stop, window)
        pending: collections.deque[Any] = collections.deque()
        try:
            while first < stop:
                for task in itertools.islice(tasks, window - len(pending)):
                    pending.append(self.executor.submit(_run_task, *self.task, *task))
                while not pending[0].done():
                    self.progress.show(first, stop)
                    with contextlib.suppress(TimeoutError):
                        pending[0].exception(_POLL_SECONDS)
                backend, part = pending.popleft().result()
                self.backend = max(self.backend, backend, key=BACKENDS.index)
                if out is not None:
                    out[:, first : first + part.shape[1]] = part
                first += part.shape[1]
                yield part
        finally:
            for future in pending:
                future.cancel()

    def _tasks(self, first: int, stop: int, window: int) -> Iterator[tuple[int, int]]:
        """Each one's first path and count. The last ones shrink, so the workers end together."""
        paths = self.paths
        largest = min(_TASK_NANOSECONDS / paths.nanoseconds, paths.batch_size())
        smallest = min(largest, (stop - first) / window) / 4  # Dask spends about 7 ms on each
        while first < stop:
            size = min(largest, max(smallest, (stop - first) / window))
            count = min(stop - first, paths.granule * max(1, int(size / paths.granule)))
            yield first, count
            first += count


def _is_dask_client(executor: Any) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


def check_executor(executor: Any) -> None:
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(
            "executor must be a concurrent.futures executor or a dask.distributed.Client (from "
            f"the extra cyem[dask]); got {executor!r}"
        )
