# Puts a tile into the folded order that frame.h describes, and back. Three rounds of shuffles
# move the low three bits of a coordinate from its lane to its row.
from libc.stdint cimport int64_t

from cyem._kernels.driver.job cimport Job
from cyem._kernels.frame cimport BLOCK, FOLD, PITCH, TILE, Frame
from cyem._kernels.simd cimport (
    LANES, even_lanes, interleave_high, interleave_low, load, odd_lanes, real, store, vec,
)


cdef inline void shuffle(const vec *rows, vec *out, bint folding) noexcept nogil:
    cdef int k, half = FOLD // 2
    for k in range(half):
        if folding:
            out[k] = even_lanes(rows[2 * k], rows[2 * k + 1])
            out[half + k] = odd_lanes(rows[2 * k], rows[2 * k + 1])
        else:
            out[2 * k] = interleave_low(rows[k], rows[half + k])
            out[2 * k + 1] = interleave_high(rows[k], rows[half + k])


cdef inline void reorder(const Job *job, Frame *f, bint folding) noexcept nogil:
    cdef vec rows[FOLD]
    cdef vec others[FOLD]
    cdef real *x = f.x + f.tile * PITCH
    cdef int64_t k, j = max(job.step.fold_start - f.start, 0)
    cdef int64_t stop = min(job.step.fold_stop - f.start, <int64_t>TILE)
    while j < stop:
        for k in range(FOLD):
            rows[k] = load(x + j + k * LANES)
        shuffle(rows, others, folding)
        shuffle(others, rows, folding)
        shuffle(rows, others, folding)
        for k in range(FOLD):
            store(x + j + k * LANES, others[k])
        j += BLOCK


cdef inline void fold_tile(const Job *job, Frame *f) noexcept nogil:
    reorder(job, f, True)


cdef inline void unfold_tile(const Job *job, Frame *f) noexcept nogil:
    reorder(job, f, False)
