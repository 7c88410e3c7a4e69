"""What system="auto" picks, and the warning for a named one."""

import math

import numpy as np
import pytest
from scipy import stats

import cyem
from tests.reference import assert_within

BROWNIAN = cyem.SDE([0.0, 0.0], diffusion=1.0)
STOCK = cyem.SDE(100.0, lambda t, s: 0.05 * s, lambda t, s: 0.2 * s)
pytestmark = pytest.mark.filterwarnings("ignore::cyem.PerformanceWarning", "ignore:f can vary")


def hidden(function):
    """From the tracer."""
    return lambda *arguments: function(*(np.frombuffer(np.asarray(a).tobytes()) for a in arguments))


def system_for(sde, f, **options):
    return cyem.expectation(sde, f, **{"steps": 16, "paths": 8, **options}).system


@pytest.mark.usefixtures("in_numpy")
@pytest.mark.parametrize("wrap", [lambda f: f, hidden], ids=["traced", "in Python"])
@pytest.mark.parametrize(
    ("f", "jumps"),
    [
        (lambda x: x[0] > 0, True),
        (lambda x: x[0] > 3.7, True),
        (lambda x: 1e-12 * np.sign(x.sum()), True),
        (lambda x: np.where(x[0] < 0.5, x[0], 0.0), True),
        (lambda x: np.array([x[1], x[0] + 0.1 * np.floor(x[0])]), True),
        (lambda x: np.cos(x).sum(), False),
        (lambda x: np.maximum(x[0] - 0.3, 0), False),
        (lambda x: np.where(x[0] > 0.3, x[0] - 0.3, 0.0), False),
        (lambda x: (x[0] > x[1]) * (x[0] - x[1]), False),
        (lambda x: np.tanh(200 * x[0]), False),
        (lambda x: np.sqrt(np.abs(x[0])), False),
    ],
)
def test_only_a_jump_of_the_payoff_changes_the_system(f, jumps, wrap):
    assert system_for(BROWNIAN, wrap(f)) == ("rademacher+gaussian" if jumps else "rademacher")


@pytest.mark.usefixtures("in_numpy")
@pytest.mark.parametrize("wrap", [lambda f: f, hidden], ids=["traced", "in Python"])
@pytest.mark.parametrize(
    ("noise", "is_linear"),
    [
        (lambda t, x, dw: x * dw[::-1] / 3 + dw.sum(), True),
        (lambda t, x, dw: np.where(x > 0, dw, -2 * dw), True),
        (lambda t, x, dw: np.fft.irfft(np.fft.rfft(dw) * [1, 2]), True),
        (lambda t, x, dw: dw + (dw > 1.5), False),
        (lambda t, x, dw: x * dw * dw[0], False),
        (lambda t, x, dw: (t > 0.4) * np.abs(dw), False),
    ],
)
def test_noise_that_is_not_linear_gets_normals(noise, is_linear, wrap):
    sde = cyem.SDE([0.0, 0.0], noise=wrap(noise))
    assert system_for(sde, np.sum) == ("rademacher" if is_linear else "gaussian")


@pytest.mark.usefixtures("in_numpy")
def test_jumps_written_as_a_threshold_on_dw_have_their_rate():
    level = stats.norm.isf(1 / 64) / 8
    sde = cyem.SDE(0.0, noise=lambda t, x, dw: 0.2 * dw[0] + (dw[1] > level), noise_dim=2)
    assert_within(cyem.expectation(sde, np.sum, steps=64, paths=10**4, seed=0), 1)
    with pytest.warns(cyem.BiasWarning, match="'rademacher' does not suit.*not linear in dw"):
        cyem.simulate(sde, steps=64, paths=1, system="rademacher")


@pytest.mark.parametrize("options", [{}, {"extrapolate": True}, {"scheme": "weak2"}])
def test_digitals_are_right_at_every_strike(options):
    strikes = np.arange(70.0, 140, 2.5)
    found = cyem.expectation(
        STOCK, lambda s: s[0] > strikes, steps=64, paths=10**6, seed=0, **options
    )
    assert found.system == ("four-point+gaussian" if options else "rademacher+gaussian")
    assert_within(found, stats.norm.cdf((np.log(100 / strikes) + 0.03) / 0.2), 5e-4)


@pytest.mark.usefixtures("in_numpy")
@pytest.mark.parametrize("system", ["rademacher", "walsh", "four-point"])
def test_a_named_lattice_warns_and_keeps_its_numbers(system):
    options = {"steps": 64, "paths": 50, "system": system, "seed": 0}
    with pytest.warns(cyem.BiasWarning, match="discontinuous") as caught:
        found = cyem.sample(BROWNIAN, lambda x: x[0] > 0.01, **options)
    assert caught[0].filename == __file__
    np.testing.assert_array_equal(found, cyem.simulate(BROWNIAN, **options)[:, 0] > 0.01)


@pytest.mark.usefixtures("in_numpy")
def test_a_guard_that_no_path_reaches_is_no_jump():
    assert system_for(STOCK, lambda s: math.log(s[0]) if s[0] > 0 else 0.0) == "rademacher"


@pytest.mark.usefixtures("in_numpy")
@pytest.mark.parametrize(
    ("tracker", "system"),
    [
        (cyem.Average(lambda t, x: x[0] > 0), "rademacher+gaussian"),
        (cyem.Average(lambda t, x: x[0]), "rademacher"),
        (cyem.At(0.5, lambda t, x: x[0]), "rademacher"),
    ],
)
def test_what_a_tracker_watches_counts_too(tracker, system):
    assert system_for(BROWNIAN, lambda x, y: y, track={"y": tracker}) == system
