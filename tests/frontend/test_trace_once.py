"""Each of the user's functions is traced once in a call, and a reused trace is right."""

import collections
import math

import numpy as np
import pytest

import cyem
from cyem._frontend import tracing
from tests.reference import assert_close, assert_within


@pytest.fixture
def traces(monkeypatch):
    counts, call = collections.Counter(), tracing.call

    def counting(function, *rest):
        counts[function.__name__] += 1
        return call(function, *rest)

    monkeypatch.setattr(tracing, "call", counting)
    return counts


def drift(t, x, rate):
    return [-rate * x[i] + (0.5 if t < 0.5 else math.cos(t)) for i in range(len(x))]


def diffusion(t, x):
    return 0.2 * np.sqrt(1 + x * x)


def observable(t, x):
    return x[0] ** 2


def payoff(x, mean):
    return x.sum() + mean


SDE = cyem.SDE([1.0, 2.0], drift, diffusion, args={"rate": 1.5})
TRACK = {"mean": cyem.Average(observable)}
ONCE = dict.fromkeys(["drift", "diffusion", "observable", "payoff"], 1)


@pytest.mark.parametrize(
    "options",
    [
        {"steps": 8, "paths": 64, "scheme": "weak2", "extrapolate": True},
        {"steps": 8, "paths": 64, "scheme": "sk-rock"},
        {"atol": 0.02},
    ],
)
def test_once_whatever_the_grids_and_schemes(options, traces):
    assert cyem.expectation(SDE, payoff, track=TRACK, seed=0, **options).backend == "compiled"
    assert traces == ONCE


@pytest.mark.parametrize("options", [{"steps": 8, "paths": 64}, {"atol": 0.05}])
def test_once_in_a_gradient(options, traces):
    cyem.gradient(SDE, payoff, wrt=["x0", "rate"], track=TRACK, seed=0, **options)
    assert traces == ONCE


def test_once_at_each_size_of_a_huge_model(traces):
    sde = cyem.SDE(1.0, observable, diffusion, dim=2**19 + 1)
    cyem.expectation(sde, np.mean, steps=2, paths=2, extrapolate=True, seed=0)
    assert max(traces.values()) == 2


@pytest.mark.parametrize(
    "pulse",
    [
        lambda t: 8.0 if 0.1 < t < 0.2 else 0.0,  # no step of the coarse grid takes this branch
        lambda t: 8.0 * (f"{t:.3f}" == "0.125"),
        lambda t: {0.125: 8.0}.get(t, 0.0),
    ],
)
def test_a_finer_grid_sees_what_a_coarser_one_left_out(pulse):
    sde = cyem.SDE(0.0, lambda t, x: pulse(t) + 0 * x)
    found = cyem.expectation(sde, np.sum, steps=4, paths=2, extrapolate=True)
    assert found.backend == "compiled"
    assert_close(found.mean, 2 * 1.0 - 0.0)


def test_each_level_draws_its_own_starts():
    sde = cyem.SDE(lambda rng: rng.normal(), lambda t, x: -x)
    found = cyem.expectation(sde, lambda x: x[0] ** 2, atol=0.005, seed=0)
    assert_within(found, math.exp(-2), found.bias_bound)
