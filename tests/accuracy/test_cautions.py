"""Unstable steps and float32: warnings that come when they should, and only then."""

import contextlib
import re

import numpy as np
import pytest
from scipy import linalg

import cyem
from tests.reference import assert_within

pytestmark = pytest.mark.usefixtures("in_numpy")


def laplacian(t, u):
    return 64**2 * (np.roll(u, 1) - 2 * u + np.roll(u, -1))


def lorenz(t, x):
    return np.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])


def run(drift, x0, **options):
    return cyem.simulate(cyem.SDE(x0, drift, 1.0), paths=4, seed=0, **options)


@pytest.mark.parametrize(
    ("drift", "x0", "options"),
    [
        (lambda t, x: -50 * x, 0.0, {"steps": 20}),
        (lambda t, x: -50 * x, 0.0, {"steps": 25}),
        (lambda t, x: -50 * x, 0.0, {"steps": 20, "scheme": "weak2"}),
        (lambda t, x: -50 * np.sin(x), 0.0, {"steps": 20}),
        (lambda t, x: -80 * t * x, 0.0, {"steps": 20}),
        (lambda t, x: -np.append(np.ones(499), 60) * x, np.zeros(500), {"steps": 20}),
        (laplacian, np.zeros(64), {"steps": 75, "t_end": 0.01}),
        (
            lambda t, x: np.array([x[1], -100 * x[0] - 0.5 * x[1]]),
            [1.0, 0.0],
            {"steps": 100, "t_end": 2},
        ),
    ],
)
def test_an_unstable_step_warns_and_its_advice_is_good(drift, x0, options):
    with pytest.warns(cyem.BiasWarning, match=f"steps={options['steps']} is unstable") as caught:
        run(drift, x0, **options)
    steps, scheme = re.search(
        r"least steps=(\d+), or scheme='(.*)'", str(caught[0].message)
    ).groups()
    for change in ({"steps": int(steps)}, {"scheme": scheme}):
        assert np.abs(run(drift, x0, **{**options, **change})).max() < 20


