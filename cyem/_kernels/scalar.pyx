"""Compiled routines that need no vector code, and so are built once."""
from libc.math cimport ilogb, ldexp
from libc.stdint cimport int64_t, uint32_t, uint64_t

from cyem._kernels cimport frame
from cyem._kernels.simd cimport trailing_zeros
from cyem._kernels.systems cimport masks, source
from cyem._kernels.systems.splitmix cimport output


cdef extern from "platform.h":
    bint HAS_OPENMP, HAS_AVX2, HAS_AVX512


has_openmp = HAS_OPENMP
cpu_levels = ("avx512",) * HAS_AVX512 + ("avx2",) * HAS_AVX2 + ("baseline",)

SIGNS, DENSE, SPIKE, SIZED = frame.SIGNS, frame.DENSE, frame.SPIKE, frame.SIZED
TILE, HALO, PITCH, FOLD = frame.TILE, frame.HALO, frame.PITCH, frame.FOLD
SPAN = source.SPAN


def odd_ordered_masks(uint64_t[::1] values):
    """Replace each k by phi(k)."""
    cdef int64_t i
    for i in range(values.shape[0]):
        values[i] = masks.odd_ordered(values[i])


def weighted_sum(
    double a, const double[::1] x, double b, const double[::1] y, double c, const double[::1] z,
    double[::1] out,
):
    cdef int64_t i
    for i in range(out.shape[0]):
        out[i] = a * x[i] + b * y[i] + c * z[i]


def masks_by_size(int order, int64_t first, uint64_t[::1] out):
    """Fill `out` with the masks of the bit-mask order, from number `first` on."""
    cdef uint64_t mask = masks.by_size(first, order)
    cdef int64_t j
    for j in range(out.shape[0]):
        out[j] = mask
        mask = masks.next_by_size(mask, order)


def shuffle_bits(uint64_t key, int bits, uint32_t[::1] values):
    """Send each value through a butterfly network of `bits` random stages, lowest bit first.

    For every m, each aligned run of 2^m numbers keeps distinct low m bits, in an order of its own.
    """
    cdef int64_t i
    cdef int bit
    cdef uint64_t stage
    cdef uint32_t place
    for bit in range(bits):
        stage, place = output(key, bit), <uint32_t>1 << bit
        for i in range(values.shape[0]):
            values[i] ^= output(stage, values[i] & ~place) >> 32 & place


def transpose_bits(const uint32_t[:, ::1] rows, uint64_t[:, ::1] table):
    """Pack bit b of each row of 64 masks into a word of the table's row b."""
    cdef uint64_t square[32]
    cdef uint64_t moved, keep
    cdef int64_t word, k, gap
    for word in range(rows.shape[0]):
        for k in range(32):
            square[k] = rows[word, k] | <uint64_t>rows[word, k + 32] << 32
        # Two squares of 32 x 32 bits, side by side: swap ever smaller blocks of each.
        gap, keep = 16, 0x0000FFFF0000FFFF
        while gap:
            k = 0
            while k < 32:
                moved = (square[k] >> gap ^ square[k + gap]) & keep
                square[k] ^= moved << gap
                square[k + gap] ^= moved
                k = (k + gap + 1) & ~gap
            gap >>= 1
            keep ^= keep << gap
        for k in range(32):
            table[k, word] = square[k]


def scramble(uint64_t key, const uint32_t[:, ::1] directions, uint64_t[:, ::1] out):
    """Multiply each dimension's direction numbers by a random lower triangular bit matrix."""
    cdef uint64_t columns[32]
    cdef uint64_t word, top = <uint64_t>1 << 63
    cdef uint32_t rest
    cdef int64_t dimension, row, bit
    for dimension in range(directions.shape[1]):
        for bit in range(32):
            columns[bit] = (output(key, 32 * dimension + bit) | top) >> (31 - bit)
        for row in range(directions.shape[0]):
            word, rest = 0, directions[row, dimension]
            while rest:
                word ^= columns[trailing_zeros(rest)]
                rest &= rest - 1
            out[row, dimension] = word


