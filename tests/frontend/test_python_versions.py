"""Syntax whose bytecode differs between Pythons, and a Python whose bytecode is unknown."""

import dis
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import cyem
from cyem._support import libraries
from tests.frontend.interpreted import assert_traces
from tests.reference import assert_close, euler

SIZES = {"steps": 8, "paths": 5, "seed": 0}
from_3_15 = pytest.mark.skipif(sys.version_info < (3, 15), reason="new syntax")


def leaves_nested_loops(t, x):
    for i in range(3):
        for j in range(3):
            if x[i] > 1:
                return x[j] * x
            if x[j] < -1:
                break
        else:
            x = x + 1
    return -x


def catches_in_a_loop(t, x):
    for divisor in (2, 0, -1):
        try:
            x = x + 1 / divisor
        except ZeroDivisionError:
            continue
    return x


def delegates(t, x):
    def entries():
        yield from x[:2]
        yield from (2 * a for a in x[2:])

    return np.array(list(entries()))


def inlined_builtins(t, x):
    count = len(set(k % 2 for k in range(3))) + any(a > 1 for a in x) + all(a > -1 for a in x)  # noqa: C401
    return np.array(list(a * count for a in x)) + tuple(a for a in x)[-1]  # noqa: C400


def starts_a_generator_early(t, x):
    scales = Scales([1.0, 2.0])
    terms = (scale * x for scale in scales)
    scales.values = [5.0]
    return sum(terms)


class Scales:
    def __init__(self, values):
        self.values = values

    def __iter__(self):
        return iter(self.values)


def asks_for_a_scalar(t, x):
    return -x if np.isscalar(t) or x[0] < 50 else x


@pytest.mark.parametrize(
    "function",
    [
        leaves_nested_loops,
        catches_in_a_loop,
        delegates,
        inlined_builtins,
        starts_a_generator_early,
        asks_for_a_scalar,
    ],
)
def test_it_traces(function):
    assert_traces(function, at=[0, 9])


def test_this_python_is_known_and_so_are_its_constants():
    from cyem._frontend.python.bytecode import _COMMON_CONSTANTS

    constants = tuple(getattr(dis, "_common_constants", ()))
    assert constants == _COMMON_CONSTANTS[: len(constants)]
    assert cyem.get_config()["python"].startswith(f"CPython 3.{sys.version_info.minor}.")
    assert "unknown" not in cyem.get_config()["python"]


def test_the_package_lists_each_python_that_it_knows():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    listed = [each.rpartition(" ")[2] for each in project["classifiers"] if ":: 3." in each]
    assert listed == [f"3.{minor}" for minor in range(11, libraries.NEWEST_PYTHON[1] + 1)]


@from_3_15
@pytest.mark.parametrize(
    "body",
    [
        "np.array([*pair for pair in zip(x[:3], -x[3:])])",
        "np.array(list(*pair for pair in zip(x[:3], -x[3:])))",
        "x * {**each for each in ({'a': 1}, {'a': x[0]})}['a']",
        "x * frozendict(a=2.0)['a'] + frozendict(b=x[1])['b']",
    ],
)
def test_new_syntax_traces(body):
    assert_traces(eval(f"lambda t, x: {body}", {"np": np}), at=[0])


@from_3_15
def test_lazy_imports_compile(python):
    done = python("""
        lazy import numpy as np
        lazy from math import cos, sin
        import cyem, warnings
        warnings.simplefilter("error")
        def drift(t, x):
            return np.array([sin(x[0]) if x[0] < 1e3 else cos(x[0])])
        found = cyem.expectation(cyem.SDE([1.0], drift, 0.0), lambda x: x[0], steps=1, paths=2)
        print(found.backend, found.mean - 1 - sin(1))
    """)
    backend, error = done.stdout.split()
    assert backend == "compiled"
    assert abs(float(error)) < 1e-14


@from_3_15
def test_trial_calls_leave_no_trace_behind_a_lazy_import(python, tmp_path):
    (tmp_path / "counter.py").write_text("calls = []")
    done = python("""
        lazy import counter
        import cyem
        def drift(t, x):
            counter.calls.append(t)
            return len(counter.calls) + 0 * x
        print(cyem.simulate(cyem.SDE([0.0], drift, 0.0), steps=4, paths=1).item(), counter.calls)
    """)
    assert done.stdout.strip() == "2.5 [0.0, 0.25, 0.5, 0.75]"


@pytest.fixture
def unknown_python(monkeypatch, no_audit):
    monkeypatch.setattr(libraries, "CAN_INTERPRET", False)
    monkeypatch.setattr(libraries, "PYTHON", "CPython 3.99.0")


def test_simple_code_compiles_on_an_unknown_python(unknown_python):
    sde = cyem.SDE([1.0, 2.0], lambda t, x: np.sin(t) * x.mean() - x, 1.0)
    found = cyem.expectation(sde, lambda x: x, **SIZES)
    assert found.backend == "compiled"
    assert_close(found.mean, euler(sde, **SIZES)[-1].mean(axis=0))
    assert "CPython 3.99.0, unknown" in cyem.get_config()["python"]


def gives_up_on_a_tracer(t, x):
    try:
        return -x * t.as_integer_ratio()[1]
    except AttributeError:
        return x


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x: -x if np.isscalar(t) else x,
        lambda t, x: -x * isinstance(t, float),
        lambda t, x: 2 * leaves_nested_loops(t, x),
        gives_up_on_a_tracer,
    ],
)
def test_other_code_is_right_on_an_unknown_python_and_the_warning_names_it(drift, unknown_python):
    sde = cyem.SDE([1.0, 2.0, -1.0], drift, 1.0)
    with pytest.warns(cyem.PerformanceWarning, match=r"on CPython 3\.99\.0 \(use CPython 3\.11 to"):
        assert_close(cyem.simulate(sde, **SIZES), euler(sde, **SIZES)[-1])


def test_sparse_arrays_of_the_state_trace_on_a_scipy_without_matrices(python):
    python("""
        import scipy.sparse
        del scipy.sparse.spmatrix, scipy.sparse.isspmatrix
        from tests.frontend.interpreted import assert_traces
        assert_traces(lambda t, x: scipy.sparse.diags_array(x) @ x, at=[0])
    """)
