"""Running moments that do not depend on how the paths were batched."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cyem._kernels import scalar
from cyem._support import machine
from cyem._support.checks import Floats

_BLOCK = 256
_BLOCK_ELEMENTS = 2**18
_LEAST_UNIT = 2.0**-1000


class Summary(NamedTuple):
    """An entry for each column. None of them overflows before the values themselves do."""

    mean: Floats
    deviation: Floats  # the root of the unbiased variance; NaN for one sample
    reach: Floats  # the farthest value's distance from the mean
    # Two counts of the samples that the spread rests on. For a rare event both are its hits.
    support: Floats  # the centred sum of squares over its largest term
    balance: Floats  # the samples over their squared skewness

    def of(self, columns: slice) -> "Summary":
        return Summary(*(part[columns] for part in self))

    @property
    def is_constant(self) -> NDArray[np.bool_]:
        """Up to rounding."""
        return self.reach <= 2.0**-46 * np.abs(self.mean)


class Moments:
    """Paths arrive in order. They are summed in fixed blocks, which are merged in order."""

    def __init__(self, columns: int) -> None:
        machine.require_memory(
            16 * 8 * columns, f"averaging {columns} numbers per path", "Let f return fewer."
        )
        self.count = 0
        self._block = max(1, min(_BLOCK, _BLOCK_ELEMENTS // columns))
        self._merged = np.zeros((columns, 7))  # scalar.pyx's Column
        self._merged[:, 2] = _LEAST_UNIT
        self._waiting: Floats = np.empty((0, columns))

    def add(self, values: Floats) -> None:
        """Take in some paths' results, one in each row."""
        if self.count == 0:
            self._merged[:, 0] = self._merged[:, 5] = self._merged[:, 6] = values[0]
        if len(self._waiting) and len(values) > self._block:  # spares a copy of them all
            missing = self._block - len(self._waiting)
            self.add(values[:missing])
            values = values[missing:]
        merged = self.count - len(self._waiting)
        self.count += len(values)
        if len(self._waiting):
            values = np.concatenate([self._waiting, values])
        whole = len(values) - len(values) % self._block
        if whole:
            scalar.merge_blocks(
                np.ascontiguousarray(values[:whole]), self._block, merged, self._merged
            )
        self._waiting = values[whole:].copy()

    def summary(self) -> Summary:
        """Merge the partial sums, and return the moments of each column."""
        columns = self._merged.copy()
        scalar.merge_blocks(self._waiting, self._block, self.count - len(self._waiting), columns)
        origin, offset, unit, squares, cubes, least, most = columns.T
        if not np.isfinite(offset).all():
            raise OverflowError("the values of f are too large to average in float64; rescale f")
        mean = origin + offset
        reach = np.maximum(most - mean, mean - least)
        return Summary(
            mean,
            unit * np.sqrt(squares / (self.count - 1 or math.nan)),
            reach,
            squares / ((reach / unit) ** 2 + 1e-200),
            squares**3 / (cubes**2 + 1e-200),
        )
