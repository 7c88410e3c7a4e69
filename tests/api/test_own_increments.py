"""increments=array: the caller's own noise."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import cyem
from cyem import SDE
from tests.reference import assert_close

STOCK = SDE(np.ones(3), lambda t, x, rate: rate * x, lambda t, x: 0.4 * x, args={"rate": 0.3})
WALK = cyem.paper.case(3, 1)[0]


def heavy(*shape):
    return 0.1 * np.random.default_rng(0).standard_t(3, shape)


def test_every_backend_takes_them_on_equal_and_uneven_steps(backend):
    dw, grid = heavy(9, 70, 3), np.linspace(0, 1, 10) ** 2
    assert_close(cyem.simulate(STOCK, increments=dw), np.prod(1 + 0.3 / 9 + 0.4 * dw, axis=0))
    expected = np.prod(1 + 0.3 * np.diff(grid)[:, None, None] + 0.4 * dw, axis=0)
    assert_close(cyem.simulate(STOCK, increments=dw, grid=grid), expected)


def test_a_seeds_increments_repeat_its_run():
    options = {"steps": 12, "paths": 500, "seed": 1, "system": "four-point"}
    found = cyem.expectation(STOCK, np.sum, increments=cyem.increments(dim=3, **options))
    expected = cyem.expectation(STOCK, np.sum, **options)
    assert (found.mean, found.stderr) == pytest.approx((expected.mean, expected.stderr))
    assert (found.paths, found.steps, found.system) == (500, 12, "increments")


@pytest.mark.parametrize("dim", [1, 5, 17000])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_any_type_and_strides_in_both_layouts(level, dim, dtype):
    dw = heavy(4, 11, dim)
    forms = [dw[::-1, ::-1], np.asfortranarray(dw), dw.astype("f4"), dw.astype(">f8"), dw > 0]
    for form in [*forms[:-1], forms[-1].astype(np.int8), np.broadcast_to(dw[:1], dw.shape)]:
        found = cyem.simulate(cyem.paper.case(3, dim)[0], increments=form, dtype=dtype)
        assert_close(found, form.sum(axis=0, dtype=float), 1e-6)


def test_paths_keep_their_rows_when_others_exit():
    dw, times = heavy(20, 900), np.arange(1, 21) / 20
    track = {"out": cyem.Exit(lambda t, x: 0.3 - x[0], times=times)}
    walk = dw.cumsum(axis=0)
    last = np.where((walk >= 0.3).any(axis=0), (walk >= 0.3).argmax(axis=0), 19)
    found = cyem.sample(WALK, lambda x, out: x[0], increments=dw, track=track)
    assert_close(found, walk[last, np.arange(900)])


def test_gradients():
    factors = 1 + 0.3 / 9 + 0.4 * (dw := heavy(9, 70, 3))
    expected = (factors.prod(axis=0) * (1 / factors).mean(axis=0)).sum(axis=1).mean()
    assert cyem.gradient(STOCK, np.sum, wrt="rate", increments=dw).mean == pytest.approx(expected)


def test_a_memory_map_is_not_copied(tmp_path):
    dw = np.lib.format.open_memmap(tmp_path / "dw.npy", "w+", np.float16, (100, 80_000))
    dw[::7] = 0.5
    cyem.simulate(WALK, increments=dw[:, :1])
    tracemalloc.start()
    found = cyem.simulate(WALK, increments=np.load(tmp_path / "dw.npy", mmap_mode="r"), threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (found == 7.5).all()
    assert peak < 8 * dw.size / 4


def test_threads_take_their_own_rows():
    dw = heavy(9, 7000, 3)
    with ThreadPoolExecutor(2) as pool:
        found = cyem.simulate(STOCK, increments=dw, executor=pool)
    assert np.array_equal(found, cyem.simulate(STOCK, increments=dw))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"increments": heavy(9, 70, 2)}, r"shape \(9, 70, 3\).*got \(9, 70, 2\)"),
        ({"increments": heavy(9, 70)}, r"shape \(9, 70, 3\)"),
        ({"increments": heavy(9)}, r"shape \(steps, paths"),
        ({"increments": heavy(0, 70, 3)}, r"shape \(steps, paths"),
        ({"increments": [[1.0], [1.0, 2.0]]}, "must be an array of shape"),
        ({"increments": 1j * heavy(9, 70, 3)}, "must be real"),
        ({"increments": "gaussian"}, "array of real numbers; got str"),
        ({"steps": 10}, r"shape \(10, 70, 3\)"),
        ({"dt": 0.5}, r"shape \(2, 70, 3\)"),
        ({"paths": 71}, r"shape \(9, 71, 3\)"),
        ({"atol": 0.1}, "atol cannot be used with increments"),
        ({"extrapolate": True}, "finer grid"),
        ({"antithetic": True}, "symmetric"),
        ({"system": "gaussian"}, "either increments or system"),
        ({"sampling": "sobol"}, "either increments or sampling"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cyem.expectation(STOCK, np.sum, **{"increments": heavy(9, 70, 3), **options})