@pytest.mark.parametrize(
    ("drift", "x0", "options"),
    [
        (lambda t, x: 50 * x, 1.0, {"steps": 20}),
        (lambda t, x: np.array([x[0] + 9 * x[1], x[1] - 9 * x[0]]), [1.0, 0.0], {"steps": 40}),
        (lambda t, x: np.array([x[1], -x[0]]), [1.0, 0.0], {"steps": 64, "t_end": 6}),
        (lambda t, x: np.array([1e4 * x[1] - x[0], -x[1]]), [1.0, 0.0], {"steps": 8}),
        (lorenz, [1.0, 1.0, 20.0], {"steps": 2000, "t_end": 20}),
        (
            lambda t, x: (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8,
            np.ones(40),
            {"steps": 1000, "t_end": 10},
        ),
        (lambda t, x: x - x**3, np.zeros(8), {"steps": 32, "t_end": 2}),
        (lambda t, x: -np.sign(x), 0.0, {"steps": 16}),
        (lambda t, x: 1 / x, 0.3, {"steps": 64}),
        (lambda t, x: -x / (1 - t), 1.0, {"steps": 16}),
        (laplacian, np.zeros(64), {"steps": 83, "t_end": 0.01}),
    ],
)
def test_growth_chaos_and_singular_drifts_do_not_warn(drift, x0, options):
    assert np.isfinite(run(drift, x0, **options)).all()


def test_a_blow_up_names_its_cause():
    with pytest.raises(cyem.NonFiniteError, match=r"rate 300, .* at least steps=30\d, or scheme="):
        run(lambda t, x: -(x**3), 10.0, steps=20)


@pytest.mark.parametrize(
    ("sde", "steps", "warns"),
    [
        (cyem.SDE(1e6, diffusion=1.0), 2048, True),
        (cyem.SDE(1e6, diffusion=1.0), 100, True),
        (cyem.SDE([0.0, -3e5], lambda t, x: 0 * x + 1), 256, True),
        (cyem.SDE(100.0, lambda t, s: 0.05 * s, lambda t, s: 0.2 * s), 2048, False),
        (cyem.SDE([1e6, 0.0], diffusion=[0.0, 1.0]), 256, False),
        (cyem.SDE(2.0, lambda t, x: 30 * (1 - x)), 256, False),
    ],
)
def test_float32_warns_of_moves_that_it_cannot_resolve(sde, steps, warns):
    expected = pytest.warns(cyem.BiasWarning, match="float32 cannot resolve")
    with expected if warns else contextlib.nullcontext():
        assert (
            cyem.simulate(sde, steps=steps, paths=4, dtype=np.float32, seed=0).dtype == np.float32
        )


def test_the_stiff_scheme_mends_the_unstable_example():
    sde = cyem.SDE(0.0, lambda t, x: -50 * x, 1.0)
    found = cyem.expectation(sde, np.cos, steps=20, paths=1000, scheme="sk-rock", seed=0)
    assert_within(found, np.exp(-1 / 200), 0.003)


def oscillator(t, x):
    return np.array([x[1], -25 * x[0] - 0.2 * x[1]])


def variance_of_velocity(steps, scheme):
    """The oscillator's stationary E v^2 under a scheme, by a Lyapunov equation. Its own is 1."""
    z, one = 100 / steps * np.array([[0, 1], [-25, -0.2]]), np.eye(2)
    step, kick = (one + z, one) if scheme == "euler" else (one + z + z @ z / 2, one + z / 2)
    return linalg.solve_discrete_lyapunov(step, 40 / steps * np.outer(kick[:, 1], kick[:, 1]))[1, 1]


@pytest.mark.parametrize(
    ("steps", "fault"),
    [(2000, "is unstable"), (20_000, r"cancel 6\d% of its damping, .* variance 2\.[67] times")],
)
def test_a_step_that_cancels_damping_warns_and_its_advice_is_accurate(steps, fault):
    with pytest.warns(cyem.BiasWarning, match=rf"{fault}.*linear=") as caught:
        run(oscillator, [0.0, 0.0], steps=steps, t_end=100)
    by_euler, by_weak2 = re.search(
        r"steps=(\d+), or scheme='weak2'(?: with at least steps=(\d+))?", str(caught[0].message)
    ).groups()
    assert variance_of_velocity(int(by_euler), "euler") == pytest.approx(1, abs=0.025)
    assert variance_of_velocity(int(by_weak2 or steps), "weak2") == pytest.approx(1, abs=0.025)


@pytest.mark.parametrize(
    "options", [{"steps": 4000, "t_end": 6}, {"steps": 2000, "t_end": 20, "scheme": "weak2"}]
)
def test_a_resolved_oscillator_does_not_warn(options):
    assert np.isfinite(run(oscillator, [1.0, 0.0], **options)).all()


@pytest.mark.parametrize(
    ("sde", "options", "advice"),
    [
        (cyem.SDE(0.0, lambda t, x: -50 * x, 1.0), {}, r"SDE\(linear=\.\.\.\)"),
        (cyem.SDE(0.0, lambda t, x: -80 * t * x, 1.0), {}, r"'sk-rock'\.$"),
        (cyem.SDE(0.0, None, 1.0, linear=-50), {"scheme": "euler"}, "leave out scheme"),
        (cyem.SDE(0.0, lambda t, x: -99 * x, 1.0, linear=-25), {}, r"SDE\(linear=\.\.\.\)"),
        (cyem.SDE(0.0, lambda t, x: -99 * x, 1.0, linear=-25), {"extrapolate": True}, "linear="),
    ],
)
def test_advice_names_linear_where_it_helps(sde, options, advice):
    with pytest.warns(cyem.BiasWarning, match=f"steps=20 is unstable.*{advice}"):
        cyem.expectation(sde, np.cos, steps=20, paths=64, seed=0, **options)


@pytest.mark.parametrize(
    ("drift", "linear"),
    [
        (lambda t, x: -np.array([0, 60]) * x, [0, -500]),
        (lambda t, x: 30 * np.array([x[1], -x[0]]), -100),
        (lambda t, x: -0.1 * x, [[0, 50], [-50, 0]]),
    ],
)
def test_a_mode_that_the_linear_term_holds_does_not_warn(drift, linear):
    sde = cyem.SDE([1.0, 1.0], drift, 1.0, linear=linear)
    assert np.abs(cyem.simulate(sde, steps=20, paths=4, seed=0)).max() < 6
