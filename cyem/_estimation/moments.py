"""Running moments that do not depend on how the paths were batched."""

import numpy as np

from cyem._kernels import scalar
from cyem._support import machine
from cyem._support.checks import Floats

_BLOCK = 256
_BLOCK_ELEMENTS = 2**18


class Moments:
    """Paths arrive in order. They are summed in fixed blocks, which are merged in order."""

    def __init__(self, columns: int) -> None:
        machine.require_memory(
            16 * 8 * columns, f"averaging {columns} numbers per path", "Let f return fewer."
        )
        self.count = 0
        self._block = max(1, min(_BLOCK, _BLOCK_ELEMENTS // columns))
        self._merged = np.zeros((7, columns))
        self._waiting: Floats = np.empty((0, columns))

    def add(self, values: Floats) -> None:
        """`values` has a row for each path."""
        if self.count == 0:
            self._merged[0] = self._merged[3] = self._merged[4] = values[0]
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

    def summary(self) -> tuple[Floats, Floats, Floats]:
        """The mean, the centred sum of squares, and the farthest value's distance from the mean."""
        moments = self._merged.copy()
        scalar.merge_blocks(self._waiting, self._block, self.count - len(self._waiting), moments)
        mean = moments[0] + moments[1]
        return mean, moments[2], np.maximum(moments[4] - mean, mean - moments[3])
