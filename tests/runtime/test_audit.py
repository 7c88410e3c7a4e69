"""The audit, on kernels and graphs that are wrong on purpose, and on hard cases that are right."""

import collections
import functools

import numpy as np
import pytest

import cyem
from cyem._analysis import inspection
from cyem._codegen import compiler
from cyem._frontend import tracing
from cyem._model.functions import UserFunction
from tests.reference import assert_close, euler

SIZES = {"steps": 32, "paths": 40, "seed": 0, "system": "gaussian"}
BROWNIAN = cyem.SDE([0.0, 0.0], diffusion=1.0)


@pytest.fixture
def mistraced(monkeypatch):
    """`mistraced(own, traced)` is the function `own`, in whose place the tracer sees `traced`."""
    stand_ins, call = {}, tracing.call

    def pair(own, traced):
        stand_ins[own] = traced
        return own

    monkeypatch.setattr(tracing, "call", lambda f, *rest: call(stand_ins.get(f, f), *rest))
    return pair


@pytest.mark.parametrize("scale", [1.0, 1e-12, 1e-200, 1e200])
def test_the_tolerance_follows_the_result(scale, mistraced):
    f = mistraced(lambda x: scale * x[0], lambda x: scale * 1.00001 * x[0])
    with pytest.warns(cyem.PerformanceWarning, match="f uses code that acts differently"):
        found = cyem.sample(BROWNIAN, f, **SIZES)
    assert_close(found, scale * euler(BROWNIAN, **SIZES)[-1, :, 0])


PAYOFFS = {
    "a small entry": (lambda x: x * [1e9, 1e-9], lambda x: x * [1e9, 2e-9]),
    "far side": (lambda x: (x[0] > 40) * 2.0, lambda x: (x[0] > 40) * 1.0),
    "narrow side": (lambda x: (x.min() > 7e4) * 2.0, lambda x: (x.min() > 7e4) * 1.0),
    "lost branch": (lambda x: np.maximum(x[0] - 3.5, 0), lambda x: 0 * x[0]),
    "count": (lambda x: (x < -5).sum(), lambda x: (x < -5).any() * 1),
}


@pytest.mark.parametrize("name", PAYOFFS)
def test_a_mistraced_payoff_falls_back(name, mistraced):
    f = mistraced(*PAYOFFS[name])
    with pytest.warns(cyem.PerformanceWarning, match="acts differently"):
        found = cyem.expectation(BROWNIAN, f, **SIZES)
    assert found.backend == "python"
    assert_close(found.mean, np.mean([f(x) for x in euler(BROWNIAN, **SIZES)[-1]], axis=0))


DRIFTS = {
    "late": (lambda t, x: (t > 0.95) * 1.0, lambda t, x: 0.0),
    "only where paths go": (lambda t, x: 700.0 + (abs(x - 678) < 5), lambda t, x: 700.0),
    "small beside the noise": (lambda t, x: 1e-6 * x, lambda t, x: 2e-6 * x),
}


@pytest.mark.parametrize("name", DRIFTS)
def test_a_mistraced_step_falls_back(name, mistraced):
    sde = cyem.SDE([0.0, 1.0], mistraced(*DRIFTS[name]), 1.0)
    with pytest.warns(cyem.PerformanceWarning, match="the SDE uses code that acts differently"):
        assert_close(cyem.simulate(sde, **SIZES), euler(sde, **SIZES)[-1])


def test_a_fault_at_the_runs_own_extreme_is_found(mistraced):
    options = {**SIZES, "steps": 2, "paths": 5000}
    ends = cyem.simulate(BROWNIAN, **options)[:, 0]
    f = mistraced(lambda x: x[0] + (abs(x[0] - ends.max()) < 1e-9), lambda x: x[0])
    with pytest.warns(cyem.PerformanceWarning, match="on the run's extreme paths"):
        assert_close(cyem.sample(BROWNIAN, f, **options), ends + (ends == ends.max()))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("dim", [2, 3000])
def test_a_wrong_kernel_is_caught(dim, dtype, monkeypatch):
    load = compiler.load
    monkeypatch.setattr(
        compiler, "load", lambda source, *rest: load(source.replace("v_tanh", "v_sin"), *rest)
    )
    sde = cyem.SDE(1.0, lambda t, x: np.tanh(x), 1.0, dim=dim)
    with pytest.warns(cyem.PerformanceWarning, match="did not reproduce.*batched in NumPy"):
        found = cyem.simulate(sde, dtype=dtype, **SIZES)
    assert_close(found, euler(sde, **SIZES)[-1], 1e-5)


