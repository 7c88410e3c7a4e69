"""Looking at a function never changes what the run computes, and never hangs."""

import copy
import io
import itertools
import math
import random
import warnings
from collections import deque
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import cyem
from tests.reference import assert_close, euler

pytestmark = pytest.mark.filterwarnings("ignore::cyem.PerformanceWarning")
SIZES = {"steps": 20, "paths": 3, "seed": 0, "system": "gaussian"}


def latch():
    s = {"on": False}

    def drift(t, x):
        if t >= 0.5:
            s["on"] = True
        return -x + 5 * s["on"]

    return drift


def schedule():
    place, times = 0, [0.3, 0.6, 9.0]

    def drift(t, x):
        nonlocal place
        while t >= times[place]:
            place += 1
        return place - x

    return drift


class Controller:
    __slots__ = ("integral",)

    def __init__(self):
        self.integral = np.zeros(1)

    def __call__(self, t, x):
        self.integral += 0.05 * (1 - x)
        return 1 - x + self.integral


def delay():
    history = deque([0.0] * 4, 4)
    return lambda t, x: history.append(float(x[0])) or -history[0]


def drawing(make):
    def factory():
        generator = make()
        return lambda t, x: generator.random() - x

    return factory


def iterating(make):
    def factory():
        items = make()
        return lambda t, x: next(items) % 3 - x

    return factory


def in_a_large_array():
    counts = np.zeros(10**5)

    def drift(t, x):
        counts[-7] += 1
        return np.cos(counts[-7]) - x

    return drift


def in_a_table():
    table = pd.Series({"calls": 0.0})

    def drift(t, x):
        table["calls"] += 1
        return np.cos(table["calls"]) - x

    return drift


STATEFUL = [
    *(latch, schedule, Controller, delay, in_a_large_array, in_a_table),
    *map(drawing, [lambda: np.random.default_rng(1), lambda: random.Random(1)]),
    *map(iterating, [itertools.count, lambda: (k * k for k in range(10**4))]),
]


@pytest.mark.parametrize("role", ["drift", "diffusion"])
@pytest.mark.parametrize("make", STATEFUL)
def test_a_function_with_state_sees_only_the_runs_own_calls(make, role):
    def sde():
        return cyem.SDE([1.0], **{"diffusion": 0.3, role: make()})

    plain = sde()
    dw = cyem.increments("gaussian", 1, steps=20, paths=3, seed=0)
    expected = np.ones((3, 1))
    for path, step in itertools.product(range(3), range(20)):
        x, t = expected[path], step / 20
        drift = plain.drift(t, x.copy()) if role == "drift" else 0
        sigma = plain.diffusion(t, x.copy()) if role == "diffusion" else 0.3
        x += drift / 20 + sigma * dw[step, path]
    assert_close(cyem.simulate(sde(), **SIZES), expected)


def test_a_late_trial_does_not_trip_a_latch():
    x = cyem.simulate(cyem.SDE(1.0, latch()), steps=100, paths=1, save_at=[0.4])
    assert x.item() == pytest.approx(0.99**40)


def test_a_log_holds_only_the_runs_calls():
    log, times = io.StringIO(), []

    def drift(t, x):
        log.write("call\n")
        times.append(t)
        return -x * len(times)

    cyem.expectation(cyem.SDE(1.0, drift, 1.0), np.sum, steps=4, paths=2, dtype=np.float32)
    assert times == [0, 0.25, 0.5, 0.75] * 2
    assert log.getvalue() == "call\n" * 8


def test_f_sees_the_state_that_its_own_path_left():
    left = {"calls": 0}

    def drift(t, x):
        left["calls"] += 1
        return 0 * x + left["calls"]

    found = cyem.sample(
        cyem.SDE(0.0, drift), lambda x: left["calls"], steps=4, paths=2, save_at=[0.5, 1]
    )
    np.testing.assert_array_equal(found, [[2, 6], [4, 8]])


