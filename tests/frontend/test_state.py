"""Scratch space and memos compile. State and randomness are found, and nothing is left behind."""

import copy
import functools
import itertools
import math
import random
import time
import types
from collections import deque
from random import gauss

import numpy as np
import numpy.random as npr
import pytest
import scipy.stats

from cyem._frontend import per_step
from cyem._ir.nodes import Stateful, Untraceable
from cyem._model.side_effects.places import Entry
from cyem._model.side_effects.snapshot import Snapshot
from tests.frontend.interpreted import assert_traces, traced

BUFFER = np.zeros(6)
LAST = None


def global_buffer(t, x):
    global LAST
    LAST = 2 * x
    BUFFER[1:-1] = LAST[2:]
    BUFFER[0] = t
    return BUFFER


class Model:
    def __init__(self):
        self.out, self.items, self.memo, self.history = np.ones(6), [0.0] * 6, {}, deque([0.0], 3)
        self.head, self.config = self.out[:3], types.SimpleNamespace(time=2.0)
        self.t, self.value, self.lazy, self.count, self.next = None, 0.0, None, 0, 0.0
        self.large, self.long = np.zeros(10**6), [0.0] * 5000
        self.rows = [np.zeros(6), np.ones(6)]

    @functools.cached_property
    def weights(self):
        return np.arange(6.0)


class Pure(Model):
    def with_a_view(self, t, x):
        self.out[:] = 0
        self.head += x[:3]
        return self.out

    def in_both_branches(self, t, x):
        for i in range(6):
            if x[i] > 1:
                self.out[i], self.items[i] = 1, x[i]
            elif x[i] > 0:
                self.out[i], self.items[i] = x[i], 2
            else:
                self.out[i] = self.items[i] = t
        return self.out * self.items

    def refilled_list(self, t, x):
        self.items.clear()
        self.items.extend(-x)
        self.memo["last"] = self.value = x[0]
        return self.items

    def settings(self, t, x):
        return self.config.time * self.weights * x

    def set_up_once(self, t, x):
        if self.lazy is None:
            self.lazy = np.arange(6.0) ** 2
        return self.lazy * x

    def memo_in_a_dict(self, t, x):
        if t not in self.memo:
            self.memo[t] = np.cos(t * np.arange(6))
        return self.memo[t] * x

    def memo_that_returns_early(self, t, x):
        def rates():
            if (found := self.memo.get(round(t, 9))) is not None:
                return found
            self.memo[round(t, 9)] = found = (math.exp(-t), np.arange(6) * t)
            return found

        a, b = rates()
        return a * x + b

    def memo_by_try(self, t, x):
        def rate():
            try:
                return self.memo["rate", t]
            except KeyError:
                found = self.memo["rate", t] = 1 if t < 0.3 else math.cos(t)
                return found

        return rate() * x

    def memo_of_periods(self, t, x):
        if int(4 * t) not in self.memo:
            self.memo[int(4 * t)] = np.arange(6.0) + int(4 * t)
        return self.memo[int(4 * t)] * x

    def memo_filled_after_it_is_stored(self, t, x):
        if t not in self.memo:
            row = self.memo[t] = np.zeros(6)
            row[2] = t
        return self.memo[t] + x

    def memo_of_the_last_time(self, t, x):
        if t != self.t:
            self.t, self.value = t, math.sin(t)
        np.multiply(x, self.value, out=self.out)
        return self.out

    def seeded(self, t, x):
        npr.seed(3)  # noqa: NPY002
        own = np.random.default_rng(1).normal(size=6) + random.Random(2).random()
        return own * x + npr.rand(6)  # noqa: NPY002


class Impure(Model):
    def recomputes_when_the_time_changes(self, t, x):
        if t != self.t:
            self.t, self.value = t, -x
        return self.value

    def keyed_on_the_time(self, t, x):
        return self.memo.setdefault(t, -x)

    def keyed_on_too_little(self, t, x):
        if int(4 * t) not in self.memo:
            self.memo[int(4 * t)] = t
        return self.memo[int(4 * t)] * x

    def changes_what_it_remembered(self, t, x):
        if t not in self.memo:
            self.memo[t] = np.cos(t * np.arange(6))
        row = self.memo[t]
        row *= 2
        return row * x

    def changes_a_row_that_the_time_chose(self, t, x):
        row = self.rows[int(t > 0.5)]
        row += 1
        return row * x

    def counts_at_each_time(self, t, x):
        self.memo[t] = self.memo.get(t, 0) + 1
        return x if self.memo[t] < 10**6 else -x

    def knows_a_first_visit(self, t, x):
        is_new = t not in self.memo
        self.memo[t] = t
        return x if is_new and t > 0.5 else -x

    def holds_a_sample(self, t, x):
        if t >= self.next:
            self.value, self.next = t, t + 0.2
        return self.value * x

    def integrates(self, t, x):
        self.out += x
        return self.out

    def counts(self, t, x):
        self.count += 1
        return x if self.count < 10**6 else -x

    def counts_in_a_large_array(self, t, x):
        self.large[-7] += 1
        return x if self.large[-7] < 10**6 else -x

    def counts_in_a_long_list(self, t, x):
        self.long[4000] += 1
        return x if self.long[4000] < 10**6 else -x

    def latches_rarely(self, t, x):
        if x[0] > 100:
            self.value = 1.0
        return self.value * x

    def rarely_skips_a_write(self, t, x):
        if x[0] < 100:
            self.out[2] = x[0]
        return self.out

    def delays(self, t, x):
        self.history.append(x[0])
        return self.history[0]

    def remembers_the_last_time(self, t, x):
        self.t, elapsed = t, t - (self.t or 0)
        return elapsed * x


