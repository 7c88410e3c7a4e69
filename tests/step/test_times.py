"""Uneven grids, named times, impulses and the time in f, against plain loops and closed forms."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cyem
from tests.reference import assert_close, assert_within, discretised

GRID = np.array([0.1, 0.15, 0.4, 0.41, 0.8, 1.3])
OU = cyem.SDE([1.0, -2.0], lambda t, x: np.cos(t) - x, lambda t, x: 0.3 * x[::-1])


def plain_loop(sde, grid, dw):
    states = np.empty((len(grid), dw.shape[1], sde.dim))
    states[0] = sde.x0
    for k, path in itertools.product(range(len(grid) - 1), range(dw.shape[1])):
        t, x = grid[k], states[k, path]
        move = (grid[k + 1] - t) * sde.drift(t, x) + sde.diffusion(t, x) * dw[k, path]
        states[k + 1, path] = x + move
    return states


@pytest.mark.parametrize("system", ["gaussian", "rademacher"])
def test_a_grid_of_ones_own(system, backend):
    options = {"grid": GRID, "paths": 5, "seed": 1}
    dw = cyem.increments(system, 2, **options)
    expected = plain_loop(OU, GRID, dw)
    assert_close(cyem.simulate(OU, system=system, save_at="steps", **options), expected)
    track = {"area": cyem.Integral(lambda t, x: t * x[0]), "mean": cyem.Average(lambda t, x: x[1])}
    found = cyem.sample(
        OU, lambda x, area, mean: [area, mean], track=track, system=system, **options
    )
    area = np.trapezoid(GRID[:, None] * expected[..., 0], GRID, axis=0)
    assert_close(found, np.c_[area, np.trapezoid(expected[..., 1], GRID, axis=0) / 1.2])


@pytest.mark.parametrize("dim", [3000, 40_000])
def test_uneven_steps_and_an_impulse_in_the_wide_layouts(dim):
    kick = cyem.Impulse([1.3], lambda t, x: x + t)
    sde = cyem.SDE(
        np.ones(dim), lambda t, x: np.roll(x, 1) - 2 * x, lambda t, x: 0.3, impulses=kick
    )
    options = {"grid": GRID, "paths": 2, "seed": 1}
    expected = plain_loop(sde, GRID, cyem.increments("rademacher", dim, **options))[-1] + 1.3
    assert_close(cyem.simulate(sde, **options), expected)


def test_each_increment_has_its_own_steps_variance():
    dw = cyem.increments("rademacher", 1, grid=GRID, paths=1, seed=0)
    assert_close(dw.ravel() ** 2, np.diff(GRID))


def test_times_on_the_equal_grid_keep_it():
    options = {"paths": 4, "seed": 0}
    expected = cyem.simulate(OU, steps=10, save_at=[0.3, 1], **options)
    for stepping in ({"dt": 0.1}, {"grid": np.cumsum([0, *[0.1] * 10])}):
        assert_close(cyem.simulate(OU, save_at=[0.1 + 0.2, 1], **stepping, **options), expected)


@settings(max_examples=40)
@given(st.lists(st.floats(0, 1), min_size=1, max_size=8), st.floats(0.01, 2))
def test_any_times_are_on_a_grid_with_no_longer_step(times, dt):
    options = discretised(cyem.SDE(0.0, diffusion=1.0), dt=dt, save_at=times).request.options
    grid, (saves, order) = options.grid, options.saves()
    np.testing.assert_allclose(grid.time(saves[order]), times, rtol=0, atol=1e-8)
    lengths = np.diff(grid.time(np.arange(grid.steps + 1)))
    assert 0 < lengths.min() <= lengths.max() <= dt * (1 + 1e-9)
    assert grid.steps <= 1 / dt + len(times) + 1


@pytest.mark.parametrize("options", [{"dt": 0.001, "paths": 4000}, {"atol": 0.02}])
@pytest.mark.parametrize("times", [np.linspace(0, 1, 100), np.logspace(-3, 0, 7)])
def test_any_save_times(times, options):
    sde = cyem.SDE(1.0, lambda t, x: -x, 1.0)
    found = cyem.expectation(sde, lambda x: x[0] ** 2, save_at=times, seed=0, **options)
    assert_close(found.times, times)
    assert_within(found, (1 + np.exp(-2 * times)) / 2, 0.01)


def test_rounded_times_need_few_steps():
    sde, times = cyem.SDE(1.0, lambda t, x: -x, 1.0), [0.0833, 0.25, 0.4167, 1]
    assert cyem.expectation(sde, np.sum, save_at=times, atol=0.01, seed=0).steps <= 256


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("weak2", 2), ("sk-rock", 1)])
def test_uneven_steps_and_impulses_keep_the_order(scheme, order, in_numpy):
    dose = cyem.Impulse([0, 0.49], lambda t, x: x + 1)
    sde, track = (
        cyem.SDE(0.0, lambda t, x: -x, impulses=dose),
        {"area": cyem.Integral(lambda t, x: x[0])},
    )
    left = math.exp(-1) + math.exp(-0.51)

    def errors(steps):
        grid = np.linspace(0, 1, steps + 1) ** 2
        found = cyem.sample(
            sde, lambda x, area: [x[0], area], track=track, grid=grid, paths=1, scheme=scheme
        )
        return found[0] - [left, 2 - left]

    np.testing.assert_allclose(np.log2(errors(40) / errors(80)), order, atol=0.1)


def test_impulses_in_order_and_seen_by_saves_and_trackers(backend):
    amounts = {0.3: 5.0, 0.7: 2.0, 7.0: 9.0}
    impulses = [
        cyem.Impulse([0.7, 0.3, 7.0], lambda t, s: s - amounts[t]),
        cyem.Impulse([0, 0.1 + 0.2], lambda t, s: 2 * s),
    ]
    track = {"at": cyem.At(0.3, lambda t, s: s[0]), "top": cyem.Maximum(lambda t, s: s[0])}
    found = cyem.sample(
        cyem.SDE(50.0, 10.0, impulses=impulses),
        lambda s, at, top, t: [s[0], at, top, t],
        track=track,
        dt=0.25,
        save_at=[0, 0.3, 1],
        paths=1,
    )
    assert_close(found[:, 0], [[100, 100, 100, 0], [196, 196, 196, 0.3], [201, 196, 201, 1]])


def test_a_dividend_under_a_tolerance_and_in_a_gradient():
    dividend = cyem.Impulse(0.3, lambda t, s, amount: s - amount)
    sde = cyem.SDE(
        100.0, lambda t, s: 0.05 * s, lambda t, s: 0.2 * s, impulses=dividend, args={"amount": 5.0}
    )
    found = cyem.expectation(sde, np.sum, atol=0.1, seed=0)
    assert_within(found, 100 * math.exp(0.05) - 5 * math.exp(0.035), found.bias_bound)
    slope = cyem.gradient(sde, np.sum, wrt="amount", dt=0.04, paths=4000, seed=0)
    assert_within(slope, -math.exp(0.035), 1e-4)


@pytest.mark.parametrize("t_end", [2.0, np.inf])
@pytest.mark.parametrize("f", [lambda x, t: [x[0], t], lambda t, x: [x[0], t]])
def test_f_gets_the_time_of_the_exit(f, t_end, backend):
    sde = cyem.SDE(0.0, 1.0, impulses=cyem.Impulse([0.13], lambda t, x: x + 0.25))
    track = {"hit": cyem.Exit(lambda t, x: 1 - x)}
    assert_close(cyem.sample(sde, f, track=track, dt=0.1, t_end=t_end, paths=1), [[1, 0.75]], 1e-9)


def test_a_t_that_something_else_fills_is_left_alone(in_numpy):
    sde, options = cyem.SDE(0.0, 1.0, args={"t": 7.0}), {"steps": 2, "paths": 1}
    assert cyem.sample(sde, lambda x, t: t, **options) == 7
    assert cyem.sample(cyem.SDE(0.0, 1.0), lambda x, t=3: t, **options) == 3
    assert cyem.sample(cyem.SDE(4.0, 1.0), lambda t: t[0], **options) == 5


def test_jumps_on_uneven_steps():
    sde = cyem.SDE(0.0, jumps=cyem.Jumps(lambda t, x: 2 * t, 1.0))
    found = cyem.expectation(sde, np.sum, grid=np.linspace(0, 1, 200) ** 2, paths=20_000, seed=0)
    assert_within(found, 1, 0.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": [0, 0.5, 0.4]}, "increasing order, but 0.4 follows 0.5"),
        ({"grid": [1, 1]}, "at least one later time"),
        ({"grid": 5}, "list of times"),
        ({"grid": [0, np.nan]}, "finite"),
        ({"grid": GRID, "t_end": 2}, "either grid or t_end"),
        ({"grid": GRID, "save_at": [0.2]}, "Add it to grid"),
        ({"steps": 4, "save_at": [0.3]}, "With dt, any times"),
        ({"dt": 0.1, "save_at": [0.33, 1.5]}, "must lie from 0 to t_end=1; got 1.5"),
        ({"dt": 0.1, "save_at": "all"}, 'or "steps"'),
        ({"atol": 0.1, "save_at": "steps"}, "name the times"),
    ],
)
def test_bad_times(options, message):
    with pytest.raises(ValueError, match=message):
        cyem.expectation(OU, np.sum, paths=100, **options)


def test_bad_impulses():
    with pytest.raises(ValueError, match=r"0\.3 twice"):
        cyem.Impulse([0.3, 0.1 + 0.2], lambda t, x: x)
    with pytest.raises(TypeError, match="times, then update"):
        cyem.Impulse(lambda t, x: x, [0.3])
    with pytest.raises(TypeError, match="impulses must be"):
        cyem.SDE(0.0, impulses=[(0.3, np.sin)])
    with pytest.raises(ValueError, match="update has shape"):
        cyem.simulate(
            cyem.SDE(0.0, impulses=cyem.Impulse(0.5, lambda t, x: [1, 2])), steps=2, paths=1
        )
