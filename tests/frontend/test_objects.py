"""Containers, closures and the user's own classes, traced and compared with real calls."""

import contextlib
import copy
import dataclasses
import enum
import logging
import math
import warnings
from collections import defaultdict, namedtuple

import numpy as np
import pytest

from tests.frontend.interpreted import assert_traces

W = np.linspace(-1, 2, 6)


def writes_through_a_chosen_array(t, x):
    a, b = np.zeros(3), x[:3]
    chosen = a if x[5] > 0 else b
    chosen[0] = 9
    b[1] = 8
    return np.concatenate([a, chosen, x])


def writes_through_a_chosen_list(t, x):
    a, b = [1, 2], [x[0], x[1]]
    chosen = a if x[5] > 0 else b
    chosen[0] = 9
    return a + b + chosen


def views_of_a_plain_array(t, x):
    out = np.zeros((2, 3))
    row, column = out[1], out.T[0]
    row[:] = x[:3]
    column += 1
    np.multiply(row, 2, out[0])
    if x[0] > 0:
        row.fill(4)
    return [*out.ravel(), *column, *(v for v in row)]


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


def dicts(t, x):
    sums = defaultdict(float)
    for i, value in enumerate(x):
        sums[i % 2] += value if value > 0 else 1
    named = {**{f"k{k}": v for k, v in sums.items()}, "z": 1}
    named.update(z=x[0])
    if x[1] > 0:
        named["k0"] = 0
    return list(named.values())


def copies_of_filled_arrays(t, x):
    parts = {"a": np.zeros(3), "b": np.ones(3)}
    parts["a"][:] = x[:3]
    twin = copy.deepcopy(parts)
    twin["a"] += 1
    return np.concatenate([*twin.values(), *parts.values()])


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


def writes_through_flat(t, x):
    out = np.zeros((2, 3))
    out[0] = x[:3]
    out.flat[[1, 4]] -= x.flat[[0, 5]]
    return out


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

    def __abs__(self):
        return math.hypot(self.a, self.b)

    @property
    def length(self):
        return abs(self)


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


def classes(t, x):
    mode = Mode.FAST if x[0] > 0 else Mode.SLOW
    pair = Pair(x[1], 1) if mode is Mode.FAST else Pair(second=x[2], first=0)
    vector = Vector(x[3]) + mode.value * Vector(*pair)
    return Derived(x[4]).pull(copy.deepcopy(x)) * vector.length


@pytest.mark.parametrize(
    "function",
    [
        writes_through_a_chosen_array,
        writes_through_a_chosen_list,
        views_of_a_plain_array,
        closures_and_generators,
        dicts,
        copies_of_filled_arrays,
        contexts_and_messages,
        classes,
        writes_through_flat,
    ],
)
def test_objects_are_traced_exactly(function):
    assert_traces(function, at=[3], count=80)
