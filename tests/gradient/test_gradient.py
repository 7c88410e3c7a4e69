"""Gradients against central differences on the same increments, and against closed forms."""

import dataclasses
import math
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import cyem
from cyem._codegen import compiler
from cyem._runtime import backward

pytestmark = pytest.mark.usefixtures("few_steps")

RUN = {"steps": 7, "paths": 12, "seed": 1, "system": "rademacher"}


@pytest.fixture
def in_numpy(no_compiler):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cyem.PerformanceWarning)
        yield


def moved(sde, name, change):
    if name == "x0":
        return dataclasses.replace(sde, x0=sde.x0 + change)
    return dataclasses.replace(sde, args={**sde.args, name: sde.args[name] + change})


def assert_matches_differences(sde, f, wrt, **options):
    """In one random direction for each input, which tests every entry at once."""
    options, rng = RUN | options, np.random.default_rng(0)
    found = cyem.gradient(sde, f, wrt=wrt, **options)
    for name, estimate in found.items():
        value = sde.x0 if name == "x0" else sde.args[name]
        assert np.shape(estimate.mean) == np.shape(estimate.stderr) == np.shape(value)
        way = rng.normal(size=np.shape(value))
        way = way + 1j * rng.normal(size=way.shape) if np.iscomplexobj(value) else way
        above, below = (
            cyem.expectation(moved(sde, name, size * way), f, **options).mean
            for size in (1e-6, -1e-6)
        )
        slope = np.sum(np.conj(estimate.mean) * way).real
        assert slope == pytest.approx((above - below) / 2e-6, rel=2e-6, abs=2e-8), name
    return found


def ring(dim=5):
    return cyem.SDE(
        np.linspace(0.2, 1, dim),
        lambda t, x, a, c: a * (np.roll(x, 1) - x) - x**3 + c * np.cos(t) * x.mean(),
        lambda t, x, vol: vol * np.sqrt(1 + x * x),
        args={"a": 0.7, "c": 0.3, "vol": np.linspace(0.1, 0.4, dim), "strike": 0.3},
    )


def call(x, strike):
    return np.maximum(x - strike, 0).sum() + np.sin(x[0])


