import numpy as np
from numpy.typing import NDArray

has_openmp: bool
cpu_levels: tuple[str, ...]
SIGNS: int
DENSE: int
SPIKE: int
SIZED: int
TILE: int
HALO: int
FOLD: int
PITCH: int
SPAN: int

def odd_ordered_masks(values: NDArray[np.uint64]) -> None: ...
def weighted_sum(
    a: float,
    x: NDArray[np.floating],
    b: float,
    y: NDArray[np.floating],
    c: float,
    z: NDArray[np.floating],
    out: NDArray[np.floating],
) -> None: ...
def masks_by_size(order: int, first: int, out: NDArray[np.uint64]) -> None: ...
def shuffle_bits(key: int, bits: int, values: NDArray[np.uint32]) -> None: ...
def transpose_bits(rows: NDArray[np.uint32], table: NDArray[np.uint64]) -> None: ...
def scramble(key: int, directions: NDArray[np.uint32], out: NDArray[np.uint64]) -> None: ...
def add_by_replicate(
    values: NDArray[np.floating],
    first: int,
    bits: int,
    origin: NDArray[np.floating],
    sums: NDArray[np.float64],
) -> None: ...
def merge_blocks(
    values: NDArray[np.floating], block: int, count: int, columns: NDArray[np.float64]
) -> None: ...
