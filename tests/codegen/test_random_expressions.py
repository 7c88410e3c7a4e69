"""Compiled against NumPy on random expressions, and on values that break arithmetic."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cyem
from cyem._runtime import native
from tests.reference import assert_close, euler, plan_for

SPECIAL = np.array(
    [np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0, 5e-324, 1e308, -800.0, 710.0, 3e9]
)


def shifted_in(x):
    out = np.zeros_like(x)
    out[2:] = x[:-2]
    return out


UNARY = {
    **{f.__name__: f for f in (np.exp, np.log, np.sin, np.cos, np.tanh, np.sqrt, np.abs, np.sign)},
    "cube": lambda x: x**3,
    "power": lambda x: x**1.7,
    "clip": lambda x: np.clip(x, -0.5, 2),
    "roll": lambda x: np.roll(x, 2),
    "reverse": lambda x: x[::-1],
    "diff": lambda x: np.diff(np.pad(x, (1, 0), "edge")),
    "swap": lambda x: np.concatenate([x[len(x) // 2 :], x[: len(x) // 2]]),
    "assign": shifted_in,
    "first": lambda x: x * x[0],
    "mean": lambda x: x + x.mean(),
    "max": lambda x: x - x.max(),
    "norm": lambda x: x / (1 + np.linalg.norm(x)),
}
BINARY = {
    **{
        f.__name__: f for f in (np.add, np.subtract, np.multiply, np.divide, np.maximum, np.minimum)
    },
    "where": lambda a, b: np.where(a > 0.25, a, b),
}


def expressions(unary, binary):
    return st.recursive(
        st.sampled_from(["x", "y"]),
        lambda inner: (
            st.tuples(st.sampled_from(unary), inner)
            | st.tuples(st.sampled_from(binary), inner, inner)
        ),
        max_leaves=6,
    ).filter(lambda tree: str(tree).count("(") >= 3 and "'x'" in str(tree))


def evaluate(tree, x, y, jitter=lambda value: value):
    if isinstance(tree, str):
        return {"x": x, "y": y}[tree]
    name, *args = tree
    return jitter({**UNARY, **BINARY}[name](*(evaluate(arg, x, y, jitter) for arg in args)))


def compiled(f, states):
    """A payoff kernel's raw values: the public calls would refuse non-finite ones."""
    sde = cyem.SDE(np.ones(states.shape[1]), diffusion=1.0)
    with mock.patch("cyem._analysis.audit.ENABLED", False):
        plan = plan_for(sde, f, steps=1, system="rademacher")
    out = np.empty((1, len(states), plan.outputs))
    native.execute(
        plan, native.Batch(0, 1.0, 1.0, np.array([0]), 0, 0, len(states), states), out, 1, None
    )
    return out[0]


@settings(max_examples=40)
@given(expressions(list(UNARY), list(BINARY)), st.sampled_from([3, 37, 300]), st.integers(0, 99))
def test_random_payoffs_with_nan_and_infinity(tree, dim, seed):
    generator = np.random.default_rng(seed)
    states, y = generator.normal(size=(5, dim)), generator.normal(size=dim)
    y[generator.integers(dim, size=seed % 3)] = generator.choice(SPECIAL[:5], seed % 3)
    states[1, 0], states[2, -1] = 0.0, -800.0

    def f(x):  # the state itself has to be finite, so it is divided to make the rest
        return evaluate(tree, x / np.where(x == -800.0, 0.0, 1.0) * (x / x), y)

    def shaken(x):
        x = x / np.where(x == -800.0, 0.0, 1.0) * (x / x)
        return evaluate(tree, x, y, lambda value: value * (1 + 1e-13 * generator.normal(size=dim)))

    with np.errstate(all="ignore"):
        expected = np.array([f(x) for x in states])
        # Where rounding alone changes NumPy's answer, there is none to compare with.
        stable = np.all(
            [
                np.isclose([shaken(x) for x in states], expected, 1e-9, 1e-9, equal_nan=True)
                for _ in range(4)
            ],
            axis=0,
        )
        found = compiled(f, states)
    np.testing.assert_allclose(found[stable], expected[stable], rtol=1e-8, atol=1e-8)


SMOOTH = [
    "sin",
    "tanh",
    "absolute",
    "clip",
    "roll",
    "reverse",
    "diff",
    "swap",
    "assign",
    "first",
    "mean",
    "max",
    "norm",
]


@pytest.mark.filterwarnings("ignore:system 'rademacher' does not suit")
@settings(max_examples=30)
@given(
    expressions(SMOOTH, ["add", "subtract", "multiply", "maximum"]),
    st.sampled_from([3, 37, 131, 16500]),
    st.sampled_from(["rademacher", "gaussian"]),
)
def test_random_steps(tree, dim, system):
    x0 = np.random.default_rng(0).uniform(-0.5, 0.5, dim)
    sde = cyem.SDE(x0, noise=lambda t, x, dw: 0.05 * evaluate(tree, x, dw))
    options = {"steps": 4, "paths": 3, "system": system, "seed": 0}
    assert_close(cyem.simulate(sde, **options), euler(sde, **options)[-1], 1e-9)


def test_vector_functions_are_accurate_everywhere(level):
    generator = np.random.default_rng(0)
    sizes = np.concatenate(
        [10 ** generator.uniform(-300, 300, 2000), 10 ** generator.uniform(-3, 7, 4000)]
    )
    values = np.concatenate([SPECIAL, sizes, -sizes, np.arange(1, 2000) * np.pi / 2])
    functions = (np.exp, np.expm1, np.log, np.sin, np.cos, np.tanh, np.sqrt, lambda v: v**0.37)
    with np.errstate(all="ignore"):
        found = compiled(
            lambda x: np.stack([f(x * values) for f in functions]), np.ones((1, values.size))
        )
        for f, row in zip(functions, found.reshape(len(functions), -1), strict=True):
            tolerance = 1e-15 if isinstance(f, np.ufunc) else 1e-14
            np.testing.assert_allclose(row, f(values), rtol=tolerance, atol=1e-320, err_msg=str(f))


@pytest.mark.parametrize("exponent", [-12, -1.5, -1, -0.5, 0, 1.5, 7, 15.5])
def test_whole_and_half_powers(exponent):
    sizes = 10 ** np.random.default_rng(0).uniform(-15, 15, 500)
    values = np.concatenate([SPECIAL, sizes, -sizes])
    with np.errstate(all="ignore"):
        found = compiled(lambda x: (x * values) ** float(exponent), np.ones((1, values.size)))
        np.testing.assert_allclose(found[0], values**exponent, rtol=1e-14, atol=1e-300)


@pytest.mark.parametrize("reduction", [np.max, np.min, np.sum])
def test_reductions_pass_nan_on(reduction):
    values = np.arange(300.0)
    values[123] = np.nan
    assert np.isnan(compiled(lambda x: reduction(x * values), np.ones((2, 300)))).all()
