"""Values computed elsewhere, by other methods. Each allowance is for the step-size bias."""

import numpy as np

import cyem
from examples import heston
from tests.reference import assert_within


def test_hjb_example_of_han_jentzen_and_e():
    sde = cyem.SDE(0.0, diffusion=np.sqrt(2), dim=100)
    found = cyem.expectation(sde, lambda x: 2 / (1 + x @ x), steps=256, paths=50_000, seed=0)
    assert found.stderr < 1e-5
    assert_within(found, np.exp(-4.5901617), allowance=1e-6)


def test_basket_call_of_krekel_and_others():
    root = 0.4 * np.linalg.cholesky(0.5 * np.eye(4) + 0.5)
    sde = cyem.SDE(100.0, diffusion=lambda t, s: s[:, None] * root, dim=4)
    found = cyem.expectation(
        sde, lambda s: np.maximum(s.mean() - 100, 0), steps=500, paths=10**6, t_end=5, seed=0
    )
    assert found.stderr < 0.07
    assert_within(found, 28.0073695, allowance=0.03)


def test_heston_call_of_fang_and_oosterlee():
    found = cyem.expectation(heston.sde, heston.call, steps=512, paths=10**6, seed=0)
    assert found.stderr < 0.01
    assert_within(found, 5.7851554, allowance=0.005)


def test_mean_field_variance():
    sde = cyem.SDE(0.0, lambda t, x: x.mean() - x, 1.0, dim=1000)
    found = cyem.expectation(sde, np.var, steps=64, paths=20_000, extrapolate=True, seed=0)
    assert found.stderr < 4e-4 < found.bias / 5
    assert_within(found, 0.4319000, allowance=2e-5)
