"""Other ways to run the paper's Cases 1 and 2, each set up for speed.

A peer is `prepare(case, dim, steps)`, which returns a function. Each call of that runs one
cache-sized batch of new paths from x0 = 1 to T = 1, and returns the states as (paths, dim).
"""

from collections.abc import Callable
from typing import Any

Batch = Callable[[], Any]


def batch_size(dim: int, elements: int) -> int:
    return max(1, elements // dim)
