"""Dyson's Brownian motion, as the example steps it, against its moments and the semicircle law."""

import itertools

import numpy as np
import pytest
from scipy import stats

import cyem
from examples import dyson
from tests.reference import assert_within

X0 = np.linspace(-1, 1, 8) * np.sqrt(8)


def test_each_pair_moves_apart_once():
    x, h = np.array([0.3, -2.0, 5.0, 1.0, -0.5, 2.5]), 1e-7
    drift = np.zeros(6)
    for i, j in itertools.permutations(range(6), 2):
        drift[i] += dyson.BETA / 2 / (x[i] - x[j])
    np.testing.assert_allclose((dyson.step(0.0, x, h, 0 * x) - x) / h, drift, rtol=1e-5)


def test_the_moments_are_met():
    second, fourth = dyson.exact_moments(X0, 1.0)
    assert (second, fourth) == pytest.approx((63.428571, 1032.8), rel=1e-4)
    sde = cyem.SDE(X0, step=dyson.step)
    one_step = cyem.expectation(sde, dyson.moments, steps=1, paths=10**5, seed=0)
    assert abs(one_step.mean[0] - second) < 4 * one_step.stderr[0]
    found = cyem.expectation(sde, dyson.moments, steps=16, paths=10**5, seed=0)
    assert found.backend == "compiled"
    assert_within(found, [second, fourth], np.array([0, 0.003 * fourth]))


def test_many_eigenvalues_fill_a_semicircle():
    states = cyem.simulate(cyem.SDE(np.zeros(32), step=dyson.step), steps=64, paths=500, seed=0)
    # At a finite count the law has ripples and tails, of about a quarter of an eigenvalue.
    assert stats.kstest(states.ravel() / np.sqrt(64), stats.semicircular.cdf).statistic < 0.5 / 32
