"""Factors the length of a Fourier transform, and makes the table that fourier.h reads."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cyem._ir.nodes import Node
from cyem._ir.transforms import roots_of_unity

_LARGEST_RADIX = 61  # as in fourier.h; past it, Bluestein's convolution takes fewer operations
_NEIGHBOURS = 16  # as in fourier.h
_LEAST_SPLIT = 16  # as in fourier.h


class FourierPlan(NamedTuple):
    """A transform of `length` numbers, which are complex or real."""

    length: int
    is_real: bool
    is_sine: bool = False  # then the reals are the odd extension of those given

    @classmethod
    def of(cls, node: Node) -> "FourierPlan":
        length, is_sine = node.detail[1], node.op == "dst"
        return cls(2 * (length + 1) if is_sine else length, node.op != "fft", is_sine)

    @property
    def is_halved(self) -> bool:
        """Whether pairs of reals are transformed as complex numbers."""
        return self.is_real and self.length % 2 == 0

    @property
    def complex_length(self) -> int:
        return self.length // 2 if self.is_halved else self.length

    def scratch_rows(self, stride: int) -> int:
        """Return the vectors that fourier.h needs for lines with this stride."""
        length, last = self.complex_length, _radices(self.complex_length)[-1]
        spare = 4 * _padded(last) if last > _LARGEST_RADIX else 0
        copies = 0 if self.is_real or stride % _NEIGHBOURS else _NEIGHBOURS * (2 * length + 2)
        return copies + 4 * length + spare


def _radices(length: int) -> list[int]:
    """Return the factors, outermost first. The last holds all the primes that are too large."""
    twos = (length & -length).bit_length() - 1
    eights, left = divmod(twos, 3)
    radices = [4, 4] if left == 1 and eights else [2**left] * bool(left)
    radices += [8] * (eights - (len(radices) == 2))
    rest = length >> twos
    for factor in range(3, _LARGEST_RADIX + 1, 2):
        while rest % factor == 0:
            radices.append(factor)
            rest //= factor
    return [*radices, rest] if rest > 1 or not radices else radices


def _padded(length: int) -> int:
    """Return a quick length for the convolution that transforms `length` numbers."""
    least = 2 * length - 1
    return min(odd << (-(-least // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15))


@functools.lru_cache(8)
def arrays(plan: FourierPlan) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Return a row for each `Level` of fourier.h, and the table that those point into."""
    levels: list[tuple[int, int, int, int]] = []
    is_untangled = plan.is_halved and not plan.is_sine
    table = [_first_quadrant(plan.length) if is_untangled else np.zeros(0, complex)]

    def placed(numbers: Any) -> int:
        table.append(np.ravel(numbers))
        return 2 * sum(map(len, table[:-1]))

    def add_levels(length: int) -> None:
        for radix in _radices(length):
            if radix > _LARGEST_RADIX:
                levels.append((radix, radix, *map(placed, _chirp(radix))))  # type: ignore[arg-type]
                add_levels(_padded(radix))
                return
            twiddles = roots_of_unity(np.outer(np.arange(length // radix), range(1, radix)), length)
            half = np.arange(1, radix // 2 + 1)
            roots = roots_of_unity(np.outer(half, half), radix)
            levels.append((length, radix, placed(twiddles), placed(roots)))
            length //= radix

    def add_sine_levels(half: int) -> None:
        is_split, first = half % 4 == 0 and half >= _LEAST_SPLIT, len(levels)
        add_levels(half // 4 if is_split else half)
        twiddles = placed(_first_quadrant(2 * half))
        roots = placed(_first_quadrant(half // 2)) if is_split else twiddles
        levels.insert(first, (half, len(levels) - first + 1, twiddles, roots))
        if is_split:
            add_sine_levels(half // 2)

    (add_sine_levels if plan.is_sine else add_levels)(plan.complex_length)
    return np.array(levels, np.int64), np.concatenate(table).view(np.float64)


def _first_quadrant(order: int) -> Any:
    return roots_of_unity(np.arange(order // 4 + 1), order)


def _chirp(length: int) -> tuple[Any, Any]:
    """Return Bluestein's chirp, and the spectrum of the filter, with the inverse's scale."""
    chirp, padded = roots_of_unity(np.arange(length) ** 2, 2 * length), _padded(length)
    taps = np.concatenate([chirp, np.zeros(padded - 2 * length + 1), chirp[:0:-1]]).conj()
    return chirp, np.fft.fft(taps) / padded
