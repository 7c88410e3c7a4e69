"""Continuous-time values from closed forms and quadrature. Allowances are for the step's bias."""

import numpy as np
import pytest

import cyem
from cyem import SDE, Average, Exit, Integral, Jumps, Minimum
from examples import double_well, lattice_average
from tests.reference import assert_within


def stock(price, rate, volatility, **more):
    return SDE(price, lambda t, s: rate * s, lambda t, s: volatility * s, **more)


def asian(s, mean):
    return np.exp(-0.05) * np.maximum(mean - 2, 0)


def knock_out(s, hit):
    call = np.exp(-0.04) * np.maximum(s[0] - 100, 0)
    return np.where(hit.happened, np.array([0, 3]) * np.exp(-0.08 * hit.time), call)


ASIAN = {"sde": stock(2.0, 0.05, 0.5), "f": asian, "track": {"mean": Average(lambda t, s: s[0])}}
BARRIER = {
    "sde": stock(100.0, 0.04, 0.25),
    "f": knock_out,
    "track": {"hit": Exit(lambda t, s: s - 95)},
    "t_end": 0.5,
}
BARRIER_PRICES = np.array([4.512599, 6.792437])  # without a rebate, and with one


def test_asian_call_of_linetsky():
    found = cyem.expectation(**ASIAN, steps=128, paths=10**6, seed=0)
    assert found.stderr < 5e-4
    assert_within(found, 0.2464156905, allowance=3e-4)


def test_down_and_out_call_is_within_half_a_percent_at_64_steps():
    found = cyem.expectation(**BARRIER, steps=64, paths=8 * 10**6, seed=0)
    assert np.all(np.abs(found.mean - BARRIER_PRICES) + 3 * found.stderr < 0.005 * BARRIER_PRICES)


def test_lookback_call_is_within_one_percent_at_64_steps():
    track = {"low": Minimum(lambda t, s: s[0])}
    found = cyem.expectation(
        stock(100.0, 0.05, 0.3),
        lambda s, low: np.exp(-0.05) * (s[0] - low),
        track=track,
        steps=64,
        paths=10**6,
        seed=0,
    )
    assert abs(found.mean - 23.788437) + 4 * found.stderr < 0.01 * 23.788437


def test_merton_put():
    jumps = Jumps(0.1, lambda t, s, z: s * np.expm1(-0.9 + 0.45 * z))
    sde = stock(100.0, 0.05 - 0.1 * np.expm1(-0.9 + 0.45**2 / 2), 0.15, jumps=jumps)
    found = cyem.expectation(
        sde,
        lambda s: np.exp(-0.0125) * np.maximum(100 - s[0], 0),
        t_end=0.25,
        steps=128,
        paths=2 * 10**6,
        seed=0,
    )
    assert found.stderr < 0.007
    assert_within(found, 3.149026, allowance=0.005)


def test_exit_from_a_ball_in_100_dimensions():
    sde, track = SDE(0.03, diffusion=1.0, dim=100), {"hit": Exit(lambda t, x: 1 - x @ x)}
    run = {"dt": 0.01 / 64, "t_end": np.inf, "paths": 50_000, "seed": 0}
    time, square = cyem.sample(
        sde, lambda x, hit: np.stack([hit.time, x @ x]), track=track, **run
    ).T
    assert time.mean() == pytest.approx(0.91 / 100, rel=0.005)
    assert 1 <= square.min() <= square.max() < 1.02


def test_escape_from_a_double_well():
    times = double_well.escape_times(0.5, 40_000)
    assert abs(times.mean() - 18.426158) < 4 * times.std() / 200 + 0.1


def test_reflected_brownian_motion_with_drift():
    sde = SDE(0.0, -1.0, 1.0, reflect=(0, np.inf))
    found = cyem.expectation(sde, lambda x: x[0], steps=512, paths=500_000, seed=0)
    assert found.stderr < 6e-4
    assert_within(found, 0.4246602, allowance=0.6 / 512)


def test_long_run_average_on_a_ring():
    track = {"mean": Average(lattice_average.square, start=5)}
    run = {"dt": 0.002, "t_end": 50, "paths": 256, "seed": 0}
    found = cyem.expectation(lattice_average.ring, lambda x, mean: mean, track=track, **run)
    assert found.stderr < 1e-3
    assert_within(found, lattice_average.EXACT, allowance=1.5e-3)


def test_feynman_kac_formula_of_cameron_and_martin():
    track = {"area": Integral(lambda t, x: x[0] ** 2)}
    found = cyem.expectation(
        SDE(0.0, diffusion=1.0),
        lambda x, area: np.exp(-area / 2),
        track=track,
        steps=64,
        paths=10**6,
        seed=0,
    )
    assert_within(found, np.cosh(1) ** -0.5, allowance=5e-4)


def test_convergence_takes_trackers():
    table = cyem.convergence(
        **BARRIER, steps=[16, 64], systems=["rademacher", "walsh"], paths=10**5, seed=0
    )
    for (_, steps), found in table.estimates.items():
        assert_within(found, BARRIER_PRICES, allowance=1 / steps)


def test_a_tolerance_chooses_the_steps():
    found = cyem.expectation(**BARRIER, atol=0.05, seed=0)
    assert np.all(np.abs(found.mean - BARRIER_PRICES) < 0.075)
    found = cyem.expectation(**ASIAN, atol=0.003, seed=0)
    assert abs(found.mean - 0.2464156905) < 0.0045


def test_a_tolerance_keeps_fixings_on_its_grids():
    times = np.array([0.2, 0.5, 0.9])
    track = {"mean": Average(lambda t, s: s[0], times=times)}
    found = cyem.expectation(
        stock(1.0, 1.0, 0.2), lambda s, mean: mean, track=track, atol=0.004, seed=0
    )
    assert abs(found.mean - np.exp(times).mean()) < 0.006
