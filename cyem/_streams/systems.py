"""The systems of increments, and the streams that a seed gives them."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cyem import _kernels
from cyem._kernels import scalar
from cyem._support import checks

# A system's place here is part of its streams: add new ones at the end.
SYSTEMS = ("gaussian", "haar", "walsh", "walsh-bitmask", "rademacher", "walsh-bch", "four-point")

# Each is its first system, with a Gaussian step now and then, which removes that one's lattice.
BLENDS = ("rademacher+gaussian", "four-point+gaussian")
NAMES = SYSTEMS + BLENDS
_FIRST_BLEND_LABEL = 100
# The first step is Gaussian, and so is one near the end of any power of two from 32 on.
GAUSSIAN_PERIOD = 31

# A four-point increment has the larger size a quarter of the time.
FOUR_POINT_SIZES = math.sqrt(1 - math.sqrt(2 / 3)), math.sqrt(1 + math.sqrt(6))

# The least irreducible polynomial over GF(2) of each degree from 1, without its leading term.
_POLYNOMIAL_TAILS = (
    1, 3, 3, 3, 5, 3, 3, 27, 3, 9, 5, 9, 27, 33, 3, 43, 9, 9, 39, 9, 5, 3, 33, 27,
    9, 27, 39, 3, 5, 3, 9, 141, 75, 27, 5, 53, 63, 99, 17, 57, 9, 39, 89, 33, 27, 3, 33, 45,
)  # fmt: skip

_MOST_BITMASK_TABLE = 2**24  # coordinates, which is 52 MiB


class Noise(NamedTuple):
    """What the engine needs to make one system's increments; see systems/source.pxd."""

    system: str
    dim: int
    form: int
    order: int
    powers: NDArray[np.uint64] | None = None
    table: NDArray[np.uint64] | None = None
    octal_table: NDArray[np.uint64] | None = None
    gaussian_period: int = 0
    merge: int = 1  # each increment stands for this many of the stream, summed

    @property
    def name(self) -> str:
        return f"{self.system}+gaussian" if self.gaussian_period else self.system


def system_name(value: Any, allowed: tuple[str, ...] = NAMES) -> str:
    return checks.choice("system", value, allowed)


def minimal_order(dim: int) -> int:
    """The paper's K: the least with dim <= 2^(K-1)."""
    return (dim - 1).bit_length() + 1


def field_polynomial(degree: int) -> int:
    return 1 << degree | _POLYNOMIAL_TAILS[degree - 1]


def _field_powers(degree: int) -> NDArray[np.uint64]:
    powers = [1]
    for _ in range(3 * degree):
        shifted = powers[-1] << 1
        powers.append(shifted ^ field_polynomial(degree) if shifted >> degree else shifted)
    return np.array(powers, dtype=np.uint64)


def _masks(noise: Noise, first: int, count: int) -> NDArray[np.uint64]:
    """Return, for each coordinate, the draw bits whose parity is its sign."""
    coordinates = np.arange(first, first + count, dtype=np.uint64)
    masks = coordinates.copy()
    if noise.system == "walsh":
        masks += 1
        scalar.odd_ordered_masks(masks)
    elif noise.system == "walsh-bitmask":
        scalar.masks_by_size(noise.order, first, masks)
    else:
        assert noise.powers is not None
        # j^3 = j^2 j, and squaring doubles each exponent.
        cubes, bits = np.zeros_like(masks), _bch_linear_bits(noise)
        for a, b in itertools.product(range(bits), repeat=2):
            cubes ^= (coordinates >> a & coordinates >> b & 1) * noise.powers[2 * a + b]
        masks[:] = 1 | coordinates << 1 | cubes << (bits + 1)
    return masks


def _bch_linear_bits(noise: Noise) -> int:
    return min(noise.order, scalar.SPAN.bit_length() - 1)


