"""Differences and convolutions, as sums of shifted views, in which compiled code finds locality."""

from typing import Any

import numpy as np

from cyem._trace.arrays import shapes
from cyem._trace.arrays.dispatch import rule
from cyem._trace.arrays.indexing import as_array
from cyem._trace.arrays.joining import concatenate
from cyem._trace.arrays.shapes import along


@rule(np.diff)
def diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    a = as_array(a)
    if n and (prepend is not None or append is not None):
        pieces = [as_array(piece) for piece in (prepend, a, append) if piece is not None]
        edge = along(a, axis, 1).shape
        a = concatenate([p if p.shape else shapes.broadcast_to(p, edge) for p in pieces], axis)
    for _ in range(n):
        later, earlier = along(a, axis, 1, None), along(a, axis, -1)
        a = later != earlier if a.dtype == np.bool_ else later - earlier
    return a
