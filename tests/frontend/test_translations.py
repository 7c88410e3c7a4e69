"""A translation is as accurate as the library routine that it replaces, or it declines."""

import math
import re
import sys
import types

import numpy as np
import pytest
import scipy.linalg
import scipy.spatial
from scipy import special

import cyem
from cyem._frontend.arrays import linalg
from cyem._ir import nodes as graph
from tests.frontend.interpreted import assert_traces
from tests.reference import assert_close, euler

SIZES = {"steps": 8, "paths": 6, "seed": 0, "system": "gaussian"}


def nearly_singular(x, ridge):
    return np.outer(x, x) + ridge * np.eye(len(x))


@pytest.mark.parametrize(("dim", "ridge"), [(2, 1e-8), (3, 1e-8), (6, 1e-6)])
@pytest.mark.parametrize(
    "formula",
    [
        lambda a, x, ridge: np.linalg.solve(a, x),
        lambda a, x, ridge: ridge * np.linalg.inv(a)[0],
        lambda a, x, ridge: np.linalg.det(a[:3, :3] / ridge) * ridge * x,
    ],
    ids=["solve", "inv", "det"],
)
def test_an_ill_conditioned_matrix(formula, dim, ridge):
    def drift(t, x):
        return -formula(nearly_singular(x, ridge), x, ridge)

    sde = cyem.SDE(np.linspace(0.5, 0.9, dim), drift, 0.05)
    found = cyem.expectation(sde, lambda x: x, t_end=0.1, **SIZES)
    assert found.backend == "compiled"
    assert_close(found.mean, euler(sde, t_end=0.1, **SIZES)[-1].mean(axis=0), 1e-6)


def test_the_audit_does_not_excuse_an_unstable_translation(monkeypatch):
    monkeypatch.setattr(linalg, "_TINY", 3)  # so that it solves by cofactors
    sde = cyem.SDE(
        [0.5, 0.7, 0.9], lambda t, x: -np.linalg.solve(nearly_singular(x, 1e-8), x), 0.05
    )
    with pytest.warns(cyem.PerformanceWarning, match="acts differently"):
        assert_close(cyem.simulate(sde, **SIZES), euler(sde, **SIZES)[-1], 1e-6)


def catching(error, formula):
    def function(t, x):
        try:
            return formula(x) + 0 * x
        except error:
            return -x

    return function


def wrapping(t, x):
    x[x > 0.5] -= 2 * np.pi
    x[x < -1] *= x[x < -1]
    x[np.nonzero(x > 1)] **= 0.5
    return x


def masked_rows(t, x):
    x = x.reshape(2, 3)
    x[0, x[0] > 0] = 0
    x[1, x[0] < -1] += 3
    x[x[:, 0] > 0, 2] /= 2
    return x


def covariance(x):
    return np.array([[1.0, x[0]], [x[0], 1.0]])


def lopsided(x):
    return 8 * np.eye(3) + np.outer(np.sin(x[:3]), np.cos(x[3:]))


KNOTS = np.linspace(-2, 2, 7)
CASES = [
    lambda t, x: np.exp(np.interp(x, KNOTS, [-np.inf, -np.inf, 0, 1, -np.inf, 2, -np.inf])),
    lambda t, x: np.tanh(np.interp(np.round(x), range(-2, 3), [0, np.inf, np.inf, 1, 2])),
    catching(ZeroDivisionError, lambda x: float(round(x[0])) ** -2),
    catching(ZeroDivisionError, lambda x: pow(int(x[0] > 0), -1)),
    catching(OverflowError, lambda x: math.tanh(10.0 ** float(400 * x[0]))),
    catching(OverflowError, lambda x: int(np.where(x[0] > 0, np.inf, 2.5)[()])),
    catching(ValueError, lambda x: math.floor(np.log(x[0]))),
    catching(np.linalg.LinAlgError, lambda x: np.linalg.cholesky(covariance(x))[1, 1]),
    catching(Exception, lambda x: scipy.linalg.cholesky(covariance(x), lower=True)[1, 0]),
    lambda t, x: np.vectorize(lambda v: 3 * v, otypes=[int])(x),
    lambda t, x: sum(np.vectorize(lambda v: (3 * v, max(v, 0)), otypes="d?")(x)),
    lambda t, x: special.betaln(1.3e16 * (1 + x * x), 2) + special.betaln(1 + abs(x), 70),
    lambda t, x: np.sqrt(1 / (x + 0j)).imag + np.log((x + 0j) * (x[::-1] + 0j)).imag,
    lambda t, x: np.angle(np.reciprocal(x + 0j)) + np.sqrt(-2 * (x + 0j)).imag,
    wrapping,
    masked_rows,
    *(
        lambda t, x, kind=kind: scipy.linalg.solve(lopsided(x), x[:3], assume_a=kind)
        for kind in ("pos", "sym", "gen")
    ),
    lambda t, x: scipy.linalg.solve(lopsided(x), x[:3], assume_a="pos", lower=True),
    lambda t, x: special.comb(np.round(4 * x), [0, 1, 2, 3, 2, 1]) + special.comb(5 + x, 2),
    lambda t, x: special.comb(np.round(9 + x), np.round(3 * x)) + special.factorial(np.round(x)),
]


