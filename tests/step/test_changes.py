"""Walls, jumps and after_step."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import cyem
from cyem import SDE, Jumps
from cyem._step.reflection import Reflection
from cyem._streams.systems import root_key
from tests.reference import assert_close, assert_within, splitmix

pytestmark = pytest.mark.usefixtures("in_numpy")

BOUNDS = st.tuples(st.just(-np.inf) | st.floats(-2, 0), st.just(np.inf) | st.floats(0.05, 2))


def bounced(x, low, high):
    while not low <= x <= high:
        x = 2 * low - x if x < low else 2 * high - x
    return x


@pytest.mark.usefixtures("few_steps")
@settings(max_examples=30)
@given(st.lists(BOUNDS, min_size=1, max_size=3))
def test_walls_mirror_as_often_as_it_takes(bounds):
    low, high = np.transpose(bounds)
    run = {"steps": 4, "paths": 6, "seed": 0}
    found = cyem.simulate(
        SDE(np.zeros(len(low)), 0.3, 3.0, reflect=(low, high)), system="gaussian", **run
    )
    x = np.zeros((6, len(low)))
    for dw in cyem.increments("gaussian", len(low), **run):
        x = np.vectorize(bounced)(x + 0.075 + 3 * dw, low, high)
    np.testing.assert_allclose(found, x, atol=1e-12)
    assert ((low <= found) & (found <= high)).all()


def test_reflection_is_of_order_one_by_enumeration():
    walls = Reflection(SDE(0.0, reflect=(0, None)), np.dtype(float))

    def error(steps):
        places, masses = np.zeros(1), np.ones(1)
        for _ in range(steps):
            moved = np.add.outer([steps**-0.5, -(steps**-0.5)], places - 1 / steps).ravel()
            places, same = np.unique(walls.mirrored(moved).round(12), return_inverse=True)
            masses = np.bincount(same, np.tile(masses, 2) / 2)
        return masses @ places - 0.4246602

    assert np.log(error(64) / error(256)) / np.log(4) == pytest.approx(1, abs=0.1)


@pytest.mark.usefixtures("uncompiled")
def test_after_step_gets_the_new_time_and_the_args():
    def renormalise(t, z, size):
        return size * t * z / np.linalg.norm(z)

    sde = SDE(np.full((2, 2), 1j), diffusion=1.0, after_step=renormalise, args=(3.0,))
    found = cyem.simulate(sde, steps=64, paths=3, seed=0, save_at=[0.25, 1])
    assert_close(np.sqrt((np.abs(found) ** 2).sum(axis=(2, 3))), [[0.75] * 3, [3] * 3])


def test_counts_are_poisson_even_on_a_coarse_grid():
    sde = SDE([0.0, 0.0], jumps=Jumps([3.0, 0.0], 1.0))
    counts, never = cyem.simulate(sde, steps=16, paths=2**14, seed=0).astype(int).T
    expected = np.diff(stats.poisson.cdf([-1, *range(8), np.inf], 3)) * 2**14
    assert stats.chisquare(np.bincount(np.minimum(counts, 8)), expected).pvalue > 1e-3
    assert not never.any()


def test_the_draws_follow_their_definition():
    def uniform(stream, number):
        key = splitmix(root_key(7, "rademacher", 1), 0)
        return ((splitmix(key, (stream + 1 << 54) + number) >> 12) + 0.5) / 2**52

    count = int(np.sum(np.cumsum([-np.log(uniform(20, k)) for k in range(30)]) < 5))
    sizes = [
        np.sqrt(-2 * np.log(uniform(21, k))) * np.cos(2 * np.pi * uniform(22, k))
        for k in range(count)
    ]
    sde = SDE(0.0, jumps=Jumps(5.0, lambda t, x, z: z))
    assert count > 1
    for steps in (256, 1000):
        found = cyem.simulate(sde, steps=steps, paths=1, seed=7, system="rademacher")
        assert_close(found, [[sum(sizes)]])


@pytest.mark.parametrize("rate", [2.0, np.full(3, 2.0)])
def test_sizes_are_fresh_at_each_jump(rate):
    sde = SDE(np.zeros(3), jumps=Jumps(rate, lambda t, x, z: z[::-1]))
    found = cyem.expectation(sde, lambda x: np.outer(x, x), steps=32, paths=2**14, seed=0)
    assert_within(found, 2 * np.eye(3))


def test_one_clock_moves_every_coordinate():
    found = cyem.simulate(
        SDE(np.zeros((2, 2), complex), jumps=Jumps(2.0, 1j)), steps=16, paths=32, seed=0
    )
    assert (found == found[:, :1, :1]).all()
    assert found.imag.std() > 0.5


@pytest.mark.usefixtures("compiled")
def test_rates_of_time_and_state():
    """Arrivals at rate 4 t, and two ways to leave, which must never take the same last one."""
    leaving = Jumps(lambda t, n: 0.5 * n, -1.0)
    sde = SDE(1.0, jumps=[Jumps(lambda t, n: 4 * t, 1.0), leaving, leaving])
    counts = cyem.simulate(sde, steps=128, paths=2**13, seed=0)
    assert counts.min() == 0
    assert abs(counts.mean() - 5 / np.e) < 4 * counts.std() / 90 + 1 / 128


def test_a_jump_through_a_wall_is_mirrored():
    found = cyem.simulate(
        SDE(0.25, reflect=(0, 9), jumps=Jumps(1.0, -1.0)), steps=16, paths=64, seed=0
    )
    assert set(found.ravel()) == {0.25, 0.75}


@pytest.mark.parametrize("rate", [50.0, lambda t, x: 50 * (t > 0.5) + 0 * x])
@pytest.mark.parametrize("backend", ["compiled", "numpy", "python"])
def test_a_rate_too_high_for_the_step_warns(rate, backend, use):
    use(backend)
    with pytest.warns(cyem.BiasWarning, match="jump rate of 50 is too high.*dt=0.005 or less"):
        cyem.simulate(SDE(0.0, jumps=Jumps(rate, 1.0)), steps=16, paths=4, seed=0)


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize("rate", [lambda t, x: 0.5 - x, lambda t, x: np.sqrt(0.5 - x)])
def test_a_bad_rate_is_an_error(rate):
    with pytest.raises(ValueError, match="jump rate was negative, NaN or infinite"):
        cyem.simulate(SDE(0.0, 1.0, jumps=Jumps(rate, 0.0)), steps=16, paths=4, seed=0)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: {"reflect": 0}, TypeError, "must be a pair"),
        (lambda: {"reflect": (1, -1)}, ValueError, "low < high"),
        (lambda: {"reflect": (np.nan, 1)}, ValueError, "low < high"),
        (lambda: {"reflect": (np.zeros(3), 1)}, ValueError, "does not broadcast"),
        (lambda: {"reflect": (0.5, 1)}, ValueError, "x0 must lie in the box"),
        (lambda: {"reflect": (0, 1), "x0": 1j}, TypeError, "real state"),
        (lambda: {"jumps": (1.0, 2.0)}, TypeError, "must be cyem.Jumps"),
        (lambda: {"jumps": Jumps(-1.0, 2.0)}, ValueError, "must not be negative"),
        (lambda: {"jumps": Jumps(np.ones(3), 2.0)}, ValueError, "jump rate has shape"),
        (lambda: {"jumps": Jumps(lambda t, x: x[:1], 2.0)}, ValueError, "jump rate has shape"),
        (lambda: {"jumps": Jumps(1.0, lambda t, x: x)}, TypeError, r"\(t, x, z\)"),
        (lambda: {"jumps": Jumps(1.0, lambda t, x, z: z[:1])}, ValueError, "jump size has shape"),
        (lambda: {"after_step": lambda t, x: None}, TypeError, "result of after_step"),
    ],
)
def test_bad_input_is_refused(make, error, message):
    with pytest.raises(error, match=message):
        cyem.simulate(SDE(**{"x0": [0.0, 0.0], **make()}), steps=16, paths=4, seed=0)