def add_by_replicate(
    const double[:, ::1] values, int64_t first, int bits, const double[::1] origin,
    double[:, ::1] sums,
):
    """Add `values[path - first]`, less `origin`, to its replicate's row of `sums`, in order."""
    cdef int64_t start = 0, stop, turn, p, k, replicate
    cdef double total
    with nogil:
        while start < values.shape[0]:
            turn = (first + start) >> bits
            stop = min(values.shape[0], ((turn + 1) << bits) - first, start + 256)
            replicate = turn % sums.shape[0]
            for k in range(values.shape[1]):
                total = sums[replicate, k]
                for p in range(start, stop):
                    total += values[p, k] - origin[k]
                sums[replicate, k] = total
            start = stop


cdef enum:
    CHAINS = 4  # sums that run side by side, so that none waits for its last addition


cdef struct Column:
    double origin  # measuring from it keeps the digits of a payoff such as 1e9 + x
    double mean  # less the origin
    double unit  # a power of two near the spread, so that 1e160 * x can be cubed
    double squares, cubes  # centred, and in that unit
    double least, most


cdef inline double block_mean(
    Column *column, const double *values, int64_t stride, int64_t size
) noexcept nogil:
    """Also widens the column's range."""
    cdef double total[CHAINS]
    cdef double least[CHAINS]
    cdef double most[CHAINS]
    cdef double value, origin = column.origin, whole = 0
    cdef int64_t p, c
    for c in range(CHAINS):
        total[c], least[c], most[c] = 0, column.least, column.most
    for p in range(size // CHAINS):
        for c in range(CHAINS):
            value = values[(CHAINS * p + c) * stride]
            total[c] += value - origin
            least[c], most[c] = min(least[c], value), max(most[c], value)
    for p in range(size - size % CHAINS, size):
        value = values[p * stride]
        total[0] += value - origin
        least[0], most[0] = min(least[0], value), max(most[0], value)
    for c in range(CHAINS):
        whole += total[c]
        column.least, column.most = min(column.least, least[c]), max(column.most, most[c])
    return whole / size


cdef inline void merge_block(
    Column *column, const double *values, int64_t stride, int64_t size, double count
) noexcept nogil:
    cdef double mean = block_mean(column, values, stride, size)
    cdef double squares[CHAINS]
    cdef double cubes[CHAINS]
    cdef double gap, shrink, origin = column.origin, square = 0, cube = 0
    cdef int64_t p, c
    if column.most - column.least > 2 * column.unit:
        shrink = column.unit
        column.unit = ldexp(1, min(1000, ilogb(column.most - column.least)))
        shrink /= column.unit
        column.squares *= shrink * shrink
        column.cubes *= shrink * shrink * shrink
    shrink = 1 / column.unit
    for c in range(CHAINS):
        squares[c] = cubes[c] = 0
    for p in range(size // CHAINS):
        for c in range(CHAINS):
            gap = (values[(CHAINS * p + c) * stride] - origin - mean) * shrink
            squares[c] += gap * gap
            cubes[c] += gap * gap * gap
    for p in range(size - size % CHAINS, size):
        gap = (values[p * stride] - origin - mean) * shrink
        squares[0] += gap * gap
        cubes[0] += gap * gap * gap
    for c in range(CHAINS):
        square += squares[c]
        cube += cubes[c]
    # Chan, Golub and LeVeque's update, with Pebay's for the cubes.
    cdef double new = size / (count + size), old = 1 - new
    gap = (mean - column.mean) * shrink
    column.cubes += cube + gap * gap * gap * count * new * (old - new)
    column.cubes += 3 * gap * (old * square - new * column.squares)
    column.squares += square + gap * gap * count * new
    column.mean += (mean - column.mean) * new


def merge_blocks(
    const double[:, ::1] values, int64_t block, int64_t count, double[:, ::1] columns
):
    """Fold `values[path, output]`, block by block, into the moments of `count` earlier paths.

    Each row of `columns` is an output's Column.
    """
    cdef int64_t start = 0, size, k, outputs = values.shape[1]
    with nogil:
        while start < values.shape[0]:
            size = min(block, values.shape[0] - start)
            for k in range(outputs):
                merge_block(<Column *>&columns[k, 0], &values[start, k], outputs, size, count)
            count += size
            start += size
