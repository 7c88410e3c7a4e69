"""Which coordinates a generated step holds in folded blocks, and where it then finds them.

Folding leaves a block's first and last coordinate in place. So code for the plain order, beside
the blocks, and the driver's halos stay right as long as they reach only one coordinate in.
"""

from cyem._codegen.index import Index
from cyem._kernels.scalar import FOLD


class NotFoldable(Exception):
    """The step has to take its whole state in the plain order."""


def interior(dim: int, lanes: int) -> range:
    """Whole blocks, leaving a few coordinates at either end for boundary conditions."""
    block = FOLD * lanes
    return range(block, (dim - FOLD) // block * block)


def stored_at(at: Index, lanes: int) -> Index:
    """Return where in the state the vector for `at` begins."""
    if at.spacing() != FOLD:
        return at
    row = at.offset % (FOLD * lanes)
    if row >= FOLD:
        raise NotFoldable
    return at.plus(row * (lanes - 1))


def overlaps(stretch: range, folded: range) -> bool:
    return max(stretch.start, folded.start) < min(stretch.stop, folded.stop)


def check_outside(at: Index, folded: range) -> None:
    least, most = at.bounds()
    if overlaps(range(least, most + 1), folded):
        raise NotFoldable
