"""Digital nets over the path's number: the tables behind sampling="walsh" and "sobol".

systems/net.pxd makes noise from them. The direction numbers are Joe and Kuo's: see joe_kuo.LICENSE.
"""

import functools
import math
import os
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cyem._kernels import scalar
from cyem._streams import draws
from cyem._streams.systems import Noise, aligned_zeros
from cyem._support.checks import Floats

Table = NDArray[np.uint64]

# The systems that each net can serve.
SERVED = {
    "walsh": ("rademacher", "four-point", "rademacher+gaussian", "four-point+gaussian"),
    "sobol": ("gaussian",),
}
SAMPLINGS = ("independent", *SERVED)

POINT_BITS = 32
SOBOL_DIMENSIONS = 4096
# Many noises would put one noise's nodes in far dimensions, whose pairs are poorly spread. Each
# then takes the first dimensions for itself: see `blocked_numbers`.
_FEW_NOISES, _BLOCK, _MOST_ENTRIES = 32, 64, 2**16  # a table then takes at most 16 MiB
MOST_SOBOL_NOISES = 2**15
MOST_WALSH_WORDS = 2**16  # in a row of the table, which then takes 16 MiB
STEPS_WITHOUT_END = 1024  # that a net serves, where only exits end the paths
_LEAST_REPLICATES, _MOST_REPLICATES = 16, 32
# A net's mean is often skewed. Student's interval then covers too seldom with fewer than this.
_LEAST_NETS = 25
_FIRST_KEY = 2**62  # among the root key's outputs, far past those of the paths


