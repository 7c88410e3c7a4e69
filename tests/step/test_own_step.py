"""The user's own scheme."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.special

import cyem
from tests.reference import assert_close, assert_within

IMPLICIT = cyem.SDE(1.0, step=lambda t, x, h, dw: (x + dw) / (1 + h))


@pytest.mark.parametrize("stepping", [{"steps": 8}, {"grid": [0, 0.1, 0.5, 0.6]}])
def test_one_that_spells_out_euler(stepping, backend):
    own = cyem.SDE([1.0, 2j], step=lambda t, x, h, dw: x + h * (t - x) + 0.3 * x * dw)
    terms = cyem.SDE([1.0, 2j], lambda t, x: t - x, lambda t, x: 0.3 * x)
    found, expected = (
        cyem.expectation(sde, np.sum, paths=20, seed=0, **stepping) for sde in (own, terms)
    )
    assert (found.system, found.scheme, found.backend) == ("rademacher", "step", backend)
    assert_close(found.mean, expected.mean)


def test_it_gets_normals_unless_it_is_affine(in_numpy):
    sde = cyem.SDE(1.0, step=lambda t, x, h, dw: x * np.exp(dw - h / 2))
    found = cyem.expectation(sde, lambda x: np.log(x[0]) ** 4, steps=1, paths=20_000, seed=0)
    assert found.system == "gaussian"
    assert_within(found, 3 + 6 / 4 + 1 / 16)
    assert (
        cyem.expectation(sde, np.sum, steps=64, paths=99, system="rademacher").system
        == "rademacher"
    )


@pytest.mark.parametrize("stepping", [{"steps": 4}, {"grid": [0, 0.1, 0.5, 1]}])
def test_a_matrix_function_of_h_is_worked_out_beforehand(stepping):
    a = np.diag(np.ones(19), 1) - np.eye(20)
    sde = cyem.SDE(np.ones(20), step=lambda t, x, h, dw: scipy.linalg.expm(h * a) @ x)
    found = cyem.expectation(sde, lambda x: x, paths=2, **stepping)
    assert found.backend == "compiled"
    assert_close(found.mean, scipy.linalg.expm(a).sum(axis=1))


def test_with_extrapolation_a_tolerance_and_a_gradient():
    true = (1 + math.exp(-2)) / 2
    found = cyem.expectation(
        IMPLICIT, lambda x: x[0] ** 2, steps=16, paths=10**5, extrapolate=True, seed=0
    )
    assert_within(found, true, 1e-3)
    found = cyem.expectation(IMPLICIT, lambda x: x[0] ** 2, atol=0.01, seed=0)
    assert_within(found, true, found.bias_bound)
    assert cyem.gradient(IMPLICIT, np.sum, steps=4, paths=2).mean == pytest.approx(1.25**-4)


def cauchy(h, dw):
    return h * np.tan(np.pi * (scipy.special.ndtr(dw / math.sqrt(h)) - 0.5))


@pytest.mark.parametrize(
    "sde",
    [
        cyem.SDE(0.0, noise=lambda t, x, dw: cauchy(0.01, dw)),
        cyem.SDE(0.0, step=lambda t, x, h, dw: x + cauchy(h, dw)),
        cyem.SDE(0.0, step=lambda t, x, h, dw: x + np.sinh(np.sqrt(h) * dw) / np.sqrt(h)),
    ],
    ids=["Cauchy noise", "Cauchy step", "Brownian step"],
)
def test_only_a_diffusion_may_exit_between_steps(sde):
    track = {"hit": cyem.Exit(lambda t, x: 1 - abs(x))}
    found = cyem.expectation(
        sde, lambda x, t: t, track=track, dt=0.01, t_end=np.inf, paths=20_000, seed=0
    )
    assert_within(found, 1, 0.02)


def test_what_cannot_go_with_it():
    with pytest.raises(ValueError, match="either step or drift"):
        cyem.SDE(1.0, 1.0, step=IMPLICIT.step)
    with pytest.raises(TypeError, match=r"step\(t, x, h, dw\)"):
        cyem.SDE(1.0, step=lambda t, x: x)
    with pytest.raises(ValueError, match="a step of its own"):
        cyem.simulate(IMPLICIT, steps=2, paths=1, scheme="weak2")
