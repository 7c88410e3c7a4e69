"""Non-finite states, interrupts, forks and concurrent calls."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import cyem
from tests.reference import euler


@pytest.mark.filterwarnings("ignore::cyem.PerformanceWarning")
@pytest.mark.parametrize("dim", [3, 2100])
@pytest.mark.parametrize("compiler", ["", "false"])
def test_a_cir_state_below_zero_is_located(dim, compiler, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    sde = cyem.SDE(np.linspace(3, 0.5, dim), lambda t, x: 0.1 - x, lambda t, x: np.sqrt(x))
    options = {"steps": 40, "paths": 50, "seed": 0}
    with np.errstate(invalid="ignore"):
        bad = ~np.isfinite(euler(sde, **options))
    found = set()
    for threads in (1, 2):
        with pytest.raises(
            cyem.NonFiniteError, match=r"path \d+ .* step \d+.* coordinate \d+.*np.maximum"
        ) as caught:
            cyem.expectation(sde, lambda x: 1.0, threads=threads, **options)
        error = pickle.loads(pickle.dumps(caught.value))
        assert [error.step, error.coordinate] == np.argwhere(bad[:, error.path])[0].tolist()
        found.add(error.path)
    assert len(found) == 1


def test_a_non_finite_payoff_is_located():
    sde, options = cyem.SDE([2.0], diffusion=1.0), {"steps": 16, "paths": 500, "seed": 0}
    first = np.flatnonzero(cyem.simulate(sde, **options) <= 0)[0]
    with pytest.raises(
        cyem.NonFiniteError, match=f"f returned NaN or infinity for path {first} at step 16"
    ):
        cyem.expectation(sde, np.log, **options)


def test_a_huge_but_finite_state_is_no_fault():
    sde = cyem.SDE(1e308, diffusion=1.0, dim=3000)
    assert np.all(cyem.simulate(sde, steps=1, paths=1) == 1e308)


def test_ctrl_c_stops_calls_that_would_never_end(python):
    done = python("""
        import os, signal, threading, time, numpy as np, cyem
        signal.signal(signal.SIGINT, signal.default_int_handler)
        pairs = cyem.SDE(0.0, lambda t, x: np.sin(x[:, None] - x).mean(1), 1.0, dim=1500)
        for (sde, f), paths in [
            (cyem.paper.case(1, 8), 1),
            (cyem.paper.case(2, 256), 10**9),
            (cyem.paper.case(1, 2**24), 1),
            ((pairs, np.sum), 1),
        ]:
            before = cyem.expectation(sde, f, steps=1, paths=1, seed=0).mean
            threading.Timer(0.4, os.kill, [os.getpid(), signal.SIGINT]).start()
            try:
                cyem.expectation(sde, f, steps=10**12, paths=paths)
            except KeyboardInterrupt:
                idle = not any(thread.name == "cyem" for thread in threading.enumerate())
                print(idle and cyem.expectation(sde, f, steps=1, paths=1, seed=0).mean == before)
    """)
    assert done.stdout.split() == ["True"] * 4


def test_run_fork_run(python):
    done = python("""
        import multiprocessing, cyem
        def run(dim):
            paths = 4096 if dim < 100 else 1
            model = cyem.paper.case(1, dim)
            return cyem.expectation(*model, steps=256, paths=paths, seed=0, threads=2).mean
        here = list(map(run, [32, 2**18]))
        with multiprocessing.get_context("fork").Pool(2) as pool:
            print(pool.map(run, [32, 2**18]) == here == list(map(run, [32, 2**18])))
    """)
    assert done.stdout.strip() == "True"


def test_concurrent_calls():
    def run(rate):
        sde = cyem.SDE(1.0, lambda t, x: rate * np.roll(x, 1) - x.mean(), 0.5, dim=40)
        return cyem.expectation(sde, lambda x: rate * x.std(), steps=64, paths=2000, seed=rate).mean

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, range(16))) == list(map(run, range(16)))
