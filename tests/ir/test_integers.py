"""The bound on a graph's integers, against the largest that NumPy computes."""

import numpy as np
import pytest

from cyem._ir.integers import largest_integer
from tests.frontend.arrays.harness import trace


@pytest.mark.parametrize(
    "f", [lambda k: k * k * k, lambda k: k**3, lambda k: k**5, np.prod, np.sum, np.cumsum]
)
def test_the_bound_holds_and_is_near(f):
    results, _ = trace(lambda x: f(300 * (x > 0)) % 7, (3,))
    largest = np.max(f(np.full(3, 300)))
    assert largest <= largest_integer(results) < 1.02 * largest
