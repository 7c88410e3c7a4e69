"""Sums over pairs, turned into matrix products, against the functions themselves."""

import math
import random

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest

import cyem
from cyem._frontend import tracing
from cyem._ir import nodes as graph
from cyem._ir.interpret import Inputs, Interpreter
from tests.frontend.interpreted import simplified
from tests.reference import assert_close, euler

N = 24
RNG = np.random.default_rng(0)
A, W = RNG.normal(size=(N, N)) / N, RNG.uniform(0.5, 1.5, N)
SOURCES, TARGETS = RNG.integers(0, N, (2, 8 * N))
SIZES = {"steps": 8, "paths": 5, "seed": 0, "system": "gaussian"}


def lagged_phases(x):
    out = np.zeros(N)
    for i in range(N):
        for j in range(N):
            if j != i:
                out[i] += A[i, j] * math.sin(x[j] - x[i] - 0.3)
    return out


def each_pair_once(sign):
    def function(x):
        out = np.zeros(N)
        for i in range(N):
            for j in range(i):
                pull = A[i, j] * np.cos(x[j] - x[i])
                out[i] += pull
                out[j] = out[j] + pull if sign > 0 else out[j] - pull
        return out

    return function


def along_edges(x):
    out = np.zeros(N)
    np.add.at(out, TARGETS, np.sin(x[SOURCES] - x[TARGETS]))
    return out


def triangular(x):
    return [x[i] * sum(A[i, j] * x[j] / (2 + x[j] ** 2) for j in range(i + 1)) for i in range(N)]


def gaps(x):
    return x - x[:, None]


SEPARABLE = [
    lagged_phases,
    each_pair_once(1),
    each_pair_once(-1),
    along_edges,
    triangular,
    lambda x: np.sin(gaps(x)).mean(1),
    lambda x: (W * np.sin(2 * gaps(x) + A)).mean(0),
    lambda x: np.einsum("ij,ij->i", A, gaps(x**3)),
    lambda x: [A[i] @ np.sin(x - x[i]) for i in range(N)],
    lambda x: [np.tanh(sum(A[i][j] * np.tanh(W[j] * x[j]) for j in range(N))) for i in range(N)],
    lambda x: np.abs((A * x / np.cosh(x[:, None])).sum(1)),
    lambda x: (A[:12, :12, None] * (x.reshape(12, 2) - x.reshape(12, 1, 2))).sum(1).ravel(),
]


def stepped(function, x):
    """The largest array that depends on the state, and the graph's x + function(x) / 8."""

    def step(_, arrays):
        return {"x": arrays["x"] + tracing.call(function, [arrays["x"]], {}) / 8}

    results = simplified(step, {"x": (N,)}, 1)
    with np.errstate(all="ignore"):
        return Interpreter(results).largest, Interpreter(results)(Inputs(0, {"x": x}))["x"]


def checked(function, x=None):
    x = np.random.default_rng(1).normal(size=(3, N)) if x is None else x
    largest, found = stepped(function, x)
    with np.errstate(all="ignore"):
        expected = [state + np.array(function(state)) / 8 for state in x]
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-13)
    return largest


@pytest.mark.parametrize("function", SEPARABLE)
def test_no_work_is_left_for_each_pair(function):
    assert checked(function) <= 2 * N


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("function", SEPARABLE[::2])
def test_the_kernel_matches_a_plain_loop(function, dtype, no_audit):
    sde = cyem.SDE(W, lambda t, x: np.array(function(x)), 0.5)
    found = cyem.simulate(sde, dtype=dtype, **SIZES)
    assert_close(found, euler(sde, **SIZES)[-1], 1e-5 if dtype is np.float32 else 1e-12)


@pytest.mark.parametrize("coupling", [np.positive, np.sin])
def test_a_huge_weight_on_the_diagonal_still_meets_an_exact_zero(coupling):
    softened = 1 / (np.abs(gaps(np.arange(N))) + 1e-15)
    assert checked(lambda x: (softened * coupling(gaps(x))).sum(1)) <= 2 * N


