"""Built-in functions and the standard library, traced and compared with real calls."""

import bisect
import cmath
import functools
import itertools
import math
import operator
import statistics
import threading
from math import exp as imported_exp

import cloudpickle
import numpy as np
import pytest

from tests.frontend.interpreted import assert_traces, traced

W = np.linspace(-1, 2, 6)


CALLS = [
    lambda t, x: statistics.mean(x) + statistics.fmean(v * v for v in x[1:]),
    lambda t, x: [math.sin(x[0]), imported_exp(x[1]), math.log(abs(x[2]), 3), math.atan2(*x[:2])],
    lambda t, x: [math.hypot(*x), math.floor(x[0]), math.erf(x[1]), math.pow(abs(x[0]), x[1])],
    lambda t, x: [math.fsum(x), math.prod(x), math.dist(x[:2], x[2:4]), math.fmod(x[0], 0.3)],
    lambda t, x: [cmath.phase(complex(x[0], x[1])), cmath.exp(1j * x[2]).imag, *math.modf(x[3])],
    lambda t, x: [float(x[0]), int(3 * x[1]), bool(x[2] > 0) + bool(x[3] > 0), round(x[4] * 3)],
    lambda t, x: [max(x), min(x[0], 0), max(0, x[1], x[2]), max(x, key=abs), min(v * v for v in x)],
    lambda t, x: [max(0, np.log(x[0])), min(x[1], np.sqrt(x[2])), max(np.log(x[0]), 0)],
    lambda t, x: [sum(x), sum(x[:2], 1), sum(v > 0 for v in x), any(x > 1), all(v < 1 for v in x)],
    lambda t, x: sorted(x) + sorted(x, key=abs, reverse=True),
    lambda t, x: [*map(math.cos, x), *reversed(x), functools.reduce(operator.mul, x, 2)],
    lambda t, x: [a * b * n for n, (a, b) in enumerate(zip(x, W, strict=True), 1)],
    lambda t, x: [x[i] * x[j] for i, j in itertools.combinations(range(4), 2)],
    lambda t, x: [a - b for a, b in itertools.pairwise(itertools.accumulate(x, max))],
    lambda t, x: W[bisect.bisect([-1, 0, 1], x[0])] * eval("x * t"),
    lambda t, x: x * (isinstance(x, np.ndarray) + isinstance(t, float) + np.isscalar(x[0])),
    lambda t, x: x * (hasattr(x, "__len__") + 2 * hasattr(t, "shape") + (type(t) is float)),
    lambda t, x: np.vectorize(lambda v, w: v if v > w else 0.0)(x, W),
    lambda t, x: np.apply_along_axis(lambda row: row * max(row), 0, x.reshape(2, 3)),
    lambda t, x: np.fromiter((v * v for v in x), float) + W * [v + 1 for v in x],
    lambda t, x: eval("a * math.sin(b)", {"math": math}, {"a": x[0], "b": x[1]}),
]


@functools.lru_cache
def cached_of_the_state(value):
    return math.tanh(value)


CALLS.append(lambda t, x: cached_of_the_state(x[0]) + cached_of_the_state(0.5))
CALLS.append(functools.partial(lambda scale, t, x, power: scale * x**power, 2, power=3))


@pytest.mark.parametrize("function", CALLS)
def test_a_call_is_traced_exactly(function):
    assert_traces(function, at=[3], count=80)


def test_a_function_needs_no_source():
    scope = {"math": math}
    exec("def f(t, x):\n  return [math.sin(v) if v > 0 else t for v in x]", scope)
    assert_traces(cloudpickle.loads(cloudpickle.dumps(scope["f"])), at=[3])


def test_numba_functions_are_traced_from_their_python():
    numba = pytest.importorskip("numba")
    leaky = numba.vectorize(lambda v: v if v > 0 else 0.1 * v)

    @numba.njit
    def total(x):
        found = 0.0
        for i in numba.prange(len(x)):
            found += math.sin(x[i])
        return found

    assert_traces(lambda t, x: leaky(x) * total(x), at=[0])


def test_other_threads_see_numpy_and_math_untouched():
    modules = (np, math, np.linalg, __import__("builtins"), __import__(__name__, fromlist="_"))
    before, seen = [dict(vars(module)) for module in modules], []

    def look():
        seen.append([dict(vars(module)) for module in modules] + [type(np.zeros(2))])

    @functools.cache  # so that it is really called, in the middle of the trace
    def pause():
        thread = threading.Thread(target=look)
        thread.start()
        thread.join()

    def function(t, x):
        out = np.zeros(6)
        out[0] = math.sin(max(x[0], 0))
        pause()
        return out

    traced(function)
    *during, kind = seen[0]
    assert kind is np.ndarray
    for old, new in zip(before, during, strict=True):
        assert all(new[name] is value for name, value in old.items())


def test_fsum_of_plain_numbers_stays_exact():
    assert_traces(lambda t, x: x * math.fsum([1e16, 1.0, 1e-16, -1e16]), at=[0])


def test_an_infinity_is_close_only_to_itself():
    def closeness(t, x):
        far = np.where(x[0] > 0, np.inf, x[1])
        return [math.isclose(far, np.inf), math.isclose(far, x[1]), math.isclose(far, 1e9)]

    assert_traces(closeness, at=[0])
