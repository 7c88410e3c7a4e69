"""Python's statements and built-in functions, traced and compared with real calls."""

import bisect
import cmath
import contextlib
import copy
import dataclasses
import enum
import functools
import itertools
import logging
import math
import operator
import threading
import warnings
from collections import defaultdict, namedtuple
from math import exp as imported_exp

import cloudpickle
import numpy as np
import pytest

from cyem._graph import nodes as graph
from cyem._graph.nodes import Untraceable
from cyem._trace import limits
from tests.trace.interpreted import assert_traces, traced

W = np.linspace(-1, 2, 6)
CASES = []


def case(function):
    CASES.append(function)
    return function


# Built-in functions and the math module

CASES += [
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

# Branches

CASES += [
    lambda t, x: x if x[0] > 0 else -2 * x,
    lambda t, x: 0 if x[0] > 0 else x,
    lambda t, x: [x[0] > 0 and x[1], x[2] < 0 or x[3], not x[4] > 0, -1 < x[5] <= x[0] < 1],
    lambda t, x: np.sqrt(x[0]) if x[0] > 0 else math.log(-x[0]),
    lambda t, x: (x[1], 2.0) if x[0] > 0 or (x[1] > 0 and not x[2] > 0) else (1, x[3]),
    lambda t, x: x[: 2 if x[0] > 0 else 4].sum() + (np.sin if x[1] > 0 else np.cos)(x),
    lambda t, x: [3.0, x[1], 5.0][int(x[0] > 0) + int(x[0] > 1)] + {0: 1, 1: x[2]}[int(x[1] > 0)],
    lambda t, x: {True: x, False: W}[bool(x[0] > 0)] * (int(2 * x[1]) in (0, 2)),
    lambda t, x: sum(v for v in x if v > 0) + len([v for v in x if v < 0.3]),
    lambda t, x: max((v for v in x if v < 0), default=7) + next((v for v in x if v > 1), -1),
    lambda t, x: (
        np.mean([v for v in x if v > -1] or [0]) + np.std([1, *(v for v in x[:3] if v > 0)])
    ),
]


@case
def chain_of_elifs(t, x):
    if x[0] < -1:
        rate, label = 0, "low"
    elif x[0] < 0:
        rate, label = x[1], "middle"
    elif x[0] >= 0:
        rate, label = 2.5, "high"
    return rate * x + (label == "middle") + {"low": 1, "middle": 2, "high": 3}[label]


@case
def returns_from_a_loop(t, x):
    for i, value in enumerate(x):
        if value > 1:
            return i * x
        if value < -1 and i % 2:
            return W
    else:
        return -x


@case
def breaks_and_continues(t, x):
    out, total = np.zeros(6), 0
    for i in range(6):
        for j in range(i):
            if x[j] < -0.5:
                continue
            total += x[j]
            if total > 1.5:
                break
            out[j] += x[i]
        else:
            out[i] -= 1
        if x[i] > 1.2:
            break
    return out + total + i


@case
def while_with_continue(t, x):
    i, out = 0, [0.0] * 6
    while i < 6:
        i += 1
        if x[i - 1] < 0:
            continue
        out[i - 1] = x[i - 2]
        if x[i - 1] > 1.5:
            break
    return out


@case
def appends_in_branches(t, x):
    out, kept = [], []
    for value in x:
        if value > 0:
            out.append(value)
            kept += [value]
        else:
            out.append(0)
    return np.array(out) + (sum(kept) / len(kept) if kept else 0)


@case
def writes_through_a_chosen_array(t, x):
    a, b = np.zeros(3), x[:3]
    chosen = a if x[5] > 0 else b
    chosen[0] = 9
    b[1] = 8
    return np.concatenate([a, chosen, x])


@case
def writes_through_a_chosen_list(t, x):
    a, b = [1, 2], [x[0], x[1]]
    chosen = a if x[5] > 0 else b
    chosen[0] = 9
    return a + b + chosen


@case
def views_of_a_plain_array(t, x):
    out = np.zeros((2, 3))
    row, column = out[1], out.T[0]
    row[:] = x[:3]
    column += 1
    np.multiply(row, 2, out[0])
    if x[0] > 0:
        row.fill(4)
    return [*out.ravel(), *column, *(v for v in row)]


@case
def a_number_that_grows_into_an_array(t, x):
    force = 0
    for value in x:
        if value > 0.5:
            force = force + value * W
    return force + x


@case
def optional_values(t, x):
    extra = None
    if x[0] > 0:
        extra = {"scale": x[1]}
    return x if extra is None else extra["scale"] * x


@case
def closures_and_generators(t, x):
    total = 0

    def add(value, *more, weight=2, **others):
        nonlocal total
        if value > 0:
            total += weight * value + len(more) + others.get("offset", 0)

    def pairs():
        yield x[0], x[5]
        yield from zip(x, W, strict=True)

    for a, b in pairs():
        add(a, b, offset=b)
    first, *middle, last = x
    return total + first * last + middle[1]


@case
def dicts(t, x):
    sums = defaultdict(float)
    for i, value in enumerate(x):
        sums[i % 2] += value if value > 0 else 1
    named = {**{f"k{k}": v for k, v in sums.items()}, "z": 1}
    named.update(z=x[0])
    if x[1] > 0:
        named["k0"] = 0
    return list(named.values())


@case
def loops_over_a_selection(t, x):
    out = np.zeros(6)
    for i in np.where(x > 0)[0]:
        out[i] = W[i] * x[i]
    return out + sum(math.log(v) for v in x[x > 0]) + list(x).index(max(x))


@case
def lists_of_neighbours(t, x):
    points, out = np.concatenate([x, 0.3 * x]), np.linspace(0, 1, 12)
    for i, own in enumerate(points):
        near = [j for j in range(12) if abs(points[j] - own) < 1]
        out[i] += points[near].mean() + np.array([v for v in points if v >= own]).sum()
    rows = np.eye(2).tolist()
    rows[0][1] += x[0]
    return out + rows[0][1]


@case
def copies_of_filled_arrays(t, x):
    parts = {"a": np.zeros(3), "b": np.ones(3)}
    parts["a"][:] = x[:3]
    twin = copy.deepcopy(parts)
    twin["a"] += 1
    return np.concatenate([*twin.values(), *parts.values()])


@case
def library_call_in_a_branch(t, x):
    matrix = x[0] * np.eye(6) + 0.01 * np.outer(W, W)
    return np.linalg.cholesky(matrix) @ x if x[0] > 0 else x


@case
def recursion(t, x):
    def legendre(n, z):
        return z**n if n < 2 else ((2 * n - 1) * z * legendre(n - 1, z) - legendre(n - 2, z)) / n

    return legendre(5, x)


@case
def contexts_and_messages(t, x):
    with np.errstate(divide="ignore"), warnings.catch_warnings(), contextlib.nullcontext():
        warnings.simplefilter("ignore")
        if x[0] > 9:
            print(f"x is {x[0]:.2f} at {t}", "%g" % x[1], str(x))  # noqa: UP031
            warnings.warn("large: {}".format(x), stacklevel=1)  # noqa: UP032
        logging.getLogger(__name__).debug("at %s", x)
        if x[1] > 0:
            return 1 / x
    return x


@case
def catches_what_python_raises(t, x):
    def root(value):
        if value > 1:
            raise KeyError(value)
        return math.sqrt(value)

    out = []
    for value in x:
        try:
            out.append(root(value))
        except ValueError:
            out.append(-1)
        except KeyError:
            out.append(-2)
        finally:
            out[-1] += 10
    try:
        out.append(1 / int(x[0]))
    except ZeroDivisionError:
        out.append(math.exp(x[1]))
    with_edge = 0
    for i in (5, 6):
        try:  # noqa: SIM105
            with_edge += x[i]
        except IndexError:
            pass
    return [*out, with_edge]


class Mode(enum.Enum):
    FAST = 2
    SLOW = 1


@dataclasses.dataclass(frozen=True)
class Vector:
    a: float
    b: float = 1.0

    def __add__(self, other):
        return Vector(self.a + other.a, self.b + other.b)

    def __rmul__(self, scale):
        return Vector(scale * self.a, scale * self.b)

    @property
    def length(self):
        return math.hypot(self.a, self.b)


class Base:
    __slots__ = ("rate",)

    def __init__(self, rate):
        self.rate = rate

    def pull(self, x):
        return -self.rate * x


class Derived(Base):
    def __init__(self, rate):
        super().__init__(2 * rate)

    def pull(self, x):
        if self.rate < 0:
            self.rate = 0
        return super().pull(x) + self.rate


Pair = namedtuple("Pair", "first second")


@case
def classes(t, x):
    mode = Mode.FAST if x[0] > 0 else Mode.SLOW
    pair = Pair(x[1], 1) if mode is Mode.FAST else Pair(second=x[2], first=0)
    vector = Vector(x[3]) + mode.value * Vector(*pair)
    return Derived(x[4]).pull(copy.deepcopy(x)) * vector.length


@case
def matches(t, x):
    match (bool(x[0] > 0), int(x[1])):
        case (True, 0):
            return x
        case (False, _):
            return -x
    return W


@functools.lru_cache
def cached_of_the_state(value):
    return math.tanh(value)


CASES.append(lambda t, x: cached_of_the_state(x[0]) + cached_of_the_state(0.5))
CASES.append(functools.partial(lambda scale, t, x, power: scale * x**power, 2, power=3))


@pytest.mark.parametrize("function", CASES)
def test_python_is_traced_exactly(function):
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


def raises(t, x):
    for value in x:
        assert value < 1.5, f"{value} is too large"
    if x[0] < -1:
        raise ValueError("too small")
    if x[1] > 0:
        late = x[2]
    return x * (late if x[3] > 1 else 1)


def test_a_path_that_would_raise_gives_nan():
    assert_traces(raises, at=[0], errors=(AssertionError, ValueError, NameError), count=200)


def with_branches(t, x):
    out, total = np.zeros(len(x)), 0.0
    for i in range(len(x)):
        if x[i] < -1:
            continue
        out[i] = x[i] if x[i] > 0 and x[i - 1] > 0 else 2 * x[i - 1]
        total += out[i]
        if x[i] > 3:
            break
    return out + total


def test_branches_in_a_long_loop_make_a_graph_in_proportion():
    sizes = [len(graph.ordered(traced(with_branches, (n,))[""])) for n in (40, 400)]
    assert sizes[1] < 11 * sizes[0]
    assert_traces(with_branches, (400,), at=[0], count=8)


def endless(t, x):
    while x[0] > 1:
        x[0] /= 2
    return x


def halved(t, x):
    return halved(t, x / 2) if x[0] > 1 else x


def spins(t, x):
    while x[0] > 100:
        pass
    return x


def counts_for_ever(t, x):
    for n in itertools.count():
        if n < 0:
            return x


def pairs(t, x):
    return [sum(x[i % 6] * x[j % 6] for j in range(i, 2000)) for i in range(2000)]


def writes_a_file(t, x):
    if x[0] > 100:
        np.savetxt("never.txt", W)
    return x


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (endless, r"a while loop.*for loop.*test_python.py, line \d+"),
        (halved, "nested over 64 deep"),
        (spins, "a while loop"),
        (pairs, "more than 400,000 operations"),
        (writes_a_file, r"savetxt.*line \d+: np.savetxt"),
        (lambda t, x: x[: int(x[0])].sum(), r"depends on the state.*line \d+"),
        (lambda t, x: x if x[0] > 0 else np.diag(x), r"shapes \(6,\) and \(6, 6\)"),
    ],
)
def test_what_cannot_be_traced_is_declined_with_its_cause(function, message):
    with pytest.raises(Untraceable, match=message):
        traced(function)


def test_plain_python_is_counted_too(monkeypatch):
    monkeypatch.setattr(limits, "OPERATIONS", 1000)
    with pytest.raises(Untraceable, match="more than 1,000 operations"):
        traced(counts_for_ever)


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
