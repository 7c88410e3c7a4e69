"""A library call leaves the rest of its step compiled, and its failures reach the caller."""

import numpy as np
import pytest
import scipy.special

import cyem
from cyem._runtime.batched import BatchedSampler
from tests.reference import assert_close, euler

pytestmark = [
    pytest.mark.usefixtures("few_steps"),
    pytest.mark.filterwarnings("ignore:the model uses.*so that call runs:cyem.PerformanceWarning"),
]
SIZES = {"steps": 6, "paths": 21, "seed": 0}
X0 = np.sin(np.arange(16.0))


def drift(t, x):
    m = np.tanh(x).reshape(4, 4)
    values = np.linalg.eigvalsh(m + m.T)
    return scipy.special.jv(2, x + values[0]) - np.tanh(x + 1j * np.sort(x)).real


@pytest.fixture
def only_kernels(monkeypatch):
    monkeypatch.delattr(BatchedSampler, "run")


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_step_runs_in_a_kernel(only_kernels, dtype):
    sde = cyem.SDE(X0, drift, 0.3)
    with pytest.warns(cyem.PerformanceWarning, match=r"eigvalsh, at .*line \d+.*, so that call"):
        found = cyem.simulate(sde, dtype=dtype, **SIZES)
    assert_close(found, euler(sde, **SIZES)[-1], 1e-11 if dtype is np.float64 else 1e-5)


def test_threads_change_no_bits(only_kernels):
    sde = cyem.SDE(X0, drift, 0.3)
    one, three = (cyem.simulate(sde, steps=3, paths=2500, seed=0, threads=n) for n in (1, 3))
    np.testing.assert_array_equal(one, three)


@pytest.mark.parametrize("sampling", ["walsh", "sobol"])
def test_orthogonal_paths_are_those_of_the_step_without_the_call(sampling):
    with_call, without = (
        cyem.simulate(cyem.SDE(X0, drift, 0.3), steps=4, paths=512, seed=0, sampling=sampling)
        for drift in (lambda t, x: -x[np.argsort(x)], lambda t, x: -np.sort(x))
    )
    assert_close(with_call, without)


def walk_while(margin, dim=2):
    """A random walk, in whose drift a library raises unless `margin(x)` is positive."""
    identity = np.eye(13)
    return cyem.SDE(
        np.zeros(dim), lambda t, x: 0 * np.linalg.cholesky(margin(x) * identity)[0, 0], 1.0
    )


def bounded(limit):
    return walk_while(lambda x: limit - abs(x).max())


@pytest.mark.parametrize("threads", [1, 2])
def test_an_exception_arrives_and_the_next_call_works(threads):
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        cyem.expectation(bounded(2.5), np.sum, steps=16, paths=5000, seed=0, threads=threads)
    found = cyem.simulate(bounded(9), **SIZES)
    assert_close(found, euler(cyem.SDE(np.zeros(2), None, 1.0), **SIZES)[-1])


def test_a_spare_lane_cannot_raise():
    sizes = {"steps": 2, "paths": 1, "seed": 0}
    start, middle, end = euler(cyem.SDE(np.zeros(40), None, 1.0), **sizes)[:, 0]
    sde = walk_while(lambda x: 1e-6 - abs(x - start).max() * abs(x - middle).max(), 40)
    assert_close(cyem.simulate(sde, **sizes)[0], end)
    with pytest.raises(np.linalg.LinAlgError):
        cyem.simulate(sde, **{**sizes, "paths": 2})


def test_a_state_that_overflows_is_reported_and_not_passed_to_the_library(only_kernels):
    sde = cyem.SDE(X0 + 2, lambda t, x: np.exp(x) + np.linalg.pinv(x.reshape(4, 4)).ravel() * 1e-9)
    with pytest.raises(cyem.NonFiniteError):
        cyem.simulate(sde, steps=30, t_end=30, paths=3, seed=0)


def test_ctrl_c_stops_the_run(python):
    done = python(
        """
        import os, signal, threading, time, warnings
        import numpy as np, scipy.special, cyem
        warnings.simplefilter("ignore")
        sde = cyem.SDE(np.ones(4), lambda t, x: scipy.special.jv(2, x) - x, 1.0)
        before = cyem.simulate(sde, steps=4, paths=9, seed=0)
        threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            cyem.expectation(sde, np.sum, steps=10**6, paths=10**5, threads=2, progress=False)
        except KeyboardInterrupt:
            print((before == cyem.simulate(sde, steps=4, paths=9, seed=0)).all())
        """
    )
    assert (done.stdout.strip(), done.stderr) == ("True", "")
