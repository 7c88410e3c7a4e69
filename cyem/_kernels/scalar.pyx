"""Compiled routines that need no vector code, and so are built once."""
from libc.stdint cimport int64_t, uint64_t

from cyem._kernels cimport frame
from cyem._kernels.systems cimport masks, source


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


def masks_by_size(int order, int64_t first, uint64_t[::1] out):
    """Fill `out` with the masks of the bit-mask order, from number `first` on."""
    cdef uint64_t mask = masks.by_size(first, order)
    cdef int64_t j
    for j in range(out.shape[0]):
        out[j] = mask
        mask = masks.next_by_size(mask, order)


def merge_blocks(
    const double[:, ::1] values, int64_t block, int64_t count, double[:, ::1] moments
):
    """Fold `values[path, output]`, block by block, into the moments of `count` earlier paths.

    The rows of `moments` are: origin, mean less origin, centred squares, minimum, maximum, and
    two of scratch. Measuring from an origin keeps the digits of a payoff such as 1e9 + x.
    """
    cdef int64_t start = 0, size, p, k, outputs = values.shape[1]
    cdef double gap
    with nogil:
        while start < values.shape[0]:
            size = min(block, values.shape[0] - start)
            for k in range(outputs):
                moments[5, k] = moments[6, k] = 0
            for p in range(start, start + size):
                for k in range(outputs):
                    moments[5, k] += values[p, k] - moments[0, k]
                    moments[3, k] = min(moments[3, k], values[p, k])
                    moments[4, k] = max(moments[4, k], values[p, k])
            for k in range(outputs):
                moments[5, k] /= size
            for p in range(start, start + size):
                for k in range(outputs):
                    gap = values[p, k] - moments[0, k] - moments[5, k]
                    moments[6, k] += gap * gap
            for k in range(outputs):  # Chan, Golub and LeVeque's update
                gap = moments[5, k] - moments[1, k]
                moments[1, k] += gap * size / (count + size)
                moments[2, k] += moments[6, k] + gap * gap * count * size / (count + size)
            count += size
            start += size
