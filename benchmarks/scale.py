"""Memory, bandwidth out of cache, interrupts and workers. Needs about 5 GiB."""

import contextlib
import importlib.util
import multiprocessing
import os
import resource
import signal
import statistics
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import cyem
from benchmarks import report
from benchmarks.timing import Contender, cyem_run, race

_HUGE = 2**29
_DENSE = 1200
_USER_DRIFTS = {
    "elementwise": lambda t, x: x - x**3,
    "mean-field": lambda t, x: x.mean() - x,
    "stencil": lambda t, x: np.roll(x, 1) - 2 * x + np.roll(x, -1),
}


def _peak_megabytes() -> float:
    if sys.platform == "linux":  # ru_maxrss would start from the parent's peak
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _in_new_process(function: Callable[..., float], *args: Any) -> float:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def _peak_per_state(model: int | str) -> float:
    if isinstance(model, int):
        sde, f = cyem.paper.case(model, _HUGE)
    else:
        sde, f = cyem.SDE(1.0, _USER_DRIFTS[model], 1.0, dim=_HUGE), lambda x: x.var()
    cyem.expectation(sde, f, steps=2, paths=1, dtype=np.float32, progress=False)
    return _peak_megabytes() / (4 * _HUGE / 1e6)


def _growth(calls: int, paths: int) -> float:
    """Megabytes added to the peak, after calls that are a thousand times less work."""
    model = cyem.SDE(0.0, lambda t, x: -x, 1.0, dim=2), lambda x: x @ x
    peaks = []
    for some_calls, some_paths in ((10, min(paths, 10**5)), (calls, paths)):
        for _ in range(some_calls):
            cyem.expectation(*model, steps=4, paths=some_paths, progress=False)
        peaks.append(_peak_megabytes())
    return peaks[1] - peaks[0]


def _bandwidth(rounds: int) -> list[float]:
    """The time of NumPy's `x += 1` over that of a step, both on 512 MiB and one thread."""
    dim, steps = 2**27, 25
    array = np.ones(dim, np.float32)
    # As many passes as cyem makes: NumPy's first after a pause can be half as slow again.
    passes = Contender(lambda: [array.__iadd__(1) for _ in range(steps)], dim * steps)
    contenders: dict[Any, Contender] = {"numpy": passes}
    keys = [(case, system) for case in (1, 3) for system in ("walsh", "walsh-bch", "rademacher")]
    for case, system in keys:
        for count in (1, steps):  # the difference leaves out set-up and payoff
            call = cyem_run(*cyem.paper.case(case, dim), system, count, 1, dtype=np.float32)
            contenders[case, system, count] = Contender(call.run, dim)
    times = race(contenders, rounds)
    return [times["numpy"] * (steps - 1) / (times[*key, steps] - times[*key, 1]) for key in keys]


def _seconds_to_stop(dim: int) -> float:
    """From Ctrl-C to the exception, in the middle of one endless path."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sent = []

    def interrupt() -> None:
        sent.append(time.perf_counter())
        os.kill(os.getpid(), signal.SIGINT)

    threading.Timer(1.0, interrupt).start()
    with contextlib.suppress(KeyboardInterrupt):
        cyem.expectation(*cyem.paper.case(1, dim), steps=10**12, paths=1, progress=False)
    return time.perf_counter() - sent[0]


@contextlib.contextmanager
def _cluster(workers: int) -> Iterator[Any]:
    """Use one at a time, and none during a local timing: an idle one takes a tenth of a core."""
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
        cyem_run(*cyem.paper.case(1, 256), "walsh", executor=client).run()  # they import cyem
        yield client


def _second_worker(rounds: int) -> float:
    def seconds(workers: int) -> float:
        with _cluster(workers) as client:
            call = cyem_run(*cyem.paper.case(1, 256), "walsh", work=2**36, executor=client)
            return float(call.run().seconds)

    return statistics.median(seconds(1) / seconds(2) for _ in range(rounds))


def _dense_on_workers(rounds: int) -> tuple[float, float]:
    """Seconds on two local threads and on two workers, which are sent the model in that time."""
    matrix = np.random.default_rng(0).normal(size=(_DENSE, _DENSE)) / _DENSE**0.5
    sde = cyem.SDE(np.ones(_DENSE), lambda t, x: matrix @ x - x, 1.0)

    def seconds(paths: int, **where: Any) -> float:
        options: dict[str, Any] = {"steps": 16, "paths": paths, "seed": 0, "progress": False}
        return cyem.expectation(sde, lambda x: x.mean(), **options, **where).seconds

    seconds(64)  # compiles
    paths = int(1024 * 10 / seconds(1024, threads=2))
    local, remote = [], []
    for _ in range(rounds):
        local.append(seconds(paths, threads=2))
        with _cluster(2) as client:
            remote.append(seconds(paths, executor=client))
    return statistics.median(local), statistics.median(remote)


def _span(values: Iterable[float]) -> str:
    low, *_, high = sorted(values)
    return f"{low:.3g} to {high:.3g}"


def run(rounds: int, folder: Path) -> str:
    peaks = [_in_new_process(_peak_per_state, model) for model in (1, 2, 3, *_USER_DRIFTS)]
    rows: list[list[object]] = [
        ["Peak memory / the state's size; d = 2^29, six models", _span(peaks)],
        ["MB added from 10^5 to 10^8 paths", _in_new_process(_growth, 1, 10**8)],
        ["MB added by 10,000 calls", _in_new_process(_growth, 10**4, 8)],
        ["A step's bandwidth / that of NumPy's in-place update", _span(_bandwidth(rounds))],
        ["Seconds from Ctrl-C; d = 8 and 2^28", _span(map(_seconds_to_stop, (8, 2**28)))],
    ]
    if importlib.util.find_spec("distributed"):
        local, remote = _dense_on_workers(rounds)
        rows += [
            ["Time on one Dask worker / on two", _second_worker(rounds)],
            [f"Seconds for a {_DENSE} x {_DENSE} drift on two threads", local],
            ["The same on two Dask workers", remote],
        ]
    return report.table(["quantity", "measured"], rows)
