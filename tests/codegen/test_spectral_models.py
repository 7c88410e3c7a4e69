"""Models with transforms and sorts compile, agree with a plain loop, and have gradients."""

import numpy as np
import pytest
import scipy.fft
import scipy.fftpack

import cyem
from cyem._ir import nodes as graph
from cyem._ir import transforms
from cyem._ir.autodiff import pullback
from cyem._ir.interpret import Inputs, Interpreter
from tests.reference import assert_close, euler

pytestmark = pytest.mark.usefixtures("few_steps")
SIZES = {"steps": 5, "paths": 19, "seed": 0}
K = np.fft.rfftfreq(30)


def burgers(t, u, a=1.0):
    return np.fft.irfft(-a * K**2 * np.fft.rfft(u) - 0.5j * K * np.fft.rfft(u * u))


def plane(t, u, a=1.0):
    z = np.fft.fft2(u.reshape(5, 6) * (1 + 0.5j * a))
    return np.fft.ifft2(z * np.exp(1j * np.arange(6))).real.ravel() - u**3


def galerkin(t, u, a=1.0):
    field = scipy.fft.dst(u, 1, norm="ortho")
    return scipy.fft.idct(a * field - field**3, norm="ortho") + 0.1 * scipy.fftpack.diff(u)


def ranks(t, x, a=1.0):
    return a * np.median(x) - np.sort(x * x) * np.linspace(0, 1, 30)


MODELS = [burgers, plane, galerkin, ranks]
X0 = 0.5 * np.sin(np.arange(30.0) ** 2)


@pytest.mark.parametrize("drift", MODELS)
def test_a_model_compiles_and_agrees_with_a_plain_loop(drift):
    # A spike and a constant have spectra with exact zeros, which the audit must accept.
    for x0 in (X0, np.eye(30)[3], np.ones(30)):
        sde = cyem.SDE(x0, drift, 0.1)
        assert_close(cyem.simulate(sde, **SIZES), euler(sde, **SIZES)[-1])


def test_threads_change_no_bits():
    sde = cyem.SDE(X0, burgers, 0.1)
    one, three = (cyem.simulate(sde, steps=50, paths=4001, seed=0, threads=n) for n in (1, 3))
    np.testing.assert_array_equal(one, three)


@pytest.mark.parametrize("drift", [burgers, ranks])
def test_a_gradient_agrees_with_central_differences(drift):
    def f(x):
        return np.sum(np.cos(x + np.arange(30)))

    def sde(a, shift=0.0):
        return cyem.SDE(X0 + shift, drift, 0.1, args={"a": a})

    def mean(*args):
        return np.mean([f(x) for x in cyem.simulate(sde(*args), **SIZES)])

    found, move = cyem.gradient(sde(0.7), f, wrt=["a", "x0"], **SIZES), np.cos(np.arange(30.0))
    assert found["a"].backend == "compiled"
    assert found["a"].mean == pytest.approx((mean(0.7 + 1e-6) - mean(0.7 - 1e-6)) / 2e-6, 1e-6)
    along = (mean(0.7, 1e-6 * move) - mean(0.7, -1e-6 * move)) / 2e-6
    assert found["x0"].mean @ move == pytest.approx(along, 1e-6)


@pytest.mark.parametrize("n", [1, 2, 5, 6])
@pytest.mark.parametrize("name", ["fft", "rfft", "irfft", "dst", "sort"])
def test_each_pullback_is_the_transposed_jacobian(name, n):
    x = graph.state("x", (2, n))
    y = graph.elementwise("sin", x)
    short = tuple(graph.stretch(part, 1, 0, n // 2 + 1) for part in (x, y))
    result = {
        "fft": graph.concat(transforms.fft((x, y), 1), 0),
        "rfft": graph.concat(transforms.rfft(graph.transpose(x, (1, 0)), 0), 0),
        "irfft": transforms.irfft(short, 1, n),
        "dst": transforms.dst(y),
        "sort": transforms.sort(x),
    }[name]
    rng = np.random.default_rng(0)
    weights, at = rng.normal(size=result.shape), rng.normal(size=(1, 2, n))
    at[0, 0, 0] = at[0, 0, -1]  # a tie
    (back,) = pullback([(result, graph.constant(weights))], [x])
    moves = 1e-6 * np.eye(2 * n).reshape(-1, 2, n)
    up, down = (Interpreter({"": result})(Inputs(0, {"x": at + m}))[""] for m in (moves, -moves))
    expected = ((up - down) * weights).sum(axis=(1, 2)) / 2e-6
    found = Interpreter({"": back})(Inputs(0, {"x": at}))[""]
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-7)


def test_a_payoff_does_not_take_a_large_step_out_of_its_tiles():
    sde, sizes = cyem.SDE(np.zeros(3000), lambda t, x: -x, 1.0), {**SIZES, "paths": 2}
    with pytest.warns(cyem.PerformanceWarning, match="a sort at dim=3000"):
        found = cyem.sample(sde, np.median, **sizes)
    assert_close(found, np.median(cyem.simulate(sde, **sizes), axis=1))


def test_a_state_too_large_for_a_vector_of_paths_runs_in_numpy(monkeypatch):
    monkeypatch.setattr("cyem._analysis.backends._MOST_DIM_WITH_ROUTINES", 29)
    sde = cyem.SDE(X0, burgers, 0.1)
    with pytest.warns(cyem.PerformanceWarning, match="a Fourier transform at dim=30"):
        assert_close(cyem.simulate(sde, **SIZES), euler(sde, **SIZES)[-1])
