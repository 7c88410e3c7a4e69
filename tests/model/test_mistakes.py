"""A slip that can be recognised is understood or named, and correct code gets no warning."""

import dataclasses

import numpy as np
import pytest

import cyem

SIZES = {"steps": 4, "paths": 2}


@pytest.mark.parametrize(
    ("drift", "args"),
    [
        (lambda u, p, t: -p * u, (2.0,)),
        (lambda y, t, p: -p * y, (2.0,)),
        (lambda u, a, b, time: -a * b * u, (0.5, 4.0)),
        (lambda x, theta: -theta * x, {"theta": 2}),
        (lambda x, theta=2.0: -theta * x, ()),
        (lambda s, x, t: -t * x, (2.0,)),
        (lambda _, x, theta: -theta * x, {"theta": 2}),
    ],
)
def test_arguments_are_understood_by_their_names(drift, args):
    assert cyem.expectation(cyem.SDE(1.0, drift, args=args), np.sum, **SIZES).mean == 0.5**4


def test_a_numpy_function_gets_the_state_alone():
    track = {"mean": cyem.Average(np.mean)}
    found = cyem.sample(
        cyem.SDE([1.0, 3.0], np.negative), lambda x, mean: mean, track=track, steps=1, paths=1
    )
    assert found == 1


@pytest.mark.parametrize("key", ["thet", "Theta"])
def test_a_key_that_nearly_names_a_parameter(key):
    sde = cyem.SDE(1.0, lambda t, x, theta=1.0: -theta * x, args={key: 2.0, "strike": 1.0})
    with pytest.warns(UserWarning, match=f"'{key}'.*Did you mean 'theta'") as caught:
        cyem.simulate(sde, **SIZES)
    assert not any("strike" in str(each.message) for each in caught)
    with pytest.raises(ValueError, match="no function takes"):
        cyem.gradient(sde, np.sum, wrt=key, **SIZES)


DATES = np.array([0.3, 0.77])


@pytest.mark.parametrize(
    ("after_step", "options", "advice"),
    [
        (lambda t, s: s - 5 if abs(t - 0.3) < 1e-9 else s, {"atol": 0.05}, "Impulse"),
        (lambda t, s: s - 5 * np.isclose(t, DATES).any(), SIZES, "Impulse"),
        (lambda t, x: x / 1.25, {**SIZES, "extrapolate": True}, r"step\(t, x, h, dw\)"),
        (lambda t, x: x - 0.01 * x**3 / 1e4, {"atol": 5, "paths": 10**4}, r"step\(t, x, h, dw\)"),
    ],
)
def test_an_after_step_that_depends_on_the_grid(after_step, options, advice):
    with pytest.warns(cyem.BiasWarning, match=advice):
        cyem.expectation(cyem.SDE(100.0, after_step=after_step), np.sum, **options)


@pytest.mark.parametrize(
    ("after_step", "options"),
    [
        (lambda t, x: x / 1.25, SIZES),
        (lambda t, s: s - 5 if abs(t - 0.5) < 1e-9 else s, SIZES),
        (lambda t, x: np.where(x > 1, x - 1, x), {**SIZES, "extrapolate": True}),
        (lambda t, x: np.maximum(x, 0.3) if t > 0.3 else x, {**SIZES, "extrapolate": True}),
        (lambda t, x: x / np.linalg.norm(x), {**SIZES, "extrapolate": True}),
    ],
)
def test_a_sound_after_step_gets_no_warning(after_step, options):
    assert np.isfinite(
        cyem.expectation(cyem.SDE(1.5, after_step=after_step), np.sum, **options).mean
    )


def test_an_exit_that_is_written_as_an_event():
    sde = cyem.SDE(1.0, 1.0)
    with pytest.warns(cyem.BiasWarning, match="x0 is outside.*positive inside"):
        cyem.sample(sde, np.sum, track={"hit": cyem.Exit(lambda t, u: u - 2)}, **SIZES)
    assert cyem.sample(sde, np.sum, track={"hit": cyem.Exit(lambda t, u: 1 - u)}, **SIZES)[0] == 1


def test_noise_in_the_drift():
    sde = cyem.SDE(0.0, lambda t, x: -x + np.random.normal())  # noqa: NPY002
    with pytest.warns(cyem.PerformanceWarning, match="vanishes with it.*diffusion.*step"):
        cyem.simulate(sde, **SIZES)


def test_a_start_that_walks_through_rows():
    rows, stack = iter(np.eye(3)), [1.0, 2.0, 3.0, 4.0]
    sde = cyem.SDE(lambda rng: next(rows), lambda t, x: -x)
    with (
        pytest.warns(cyem.BiasWarning, match="PerPath"),
        pytest.raises(ValueError, match="PerPath"),
    ):
        cyem.simulate(sde, steps=1, paths=4)
    with pytest.warns(cyem.BiasWarning, match="PerPath"):
        cyem.simulate(cyem.SDE(lambda rng: stack.pop(), diffusion=1.0), **SIZES)
    own = np.random.default_rng(0)
    assert np.ptp(cyem.simulate(cyem.SDE(lambda rng: own.normal(), 0.0), **SIZES)) > 0


def test_errors_that_say_what_to_write():
    sde = cyem.SDE([1.0, 2.0], 1.0)
    with pytest.raises(dataclasses.FrozenInstanceError, match=r"replace\(sde, x0=\.\.\.\)"):
        sde.x0 = 2
    track = {"out": cyem.Exit(lambda t, x: 9 - x)}
    with pytest.raises(ValueError, match=r"np\.hstack"):
        cyem.sample(sde, lambda x, out: (x, out.time), track=track, **SIZES)
    for pair in (lambda t, x: (-x, 0.3), lambda t, x: (-x, x)):
        with pytest.raises(ValueError, match="a function of its own"):
            cyem.simulate(cyem.SDE([1.0, 2.0], pair), **SIZES)


@pytest.mark.parametrize(
    "terms",
    [
        {"step": lambda t, x, dw, h: x + h},
        {"step": lambda t, x, w, dt: x + dt},
        {"noise": lambda t, dw, x: dw},
    ],
)
def test_an_increment_out_of_its_place_is_refused(terms):
    with pytest.raises(TypeError, match=r"order of the arguments is .*dw\)"):
        cyem.SDE(1.0, **terms)


def test_impulses_after_the_default_end_are_pointed_out():
    sde = cyem.SDE(0.0, impulses=cyem.Impulse([12, 24], lambda t, x: x + 1))
    with pytest.warns(UserWarning, match="t_end=1"):
        cyem.simulate(sde, steps=4, paths=1)
    assert cyem.simulate(sde, steps=4, paths=1, t_end=10).item() == 0


def test_per_path_terms_and_missing_increments_name_the_cause():
    with pytest.raises(TypeError, match="Put that in args"):
        cyem.SDE(0.0, diffusion=cyem.PerPath([1.0, 2.0]))
    dw = np.zeros((4, 3, 1))
    dw[2, 1] = np.nan
    with pytest.raises(ValueError, match="increments is not finite for path 1"):
        cyem.simulate(cyem.SDE(0.0, 0.0, 1.0), increments=dw)