def snapshot(function):
    return Snapshot(Entry({"": function}, ""))


def methods(kind):
    return [name for name in vars(kind) if not name.startswith("_")]


def assert_untouched(model, before):
    for name, old in vars(before).items():
        new = vars(model)[name]
        assert type(new) is type(old)
        np.testing.assert_equal(new, old)


@pytest.mark.parametrize("is_warm", [False, True])
@pytest.mark.parametrize("name", methods(Pure))
def test_scratch_space_and_memos_are_not_state(name, is_warm):
    model = Pure()
    function = getattr(model, name)
    if is_warm:
        function(0.5, np.ones(6))
    before = copy.deepcopy(model)
    traced(function)
    assert_untouched(model, before)
    assert_traces(function, count=6)


@pytest.mark.parametrize("is_warm", [False, True])
@pytest.mark.parametrize("name", ["in_a_dict", "that_returns_early", "by_try", "of_periods"])
def test_a_memo_in_a_dict_needs_no_trace_for_each_step(name, is_warm, monkeypatch):
    function = getattr(Pure(), f"memo_{name}")
    if is_warm:
        function(0.5, np.ones(6))
    monkeypatch.delattr(per_step, "trace")
    assert_traces(function, count=6)


def test_a_memo_that_only_some_paths_write_is_not_traced():
    memo = {}

    def drift(t, x):
        if x[0] > 100:
            memo[t] = 2.0
        return memo.get(t, 1.0) * x

    with pytest.raises(Untraceable):
        traced(drift)
    assert not memo


def test_a_global_buffer_is_left_as_it_was():
    traced(global_buffer)
    assert LAST is None
    assert not BUFFER.any()
    assert_traces(global_buffer, count=2)


@pytest.mark.parametrize("is_warm", [False, True])
@pytest.mark.parametrize("name", methods(Impure))
def test_state_is_found(name, is_warm):
    model = Impure()
    if is_warm:
        getattr(model, name)(0.0, np.ones(6))
    before = copy.deepcopy(model)
    with pytest.raises(Stateful):
        traced(getattr(model, name))
    assert_untouched(model, before)


@pytest.mark.parametrize("name", ["counts", "counts_in_a_large_array", "counts_in_a_long_list"])
def test_a_snapshot_sees_a_change_without_a_trace(name):
    function = getattr(Impure(), name)
    before = snapshot(function)
    assert before.restore() is None
    function(0.0, np.ones(6))
    assert before.restore()


def sources():
    generator, counter = np.random.default_rng(0), itertools.count()
    helper = types.ModuleType("helper")
    exec("import numpy.random as r\ndef draw(): return r.rand()", vars(helper))
    return [
        lambda: npr.poisson(0.01),  # noqa: NPY002
        lambda: gauss(0, 1),
        lambda: scipy.stats.norm.rvs(),
        lambda: np.random.default_rng().random(),
        lambda: scipy.stats.norm.rvs(random_state=generator),
        lambda: generator.random(),
        lambda: helper.draw(),
        lambda: time.time(),
        lambda: next(counter),
    ]


@pytest.mark.parametrize("draw", sources())
def test_randomness_is_found_even_in_a_rare_branch(draw):
    with pytest.raises(Stateful):
        traced(lambda t, x: x + (draw() if x[0] > 100 else 0))
    before = snapshot(draw)
    draw()
    assert before.restore()


def test_numbas_own_generator_is_found():
    numba = pytest.importorskip("numba")
    noisy = numba.njit(lambda t, x: x + np.random.rand())  # noqa: NPY002
    with pytest.raises(Stateful):
        traced(noisy)
    assert "Numba" in snapshot(noisy).restore()


def test_an_attribute_named_time_is_not_the_clock():
    def function(hit):
        return hit.time

    assert snapshot(function).restore() is None


@pytest.mark.parametrize("order", [1, -1])
def test_a_value_left_for_another_function_is_state(order):
    model = Model()

    def writes(t, x):
        model.value = x[0]
        return x

    first, second = [writes, lambda t, x: model.value * x][::order]
    earlier = {}
    traced(first, earlier=earlier)
    with pytest.raises(Stateful):
        traced(second, earlier=earlier)
