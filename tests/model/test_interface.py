"""Shapes, complex states, args, times and seeds, against plain loops on the same increments."""

import functools
import inspect
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cyem
from cyem._model.grid import make_grid, steps_for
from tests.reference import assert_close

SIZES = {"steps": 6, "paths": 5, "seed": 0, "system": "rademacher"}
GRID = np.arange(12.0).reshape(3, 4) / 10
LOADINGS = np.cos(np.arange(24.0)).reshape(3, 4, 2)


def loop(x0, step, noise_shape, t_start=0.0, t_end=1.0):
    """`step(t, x, h, dw)` gives the change."""
    steps, paths = SIZES["steps"], SIZES["paths"]
    h, count = (t_end - t_start) / steps, math.prod(noise_shape)
    dw = cyem.increments("rademacher", count, steps=steps, paths=paths, t_end=h * steps, seed=0)
    states = [np.array(x0) for _ in range(paths)]
    for k in range(steps):
        for p, x in enumerate(states):
            states[p] = x + step(t_start + k * h, x, h, dw[k, p].reshape(noise_shape))
    return np.array(states)


def lattice(t, u):
    return np.roll(u, 1, axis=0) - u.mean(axis=1, keepdims=True)


SHAPED = {
    "scalar": ({"diffusion": 0.5}, lambda u, dw: 0.5 * dw, (3, 4)),
    "diagonal": ({"diffusion": lambda t, u: u}, lambda u, dw: u * dw, (3, 4)),
    "matrix": ({"diffusion": LOADINGS}, lambda u, dw: LOADINGS @ dw, (2,)),
    "noise": ({"noise": lambda t, u, dw: dw[::-1]}, lambda u, dw: dw[::-1], (3, 4)),
    "few noises": ({"noise": lambda t, u, dw: u * dw, "noise_dim": 4}, np.multiply, (4,)),
}


@pytest.mark.parametrize("name", SHAPED)
def test_a_state_keeps_its_shape(name, backend):
    terms, diffusion_term, noise_shape = SHAPED[name]
    sde = cyem.SDE(GRID, lattice, **terms)
    expected = loop(
        GRID, lambda t, u, h, dw: h * lattice(t, u) + diffusion_term(u, dw), noise_shape
    )
    assert_close(cyem.simulate(sde, **SIZES), expected)
    found = cyem.expectation(sde, lambda u: u.T, save_at=[1], **SIZES)
    assert_close(found.mean, [expected.mean(axis=0).T])
    assert found.backend == backend


def test_dim_may_be_a_shape_and_the_order_in_memory_does_not_matter():
    expected = cyem.simulate(cyem.SDE(np.full((3, 4), 2.0), lattice, 1.0), **SIZES)
    assert_close(cyem.simulate(cyem.SDE(2.0, lattice, 1.0, dim=(3, 4)), **SIZES), expected)
    by_columns, by_rows = (cyem.SDE(x0, lattice, 1.0) for x0 in (np.asfortranarray(GRID), GRID))
    assert_close(cyem.simulate(by_columns, **SIZES), cyem.simulate(by_rows, **SIZES))


@pytest.mark.parametrize("x0", [np.array([1 + 1j, -0.5j]), np.array([[0.5 + 0j], [1j]])])
def test_complex_states_and_payoffs(x0, backend):
    def drift(t, z):
        return (1 + 2j - abs(z) ** 2) * z

    sde = cyem.SDE(x0, drift, lambda t, z: 0.3j * z)
    expected = loop(x0, lambda t, z, h, dw: h * drift(t, z) + 0.3j * z * dw, x0.shape)
    assert_close(cyem.simulate(sde, **SIZES), expected)
    found = cyem.expectation(sde, lambda z: z * z, **SIZES)
    assert found.backend == backend
    assert_close(found.mean, (expected**2).mean(axis=0))
    assert_close(found.variance, (expected**2).var(axis=0, ddof=1))


def test_a_complex_payoff_of_a_real_state():
    sde = cyem.SDE([0.0], diffusion=1.0)
    values = np.exp(1j * cyem.simulate(sde, **SIZES)[:, 0])
    assert_close(cyem.sample(sde, lambda x: np.exp(1j * x[0]), **SIZES), values)
    assert cyem.expectation(sde, lambda x: np.exp(1j * x[0]), **SIZES).mean == pytest.approx(
        values.mean()
    )


def passes_on(function):
    return functools.wraps(function)(lambda *args, **keywords: function(*args, **keywords))


class Reverting:
    def drift(self, y, time, rate, vol):
        return time - rate * y


