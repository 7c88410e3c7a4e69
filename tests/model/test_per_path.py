"""Starts and parameters that differ from one path to the next."""

import concurrent.futures
import pickle

import numpy as np
import pytest

import cyem
from cyem import PerPath
from tests.reference import assert_close

RATES, STARTS = np.linspace(0.5, 2, 37), np.random.default_rng(0).normal(size=(37, 3))
LEVELS = np.array([1.0, 4.0, 9.0])


def expected(starts=STARTS):
    dw = cyem.increments("rademacher", starts.shape[1], steps=8, paths=len(starts), seed=0)
    x, rates = starts, RATES[: len(starts), None]
    for w in dw:
        x = x - rates * x / 8 + rates * w
    return x


@pytest.mark.parametrize("args", [(PerPath(RATES),), {"k": PerPath(RATES), "unused": 1}])
def test_each_path_gets_its_own_row(args, backend):
    sde = cyem.SDE(PerPath(STARTS), lambda t, x, k: -k * x, lambda t, x, k: k, args=args)
    assert_close(cyem.simulate(sde, steps=8, seed=0), expected())
    assert_close(cyem.simulate(sde, steps=8, seed=0, paths=5), expected()[:5])


@pytest.mark.parametrize("dim", [3000, 20_000])
def test_in_the_wide_layouts_from_a_memory_map(dim, tmp_path):
    np.save(tmp_path / "starts.npy", np.random.default_rng(0).normal(size=(3, dim)))
    starts = np.load(tmp_path / "starts.npy", mmap_mode="r")
    sde = cyem.SDE(
        PerPath(starts), lambda t, x, k: -k * x, lambda t, x, k: k, args=(PerPath(RATES[:3]),)
    )
    assert np.shares_memory(sde.x0.array, starts)
    assert_close(cyem.simulate(sde, steps=8, seed=0), expected(starts))


def test_f_trackers_and_x0_get_rows_of_any_kind(backend):
    kinds, flags, turns = np.array([2, 0, 1]), np.array([True, False, True]), np.array([1j, 2, -1j])
    args = {"kind": PerPath(kinds), "is_on": PerPath(flags), "turn": PerPath(turns)}
    sde = cyem.SDE(lambda rng, kind: float(kind), lambda t, x, kind: LEVELS[kind], args=args)
    track = {"area": cyem.Integral(lambda t, x, is_on: 1.0 if is_on else 0.0)}
    found = cyem.sample(sde, lambda x, area, turn: turn * (x[0] + area), track=track, steps=4)
    assert_close(found, turns * (kinds + LEVELS[kinds] + flags))


def test_a_gradient_is_the_mean_of_the_paths_own():
    sde = cyem.SDE(PerPath(STARTS[:, 0]), lambda t, x, k: -k * x, args={"k": PerPath(RATES)})
    found = cyem.gradient(sde, np.sum, wrt=["x0", "k"], steps=8)
    assert_close(found["x0"].mean, np.mean((1 - RATES / 8) ** 8))
    assert_close(found["k"].mean, np.mean(-STARTS[:, 0] * (1 - RATES / 8) ** 7))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"atol": 0.1}, "cannot be used with PerPath"),
        ({"steps": 2, "atol": 0.1}, "cannot be used with PerPath"),
        ({"steps": 2, "antithetic": True}, "a pair shares its inputs"),
        ({"steps": 2, "paths": 38}, "only 37 rows"),
    ],
)
def test_what_cannot_be_right_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        cyem.expectation(cyem.SDE(PerPath(STARTS), diffusion=1.0), np.sum, **options)


def test_bad_inputs():
    with pytest.raises(ValueError, match=r"one length; got \[2, 37\]"):
        cyem.SDE(PerPath(STARTS), args=(PerPath([1, 2]),))
    with pytest.raises(ValueError, match="a row for each path"):
        PerPath(1.0)
    with pytest.raises(TypeError, match="array of numbers"):
        PerPath(["a"])
    with pytest.raises(ValueError, match="for path 2 it is"):
        cyem.simulate(cyem.SDE(PerPath([0, 1, np.nan]), diffusion=1.0), steps=1)
    with pytest.raises(ValueError, match="every row of x0 must lie in the box"):
        cyem.SDE(PerPath([0.5, 2]), reflect=(0, 1))


def test_a_random_start_has_the_stream_that_is_promised():
    def x0(rng):
        return [rng.integers(99, dtype=np.uint32), *rng.normal(size=5)]

    found = cyem.simulate(cyem.SDE(x0, diffusion=0.0), steps=1, paths=3, seed=7)
    for path in range(3):
        bits = np.random.Philox(np.random.SeedSequence(7, spawn_key=(0,)), counter=[0, 0, path, 0])
        assert_close(found[path], x0(np.random.Generator(bits)))


class _Weighing(concurrent.futures.Executor):
    """Runs each task from its pickle, as a process would, and notes the pickle's size."""

    _max_workers = 2

    def __init__(self):
        self.sizes = []

    def submit(self, function, *args):
        self.sizes.append(len(parcel := pickle.dumps(args)))
        future = concurrent.futures.Future()
        future.set_result(function(*pickle.loads(parcel)))
        return future


def test_a_worker_is_sent_only_its_own_rows():
    starts = np.random.default_rng(0).normal(size=(40_000, 8))
    rates = PerPath(np.linspace(0, 1, len(starts)))
    sde = cyem.SDE(PerPath(starts), lambda t, x, k: -k * x, 0.1, args={"k": rates})
    executor = _Weighing()
    found = cyem.simulate(sde, steps=4, seed=0, executor=executor)
    assert np.array_equal(found, cyem.simulate(sde, steps=4, seed=0))
    assert len(executor.sizes) > 3
    assert sum(executor.sizes) < 1.2 * (starts.nbytes + rates.array.nbytes)


def test_a_worker_is_sent_its_own_increments_and_draws_its_own_starts():
    dw = np.random.default_rng(0).normal(size=(4, 5000, 3)) / 2
    sde = cyem.SDE(
        lambda rng, k: k + rng.normal(size=3),
        lambda t, x, k: -k * x,
        1.0,
        args={"k": PerPath(np.linspace(0, 1, 5000))},
    )
    found = cyem.simulate(sde, increments=dw, seed=0, executor=_Weighing())
    assert np.array_equal(found, cyem.simulate(sde, increments=dw, seed=0))


def test_a_design_never_repeats_rows_to_fill_its_replicates():
    sde = cyem.SDE(PerPath(np.arange(1000.0)), 0.0, 1.0)
    with pytest.raises(ValueError, match="paths=992, or 1024 rows"):
        cyem.expectation(sde, lambda x: x[0], steps=4, sampling="walsh")
    found = cyem.expectation(sde, lambda x: x[0], steps=4, sampling="walsh", paths=992, seed=0)
    assert found.mean == pytest.approx(991 / 2)
