"""What cannot be traced is still right, and says once what and where."""

import itertools
import math
import random

import numpy as np
import pytest
import scipy.stats
from scipy.integrate import quad

import cyem
from tests.reference import assert_close, euler

X0 = np.array([0.5, -1.0, 2.0])
SIZES = {"steps": 6, "paths": 5, "seed": 0}


def halves(t, x):
    while x[2] > 1e-200:  # more rounds than any kernel takes
        x[2] /= 2
    return x


def swallows_errors(t, x):
    try:
        return x[: int(x[2])].sum() - x
    except Exception:
        return 0 * x


@pytest.mark.parametrize(
    ("drift", "message"),
    [
        (halves, r"a while loop.*write a for loop.*test_fallback.py, line \d+: "),
        (swallows_errors, r"depends on the state.*line \d+: return x\[: int"),
        (lambda t, x: quad(np.cos, 0, x[0])[0], r"scipy's quad on the state.*line \d+: "),
    ],
)
def test_untraceable_drift(drift, message):
    sde = cyem.SDE(X0, drift, lambda t, x: np.cos(x))
    with pytest.warns(cyem.PerformanceWarning, match=message) as caught:
        found = cyem.expectation(sde, lambda x: x, **SIZES)
    assert len(caught) == 1
    assert found.backend == "python"
    assert_close(found.mean, euler(sde, **SIZES)[-1].mean(axis=0))


@pytest.mark.parametrize("sde", [cyem.paper.case(2, 3)[0], cyem.SDE(X0, lambda t, x: -x, 1.0)])
def test_untraceable_payoff(sde):
    with pytest.warns(cyem.PerformanceWarning, match="f uses"):
        found = cyem.sample(
            sde, lambda x: np.median(x) + 0 * len(str(x)), save_at=[0.5, 1], **SIZES
        )
    assert_close(found, np.median(euler(sde, **SIZES)[[3, 6]], axis=2))


class Jumps:
    def __init__(self):
        self.generator = np.random.default_rng(0)

    def happens(self):
        return self.generator.random() < 0.05

    def __call__(self, t, x):
        return 1.0 * self.happens()


def rare_jumps():
    generator, counter, calls = np.random.default_rng(0), itertools.count(1), []

    coin = scipy.stats.bernoulli(0.05)
    coin.random_state = np.random.default_rng(1)

    def from_list(t, x):
        calls.append(t)
        return float(len(calls) % 20 == 0)

    return [
        Jumps(),
        lambda t, x: float(coin.rvs()),
        from_list,
        lambda t, x: float(generator.random() < 0.05),
        lambda t, x: float(np.random.random() < 0.05),  # noqa: NPY002
        lambda t, x: float(random.random() < 0.05),
        lambda t, x: float(np.random.default_rng(generator.integers(2**32)).random() < 0.05),
        lambda t, x: float(next(counter) % 20 == 0),
    ]


@pytest.mark.filterwarnings("ignore:f can vary")  # the counters give every path the same
@pytest.mark.parametrize("drift", rare_jumps())
def test_own_randomness_is_not_frozen_even_if_it_rarely_shows(drift):
    np.random.seed(0)  # noqa: NPY002
    random.seed(0)
    with pytest.warns(cyem.PerformanceWarning, match="(randomness|state) of its own"):
        found = cyem.expectation(
            cyem.SDE(0.0, drift, dim=1), lambda x: x[0], steps=20, paths=200, seed=0
        )
    assert abs(found.mean - 0.05) < 4 * math.sqrt(0.05 * 0.95 / 4000)


def overwrites(t, x):
    x *= -2
    x[0] = 1
    return x