@pytest.mark.parametrize(
    "terms",
    [
        (lambda t, x, rate, vol: t - rate * x, lambda t, x, rate, vol: vol * x, (2.0, 0.3)),
        (lambda y, t, rate, vol: t - rate * y, lambda y, t, *args: args[1] * y, [2.0, 0.3]),
        (Reverting().drift, passes_on(lambda y, t, rate, vol: vol * y), (2.0, 0.3)),
        (lambda t, x, rate: t - rate * x, lambda t, x, *, vol=9: vol * x, {"rate": 2, "vol": 0.3}),
        (functools.partial(lambda a, y, t: t - a * y, 2.0), lambda y, t: 0.3 * y, ()),
        (lambda t, x: t - 2 * x, lambda t, x, **more: more.get("vol", 9) * x, {"vol": 0.3, "x": 1}),
    ],
    ids=["tuple", "odeint", "method", "dict", "partial", "kwargs"],
)
def test_args_and_the_order_of_time_and_state(terms):
    sde = cyem.SDE([1.0, 2.0], terms[0], terms[1], args=terms[2])
    expected = loop([1.0, 2.0], lambda t, x, h, dw: h * (t - 2 * x) + 0.3 * x * dw, (2,))
    assert_close(cyem.simulate(sde, **SIZES), expected)


def test_f_and_x0_get_the_entries_that_they_name_as_they_are_now():
    args = {"level": 1.0, "strike": 0.0}
    sde = cyem.SDE(lambda rng, level: np.full(2, level), args=args)
    for args["level"], args["strike"] in ((1.0, 0.5), (7.0, 2.0)):
        found = cyem.sample(sde, lambda x, strike: x[0] - strike, **SIZES)
        assert_close(found, [args["level"] - args["strike"]] * 5)


@pytest.mark.parametrize(
    ("drift", "f", "shape"),
    [
        (lambda t, x: math.sin(x), lambda x: max(x - 0.4, 0), ()),
        (lambda t, x: np.sin(x), lambda x: x - 0.4 if x > 0.4 else 0.0, ()),
        (lambda t, x: np.sin(x[0]), lambda x: math.sqrt(max(float(x) - 0.4, 0) ** 2), ()),
        (lambda t, x: np.sin(x), lambda x: np.maximum(x - 0.4, 0), (1,)),
    ],
)
def test_a_scalar_start_works_with_scalar_code(drift, f, shape):
    ends = loop([0.5], lambda t, x, h, dw: h * np.sin(x) + dw, (1,))
    found = cyem.sample(cyem.SDE(0.5, drift, 1.0), f, **SIZES)
    assert_close(found, np.maximum(ends - 0.4, 0).reshape(5, *shape))


@pytest.mark.parametrize("span", [{"steps": 6}, {"dt": 0.25}, {"dt": 0.29}, {"steps": 0.6 / 0.1}])
def test_dt_and_t_start(span):
    sde, times = cyem.SDE([1.0], lambda t, x: t * x, 1.0), {"t_start": -0.5, "t_end": 1.0}
    options = {"paths": 5, "seed": 0, **span, **times}
    found = cyem.simulate(sde, save_at=[-0.5, 1], **options)
    expected = loop([1.0], lambda t, x, h, dw: h * t * x + dw, (1,), **times)
    assert_close(found, [np.ones((5, 1)), expected])
    brownian = cyem.simulate(cyem.SDE(0.0, diffusion=1.0, dim=(1, 2)), **options)
    assert_close(brownian, cyem.increments("rademacher", (1, 2), **options).sum(axis=0))


@given(st.integers(1, 10**6), st.floats(1e-6, 1e6), st.floats(-1e3, 1e3))
def test_dt_gives_back_its_steps_and_the_grid_ends_by_t_end(steps, span, start):
    assert steps_for(span, span / steps) == steps
    grid = make_grid(start, start + span, steps)
    assert grid.time(0) == start
    assert start + span - 1e-12 * (abs(start) + span) <= grid.time(steps) <= start + span


@pytest.mark.parametrize(
    ("steps", "t_end", "edges"),
    [(12, 1.0, np.arange(13) / 12), (36, 3.0, np.arange(37) / 12), (7, 0.7, np.arange(8) / 10)],
)
@pytest.mark.parametrize(("dim", "dtype"), [(1, float), (1, np.float32), (100, float)])
def test_each_step_falls_in_its_own_period(steps, t_end, edges, dim, dtype, backend):
    def drift(t, x):
        return (t >= edges[:-1, None]) & (t < edges[1:, None]) & np.ones(dim, bool)

    sde = cyem.SDE(np.zeros((steps, dim)), drift)
    found = cyem.simulate(sde, steps=steps, t_end=t_end, paths=1, dtype=dtype)
    assert_close(found, np.full((1, steps, dim), t_end / steps), 1e-6)


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.SeedSequence, np.random.PCG64])
def test_numpys_seeds_repeat_by_an_integer(make):
    def run(seed):
        return cyem.expectation(*cyem.paper.case(1, 3), steps=4, paths=99, seed=seed)

    first, again, other = run(make(1)), run(make(1)), run(make(2))
    assert type(first.seed) is int
    assert first.mean == again.mean == run(first.seed).mean != other.mean


