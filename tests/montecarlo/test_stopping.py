import numpy as np
import pytest
from scipy import stats

import cyem
from tests.reference import assert_within

SDE, F = cyem.paper.case(3, 2)


def half_width(estimate):
    return np.max(estimate.interval()[1] - estimate.mean)


@pytest.mark.parametrize(
    "options", [{}, {"antithetic": True}, {"extrapolate": True, "save_at": [0, 1]}]
)
def test_stops_soon_after_atol_whatever_the_threads(options):
    one, two = (
        cyem.expectation(SDE, F, steps=64, atol=0.005, seed=0, threads=n, **options) for n in (1, 2)
    )
    assert 0.9 * 0.005 < half_width(one) <= 0.005
    assert one.paths == two.paths
    np.testing.assert_array_equal(one.mean, two.mean)
    np.testing.assert_array_equal(
        one.mean, cyem.expectation(SDE, F, steps=64, paths=one.paths, seed=0, **options).mean
    )


@pytest.mark.parametrize(
    ("f", "true", "atol"),
    [(F, 1.0, 0.03), (lambda x: x[0] > 3, stats.norm.sf(3), 0.01)],
    ids=["smooth", "rare"],
)
def test_coverage_over_500_seeds(f, true, atol):
    runs = [
        cyem.expectation(SDE, f, steps=1, atol=atol, system="gaussian", seed=s) for s in range(500)
    ]
    coverage = np.mean([low <= true <= high for low, high in (run.interval() for run in runs)])
    assert abs(coverage - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 500)


def test_a_rare_payoff_does_not_stop_at_zero():
    def f(x):
        return x[0] > 4.2

    options = {"steps": 1, "system": "gaussian", "seed": 0}
    assert not cyem.sample(SDE, f, paths=4096, **options).any()
    found = cyem.expectation(SDE, f, atol=0.01, **options)
    assert found.stderr > 0
    assert_within(found, stats.norm.sf(4.2))


def test_the_cap_ends_it_with_a_warning():
    with pytest.warns(RuntimeWarning, match="cap on paths was reached.*above atol=1e-06"):
        assert cyem.expectation(SDE, F, steps=4, atol=1e-6, paths=5000, seed=0).paths == 5000


@pytest.mark.parametrize("cap", [None, 3000])
def test_a_constant_payoff_ends_with_a_warning(cap):
    with pytest.warns(RuntimeWarning, match="f was constant"):
        assert cyem.expectation(SDE, F, steps=1, atol=0.1, paths=cap, seed=0).mean == 1
