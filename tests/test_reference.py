"""The tests' own helpers must be able to fail."""

import numpy as np
import pytest

from tests.reference import assert_close


@pytest.mark.parametrize(
    ("found", "expected"),
    [([0, 0], [1e-12, 3e-12]), ([5, np.inf], [1, np.inf]), ([1, 1], [1, np.nan]), ([1], [1 + 1j])],
)
def test_assert_close_refuses(found, expected):
    with pytest.raises(AssertionError):
        assert_close(found, expected)