def test_a_huge_model_is_audited_on_fewer_coordinates(mistraced, monkeypatch):
    monkeypatch.setattr(inspection, "_MOST_DIM_CALLED", 50_000)
    sizes = []
    note = functools.cache(sizes.append)  # appending at every call would be state
    drift = mistraced(lambda t, x: -x, lambda t, x: note(x.size) or x)
    sde, options = cyem.SDE(1.0, drift, dim=70_000), {"steps": 2, "paths": 1}
    with pytest.warns(cyem.PerformanceWarning, match="acts differently"):
        assert_close(cyem.simulate(sde, **options), np.full((1, 70_000), 0.25))
    assert min(sizes) < 50_000


@pytest.mark.filterwarnings("ignore::cyem.BiasWarning")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_ties_and_cancellation_are_not_mismatches(dtype):
    def f(x):
        centred = x - x.mean()
        return np.array([centred.sum(), x.sum() > 0, (1e9 + x[0]) - 1e9, np.floor(x.sum() * 10)])

    sde = cyem.SDE(0.0, lambda t, x: np.sign(x.sum()) * 0.0 + (x - x.mean()).sum(), 1.0, dim=50)
    for seed in range(10):
        options = {"steps": 100, "paths": 2048, "system": "rademacher", "dtype": dtype}
        assert cyem.expectation(sde, f, seed=seed, **options).backend == "compiled"


def test_the_audit_changes_no_result(request):
    sde = cyem.SDE(lambda rng: rng.normal(size=3), lambda t, x: np.abs(x).mean() - x, 1.0)
    audited = cyem.sample(sde, np.max, **SIZES)
    request.getfixturevalue("no_audit")
    np.testing.assert_array_equal(cyem.sample(sde, np.max, **SIZES), audited)


@pytest.fixture
def real_calls(monkeypatch):
    """The shape of x in each real call, by the function's name."""
    shapes, arguments = collections.defaultdict(list), UserFunction.arguments

    def noting(function, usual, offered):
        if type(usual[-1]) is np.ndarray:
            shapes[function.name].append(usual[-1].shape)
        return arguments(function, usual, offered)

    monkeypatch.setattr(UserFunction, "arguments", noting)
    return shapes


def _looped(t, x):
    return [-x[i] + 0.5 * x[i - 1] for i in range(len(x))]


@pytest.mark.parametrize(
    ("name", "cheap", "costly"),
    [
        ("diffusion", lambda t, x: 0.2 * x, lambda t, x: np.diag(0.2 * x)),
        ("drift", lambda t, x: 0.5 * np.roll(x, 1) - x, _looped),
    ],
)
def test_a_costly_function_is_called_less_often(name, cheap, costly, real_calls):
    results, counts = [], []
    for function in (cheap, costly):
        real_calls.clear()
        sde = cyem.SDE(np.ones(1000), **{"diffusion": 0.1, name: function})
        results.append(cyem.expectation(sde, np.mean, steps=256, paths=4096, seed=0).mean)
        counts.append(len(real_calls[name]))
    assert_close(*results)
    assert 2 * counts[1] < counts[0]


@pytest.mark.parametrize("is_tied", [False, True])
def test_a_diagonal_matrix_too_large_to_build_is_never_built(is_tied, real_calls):
    vols = np.linspace(0.1, 0.3, 10**6 // 4) if is_tied else 0.2
    matrix, vector = (
        cyem.SDE(np.ones(10**6 // 4), diffusion=diffusion)
        for diffusion in (lambda t, x: np.diag(vols * x), lambda t, x: vols * x)
    )
    found = cyem.simulate(matrix, steps=4, paths=2, seed=0)
    assert real_calls["diffusion"]
    assert all(shape < (200,) for shape in real_calls["diffusion"])
    assert_close(found, cyem.simulate(vector, steps=4, paths=2, seed=0))


def test_a_verdict_serves_only_the_very_same_graph(real_calls):
    rates = np.array([1.0, 2.0])
    sde, counts = cyem.SDE([1.0, 1.0], lambda t, x: -rates * x, 1.0), []
    for seed, rate in enumerate([1.0, 1.0, 1.5]):
        rates[0] = rate
        real_calls.clear()
        cyem.simulate(sde, **{**SIZES, "seed": seed})
        counts.append(len(real_calls["drift"]))
    assert counts[0] == counts[2] > 2 * counts[1]
    rates[0] = 100
    with pytest.warns(cyem.BiasWarning, match="unstable"):
        cyem.simulate(sde, **SIZES)