def test_a_generator_moves_on_and_spawned_sequences_differ():
    generator, children = np.random.default_rng(0), np.random.SeedSequence(0).spawn(2)
    seeds = [generator, generator, *children]
    model = cyem.paper.case(1, 3)
    assert len({cyem.expectation(*model, steps=1, paths=1, seed=s).seed for s in seeds}) == 4


@pytest.mark.parametrize(
    "seed", [np.random.default_rng(0).integers(2**63), np.uint64(2**64 - 1), np.int64(2**53 + 1)]
)
def test_a_large_numpy_integer_is_a_seed(seed):
    found = cyem.expectation(*cyem.paper.case(1, 3), steps=1, paths=1, seed=seed)
    assert found.seed == int(seed)


@pytest.mark.parametrize(
    "x0",
    [
        lambda rng: rng.spawn(1)[0].normal(size=1000),
        lambda rng: rng.spawn(1)[0].spawn(2)[1].normal(size=1000),
        lambda rng: np.random.default_rng(rng.bit_generator.seed_seq).normal(size=1000),
    ],
)
def test_spawned_generators_give_each_path_its_own_start(x0):
    def starts(paths):
        return cyem.sample(cyem.SDE(x0), lambda x: x[0], steps=1, paths=paths, seed=0)

    many = starts(2500)
    assert len(set(many)) == 2500
    np.testing.assert_array_equal(starts(3), many[:3])


AB, BA = pd.Series({"A": 1.0, "B": 2.0}), pd.Series({"B": 0.1, "A": 0.5})


@pytest.mark.parametrize(
    "make",
    [
        lambda: cyem.SDE(AB, BA),
        lambda: cyem.SDE([1.0, 2.0], AB, BA),
        lambda: cyem.SDE(AB, None, lambda t, x: BA * x),
        lambda: cyem.SDE(AB, None, pd.DataFrame(np.eye(2), BA.index)),
    ],
)
def test_labels_in_two_orders_are_refused(make):
    with pytest.raises(ValueError, match=r"\['B', 'A'\].*\['A', 'B'\].*by label.*by position"):
        cyem.simulate(make(), **SIZES)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cyem.SDE(np.ones((3, 3)), None, np.ones(3)), "two models.*each entry.*shared"),
        (lambda: cyem.SDE(GRID, lambda t, u: u.ravel()), r"\(12,\).*\(3, 4\)"),
        (lambda: cyem.SDE(GRID, dim=(4, 3)), r"shape \(3, 4\), but dim is \(4, 3\)"),
        (lambda: cyem.SDE(1.0, lambda t, x: x, args=(1,)), r"drift\(t, x, \*args\)"),
        (lambda: cyem.SDE(1.0, lambda t, x, rate: x, args={"rat": 1}), "'rate'.*args has rat"),
        (lambda: cyem.SDE(1.0, args=2.0), r"args must be a tuple, such as \(rate,\)"),
        (lambda: cyem.SDE(1.0, calculus="strat"), "calculus must be one of"),
    ],
)
def test_bad_models_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cyem.simulate(make(), **SIZES)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dt": 0.1}, "either steps or dt"),
        ({"steps": None, "dt": 1e-300}, "too many"),
        ({"t_start": 1.0}, "t_end must be later than t_start=1"),
        ({"t_end": np.inf}, "unless an Exit ends each path"),
        ({"step": 3}, "unexpected keyword argument 'step'. Did you mean 'steps'"),
        ({"atol": 0.1}, r"simulate\(\) got an unexpected keyword argument 'atol'"),
        ({"seed": np.random.RandomState(0)}, "seed must"),
    ],
)
def test_bad_options_are_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cyem.simulate(cyem.SDE(1.0), **{**SIZES, **change})


def test_help_shows_each_option_with_its_default():
    parameters = inspect.signature(cyem.expectation).parameters
    assert (parameters["t_end"].default, parameters["system"].default) == (1.0, "auto")
    assert "\nt_end : float\n    The time horizon" in cyem.expectation.__doc__
    assert "atol" not in inspect.signature(cyem.sample).parameters
