"""Python's special methods and rarer statements, traced and compared with real calls."""

import functools

import numpy as np
import pytest

from tests.frontend.interpreted import assert_traces


class Stack:
    def __init__(self, *items):
        self.items = list(items)

    def __len__(self):
        return len(self.items)

    def __bool__(self):
        return bool(self.items[0] > 0)

    def __getitem__(self, place):
        return 2 * self.items[place]

    def __setitem__(self, place, value):
        self.items[place] = value + 1

    @property
    def top(self):
        return self.items[-1]

    @top.setter
    def top(self, value):
        self.items[-1] = -value

    @functools.cached_property
    def total(self):
        return sum(self.items)


class Doubling:
    def __setattr__(self, name, value):
        super().__setattr__(name, 2 * value)

    @functools.cache  # noqa: B019
    def square(self, value):
        return value * value


def container_methods(t, x):
    stack = Stack(*x[:3])
    stack[1], stack.top = x[3], x[4]
    return [len(stack), stack[1], stack.top, stack.total, x[5] if stack else t]


def attributes(t, x):
    holder = Doubling()
    holder.rate = x[0]
    return [getattr(holder, "rate", 0), getattr(holder, "other", x[1]), vars(holder)["rate"]]


def cached_method(t, x):
    return Doubling().square(x[0]) + Doubling().square(3)


def list_methods(t, x):
    items = list(x[:4])
    ordered = items.copy()
    ordered.sort(key=abs, reverse=True)
    del items[0]
    items[1:] = x[4:]
    return [*ordered, *items, items.index(x[4]), items.count(x[1])]


def dicts_and_sets(t, x):
    rates, chosen = {"a": x[0], "b": x[1]}, {1, len(x)}
    del rates["a"]
    chosen |= {2}
    return rates["b"] * len(rates) + len(chosen) + any([0, 1]) + sorted([3, 2])[0]


def compared_tuples(t, x):
    return max((1, x[0]), (2, x[1]))[1] + sum(np.nditer(x))


def executed_text(t, x):
    from math import sin

    scope = {"x": x, "sin": sin}
    exec("y = sin(x[0]) * x", scope)
    return scope["y"]


def unbound_methods(t, x):
    return np.ndarray.sum(x) + float.__abs__(-t) + np.vectorize(divmod)(x, 0.3)[1]


@pytest.mark.parametrize(
    "function",
    [
        container_methods,
        attributes,
        cached_method,
        list_methods,
        dicts_and_sets,
        compared_tuples,
        executed_text,
        unbound_methods,
    ],
)
def test_a_trace_gives_what_real_calls_give(function):
    assert_traces(function, at=[0, 5])
