"""Steps that hold their state in folded blocks, and near misses that must not, against NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cyem
from tests.reference import assert_close, euler, plan_for

pytestmark = pytest.mark.usefixtures("few_steps")

DIM = 16384 + 333


def band(t, x, dw):
    y = np.pad(x * dw, 1)
    return 0.1 * y[:-2] + 0.2 * y[1:-1] - 0.3 * y[2:]


def heat(t, x):
    return np.roll(x, 1) - 3 * x + 2 * np.roll(x, -1)


FOLDED = {
    "band": {"noise": band},
    "upwind": {"drift": lambda t, x: np.roll(x, -1) - x, "diffusion": 0.5},
    "reductions": {
        "drift": lambda t, x: heat(t, x) + x.mean() - np.abs(np.diff(x)).max() + x[2],
        "diffusion": lambda t, x: 0.1 * x,
    },
}
PLAIN = {
    "no neighbours": lambda t, x: -x,
    "five points": lambda t, x: heat(t, x) + np.roll(x, 2),
    "coefficients": lambda t, x: np.linspace(0, 1, DIM) * heat(t, x),
    "inner coordinate": lambda t, x: heat(t, x) + x[1001],
    "partial sum": lambda t, x: heat(t, x) + x[:1001].mean(),
    "wide reduction": lambda t, x: heat(t, x) + (x[3:] * x[:-3]).mean(),
    "wide at the edge": lambda t, x: heat(t, x) + np.concatenate([x[40:140], x[100:]]),
    "two formulas": lambda t, x: np.concatenate([heat(t, x)[:1001], -heat(t, x)[1001:]]),
}


def is_folded_and_right(terms, dim=DIM, dtype=np.float64, steps=70, system="rademacher"):
    sde = cyem.SDE(np.random.default_rng(0).uniform(-1, 1, dim), **terms)
    options = {"steps": steps, "paths": 2, "seed": 0, "system": system}
    saves = [0, 1, steps // 2, steps]
    found = cyem.simulate(sde, save_at=np.array(saves) / steps, dtype=dtype, **options)
    assert_close(found, euler(sde, **options)[saves], 1e-11 if dtype == np.float64 else 3e-5)
    plan = plan_for(sde, dtype=dtype, **options)
    assert not plan.across_paths
    return bool(plan.step.folded)


@pytest.mark.parametrize("name", FOLDED)
def test_three_point_stencils_are_folded(name):
    assert is_folded_and_right(FOLDED[name], system="walsh")


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_every_level_and_type(dtype, level):
    assert is_folded_and_right({"drift": heat, "noise": band}, dtype=dtype)


@settings(max_examples=15)
@given(st.integers(2049, 2300) | st.integers(16384 - 70, 16384 + 140))
def test_any_dimension(dim):
    assert is_folded_and_right(FOLDED["band"], dim, steps=6)


@pytest.mark.parametrize("name", PLAIN)
def test_other_models_keep_the_plain_order(name):
    assert not is_folded_and_right({"drift": PLAIN[name], "diffusion": 0.5}, steps=6)


def test_a_payoff_sees_the_plain_order():
    sde = cyem.paper.case(2, DIM)[0]
    options = {"steps": 6, "paths": 2, "seed": 0}
    found = cyem.sample(sde, lambda x: x[1001] + np.diff(x).var(), save_at=[0.5, 1], **options)
    states = euler(sde, **options)[[3, 6]]
    assert_close(found, states[..., 1001] + np.diff(states).var(axis=-1))


@pytest.mark.parametrize("terms", [FOLDED["band"], {"noise": cyem.paper.case(2, 1)[0].noise}])
def test_a_fault_names_its_true_coordinate(terms):
    x0 = np.ones(DIM)
    x0[1001] = 1e300
    sde, options = cyem.SDE(x0, **terms), {"steps": 9, "paths": 1, "seed": 0, "t_end": 1e7}
    with np.errstate(all="ignore"):
        step, _, coordinate = np.argwhere(~np.isfinite(euler(sde, **options)))[0]
    assert step > 1
    with pytest.raises(cyem.NonFiniteError, match=rf"step {step}\b.* coordinate {coordinate}\b"):
        cyem.simulate(sde, **options)
