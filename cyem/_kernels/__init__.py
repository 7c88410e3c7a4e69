"""Chooses the compiled engine for this CPU, and describes the kernels that plug into it."""

import enum
import functools
import importlib
import importlib.util
import os
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

try:
    import cyem._kernels.scalar as scalar
except ModuleNotFoundError as error:
    raise ImportError(
        f"cyem's kernels are not built in {os.path.dirname(__file__)}. In a checkout, run "
        "`make install` or `pip install -e .`; to use an installed cyem, leave the checkout."
    ) from error

LEVELS = tuple(
    level
    for level in scalar.cpu_levels
    if importlib.util.find_spec(f"{__name__}.engine_{level}_float64")
)
LEVEL = os.environ.get("CYEM_CPU", "").strip().lower() or LEVELS[0]
if LEVEL not in LEVELS:
    raise ImportError(f"CYEM_CPU is {LEVEL!r}, but this machine can run only {', '.join(LEVELS)}")


class Layout(enum.Enum):
    """docs/architecture.md explains these. In the last two, lanes run across coordinates."""

    PATHS = enum.auto()
    TILES = enum.auto()
    FLAT = enum.auto()


class Kernel(NamedTuple):
    """A step or a payoff, prebuilt or generated. include/frame.h is its calling convention."""

    address: int
    nanoseconds: float  # a rough cost per path and call, for planning only
    work_rows: int = 1  # scratch vectors
    pointers: NDArray[np.uintp] | None = None
    sizes: NDArray[np.int64] | None = None
    arrays: tuple[NDArray[Any], ...] = ()  # keeps what `pointers` points to alive
    groups: int = 0  # how many it wants in a pack, if more than fit in the L1 cache
    carried_rows: int = 1  # the first of the scratch, which last from one call to the next
    # The rest matters only when lanes run across coordinates.
    slide: int = 0  # a step writes its result this many coordinates below the old state
    slots: int = 1  # partial results per tile
    halo: int = 0  # how far a tile reads into its neighbours
    first_step_stage: int = 0  # earlier stages run once per path
    # For each stage that runs on every tile: how many elements it has, and whether it reads noise.
    sweeps: NDArray[np.int64] = np.zeros((0, 2), np.int64)
    folded: range = range(0)  # the coordinates that a step takes in folded blocks
    is_flat: bool = False  # whether it takes the state without gaps between the tiles
    swaps: bool = False  # whether a step writes to a second buffer


@functools.cache
def _load(level: str, itemsize: int) -> Any:
    return importlib.import_module(f"{__name__}.engine_{level}_float{8 * itemsize}")


def engine(dtype: np.dtype[Any] | None = None) -> Any:
    """The module that engine.pyi describes, for states of `dtype`."""
    return _load(LEVEL, 8 if dtype is None else dtype.itemsize)
