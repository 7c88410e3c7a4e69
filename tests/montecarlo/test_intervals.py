"""Intervals that once could mislead: odd scales, few hits, pinned entries, complex results."""

import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import cyem
from tests.reference import assert_within

BROWNIAN = cyem.SDE(0.0, diffusion=1.0)
NORMAL = {"steps": 1, "system": "gaussian"}
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("scale", [1e-300, 1e-170, 1e160, -1e300])
@pytest.mark.parametrize("options", [{"paths": 3000}, {"rtol": 0.03}])
def test_errors_scale_with_the_payoff(scale, options):
    plain, scaled = (
        cyem.expectation(BROWNIAN, lambda x, c=c: c * (x * x), seed=0, **NORMAL, **options)
        for c in (1.0, scale)
    )
    assert scaled.paths == plain.paths
    assert scaled.mean / scale == pytest.approx(plain.mean, rel=1e-12)
    assert scaled.stderr / abs(scale) == pytest.approx(plain.stderr, rel=1e-12)


def test_atol_and_rtol_add_up_entry_by_entry():
    scales = np.array([1e-3, 1.0])
    found = cyem.expectation(
        BROWNIAN, lambda x: scales * x**2, atol=0.01, rtol=0.01, seed=0, **NORMAL
    )
    assert 0.9 < np.max((found.interval()[1] - found.mean) / (0.01 + 0.01 * found.mean)) <= 1


@pytest.mark.parametrize("options", [{"atol": 0.05}, {"paths": 1024}])
def test_pinned_entries_neither_delay_nor_warn(options):
    sde = cyem.SDE([1.0, 0.0, 0.0, 0.1], diffusion=[0.0, 0.5, 0.5, 0.0])
    assert cyem.expectation(sde, lambda u: u, steps=16, seed=0, **options).paths == 1024


def test_but_an_entry_that_has_yet_to_pay_is_waited_for():
    levels = np.array([0.0, 4.0])
    found = cyem.expectation(BROWNIAN, lambda x: x[0] > levels, atol=0.05, seed=0, **NORMAL)
    assert_within(found, stats.norm.sf(levels))


@pytest.mark.parametrize(
    ("f", "true", "paths", "most_warnings"),
    [
        (lambda x: x[0] > 3.7, stats.norm.sf(3.7), 10**4, 1),
        (lambda x: x[0] > 2.9, stats.norm.sf(2.9), 10**3, 1),
        (lambda x: np.exp(3 * x[0]), np.exp(4.5), 10**4, 1),
        (lambda x: x[0] ** 2, 1, 200, 0.02),
        (lambda x: np.exp(x[0]), np.exp(0.5), 10**4, 0.05),
        (lambda x: x[0] > 2.5, stats.norm.sf(2.5), 10**4, 0),
    ],
)
def test_intervals_cover_or_warn(f, true, paths, most_warnings):
    count, warned, missed = 100, 0, 0
    for seed in range(count):
        with warnings.catch_warnings(record=True, action="always") as caught:
            low, high = cyem.expectation(BROWNIAN, f, paths=paths, seed=seed, **NORMAL).interval()
        warned += len(caught)
        missed += not (caught or low <= true <= high)
    assert missed / count <= 0.05 + 3 * np.sqrt(0.05 * 0.95 / count)
    assert warned / count <= most_warnings


def test_a_tolerance_of_hours_is_forecast():
    with pytest.raises(RuntimeWarning, match=r"about [34]\.?\d?e\+12 paths.* (hours|days)"):
        cyem.expectation(BROWNIAN, np.sum, steps=4, atol=1e-6, seed=0)


def test_a_complex_result_has_a_square_for_its_interval():
    found = cyem.expectation(
        BROWNIAN, lambda x: np.exp(1j * (x[0] + 1)), rtol=0.01, seed=0, **NORMAL
    )
    (low, high), true = found.interval(), np.exp(1j - 0.5)
    assert found.variance == pytest.approx(1 - np.exp(-1), rel=0.03)
    assert (high - low).real == pytest.approx((high - low).imag)
    assert 0.009 < (high - found.mean).real / abs(found.mean) <= 0.01
    assert_within(found, true)
    assert "j +/- " in repr(found)


def test_plot_draws_each_entry_in_time_order_with_its_band():
    sde = cyem.SDE([0.0, 1.0], diffusion=1.0)
    found = cyem.expectation(sde, lambda x: x, steps=4, paths=100, save_at=[1, 0, 0.5], seed=0)
    ax = found.plot(Figure().subplots())
    assert list(ax.lines[1].get_xdata()) == [0, 0.5, 1]
    assert list(ax.lines[1].get_ydata()) == list(found.mean[[1, 2, 0], 1])
    assert ax.collections[1].get_paths()[0].vertices[:, 1].max() == found.interval()[1][:, 1].max()
    assert len(found.plot(Figure().subplots(), entry=1).lines) == 1
    with pytest.raises(ValueError, match="save_at"):
        cyem.expectation(sde, lambda x: x, steps=4, paths=10).plot()
