import numpy as np
import pytest

import cyem
from cyem import Maximum, Minimum
from tests.reference import assert_close, assert_within

pytestmark = pytest.mark.usefixtures("few_steps", "in_numpy")


def extremes(sde, g=lambda t, x: x, **options):
    track = {"low": Minimum(g), "top": Maximum(g)}
    run = {"steps": 16, "paths": 256, "seed": 0, **options}
    found = cyem.sample(sde, lambda x, low, top: np.stack([low, top]), track=track, **run)
    return np.moveaxis(found, 1 + ("save_at" in options), 0)


@pytest.mark.parametrize("system", ["rademacher", "gaussian"])
@pytest.mark.parametrize("steps", [8, 32])
@pytest.mark.usefixtures("compiled")
def test_the_maximum_of_brownian_motion_is_of_order_one(system, steps):
    """The grid values alone fall short by 0.5 / sqrt(steps) or more."""
    sde, track = cyem.SDE([0.0, 0.0], None, [1.0, 2.0]), {"top": Maximum(lambda t, x: x)}
    run = {"steps": steps, "paths": 2**16, "seed": 0, "system": system}
    found = cyem.expectation(sde, lambda x, top: top / [1, 2], track=track, **run)
    assert_within(found, np.sqrt(2 / np.pi), allowance=0.45 / steps)


def test_saves_are_monotone_and_enclose_the_path():
    sde, times = cyem.SDE(np.ones((2, 2)), lambda t, x: -x, 1.0), np.linspace(0, 1, 17)
    low, top = extremes(sde, save_at=times)
    states = cyem.simulate(sde, steps=16, paths=256, seed=0, save_at=times)
    assert (np.diff(top, axis=0) >= 0).all()
    assert (top >= np.maximum.accumulate(states) - 1e-12).all()
    assert (low <= np.minimum.accumulate(states) + 1e-12).all()
    assert (top[0] == 1).all()
    assert_close(top[8], extremes(sde, t_end=0.5, steps=8)[1])


@pytest.mark.usefixtures("uncompiled")
def test_an_entry_without_noise_has_no_excursions():
    low, top = extremes(cyem.SDE([0.0, 0.0], [-1.0, 0.0], [0.0, 1.0]), paths=8)
    assert_close([low[:, 0], top[:, 0]], [[-1] * 8, [0] * 8])


def test_a_jump_is_no_excursion():
    sde = cyem.SDE(0.0, diffusion=1e-3, jumps=cyem.Jumps(2.0, -1.0))
    low, top = extremes(sde)
    assert top.max() < 0.01
    assert np.abs(low - cyem.simulate(sde, steps=16, paths=256, seed=0)).max() < 0.01


@pytest.mark.parametrize(
    ("change", "g"),
    [
        ({"reflect": (0, 1)}, lambda t, x: x),
        ({"after_step": lambda t, x: np.clip(x, 0, 1)}, lambda t, x: x),
        ({"after_step": lambda t, x: x % 1}, lambda t, x: x),
        ({}, lambda t, x: x > 0.5),
        ({}, lambda t, x: np.where(t < 0.5, np.sin(x) ** 2, 0.0)),
    ],
)
def test_extremes_stay_among_the_possible_values(change, g):
    low, top = extremes(cyem.SDE(0.4, diffusion=1.0, **change), g)
    assert 0 <= low.min() < 0.15
    assert 0.85 < top.max() <= 1
