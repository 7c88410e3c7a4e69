"""The prebuilt kernels against plain NumPy on the same increments."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cyem
from cyem import _kernels
from cyem._streams import systems
from tests.reference import assert_close, assert_within

pytestmark = pytest.mark.usefixtures("few_steps")


def numpy_states(case, x0, dw, h):
    states = [np.broadcast_to(x0, dw.shape[1:]).astype(float)]
    for w in dw:
        x = states[-1]
        if case == 2:
            y = x * w
            w = y.copy()
            w[:, 1:] += y[:, :-1]
            w[:, :-1] += y[:, 1:]
        states.append(x + w + (case == 1) * h * (x - x.mean(axis=1, keepdims=True)))
    return np.array(states)


def check(case, dim, system, steps, paths, dtype=np.float64, t_end=1.0):
    sde, f = cyem.paper.case(case, dim)
    sizes = {"steps": steps, "paths": paths, "seed": 3, "t_end": t_end}
    states = numpy_states(case, sde.x0, cyem.increments(system, dim, **sizes), t_end / steps)
    saves = [0, steps // 2, steps]
    options = {
        **sizes,
        "system": system,
        "dtype": dtype,
        "save_at": np.array(saves) * t_end / steps,
    }
    tolerance = 1e-12 if dtype == np.float64 else 2e-5
    found = cyem.simulate(sde, **options)
    assert found.dtype == dtype
    assert_close(found, states[saves], tolerance)
    payoffs = (states**2).mean(axis=2) if case == 3 else np.cos(states.mean(axis=2))
    estimate = cyem.expectation(sde, f, **options)
    assert estimate.backend == "prebuilt"
    assert_close(estimate.mean, payoffs[saves].mean(axis=1), tolerance * np.abs(states).max())


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("system", cyem.SYSTEMS)
@pytest.mark.parametrize("case", [1, 2, 3])
def test_equals_numpy_at_awkward_sizes(case, system, dtype, level, no_compiler):
    for dim in (1, 2, 8, 63, 64, 65, 100, 257):
        check(case, dim, system, 37, 19, dtype)
    for dim in (2048, 2049, 4099, 16384, 32769):
        check(case, dim, system, 5, 3, dtype)


@settings(max_examples=60)
@given(
    st.integers(1, 3),
    st.integers(1, 300) | st.integers(2040, 2200),
    st.sampled_from(cyem.SYSTEMS),
    st.integers(1, 70),
    st.integers(1, 70),
)
def test_equals_numpy_at_any_size(case, dim, system, steps, paths):
    check(case, dim, system, steps, paths, t_end=0.7)


@pytest.mark.parametrize("dim", [256, 257, 512])
@pytest.mark.parametrize("case", [2, 3])
def test_haar_reaches_both_ends_in_either_layout(case, dim):
    check(case, dim, "haar", 4000, 3)
    sde, _ = cyem.paper.case(case, dim)
    options = {"steps": 4000, "paths": 3, "system": "haar", "seed": 3}
    states = cyem.simulate(sde, **options)
    assert np.any(states[:, [0, -1]] != sde.x0, axis=0).all()
    assert_close(cyem.sample(sde, lambda x: np.diff(x).var(), **options), np.diff(states).var(1))


@pytest.mark.parametrize("case", [2, 3])
def test_haar_spikes_cross_tile_borders(case, level):
    sde, _ = cyem.paper.case(case, 16390)
    x, h = np.full(16392, sde.x0), 1 / 60_000
    keys = np.empty((60_000, 1), np.uint64)
    _kernels.engine().step_keys(systems.root_key(0, "haar", 16390), 0, 0, keys)
    for key in keys.ravel().tolist():
        j, value = key % 2**16 // 2 + 1, (1 - 2 * (key & 1)) * (2**15 * h) ** 0.5
        if j <= 16390 and case == 3:
            x[j] += value
        elif j <= 16390:
            x[j - 1 : j + 2] += x[j] * value
    assert np.any(x[16384:16386] != sde.x0)  # the two coordinates at the border
    assert_close(cyem.simulate(sde, steps=60_000, paths=1, system="haar", seed=0)[0], x[1:-1])


@pytest.mark.parametrize("dim", [20, 3000])
def test_float32_stays_within_its_documented_limit(dim):
    model = cyem.paper.case(1, dim)[0]
    sde = cyem.SDE(np.resize([-1.0, 1.0], dim), model.drift, model.diffusion)
    options = {"steps": 20_000, "paths": 8, "t_end": 3e-3, "seed": 0}
    with pytest.warns(cyem.BiasWarning, match="float32.*relative error of 0.001"):
        single = cyem.simulate(sde, dtype=np.float32, **options)
    np.testing.assert_allclose(single, cyem.simulate(sde, **options), rtol=20_000 * 2.0**-24)


@pytest.mark.parametrize("system", cyem.SYSTEMS)
@pytest.mark.parametrize(("dim", "paths"), [(33, 3001), (4099, 21), (3 * 2**17 + 5, 1), (2**19, 3)])
def test_same_bits_for_any_thread_count(dim, paths, system):
    for case in (1, 2):
        sde, f = cyem.paper.case(case, dim)
        options = {"steps": 64, "paths": paths, "system": system, "seed": 0}
        states = [cyem.simulate(sde, threads=threads, **options) for threads in (1, 2, 4)]
        means = {cyem.expectation(sde, f, threads=threads, **options).mean for threads in (1, 2, 4)}
        assert all(np.array_equal(states[0], other) for other in states[1:])
        assert len(means) == 1
        assert (
            len(np.unique(states[0], axis=0) if dim < 100 else {x.tobytes() for x in states[0]})
            == paths
        )


@pytest.mark.parametrize("system", cyem.SYSTEMS)
def test_case_1_has_its_exact_payoff_and_spread(system):
    sde, f = cyem.paper.case(1, 12)
    options = {"steps": 16, "paths": 100_000, "system": system, "seed": 0}
    if system == "gaussian":
        decay = np.exp(-1 / 24)
    elif system == "four-point":  # its coordinates are independent, and its atoms too many
        decay = np.cos(cyem.atoms(system, 1) / 48).mean() ** (12 * 16)
    else:
        decay = np.cos(cyem.atoms(system, 12).mean(axis=1) / 4).mean() ** 16
    assert_within(cyem.expectation(sde, f, **options), np.cos(1) * decay)
    true = 11 / 12 * sum((17 / 16) ** (2 * k) for k in range(16)) / 16
    spread = cyem.simulate(sde, **options).var(axis=1)
    assert abs(spread.mean() - true) < 4 * spread.std() / 100_000**0.5
