"""Arguments, warnings and errors of the public calls."""

import pickle
import warnings

import numpy as np
import pytest

import cyem
from tests.reference import assert_close, assert_within

SDE, F = cyem.paper.case(1, 4)
SIZES = {"steps": 10, "paths": 16, "seed": 0}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"system": "sobol"}, "system must be one of 'gaussian'.*got 'sobol'"),
        ({"system": None}, "system must"),
        ({"steps": 0}, "steps must be a whole number of at least 1"),
        ({"steps": 2.5}, "steps must"),
        ({"steps": True}, "steps must"),
        ({"steps": 10**30}, "steps must be at most"),
        ({"paths": 2.5}, "paths must"),
        ({"paths": "10"}, "paths must"),
        ({"paths": np.inf}, "paths must"),
        ({"paths": None}, "needs paths, or atol"),
        ({"t_end": np.nan}, "t_end must be a number"),
        ({"t_end": 0}, "t_end must"),
        ({"t_end": 10**400}, "t_end must"),
        ({"seed": -1}, "seed must be a whole number of at least 0"),
        ({"threads": 0}, "threads must"),
        ({"dtype": np.float16}, "dtype must"),
        ({"dtype": "nonsense"}, "dtype must"),
        ({"save_at": [0.15]}, "nearest grid times are 0.1 and 0.2"),
        ({"save_at": [1.1]}, "save_at must lie from 0 to"),
        ({"save_at": []}, "save_at must"),
        ({"save_at": [np.nan]}, "save_at must be finite"),
        ({"atol": 0}, "atol must"),
        ({"antithetic": True, "paths": 15}, "paths must be even"),
        ({"extrapolate": "no"}, "extrapolate must be True or False"),
        ({"progress": "yes"}, "progress must"),
        ({"executor": 4}, "executor must"),
    ],
)
def test_bad_options_are_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cyem.expectation(SDE, F, **{**SIZES, **change})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: cyem.simulate(SDE, steps=1, paths=10**15),
            "paths=1000000000000000.*needs 28.42 PiB",
        ),
        (
            lambda: cyem.expectation(*cyem.paper.case(1, 2**45), **SIZES),
            r"dim=\d+ in float64 needs",
        ),
        (lambda: cyem.expectation((SDE, F), F, **SIZES), "sde must be a cyem.SDE"),
        (lambda: cyem.expectation(SDE, None, **SIZES), "f must be a function"),
        (lambda: cyem.expectation(SDE, lambda s, x: x, **SIZES), r"f is called as f\(x\)"),
        (lambda: cyem.expectation(SDE, lambda x: None, **SIZES), "result of f must be a real"),
        (lambda: cyem.expectation(SDE, lambda x: x[:0], **SIZES), "at least one number"),
        (lambda: cyem.paper.case(4, 8), "number must be at most 3"),
        (lambda: cyem.expectation(SDE, F, **SIZES).interval(95), "level must be between"),
    ],
)
def test_bad_calls_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_untidy_options_give_the_same_result():
    clean = cyem.simulate(SDE, steps=10, paths=1000, system="walsh", seed=5)
    untidy = cyem.simulate(
        SDE, steps=np.int8(10), paths=1e3, system="Walsh", seed=np.uint64(5), t_end=1, threads=10**9
    )
    np.testing.assert_array_equal(untidy, clean)


def test_save_times_survive_rounding_and_keep_their_order():
    every = cyem.simulate(SDE, save_at=np.linspace(0, 1, 11), **SIZES)
    np.testing.assert_array_equal(every[-1], cyem.simulate(SDE, **SIZES))
    for times in ([0.1 + 0.2, 0.1, 0.3], np.array([0.3, 0.1, 0.3], np.float32)):
        np.testing.assert_array_equal(cyem.simulate(SDE, save_at=times, **SIZES), every[[3, 1, 3]])
        means = cyem.expectation(SDE, F, save_at=times, **SIZES).mean
        assert_close(means, np.cos(every.mean(axis=2)).mean(axis=1)[[3, 1, 3]])


def test_an_estimate_summarises_its_sample():
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    found = cyem.expectation(SDE, F, steps=10, paths=10)
    values = cyem.sample(SDE, F, steps=10, paths=10, seed=found.seed)
    assert (found.mean, found.variance) == pytest.approx((values.mean(), values.var(ddof=1)))
    assert found.stderr == pytest.approx(values.std(ddof=1) / 10**0.5)
    in_stderrs = (np.array(found.interval()) - found.mean) / found.stderr
    assert in_stderrs == pytest.approx([-2.2621572, 2.2621572])
    assert (found.paths, found.steps, found.system) == (10, 10, "rademacher")
    assert found.seed != cyem.expectation(SDE, F, steps=10, paths=10).seed
    assert f"+/- {found.stderr:.2g}, paths=10" in repr(pickle.loads(pickle.dumps(found)))
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


def test_one_path_claims_no_accuracy():
    found = cyem.expectation(SDE, F, steps=10, paths=1)
    assert np.isnan([found.stderr, *found.interval()]).all()


@pytest.mark.parametrize(
    ("system", "t_end", "needed"),
    [("walsh", 1, 40), ("walsh-bitmask", 0.5, 40), ("walsh", 2.5, 100), ("haar", 1, 64)],
)
def test_bias_warning_starts_below_the_line(system, t_end, needed):
    sde, f = cyem.paper.case(3, 40)
    cyem.expectation(sde, f, steps=needed, paths=2, system=system, t_end=t_end)
    message = (
        f"at least {needed} steps at noise dimension 40.*'rademacher', 'walsh-bch' and 'gaussian'"
    )
    with pytest.warns(cyem.BiasWarning, match=message) as caught:
        cyem.simulate(sde, steps=needed - 1, paths=2, system=system, t_end=t_end)
    assert [warning.filename for warning in caught] == [__file__]


def test_bias_warning_counts_noises_not_coordinates():
    sde = cyem.SDE(np.zeros(500), diffusion=np.ones((500, 2)))
    assert cyem.simulate(sde, steps=2, paths=1, system="walsh").shape == (1, 500)


@pytest.mark.parametrize("system", ["walsh", "walsh-bch", "rademacher"])
def test_the_bias_that_is_warned_of_and_its_cure(system):
    sde, _ = cyem.paper.case(3, 4096)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = cyem.expectation(
            sde, lambda x: np.cos(x.sum() / 64), steps=256, paths=2000, system=system, seed=0
        )
    assert len(caught) == (system == "walsh")
    assert_within(found, (1 - (1 - np.cos(4)) / 4096) ** 256 if caught else np.exp(-0.5))
