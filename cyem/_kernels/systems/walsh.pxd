# The odd-ordered Walsh system. Every aligned span repeats the first one, up to sign.
from libc.stdint cimport int64_t, uint64_t

from cyem._kernels.frame cimport SIGNS
from cyem._kernels.simd cimport DLANES, parity, uload, ustore
from cyem._kernels.systems.linear cimport across_paths, combine_rows, span_by_span
from cyem._kernels.systems.masks cimport odd_ordered
from cyem._kernels.systems.source cimport SPAN, SPAN_BUFFER, Source


cdef struct Draw:
    uint64_t key
    uint64_t first_span[SPAN_BUFFER]


cdef inline void write_span(
    const Source *source, const void *own, uint64_t start, int64_t offset, int64_t count,
    uint64_t *out,
) noexcept nogil:
    cdef const Draw *draw = <const Draw *>own
    cdef uint64_t sign = -<uint64_t>parity(draw.key & (odd_ordered(start + 1) ^ odd_ordered(1)))
    cdef int64_t w
    for w in range((count + DLANES - 1) // DLANES):
        ustore(out + w * DLANES, uload(draw.first_span + offset + w * DLANES) ^ sign)


cdef inline void across_coordinates(
    const Source *source, uint64_t key, int64_t first, int64_t count, void *out
) noexcept nogil:
    cdef Draw draw
    if first + count <= SPAN // 64:
        combine_rows(source, key, first, count, <uint64_t *>out)
        return
    draw.key = key
    combine_rows(source, key, 0, SPAN // 64, draw.first_span)
    span_by_span(source, write_span, &draw, first, count, <uint64_t *>out)


cdef inline void install(Source *source) noexcept nogil:
    source.form = SIGNS
    source.across_paths = across_paths
    source.across_coordinates = across_coordinates
