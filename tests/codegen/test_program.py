"""Generated steps and payoffs, in both layouts, against the same functions in plain NumPy."""

import numpy as np
import pytest
import scipy.sparse

import cyem
from tests.reference import assert_close, euler, plan_for

pytestmark = pytest.mark.usefixtures("few_steps")


def band(t, x, dw):
    y = np.pad(x * dw, 1)
    return 0.3 * (y[:-2] + y[1:-1] + y[2:])


def uneven(t, x, dw):
    """Terms from which the step size's root can be factored out, beside some where it cannot."""
    y = x * dw
    return np.roll(y, 2) - np.roll(dw * np.cos(x), -1) + (dw * dw - y) + (y + t * x) * dw


def walls(t, x):
    out = np.zeros_like(x)
    out[1:-1] = x[2:] - 2 * x[1:-1] + x[:-2]
    out[0] = x[-1] - x.max()
    return out


def summary(x):
    return np.array([x.var(), x[0], x[-1], np.abs(np.diff(x)).max(), x[1:] @ x[:-1] / x.size])


# These run tile by tile at large d.
LOCAL = {
    "mean field": lambda w: {
        "drift": lambda t, x: w * t + (x.mean() - x) / (1 + x.var()),
        "diffusion": w,
    },
    "band": lambda w: {"noise": band},
    "uneven": lambda w: {"noise": lambda t, x, dw: 0.2 * uneven(t, x, dw)},
    "ring": lambda w: {
        "drift": lambda t, x: np.roll(x, 3) - np.roll(w * x, -17) - x**3,
        "noise": lambda t, x, dw: np.roll(dw, 1) - dw + dw[5],
    },
    "walls": lambda w: {
        "drift": walls,
        "noise": lambda t, x, dw: dw[1:] + dw[0],
        "noise_dim": w.size + 1,
    },
}
DISTANT = {
    "mirror": lambda w: {"drift": lambda t, x: x[::-1] - x, "noise": lambda t, x, dw: dw[::-1]},
    "grid": lambda w: {
        "drift": lambda t, x: np.roll(x.reshape(10, -1), 1, 1).ravel(),
        "diffusion": 1.5,
    },
    "sparse": lambda w: {"diffusion": scipy.sparse.diags([w, w[1:]], [0, 1])},
    "factors": lambda w: {
        "noise": lambda t, x, dw: x * (np.outer(w, [1, 2, 3]) @ dw),
        "noise_dim": 3,
    },
}


def model(name, dim):
    w = np.random.default_rng(0).uniform(-0.3, 0.3, dim)
    return cyem.SDE(2 * w, **{**LOCAL, **DISTANT}[name](w))


def check(name, dim, system, dtype=np.float64, steps=70, f=None):
    sde = model(name, dim)
    options = {"steps": steps, "paths": 19 if dim < 1000 else 2, "seed": 0, "system": system}
    expected = euler(sde, **options)[-1]
    tolerance = 1e-11 if dtype == np.float64 else 3e-5
    assert_close(cyem.simulate(sde, dtype=dtype, **options), expected, tolerance)
    if f:
        assert_close(
            cyem.sample(sde, f, dtype=dtype, **options), [f(x) for x in expected], tolerance
        )
    return plan_for(sde, f, dtype=dtype, **options)


@pytest.mark.parametrize("name", LOCAL)
@pytest.mark.parametrize("dim", [100, 2 * 16384 + 5])
def test_local_models(name, dim):
    assert check(name, dim, "rademacher", f=summary).across_paths == (dim == 100)
    check(name, dim, "gaussian", steps=20)
    if name != "ring":  # a spike would overflow its cubic
        check(name, dim, "haar", steps=20)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("dim", [70, 16384 + 70])
def test_every_level_and_type(dim, dtype, level):
    check(
        "ring", dim, "walsh-bch", dtype, f=lambda x: np.concatenate([np.diff(x) - x.mean(), x[:2]])
    )


@pytest.mark.parametrize("name", DISTANT)
def test_distant_reads(name):
    assert check(name, 4100, "walsh", steps=5).across_paths == (name != "grid")


@pytest.mark.parametrize("dim", [1, 2, 17, 64, 2049, 16384])
def test_awkward_dimensions(dim):
    check("band", dim, "rademacher", steps=9)


@pytest.mark.parametrize("name", ["mean field", "ring"])
def test_threads_split_one_path_with_the_same_bits(name, monkeypatch):
    monkeypatch.setattr("cyem._support.machine.core_count", lambda: 3)
    sde, options = model(name, 3 * 2**17 + 3), {"steps": 70, "paths": 1, "seed": 0}
    first, *others = (cyem.simulate(sde, threads=threads, **options) for threads in (1, 2, 3))
    assert all(np.array_equal(first, other) for other in others)


@pytest.mark.parametrize("weight", [0.5, np.linspace(0, 1, 2**20 + 7)], ids=["any d", "tied to d"])
def test_a_large_model_is_right_whether_or_not_it_can_be_tried_on_fewer_coordinates(weight):
    sde = cyem.SDE(
        1.0, lambda t, x: np.roll(x, 1) - weight * x.mean(), lambda t, x: 0.1 * x, dim=2**20 + 7
    )
    options = {"steps": 3, "paths": 1, "seed": 0}
    assert_close(cyem.simulate(sde, **options), euler(sde, **options)[-1])


def test_float32_sums_in_float64():
    sde = cyem.SDE(np.float32(0.1), lambda t, x: x.mean() - np.float32(0.1), dim=2**24)
    found = cyem.expectation(sde, lambda x: 1e9 * x.mean(), steps=2, paths=1, dtype=np.float32)
    assert found.mean == pytest.approx(1e9 * float(np.float32(0.1)), rel=1e-12)