EVERYTHING = ["vol", "x0", "a", "strike", "c"]
NETWORK = scipy.sparse.random_array((6, 6), density=0.4, rng=0).tocsr()
MODELS = {
    "ring": (ring(), call),
    "long ring": (ring(2100), call),
    "Heston": (
        cyem.SDE(
            np.array([1.0, 0.01]),
            lambda t, x, pull: np.array([0, pull * (0.04 - x[1])]),
            lambda t, x, rho: (
                np.sqrt(np.maximum(x[1], 0)) * np.array([[x[0], 0], [rho, np.sqrt(1 - rho * rho)]])
            ),
            args={"pull": 1.5, "rho": -0.6},
        ),
        lambda x: np.where(x[0] > 0.97, x[0] - 0.97, 0),
    ),
    "matrices": (
        cyem.SDE(
            np.linspace(-1, 1, 6),
            lambda t, x, weights: np.tanh(weights @ x) - NETWORK @ x + x[[0, 0, 3, 5, 1, 2]],
            noise=lambda t, x, dw, loads: loads @ dw,
            noise_dim=2,
            args={"weights": np.sin(np.arange(36.0)).reshape(6, 6), "loads": np.eye(6, 2) + 0.1},
        ),
        lambda x: np.log(np.exp(x).sum()) + x.max(),
    ),
    "grid": (
        cyem.SDE(
            np.cos(np.arange(20.0)).reshape(4, 5),
            lambda t, u, k: k * (np.roll(u, 1, 0) + np.roll(u, -1, 1) - 2 * u) + u - u**3,
            0.3,
            args={"k": 0.5},
        ),
        lambda u: (u[1:, ::2] ** 2).mean(),
    ),
    "scalar": (
        cyem.SDE(0.5, lambda t, x, a: -a * x, lambda t, x: np.cos(x), args={"a": 2}),
        lambda x: x**2,
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_kernels_match_central_differences(name):
    sde, f = MODELS[name]
    found = assert_matches_differences(sde, f, ["x0", *sde.args])
    assert found["x0"].backend == "compiled"


TRACK = {
    "paid": cyem.Integral(lambda t, x, c: np.exp(-c * t) * x**2),
    "mean": cyem.Average(lambda t, x: x.mean(), start=2 / 7),
    "fixed": cyem.Average(lambda t, x: x[1], times=[3 / 7, 1]),
    "early": cyem.At(3 / 7, lambda t, x, a: a * x),
    "top": cyem.Maximum(lambda t, x: x[:2]),
}


def of_the_path(x, paid, mean, fixed, early, top, strike):
    return paid @ early + np.maximum(mean - strike, 0) * fixed + top @ x[:2]


@pytest.mark.parametrize("backend", ["compiled", "numpy"], indirect=True)
def test_trackers_walls_and_jumps(backend):
    jumps = cyem.Jumps(1.5, lambda t, x, z, c: c * z * x)
    sde = dataclasses.replace(ring(), jumps=jumps, reflect=(0, 1.1))
    found = assert_matches_differences(sde, of_the_path, EVERYTHING, track=TRACK)
    assert found["a"].backend == backend


@pytest.mark.parametrize(
    ("scheme", "calculus"), [("weak2", "ito"), ("sk-rock", "ito"), ("euler", "stratonovich")]
)
def test_schemes(scheme, calculus, in_numpy):
    sde = dataclasses.replace(ring(), calculus=calculus)
    assert_matches_differences(sde, call, EVERYTHING, scheme=scheme, system="four-point")


@pytest.mark.parametrize("system", ["haar", "four-point+gaussian"])
def test_other_systems(system):
    assert_matches_differences(ring(), call, EVERYTHING, system=system, steps=40)


@pytest.mark.parametrize("tape_bytes", [0, 2**30])
def test_numpy_and_checkpoints_give_the_same_numbers(tape_bytes, monkeypatch, request):
    def run():
        return cyem.gradient(ring(), call, wrt=EVERYTHING, **RUN | {"steps": 50, "paths": 37})

    expected = run()
    monkeypatch.setattr(backward, "TAPE_BYTES", tape_bytes)
    compiled = run()
    request.getfixturevalue("in_numpy")
    batched = run()
    assert (compiled["a"].backend, batched["a"].backend) == ("compiled", "numpy")
    for found in (compiled, batched):
        for name in EVERYTHING:
            np.testing.assert_allclose(found[name].mean, expected[name].mean, rtol=1e-11)
            np.testing.assert_allclose(found[name].stderr, expected[name].stderr, rtol=1e-9)


TERMS = [
    lambda t, x, p: p * np.sin(x),
    lambda t, x, p: np.roll(x, 1) * np.tanh(p * x),
    lambda t, x, p: x.mean() * np.exp(-t * p * p),
    lambda t, x, p: np.where(x > p, x - p, 0),
    lambda t, x, p: np.sqrt(np.maximum(x, 0) + p * p),
    lambda t, x, p: np.arctan(x[::-1] + p) / (1 + x * x),
    lambda t, x, p: np.cumsum(x * p) / 4,
    lambda t, x, p: abs(x - x.max() * p),
    lambda t, x, p: np.log1p(x @ x) * p,
]


@settings(max_examples=25)
@given(st.lists(st.sampled_from(TERMS), min_size=4, max_size=4), st.integers(1, 4), st.booleans())
def test_random_models(terms, dim, is_array):
    first, second, third, fourth = terms
    sde = cyem.SDE(
        np.linspace(0.31, 0.9, dim),
        lambda t, x, p: first(t, x, p) - second(t, x, p) * x,
        lambda t, x, q: 0.2 * third(t, x, q) + 0.1 * x,
        args={"p": np.linspace(0.4, 0.6, dim) if is_array else 0.4, "q": 0.7},
    )
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        patch.setenv("CC", "false")
        warnings.simplefilter("ignore", cyem.PerformanceWarning)
        assert_matches_differences(sde, lambda x, q: fourth(1, x, q).sum(), ["p", "x0", "q"])


STOCK = cyem.SDE(
    105.0,
    lambda t, s, r, q: (r - q) * s,
    lambda t, s, vol: vol * s,
    args={"r": 0.1, "q": 0.1, "vol": 0.36, "strike": 100},
)


def discounted_call(s, r, strike):
    return np.exp(-r * 0.5) * np.maximum(s[0] - strike, 0)


@pytest.mark.parametrize("system", ["gaussian", "auto"])
def test_black_scholes_greeks(system):
    spread, discount = 0.36 * math.sqrt(0.5), math.exp(-0.05)
    d1 = math.log(1.05) / spread + spread / 2
    exact = {
        "x0": discount * norm.cdf(d1),
        "vol": 105 * discount * norm.pdf(d1) * math.sqrt(0.5),
        "r": 100 * 0.5 * discount * norm.cdf(d1 - spread),
        "q": -105 * 0.5 * discount * norm.cdf(d1),
        "strike": -discount * norm.cdf(d1 - spread),
    }
    options = {"t_end": 0.5, "steps": 128, "paths": 10**5, "seed": 0, "system": system}
    found = cyem.gradient(STOCK, discounted_call, wrt=list(exact), **options)
    for name, value in exact.items():
        assert abs(found[name].mean - value) < 4 * found[name].stderr < 0.03 * abs(value), name


def test_a_tolerance_alone_bounds_the_whole_error():
    found = cyem.gradient(STOCK, discounted_call, t_end=0.5, atol=0.004, seed=0)
    low, high = found.interval()
    assert high - found.mean <= 0.004
    assert 2 * low - found.mean < 0.594629 < 2 * high - found.mean


def test_auto_keeps_the_signs_of_expectation_unless_f_has_a_kink(in_numpy):
    options = RUN | {"system": "auto"}
    assert cyem.gradient(STOCK, lambda s: np.log(s) ** 3, **options).system == "rademacher"
    assert cyem.gradient(STOCK, discounted_call, **options).system == "rademacher+gaussian"
    options["track"] = {"early": cyem.At(3 / 7, lambda t, s: np.maximum(s - 100, 0))}
    assert cyem.gradient(STOCK, lambda s, early: early, **options).system == "rademacher+gaussian"


def test_new_values_compile_nothing():
    cyem.gradient(ring(), call, wrt=EVERYTHING, **RUN)
    count = len(compiler._loaded)
    for name in EVERYTHING:
        cyem.gradient(moved(ring(), name, 0.0123), call, wrt=EVERYTHING, **RUN)
    assert len(compiler._loaded) == count


def test_the_standard_error_is_that_of_the_paths_own_derivatives():
    above, below = (cyem.sample(moved(ring(), "a", e), call, **RUN) for e in (1e-6, -1e-6))
    slopes, found = (above - below) / 2e-6, cyem.gradient(ring(), call, wrt=EVERYTHING, **RUN)
    assert found["a"].stderr == pytest.approx(slopes.std(ddof=1) / math.sqrt(12), rel=1e-6)


@pytest.mark.parametrize("options", [{"antithetic": True}, {"extrapolate": True}, {"t_start": 0.5}])
def test_options(options):
    assert_matches_differences(ring(), call, EVERYTHING, **options)


def test_each_save_time_has_its_own_gradient():
    found = cyem.gradient(ring(), call, wrt=EVERYTHING, **RUN | {"steps": 8}, save_at=[1, 0, 0.5])
    early = cyem.gradient(ring(), call, wrt=EVERYTHING, **RUN | {"steps": 4}, t_end=0.5)
    np.testing.assert_allclose(found["x0"].mean[2], early["x0"].mean, rtol=1e-12)
    np.testing.assert_allclose(found["x0"].mean[1], [np.cos(0.2), 1, 1, 1, 1])


def test_a_tolerance_holds_for_every_entry():
    found = cyem.gradient(ring(), call, wrt=EVERYTHING, **RUN | {"paths": None}, atol=0.01)
    widths = [np.max(part.interval()[1] - part.mean) for part in found.values()]
    assert 0.003 < max(widths) <= 0.01


def test_threads_and_executors_change_no_bit():
    def run(**options):
        found = cyem.gradient(ring(), call, wrt=EVERYTHING, **RUN | {"paths": 30000}, **options)
        return np.hstack([part.mean for part in found.values()]).tolist()

    expected = run(threads=1)
    assert run(threads=3) == expected
    with ThreadPoolExecutor(2) as pool:
        assert run(executor=pool) == expected
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert run(executor=pool) == expected


def test_float32():
    single, double = (cyem.gradient(ring(), call, **RUN, dtype=t) for t in (np.float32, float))
    np.testing.assert_allclose(single.mean, double.mean, rtol=1e-4)


def test_a_random_start_leaves_the_parameters():
    sde = dataclasses.replace(ring(), x0=lambda rng: rng.normal(size=5))
    assert_matches_differences(sde, call, EVERYTHING[2:])
    with pytest.raises(ValueError, match="needs a fixed x0"):
        cyem.gradient(sde, call, **RUN)


def test_a_complex_state(in_numpy):
    sde = cyem.SDE(
        np.array([1 + 1j, 0.5j]), lambda t, z, w: 1j * w * z * abs(z), 0.2, args={"w": 0.8}
    )
    assert_matches_differences(sde, lambda z: (z[0] * z[1]).real, ["w", "x0"])


def test_the_papers_cases(in_numpy):
    sde, f = cyem.paper.case(1, 4)
    sde = dataclasses.replace(sde, x0=np.full(4, 1.0))
    assert_matches_differences(sde, f, ["x0"])


def test_a_parameter_that_nothing_takes_is_refused():
    with pytest.raises(ValueError, match="no function takes"):
        cyem.gradient(ring(), np.sum, wrt="strike", **RUN)


def test_memory_grows_as_the_root_of_the_steps(in_numpy, monkeypatch):
    monkeypatch.setattr(backward, "TAPE_BYTES", 0)
    sde, peaks = cyem.SDE(np.zeros(2000), lambda t, x: -np.sin(x), 1.0), []
    for steps in (4, 25, 400):
        tracemalloc.start()
        cyem.gradient(sde, np.sum, **RUN | {"steps": steps, "paths": 8})
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 4 * peaks[1]