def test_a_start_with_state_gives_path_0_its_first_value():
    count = itertools.count()
    sde = cyem.SDE(lambda rng: float(next(count)), lambda t, x: 0 * x)
    with pytest.warns(cyem.BiasWarning, match="PerPath"):
        found = cyem.simulate(sde, steps=2, paths=4)
    np.testing.assert_array_equal(found.ravel(), range(4))


class LazyGrid:
    dx = None

    def __call__(self, t, u):
        if self.dx is None:
            self.dx = 1000 / len(u)
        return self.dx + 0 * u


@pytest.mark.parametrize("dim", [8, 2**19 + 1])
def test_lazy_set_up_sees_the_true_size(dim):
    drift = LazyGrid()
    found = cyem.expectation(cyem.SDE(0.0, drift, dim=dim), np.mean, steps=2, paths=2)
    assert (found.backend, found.mean) == ("compiled", pytest.approx(1000 / dim))
    assert drift.dx is None


def test_set_up_that_cannot_be_traced_still_compiles(tmp_path):
    (tmp_path / "rate").write_text("2.0")

    class Model:
        rate = origin = None

        def drift(self, t, x):
            if self.rate is None:
                self.rate, self.origin = float((tmp_path / "rate").read_text()), x.copy()
            return self.rate * (2 * self.origin - x)

    model = Model()
    found = cyem.expectation(cyem.SDE([1.0, 3.0], model.drift), np.sum, steps=4, paths=2)
    assert (found.backend, found.mean) == ("compiled", pytest.approx(8 - 4 * 0.5**4))
    assert not vars(model)


def newton(x):
    y = 1.0
    while abs(y * y - x) > 1e-12:
        y = (y + x / y) / 2
    return y


def stubborn(x):
    while True:
        try:
            return newton(x)
        except Exception:
            continue


@pytest.mark.parametrize("root", [newton, stubborn, "jitted"])
@pytest.mark.parametrize("role", ["drift", "diffusion", "f"])
def test_a_loop_that_would_not_end_on_an_invented_state(role, root):
    root = pytest.importorskip("numba").njit(newton) if root == "jitted" else root

    def model(root):
        if role == "f":
            return cyem.SDE([-1.0], lambda t, x: 3 + 0 * x, 0.1), lambda x: root(x[0])
        return cyem.SDE([2.0], **{"diffusion": 0.1, role: lambda t, x: -0.1 * root(x[0])}), np.sum

    sde, f = model(math.sqrt)
    assert_close(cyem.sample(*model(root), **SIZES), [f(x) for x in euler(sde, **SIZES)[-1]])


class Scratch:
    def __init__(self):
        self.last, self.memo = None, {}

    def keeps_the_last(self, t, x):
        self.last = np.sin(x)
        return -self.last

    def remembers_times(self, t, x):
        if t not in self.memo:
            self.memo[t] = math.cos(t)
        return -self.memo[t] * x


@pytest.mark.parametrize("call", [cyem.expectation, cyem.gradient])
@pytest.mark.parametrize("method", ["keeps_the_last", "remembers_times"])
def test_one_model_on_four_threads(method, call):
    model = Scratch()
    sde, before = cyem.SDE([1.0, 2.0], getattr(model, method), 0.3), copy.deepcopy(vars(model))

    def run(_):
        found = call(sde, np.sum, **SIZES)
        return found.backend, np.ravel(found.mean).tolist()

    alone = run(0)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, range(24))) == [alone] * 24
    assert (alone[0], vars(model)) == ("compiled", before)


def test_convergence_on_threads_leaves_the_warning_filters_alone():
    sde, before = (
        cyem.SDE(1.0, lambda t, x: -x, 1.0),
        (list(warnings.filters), warnings.showwarning),
    )

    def run(seed):
        return cyem.convergence(sde, np.sum, steps=[2, 4], systems=["haar"], paths=50, seed=seed)

    with ThreadPoolExecutor(4) as pool:
        assert len(list(pool.map(run, range(12)))) == 12
    assert (warnings.filters, warnings.showwarning) == before