class Design(NamedTuple):
    """How paths are dealt to replicates, which take turns of 2^bits paths each."""

    replicates: int
    bits: int

    @classmethod
    def fitting(cls, paths: int) -> "Design":
        """Return the 16 to 32 replicates whose first turns hold `paths`."""
        bits = min(POINT_BITS, ((paths - 1) // _MOST_REPLICATES).bit_length())
        least = _LEAST_NETS if bits else _LEAST_REPLICATES
        return cls(min(_MOST_REPLICATES, max(least, -(-paths >> bits))), bits)

    @classmethod
    def within(cls, paths: int) -> "Design":
        """Return the largest of those that `paths` can fill, or else the smallest of all."""
        bits = cls.fitting(paths).bits
        whole = cls.fitting(max(1, paths >> bits << bits))
        return whole if whole.size <= paths or not bits else cls(_MOST_REPLICATES, bits - 1)

    @property
    def size(self) -> int:
        """The paths in one turn of every replicate."""
        return self.replicates << self.bits

    def at_least(self, paths: float) -> int:
        """Return the least count from `paths` on that gives each replicate a whole net."""
        return self.size << (max(1, math.ceil(paths / self.size)) - 1).bit_length()


class Net(NamedTuple):
    """What the engine needs to make a run's increments from a net; see systems/design.pxd."""

    sampling: str
    design: Design
    key: int
    table: Table
    steps: int  # that it serves; later ones are independent
    dim: int = 0
    nodes: int = 0
    times: Floats | None = None


def check_system(sampling: str | None, system: str) -> None:
    if sampling in SERVED and system not in (*SERVED[sampling], "auto"):
        other = next((name for name, served in SERVED.items() if system in served), "independent")
        raise ValueError(
            f"sampling={sampling!r} cannot make increments of system {system!r}, only of "
            f"{', '.join(map(repr, SERVED[sampling]))}. Leave out system, or use "
            f"sampling={other!r}."
        )


def make_net(
    sampling: str,
    design: Design,
    noise: Noise,
    root_key: int,
    steps: int | None,
    lengths: Floats | None = None,
) -> Net:
    """Return the net for a run of `steps` steps, or None of them if it has no end.

    `lengths` are those of uneven steps.
    """
    check_system(sampling, noise.name)
    shift_key, table_key = draws.path_keys(root_key, _FIRST_KEY, 2).tolist()
    steps = STEPS_WITHOUT_END // noise.merge if steps is None else steps
    if sampling == "walsh":
        table, steps = _walsh_table(noise, steps, design.bits, table_key)
        return Net(sampling, design, shift_key, table, steps)
    # The bridge of twice the steps only adds nodes, so `merge` needs nothing here.
    dim = min(noise.dim, MOST_SOBOL_NOISES)
    if dim <= _FEW_NOISES:
        nodes = min(steps, SOBOL_DIMENSIONS // dim)
        numbers = direction_numbers(nodes * dim)
    else:
        nodes = min(steps, _BLOCK, _MOST_ENTRIES // dim)
        numbers = blocked_numbers(nodes, dim)
    table = _empty_table(nodes * dim)
    scalar.scramble(table_key, numbers, table)
    times = None if lengths is None else np.concatenate([[0.0], np.cumsum(lengths)])
    return Net(sampling, design, shift_key, table, steps, dim, nodes, times)


def _empty_table(entries: int) -> Table:
    # Vector loads overshoot; and rows an odd number of cache lines apart share no cache set.
    return aligned_zeros(POINT_BITS, 8 * (entries // 8 + 5 | 1))


def walsh_masks(count: int, bits: int, key: int) -> NDArray[np.uint32]:
    """Return the bits of a point's number whose parity gives each of `count` signs.

    Over 2^m points, for any m from `bits` on, no mask is zero, so every sign cancels. If `count`
    is at most 2^(m-1), the masks are distinct and share a set bit, so products of two and three
    signs cancel too. If it is larger, each run of about 2^m masks is distinct, in a fresh order.
    """
    bits, width = max(1, bits), (count - 1).bit_length()
    if width >= bits:  # the shared bit comes too late, so masks with no low bits are left out
        width = (-(-count // (2**bits - 1)) * 2**bits - 1).bit_length()
    masks = np.arange(2**width if width >= bits else count, dtype=np.uint32)
    scalar.shuffle_bits(key, width, masks)
    if width >= bits:
        masks = masks[masks & np.uint32(2**bits - 1) != 0][:count]
    high = (draws.path_keys(key, POINT_BITS, count) | 1) << width
    masks |= high.astype(np.uint32)
    return masks


def _walsh_table(noise: Noise, steps: int, bits: int, key: int) -> tuple[Table, int]:
    """Return the table, and how many of the steps fit in it."""
    planes, dim = 3 if noise.system == "four-point" else 1, noise.dim
    width = 1 << (dim - 1).bit_length() if dim <= 64 else 64 * -(-dim // 64)  # of a step, in bits
    steps = min(steps, 64 * MOST_WALSH_WORDS // (planes * width * noise.merge))
    if steps == 0:
        most = 64 * (MOST_WALSH_WORDS // (planes * noise.merge))
        raise ValueError(
            f"sampling='walsh' serves at most {most} noises of system {noise.name!r}; this model "
            f"has {noise.dim}. Use sampling='independent'."
        )
    # One noise's steps come together. They matter most to each other, and so must stay distinct.
    fine = steps * noise.merge
    masks = walsh_masks(dim * planes * fine, bits, key).reshape(dim, planes, fine)
    words = np.zeros((planes, -(-fine * width // 64) * 64), np.uint32)
    words[:, : fine * width].reshape(planes, fine, width)[..., :dim] = masks.transpose(1, 2, 0)
    table = _empty_table(words.size // 64)
    scalar.transpose_bits(words.reshape(-1, 64), table)
    return table, steps


def direction_numbers(dimensions: int) -> NDArray[np.uint32]:
    """Return Sobol's numbers, [bit of the point's number, dimension], as fractions of 2^32."""
    enough = _direction_numbers(64 if dimensions <= 64 else SOBOL_DIMENSIONS)
    return np.ascontiguousarray(enough[:, :dimensions])


@functools.lru_cache(maxsize=8)
def blocked_numbers(nodes: int, noises: int) -> NDArray[np.uint32]:
    """Return direction numbers, [bit, node * noises + noise], for a Latin supercube (Owen 1998).

    Each noise has Sobol's points in the first `nodes` dimensions, in an order of its own. The
    orders are further dimensions' triangular matrices, so the noises' first nodes are Sobol' points
    too, and any first 2^m points stay a net. Past the known dimensions, the matrices are random.
    """
    # The first two matrices are their own inverses, and would make some entries equal.
    known = direction_numbers(min(SOBOL_DIMENSIONS, 2 + noises))[:, 2:]
    others = draws.path_keys(0, 0, POINT_BITS * (noises - known.shape[1])).astype(np.uint32)
    diagonal = np.arange(POINT_BITS - 1, -1, -1, dtype=np.uint32)[:, None]
    orders = np.hstack([known, (others.reshape(POINT_BITS, -1) | 1) << diagonal])
    numbers = np.zeros((POINT_BITS, nodes, noises), np.uint32)
    for bit, row in enumerate(direction_numbers(nodes)):
        numbers[bit:] ^= (orders[bit:, None] >> diagonal[bit] & 1) * row[:, None]
    return numbers.reshape(POINT_BITS, -1)


@functools.cache
def _direction_numbers(dimensions: int) -> NDArray[np.uint32]:
    """Extend the initial numbers by each dimension's recurrence (Bratley and Fox 1988)."""
    with np.load(os.path.join(os.path.dirname(__file__), "joe_kuo.npz")) as file:
        polynomials, initial = file["polynomials"][:dimensions], file["initial"][:, :dimensions]
    degrees = np.frexp(polynomials)[1] - 1
    numbers = np.zeros((POINT_BITS, dimensions), np.uint32)
    numbers[: len(initial)], numbers[:, 0] = initial, 1
    for degree in range(1, degrees.max() + 1):
        own = slice(*np.searchsorted(degrees, [degree, degree + 1]))
        lags = np.arange(degree, 0, -1, dtype=np.uint32)[:, None]
        factors = (polynomials[own] >> (degree - lags) & 1) << lags
        for row in range(degree, POINT_BITS):
            earlier = numbers[row - degree : row, own]
            numbers[row, own] = earlier[0] ^ np.bitwise_xor.reduce(earlier * factors)
    return numbers << np.arange(POINT_BITS - 1, -1, -1, dtype=np.uint32)[:, None]
