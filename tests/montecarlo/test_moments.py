import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cyem
from cyem._montecarlo.moments import Moments


@given(st.integers(2, 1500), st.lists(st.integers(1, 1500), max_size=5), st.sampled_from([0, 1e9]))
def test_any_batching_gives_the_same_bits_and_the_exact_moments(count, cuts, offset):
    values = offset + np.random.default_rng(count).normal(size=(count, 2))
    whole, pieces = Moments(2), Moments(2)
    whole.add(values)
    for piece in np.split(values, sorted(cuts)):
        if len(piece):
            pieces.add(piece)
    np.testing.assert_array_equal(whole.summary(), pieces.summary())
    exact = [Fraction(value) for value in values[:, 1]]
    mean = sum(exact) / count
    assert whole.summary()[0][1] == pytest.approx(float(mean), rel=3e-16, abs=1e-14)
    squares, cubes = (float(sum((v - mean) ** k for v in exact)) for k in (2, 3))
    assert whole.summary().deviation[1] ** 2 == pytest.approx(squares / (count - 1), rel=1e-12)
    assert whole.summary().balance[1] ** -0.5 == pytest.approx(abs(cubes) / squares**1.5, abs=1e-9)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_large_offset_costs_no_digits(dtype):
    sde, options = (
        cyem.SDE([0.0], diffusion=1.0),
        {"steps": 3, "paths": 10**6, "seed": 0, "dtype": dtype},
    )
    plain, offset = (cyem.expectation(sde, lambda x, c=c: c + x[0], **options) for c in (0, 1e9))
    assert offset.mean - 1e9 == pytest.approx(plain.mean, abs=2e-7)
    assert offset.variance == pytest.approx(plain.variance, rel=2e-7)


def test_memory_follows_what_was_asked_for():
    def peak(call, **options):
        tracemalloc.start()
        call(**options)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    sde, f = cyem.paper.case(3, 2)
    few, many = (
        peak(cyem.expectation, sde=sde, f=f, steps=1, paths=n) for n in (3 * 10**6, 3 * 10**7)
    )
    assert many < 1.1 * few
    assert (
        peak(cyem.simulate, sde=sde, steps=1000, paths=10**5, save_at=[0.5, 1]) < 1.2 * 32 * 10**5
    )
