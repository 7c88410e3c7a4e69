"""A `while` that only the state can end compiles, with as many rounds as the run needs."""

import math

import numpy as np
import pytest

import cyem
from tests.reference import assert_close, euler

X0 = np.array([0.5, -1.0, 2.0])
SIZES = {"steps": 8, "paths": 20, "seed": 0}


def wrapped(angle):
    while angle > math.pi:
        angle -= 2 * math.pi
    while angle <= -math.pi:
        angle += 2 * math.pi
    return angle


def steers(t, x):
    return [-wrapped(4 * angle) for angle in x]


def kepler(t, x):
    """At a large enough x the tolerance is never met, so the audit must keep away from there."""
    anomaly = x[0]
    while True:
        change = (anomaly - 0.6 * math.sin(anomaly) - x[0]) / (1 - 0.6 * math.cos(anomaly))
        anomaly -= change
        if abs(change) < 1e-14:
            return np.cos(anomaly) - x


def whole_array(t, x):
    root = 1 + x * x
    while np.abs(root**2 - (1 + x * x)).max() > 1e-12:
        root[:] = (root + (1 + x * x) / root) / 2
    return -x / root


def counts_rounds(t, x):
    """The first steps need few rounds, and the last over 32."""
    left, rounds = abs(x[0]) + 45 * t, 0
    while left > 0:
        left, rounds = left - 1, rounds + 1
    return 0.01 * rounds - x


def searches_far(t, x):
    """It needs more rounds than a cut loop ever gets, but has an end of its own."""
    k = 0
    while k < 200 and k < 170 + x[0]:
        k += 1
    return k / 200 - x


@pytest.mark.parametrize("drift", [steers, kepler, whole_array, counts_rounds, searches_far])
def test_it_compiles_and_matches_a_plain_loop(drift):
    sde = cyem.SDE(X0, drift, 1.0)
    found = cyem.expectation(sde, lambda x: x, **SIZES)
    assert found.backend == "compiled"
    assert_close(found.mean, euler(sde, **SIZES)[-1].mean(axis=0))


def rarely_long(t, x):
    left = 20.0 if x[0] > 1.6 else 1.0
    while left > np.tanh(x[1]) ** 2:
        left -= 1
    return left - x


@pytest.mark.parametrize("walls", [(-3, 3), (-3, np.inf), None])
def test_one_path_that_needs_more_rounds_gets_them(walls):
    sde, sizes = cyem.SDE(X0, rarely_long, 1.0, reflect=walls), {**SIZES, "paths": 600}
    states = cyem.simulate(sde, save_at=np.arange(9) / 8, **sizes)
    assert 0 < (states[:-1, :, 0] > 1.6).sum() < 100
    plain = cyem.SDE(X0, rarely_long, 1.0, reflect=walls, after_step=lambda t, x: x)
    with pytest.warns(cyem.PerformanceWarning, match="a while loop"):
        assert_close(states[-1], cyem.simulate(plain, **sizes))


def test_a_real_nan_is_still_reported():
    sde = cyem.SDE(1.0, lambda t, x: np.sqrt(wrapped(x[0])) - 20, 1.0)
    with pytest.warns(cyem.PerformanceWarning), pytest.raises(cyem.NonFiniteError):
        cyem.simulate(sde, **SIZES)


def test_with_a_tolerance():
    def pull(t, x):
        total, term = 0.0, x[0]
        while abs(term) > 1e-7:  # a geometric series of some 24 terms, whose sum is x
            term /= 2
            total += term
        return -total

    found = cyem.expectation(cyem.SDE(1.0, pull, 0.2), lambda x: x[0], atol=0.01, seed=0)
    assert found.backend == "compiled"
    assert abs(found.mean - math.exp(-1)) < 0.02