def aligned_zeros(*shape: int) -> NDArray[np.uint64]:
    memory = np.zeros(math.prod(shape) + 8, dtype=np.uint64)
    return memory[-memory.ctypes.data % 64 // 8 :][: math.prod(shape)].reshape(shape)


def _by_octal_digit(rows: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The XOR of every subset of each three rows."""
    table = aligned_zeros(rows.shape[1], -(-len(rows) // 3), 8)
    for bit, row in enumerate(rows):
        table[:, bit // 3, np.arange(8) >> bit % 3 & 1 == 1] ^= row[:, None]
    return table


def _with_table(noise: Noise, rows: int, coordinates: int) -> Noise:
    # Rows start on cache lines, an odd number apart, so that they do not compete for cache sets.
    table = aligned_zeros(rows + 1, 8 * (-(-coordinates // 512) | 1))
    for first in range(0, coordinates, 2**18):
        masks = _masks(noise, first, min(2**18, coordinates - first))
        for bit in range(rows):
            packed = np.packbits(masks & np.uint64(1 << bit) != 0, bitorder="little")
            table[bit].view(np.uint8)[first // 8 :][: packed.size] = packed
    if noise.dim <= scalar.SPAN:
        noise = noise._replace(octal_table=_by_octal_digit(table[:rows, : -(-coordinates // 64)]))
    return noise._replace(table=table)


@functools.lru_cache(maxsize=8)
def make_noise(system: str, dim: int, merge: int = 1) -> Noise:
    """Return the description of a system's increments that the driver takes."""
    if merge > 1:
        if system.removesuffix("+gaussian") not in ("four-point", "gaussian"):
            raise ValueError(f"a sum of {system!r} increments has other moments than one has")
        return make_noise(system, dim)._replace(form=scalar.DENSE, merge=merge)
    if system in BLENDS:
        plain = make_noise(system.removesuffix("+gaussian"), dim)
        return plain._replace(gaussian_period=GAUSSIAN_PERIOD)
    order = minimal_order(dim)
    if system == "gaussian":
        return Noise(system, dim, scalar.DENSE, order)
    if system == "four-point":
        return Noise(system, dim, scalar.SIZED, order)
    if system == "haar":
        return Noise(system, dim, scalar.SPIKE, order)
    noise, span = Noise(system, dim, scalar.SIGNS, order), min(dim, scalar.SPAN)
    if system == "walsh":
        return _with_table(noise, minimal_order(span), span)
    if system == "walsh-bitmask":
        return _with_table(noise, order, dim) if dim <= _MOST_BITMASK_TABLE else noise
    if system == "walsh-bch":
        degree = max(1, order - 1)
        noise = noise._replace(order=degree, powers=_field_powers(degree))
        return _with_table(noise, 1 + _bch_linear_bits(noise) + degree, span)
    return noise


def seed_value(seed: Any) -> int:
    """One that is made here is short enough to survive JSON, CSV and a float."""
    seed = np.random.SeedSequence() if seed is None else seed
    if isinstance(seed, np.random.SeedSequence):
        return int(seed.generate_state(1, np.uint64)[0] >> 11)
    if isinstance(seed, np.random.Generator | np.random.BitGenerator):
        return int(np.random.default_rng(seed).integers(2**53))
    return checks.whole_number("seed", seed, least=0, most=None)


def root_key(seed: int, system: str, dim: int, stream: int = 0) -> int:
    """Stream 0 is the usual one; stream 1 drives the fine run of an extrapolation."""
    number = (
        SYSTEMS.index(system) if system in SYSTEMS else _FIRST_BLEND_LABEL + BLENDS.index(system)
    )
    label = (number, stream, dim >> 32, dim & 0xFFFFFFFF)
    return int(np.random.SeedSequence(seed, spawn_key=label).generate_state(1, np.uint64)[0])


def draw(
    noise: Noise, key: int, scale: float, first_step: int, first_path: int, out: NDArray[np.float64]
) -> None:
    """Fill the contiguous `out[step, path, coordinate]`."""
    if noise.merge > 1:
        fine, total = np.empty_like(out[:1]), noise.merge
        out[...] = 0
        for step in range(len(out) * total):
            place = first_step * total + step
            draw(noise._replace(merge=1), key, scale / math.sqrt(total), place, first_path, fine)
            out[step // total] += fine[0]
        return
    keys = np.empty(out.shape[:2], dtype=np.uint64)
    engine = _kernels.engine()
    engine.step_keys(key, first_path, first_step, keys)
    engine.expand(noise, keys.ravel(), 0, scale, out.reshape(keys.size, noise.dim))
    if period := noise.gaussian_period:
        for step in range(-first_step % period, len(out), period):
            engine.expand(make_noise("gaussian", noise.dim), keys[step], 0, scale, out[step])