@pytest.mark.parametrize(
    "function",
    [
        lambda x: (A * gaps(x) * gaps(x)).sum(1),
        lambda x: np.sign((A * gaps(x)).sum(1)),
        lambda x: np.sqrt(np.abs((A * np.sin(gaps(x))).sum(1))),
        lambda x: 1 / (1e-300 + (A * gaps(x)).sum(1)),
    ],
)
def test_a_difference_stays_whole_where_its_last_digits_matter(function):
    assert checked(function, np.array([W, np.full(N, 0.7), 1e7 + W])) == N * N


def test_a_nan_stays_in_the_sums_that_read_it():
    def function(x):
        sums = [sum(A[i, j] * np.log(x[j]) for j in range(i + 1)) for i in range(N)]
        return [value if value > -100 else 0.0 for value in sums]

    assert checked(function, np.array([np.where(np.arange(N) == 15, -1, W)])) <= 2 * N


def test_a_stencil_keeps_its_views():
    def step(_, arrays):
        windows = np.stack([arrays["x"][k : k + 490] for k in range(9)], axis=1)
        return {"": (np.arange(9.0) * np.tanh(windows)).sum(1)}

    nodes = graph.ordered(*simplified(step, {"x": (500,)}, 1).values())
    assert not {"sparse", "matmul"} & {node.op for node in nodes}


def test_the_gradient_matches_finite_differences():
    def sde(strength):
        def drift(t, x, strength=strength):
            return (strength * A * np.sin(gaps(x))).sum(1) + (A * np.tanh(strength * x)).sum(1)

        return cyem.SDE(W, drift, 0.5, args={"strength": strength})

    up, down = (euler(sde(2 + e), **SIZES)[-1, :, 0].mean() for e in (1e-6, -1e-6))
    found = cyem.gradient(sde(2.0), lambda x: x[0], wrt="strength", **SIZES)
    assert_close(found.mean, (up - down) / 2e-6, 1e-6)


ATOMS = ["x[i]", "x[j]", "x[j]", "x[j - 1]", "A[i, j]", "W[i]", "W[j]", "0.7", "x[0]", "x.mean()"]
FORMS = ["{} * {}", "{} * {}", "{} - {}", "{} + {}", "np.sin({} - {})", "np.cos({} + 2 * {})"]
FORMS += ["{} / np.cosh({})", "-{} * np.tanh({})", "{} * ({} > 0)", "{} * abs({}) ** 1.5"]
RANGES = ["range(N)", "range(i)", "range(i + 1, N)", "SOURCES[5 * i : 5 * i + 7 + i % 3]"]
OTHER_ENDS = ["pass", "pass", "out[j] -= term", "out[j] += term"]


@hypothesis.settings(max_examples=40, derandomize=True, deadline=None, database=None)
@hypothesis.given(st.integers(0, 2**32))
def test_random_terms(seed):
    rng, names = random.Random(seed), dict(globals())

    def formula(depth):
        if not depth or rng.random() < 0.2:
            return rng.choice(ATOMS)
        return "(" + rng.choice(FORMS).format(formula(depth - 1), formula(depth - 1)) + ")"

    term = f"{rng.choice(ATOMS)} * {formula(2)}"
    looped = f"""def function(x):
        out = np.zeros(N)
        for i in range(N):
            for j in {rng.choice(RANGES)}:
                term = {term}
                out[i] += term
                {rng.choice(OTHER_ENDS)}
        return out"""
    broadcast = f"""def function(x):
        i, j = np.ogrid[:N, :N]
        return np.broadcast_to({term}, (N, N)).sum({rng.randint(0, 1)})"""
    exec(rng.choice([looped, broadcast, broadcast]), names)
    assert checked(names["function"])