@pytest.mark.parametrize("function", CASES)
def test_it_is_traced_as_python_runs_it(function):
    nodes = graph.ordered(*assert_traces(function, at=[0]).values())
    assert not any(node.op == "call" for node in nodes)


def test_numbas_declared_types_convert():
    numba = pytest.importorskip("numba")
    truncates = numba.njit("int64(float64)")(lambda v: 3 * v)
    takes_whole = numba.njit("float64(int64)")(lambda v: v / 2)
    ufunc = numba.vectorize(["int64(float64)"])(lambda v: 3 * v)
    assert_traces(lambda t, x: truncates(x[0]) + takes_whole(5 * x[1]) + ufunc(x), at=[0])


def test_a_numba_ufunc_is_traced_once_for_all_entries():
    numba = pytest.importorskip("numba")

    @numba.vectorize
    def kinked(v, scale):
        return scale * math.sin(v) if v > 0 else KNOTS[int(v < -1)] * v

    nodes = graph.ordered(
        *assert_traces(lambda t, x: kinked(x, 2.0), (8192,), at=[0], count=2).values()
    )
    assert len(nodes) < 50


def test_a_linear_step_far_from_the_origin_has_no_bias_of_rounding():
    sde = cyem.SDE(1e9, lambda t, x: -1e-3 * (x - 1e9), 1e-3, dim=9)
    found = cyem.expectation(sde, lambda x: (x - 1e9).mean(), steps=20_000, paths=256, seed=0)
    assert found.backend == "compiled"
    assert abs(found.mean) < 4 * found.stderr


def test_integers_that_float32_would_round_at_a_huge_size():
    def drift(t, x):
        return (41 * np.arange(len(x)) + (x > -1)) % 2

    sde = cyem.SDE(0.0, drift, dim=2**19 + 1)
    with pytest.warns(cyem.PerformanceWarning, match=r"integers above 2\*\*24"):
        found = cyem.simulate(sde, steps=1, paths=1, dtype=np.float32)
    np.testing.assert_array_equal(found[0], drift(0, np.zeros(sde.dim)))


def with_jax(t, x):
    return sys.modules["jax"].sin(x)


@pytest.mark.parametrize(
    ("drift", "advice"),
    [
        (lambda t, x: scipy.spatial.cKDTree(x[:, None]).query(x[:, None], 2)[0][:, 1], "all pairs"),
        (lambda t, x: scipy.spatial.KDTree(KNOTS[:, None]).query(x[:, None])[0], "all pairs"),
        (lambda t, x: np.frombuffer(bytes(memoryview(x))), r"\(write "),
        (lambda t, x: x * len(np.unique(x[x > 0])), r"\(use "),
        (with_jax, "numpy.*thousands of times slower"),
    ],
)
def test_a_fallback_names_the_line_and_what_to_write(drift, advice, monkeypatch):
    jax = types.ModuleType("jax")
    exec("import numpy\ndef sin(x): return numpy.sin(x)", vars(jax))
    monkeypatch.setitem(sys.modules, "jax", jax)
    with pytest.warns(cyem.PerformanceWarning, match=advice) as caught:
        cyem.simulate(cyem.SDE([1.0, 2.0], drift), steps=2, paths=1)
    message = str(caught[0].message)
    assert re.search(r"test_translations.py, line \d+", message)
    assert not re.search(r"\b(Masked|Array|Scalar|PythonScalar|Tracer|Phi)\b", message)
