"""Random whole functions against NumPy, with no audit to catch what tracing gets wrong."""

import contextlib
import random

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest

import cyem
from cyem._ir.nodes import Untraceable
from tests.frontend.arrays import programs


def test_interpreted():
    """A program may be declined, but the share that is must not grow unnoticed."""
    is_traced = []

    @hypothesis.settings(max_examples=120, derandomize=True, deadline=None, database=None)
    @hypothesis.given(st.integers(0, 2**32), st.integers(1, 12))
    def check(seed, length):
        is_traced.append(False)
        with contextlib.suppress(Untraceable):
            programs.check(*programs.program(random.Random(seed), length))
            is_traced[-1] = True

    check()
    assert np.mean(is_traced) >= 0.98


@pytest.mark.filterwarnings("ignore::cyem.PerformanceWarning")
def test_compiled(no_audit):
    """Each is a drift that keeps the state on multiples of a quarter."""
    backends = []
    for seed in range(4):
        lines, names = programs.program(random.Random(seed), 10)
        total = " + ".join(f"np.resize(np.real({name}) + 0.0, {programs.DIM})" for name in names)
        source = programs.source_of(lines, f"np.clip(np.floor({total}), -2, 2)")
        f = programs.function_of(source.replace("(k, x):", "(t, x):\n    k = round(4 * t)"))
        x = programs.STATES[0]
        found = cyem.expectation(cyem.SDE(x, f), lambda x: x, steps=4, paths=2)
        for k in range(4):
            x = x + f(k / 4, x.copy()) / 4
        np.testing.assert_array_equal(found.mean, x, source)
        backends.append(found.backend)
    assert backends.count("compiled") >= 3
