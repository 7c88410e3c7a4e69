"""Derivatives at zero and at ties, against central differences of the library's own function."""

import numpy as np
import pytest
from scipy import special

import cyem

pytestmark = pytest.mark.filterwarnings("ignore::cyem.PerformanceWarning")

AT = {
    0.0: [
        *(special.softplus, special.exprel, special.rgamma, special.log_expit, special.erfinv),
        *(special.expit, special.cosm1, special.j1, special.i1, np.sinc, np.abs, np.tanh),
        lambda p: special.boxcox(3.0, p),
        lambda p: special.boxcox1p(2.0, p),
        lambda p: np.logaddexp(0, p) + 3 * np.logaddexp2(p, 0),
        lambda p: special.xlogy(p, 3.0) + special.xlog1py(p, 0.5),
        lambda p: special.logsumexp(np.array([p, 0.0, 0.0])),
        lambda p: special.softmax(np.array([p, 0.0]))[0],
        lambda p: np.maximum(p, 0) + 3 * np.clip(p, -1, 0) + np.max(np.array([p, 0.0])),
        lambda p: np.linalg.det(np.array([[p, 1, 2], [0, 3, 1], [0, 1, 5.0]])),
        lambda p: np.linalg.solve(np.array([[p, 1, 2], [1, 3, 1], [-1, 1, 5.0]]), np.ones(3))[0],
        lambda p: p * p + p if p >= 0 else p,
    ],
    1e-12: [special.exprel, lambda p: special.boxcox(3.0, p)],
    -2.0: [special.rgamma],
    1.0: [
        lambda p: special.betaln(p, 1.0) + special.betaln(60 * p, 60.0),
        lambda p: special.huber(1.0, p) + special.rel_entr(p, 1.0) + special.kl_div(1.0, p),
        lambda p: special.boxcox(p, 0.0) + special.logit(p / 2),
    ],
}


@pytest.mark.parametrize(("value", "g"), [(value, g) for value in AT for g in AT[value]])
def test_a_derivative_at_a_special_point(value, g, no_compiler):
    sde = cyem.SDE(0.0, lambda t, x, p: g(p) + 0 * x, args={"p": value})
    found = cyem.gradient(sde, np.sum, wrt="p", steps=1, paths=2)
    assert found.mean == pytest.approx((g(value + 1e-6) - g(value - 1e-6)) / 2e-6, abs=1e-5)


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x, p: -x + p * x**2 if p != 0 else -x,
        lambda t, x, p: -x + p * x**2 if p > 0 else -x,
        lambda t, x, p: np.where(abs(p) < 1e-12, x, np.expm1(p * x) / p),
    ],
)
def test_a_branch_for_the_very_value_is_refused(drift):
    sde = cyem.SDE(1.0, drift, 0.1, args={"p": 0.0})
    with pytest.raises(ValueError, match="p is exactly at a value where a branch changes"):
        cyem.gradient(sde, np.sum, wrt="p", steps=8, paths=10, seed=0)
    moved = cyem.SDE(1.0, drift, 0.1, args={"p": 0.1})
    assert cyem.gradient(moved, np.sum, wrt="p", steps=8, paths=10, seed=0).mean > 0


def test_so_is_one_for_the_very_start():
    sde = cyem.SDE(0.0, lambda t, x: np.expm1(x[0]) / x[0] if x[0] != 0 else 1.0)
    with pytest.raises(ValueError, match="x0 is exactly at a value"):
        cyem.gradient(sde, np.sum, steps=8, paths=2)


def test_a_guard_at_the_edge_of_the_domain_is_no_obstacle():
    def drift(t, x, p):
        if p < 0:
            raise ValueError("p must not be negative")
        return p + 0 * x

    found = cyem.gradient(cyem.SDE(0.0, drift, args={"p": 0.0}), np.sum, wrt="p", steps=4, paths=2)
    assert found.mean == pytest.approx(1)


def test_a_tracker_may_be_called_a_rate():
    track = {"short_rate": cyem.Integral(lambda t, x: x[0])}
    found = cyem.gradient(
        cyem.SDE(0.1, 0.0, 0.2), lambda x, short_rate: short_rate, track=track, steps=4, paths=4
    )
    assert found.mean == pytest.approx(1)
