"""Any Python that depends on the time alone becomes a table, or stays a formula."""

import bisect
import datetime
import functools
import math

import numpy as np
import pytest
import scipy.integrate
import scipy.interpolate
import scipy.linalg
import scipy.sparse
import scipy.stats

from cyem._ir import nodes as graph
from cyem._ir.nodes import Untraceable
from tests.frontend.interpreted import STEPS, assert_traces, evaluated, states, traced

KNOTS, LEVELS = [0.0, 0.25, 0.6, 1.0], [1.0, -2.0, 0.5, 3.0]
SPLINE = scipy.interpolate.CubicSpline(KNOTS, LEVELS)
SHORT = scipy.interpolate.interp1d([0, 0.2, 0.5], LEVELS[:3], "quadratic")  # it raises outside
ROWS = np.random.default_rng(0).normal(size=(STEPS, 6))  # none for the time 1
A = np.random.default_rng(1).normal(size=(6, 6))


def searched(t, x):
    k = 0
    while KNOTS[k + 1] <= t:
        k += 1
    return LEVELS[k] * x


def swallows(error, inner):
    def function(t, x):
        try:
            return inner(t) * x
        except error:
            return -x

    return function


def series(t, x):
    term, total, n = 1.0, 0.0, 0
    while abs(term) > 1e-12:
        total, n = total + term, n + 1
        term *= -t / n
    return total * x


def growing(t, x):
    out = np.zeros(6)
    for i in range(int(6 * t)):
        out[i] = x[i] if x[i] > 0 else t
    return out


def changes_a_sparse_matrix(t, x):
    matrix = scipy.sparse.lil_array((6, 6))
    matrix.setdiag(t)
    return matrix.toarray() @ x


def only_where_live(t, x):
    return x * ({8: 1.5, 9: 2.5}[round(16 * t)] if 0.5 <= t < 0.6 else 1)


@functools.cache
def cached(t):
    return LEVELS[bisect.bisect(KNOTS, t) - 1]


CASES = [
    lambda t, x: ((t >= 0.5) + (t >= 0.75)) * x,
    lambda t, x: sum([t > 0.2, t > 0.4, True]) - (t > 0.6) * x,
    lambda t, x: -(t > 0.5) + t // 0.3 + t % 0.3 + round(t, 1) + divmod(t, 0.4)[0] + x,
    lambda t, x: x if t < 0.3 else A @ x if t < 0.7 else 0,
    lambda t, x: LEVELS[bisect.bisect(KNOTS, t) - 1] * x + cached(t),
    lambda t, x: ROWS[int(16 * t)] * x + LEVELS[-int(3 * t)],
    lambda t, x: np.interp(t, KNOTS, LEVELS) + SPLINE(t) * x + float(SPLINE(t, 1)),
    lambda t, x: {0: 1.0, 1: 2.0}.get(int(4 * t), 5.0) * x,
    lambda t, x: [np.sin, np.cos, abs, np.exp][int(3 * t)](x),
    lambda t, x: [{"a": 1}, {"a": x[0]}][t > 0.5]["a"] + [(1, 2), (3, 4)][int(t > 0.2)][1],
    lambda t, x: np.roll(x, int(5 * t)) + x[: int(6 * t)].sum(),
    lambda t, x: scipy.linalg.expm(t * A) @ x + scipy.stats.gamma.pdf(t, 2),
    lambda t, x: scipy.integrate.quad(lambda s: math.exp(-s * t), 0, t)[0] * x,
    lambda t, x: (datetime.date(2020, 1, 1) + datetime.timedelta(days=90 * t)).month * x,
    lambda t, x: {"0.0": 1, "0.5": 2}.get(f"{t:.1f}", 3) * x,
    lambda t, x: next(v for k, v in zip(KNOTS[1:], LEVELS, strict=False) if t < k) * x,
    lambda t, x: np.random.default_rng(int(4 * t)).normal(size=6) * x,
    lambda t, x: (t in KNOTS) + math.factorial(int(5 * t)) * x,
    lambda t, x: np.array(LEVELS)[np.array(KNOTS) <= t][-1] * x + np.argmin(abs(ROWS[0] - t)),
    swallows(Exception, lambda t: [0, 0, 0, 5.0][round(3 * t)]),
    swallows(IndexError, lambda t: LEVELS[int(8 * t)]),
    swallows(ZeroDivisionError, lambda t: 1 / (t - 0.5)),
    swallows(ValueError, lambda t: math.sqrt(t - 0.5)),
    swallows(KeyError, lambda t: {0.25: 2.0}[t]),
    lambda t, x: x * (SHORT(t) if t <= 0.5 else 0),
    searched,
    series,
    growing,
    changes_a_sparse_matrix,
    only_where_live,
]


@pytest.mark.parametrize("function", CASES)
def test_code_on_the_time_is_traced_exactly(function):
    assert_traces(function, count=4)


@pytest.mark.parametrize(
    "function",
    [
        lambda t, x: sum(math.exp(k / 200 - t) for k in range(int(200 * t))) * x,
        lambda t, x: np.linspace(0, 1, 201)[: int(200 * t) + 1].mean() * (x if t < 0.5 else x * x),
    ],
)
def test_code_whose_size_changes_at_every_step(function):
    assert_traces(function, steps=200, at=range(0, 200, 7), count=2)


def test_a_lookup_leaves_no_work_for_each_path():
    nodes = graph.ordered(traced(lambda t, x: LEVELS[bisect.bisect(KNOTS, t) - 1] * x)[""])
    varying = graph.dependents(nodes, lambda node: node.op == "state")
    assert sorted(node.op for node in varying) == ["multiply", "state"]


@pytest.mark.parametrize("steps", [10**8, 10**12])
def test_formulas_and_branches_need_no_table(steps):
    def function(t, x):
        return math.sin(t) * x if t < 0.5 else LEVELS[int(3 * t)] + x

    assert_traces(function, steps=steps, at=[0, steps // 3, steps - 1], count=2)
    with pytest.raises(Untraceable, match="steps would be too large"):
        traced(lambda t, x: math.factorial(int(3 * t)) * x, steps=steps)


def test_an_error_beyond_the_last_step_does_not_matter_unless_it_is_reached():
    found = traced(searched)
    assert np.isnan(evaluated(found, STEPS, states())).all()


def test_an_error_at_an_earlier_step_is_left_to_python():
    with pytest.raises(Untraceable, match=r"KeyError.*line \d+"):
        traced(lambda t, x: {0: 1.0}[int(2 * t)] * x)