@pytest.mark.filterwarnings("ignore::cyem.PerformanceWarning")
@pytest.mark.parametrize("wrap", [lambda g: g, lambda g: lambda t, x: g(t, x) + 0 * hash(x[0])])
@pytest.mark.parametrize("drift", [overwrites, lambda t, x: x])
def test_writing_to_x_or_returning_it_is_harmless(drift, wrap):
    x0 = X0.copy()
    sde = cyem.SDE(x0, wrap(drift), lambda t, x: x)
    assert_close(cyem.simulate(sde, **SIZES), euler(sde, **SIZES)[-1])
    np.testing.assert_array_equal(x0, X0)


class RecomputesWhenTheTimeChanges:
    time = value = None

    def __call__(self, t, x):
        if t != self.time:
            self.time, self.value = t, -x
        return self.value


def test_a_function_with_state_runs_one_path_after_another():
    sde = cyem.SDE(X0, RecomputesWhenTheTimeChanges(), 1.0)
    with pytest.warns(cyem.PerformanceWarning, match="state of its own"):
        found = cyem.simulate(sde, **SIZES)
    assert_close(found, euler(cyem.SDE(X0, lambda t, x: -x, 1.0), **SIZES)[-1])


def test_a_diffusion_may_read_what_the_drift_left():
    left = {"scale": X0}

    def drift(t, x):
        left["scale"] = np.cos(x)
        return -x

    with pytest.warns(cyem.PerformanceWarning, match="state of its own"):
        found = cyem.simulate(cyem.SDE(X0, drift, lambda t, x: left["scale"]), **SIZES)
    assert_close(found, euler(cyem.SDE(X0, lambda t, x: -x, lambda t, x: np.cos(x)), **SIZES)[-1])


def test_a_branch_that_raises_is_reported_when_it_is_taken():
    def drift(t, x):
        assert x[0] < 3, "too large"
        return 10 + 0 * x

    assert cyem.expectation(cyem.SDE(X0, drift), np.sum, t_end=0.1, **SIZES).backend == "compiled"
    with pytest.raises((AssertionError, cyem.NonFiniteError)):
        cyem.simulate(cyem.SDE(X0, drift), **SIZES)


@pytest.mark.filterwarnings("ignore::cyem.PerformanceWarning")
@pytest.mark.parametrize("late", [False, True])
def test_an_exception_arrives_with_its_traceback(late):
    def faulty_drift(t, x):
        if t > 0.5 or not late:
            raise KeyError("the user's own")
        return x

    with pytest.raises(KeyError, match="the user's own") as caught:
        cyem.simulate(cyem.SDE(X0, faulty_drift), **SIZES)
    assert caught.traceback[-1].name == "faulty_drift"


def test_a_payoff_need_not_be_defined_at_the_initial_state():
    sde, options = cyem.SDE([0.0], diffusion=1.0), {**SIZES, "system": "gaussian"}
    found = cyem.sample(sde, lambda x: math.log(abs(x[0])), **options)
    assert_close(found, np.log(abs(cyem.simulate(sde, **options)[:, 0])))


def test_state_that_a_function_never_touches_does_not_stop_it_compiling():
    class Model:
        def __init__(self):
            self.rate, self.run_numbers, self.generator = (
                2.0,
                itertools.count(),
                random.SystemRandom(),
            )

        def drift(self, t, x):
            return -self.rate * x

    assert cyem.expectation(cyem.SDE(X0, Model().drift), np.sum, **SIZES).backend == "compiled"


@pytest.mark.filterwarnings("ignore::cyem.PerformanceWarning")
def test_a_batched_path_does_not_depend_on_how_many_are_stepped_with_it():
    mixing = np.cos(np.arange(9.0)).reshape(3, 3)
    sde = cyem.SDE(X0, lambda t, x: mixing @ x[np.argsort(x)] - x.sum(), 1.0)
    many, few = (cyem.simulate(sde, steps=4, paths=paths, seed=0) for paths in (3100, 1024))
    np.testing.assert_array_equal(many[:1024], few)
    assert_close(many, euler(sde, steps=4, paths=3100, seed=0)[-1])
