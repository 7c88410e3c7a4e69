"""Rare events under the increments that cyem chooses."""

import numpy as np
import pytest
from scipy.stats import norm

import cyem

WIENER = cyem.SDE(0.0, 0.0, 1.0)


@pytest.mark.parametrize("steps", [4, 10, 20])
def test_a_far_tail_is_not_thinned(steps):
    found = cyem.expectation(WIENER, lambda x: x[0] > 3.5, steps=steps, paths=2 * 10**6, seed=0)
    assert abs(found.mean - norm.sf(3.5)) < 4 * found.stderr


def test_nor_is_a_call_far_out_of_the_money():
    found = cyem.expectation(WIENER, lambda x: max(x[0] - 3, 0), steps=12, paths=10**6, seed=0)
    assert abs(found.mean - (norm.pdf(3) - 3 * norm.sf(3))) < 4 * found.stderr


def test_an_event_that_many_increments_make_keeps_its_numbers():
    sde, options = cyem.SDE(np.zeros(100), 0.0, 1.0), {"steps": 8, "paths": 10**5, "seed": 0}

    def excess(x):
        return max(x.sum() / 10 - 2.8, 0)

    found = cyem.expectation(sde, excess, **options)
    assert found.mean == cyem.expectation(sde, excess, system="rademacher", **options).mean


def test_walsh_sampling_has_no_normals_to_turn_to():
    with pytest.warns(cyem.BiasWarning, match="rare event.*sobol"):
        cyem.expectation(
            WIENER, lambda x: x[0] > 3, steps=10, paths=2**20, seed=0, sampling="walsh"
        )
