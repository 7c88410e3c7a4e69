"""Executors, including a real Dask cluster on loopback."""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client

import cyem
from tests.clusters import local_cluster

RATE = np.linspace(0.5, 1, 20)
MODELS = {
    "prebuilt": cyem.paper.case(2, 20),
    "lambdas": (
        cyem.SDE(lambda rng: rng.random(20), lambda t, x: -RATE * x, 1.0),
        lambda x: x[:2] ** 2,
    ),
}


@pytest.fixture(scope="module")
def dask():
    with local_cluster(2) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(3) as pool:
        yield pool


@pytest.fixture(params=["threads", "processes", "dask"])
def executor(request):
    return request.getfixturevalue(request.param)


@pytest.mark.parametrize("model", MODELS)
def test_same_bits_as_a_local_run(model, executor):
    sde, f = MODELS[model]
    for options in ({"paths": 3001}, {"atol": 0.05, "antithetic": True, "extrapolate": True}):
        here, there = (
            cyem.expectation(sde, f, steps=16, seed=0, executor=e, **options)
            for e in (None, executor)
        )
        assert (here.paths, here.backend) == (there.paths, there.backend)
        np.testing.assert_array_equal([here.mean, here.stderr], [there.mean, there.stderr])
    options = {"steps": 4, "paths": 700, "seed": 0, "save_at": [0.5, 1]}
    np.testing.assert_array_equal(
        cyem.simulate(sde, executor=executor, **options), cyem.simulate(sde, **options)
    )


def test_errors_come_back_from_workers(executor):
    with pytest.raises(cyem.NonFiniteError, match="coordinate 0"):
        cyem.simulate(
            cyem.SDE([0.1], None, lambda t, x: np.sqrt(x)),
            steps=8,
            paths=99,
            seed=0,
            executor=executor,
        )

    def late_drift(t, x):
        return 1 // int(t < 0.7) * x

    with pytest.warns(cyem.PerformanceWarning), pytest.raises(ZeroDivisionError) as caught:
        cyem.simulate(cyem.SDE([1.0], late_drift), steps=8, paths=9, executor=executor)
    assert "late_drift" in str(caught.getrepr())


@pytest.mark.filterwarnings("ignore::cyem.PerformanceWarning")
def test_numpy_backend_has_the_same_bits_too(threads, no_compiler):
    matrix = np.random.default_rng(0).normal(size=(50, 50)) / 7
    sde, options = (
        cyem.SDE(np.ones(50), lambda t, x: matrix @ x, matrix),
        {"steps": 3, "paths": 3000, "seed": 0},
    )
    np.testing.assert_array_equal(
        cyem.simulate(sde, executor=threads, **options), cyem.simulate(sde, **options)
    )


def test_own_randomness_is_refused(threads):
    generator = np.random.default_rng(0)
    with pytest.warns(cyem.PerformanceWarning), pytest.raises(ValueError, match="same copy"):
        cyem.simulate(
            cyem.SDE([0.0], lambda t, x: generator.random()), steps=1, paths=9, executor=threads
        )


def test_tasks_in_flight_are_bounded(monkeypatch):
    monkeypatch.setattr("cyem._distributed.executors._TASK_NANOSECONDS", 3e6)
    futures, waiting = [], []

    class Watching(ThreadPoolExecutor):
        def submit(self, *args):
            futures.append(super().submit(*args))
            waiting.append(sum(not future.done() for future in futures))
            return futures[-1]

    with Watching(2) as pool:
        cyem.expectation(*MODELS["prebuilt"], steps=256, paths=10**5, executor=pool)
    assert len(futures) > 20
    assert max(waiting) <= 6


def test_a_killed_worker_changes_nothing(dask):
    model, options = cyem.paper.case(1, 256), {"steps": 1024, "paths": 40_000, "seed": 0}
    victim, pid = next(iter(dask.run(os.getpid).items()))
    finished = threading.Event()

    def kill_once_it_is_working():
        while not finished.is_set() and not dask.processing().get(victim):
            time.sleep(0.01)
        time.sleep(0.1)
        os.kill(pid, signal.SIGKILL)
        return not finished.is_set()

    with ThreadPoolExecutor(1) as pool:
        killed_mid_run = pool.submit(kill_once_it_is_working)
        try:
            there = cyem.expectation(*model, executor=dask, **options)
        finally:
            finished.set()
    assert killed_mid_run.result()
    here = cyem.expectation(*model, **options)
    assert (here.mean, here.variance) == (there.mean, there.variance)
