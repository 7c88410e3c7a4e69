# The odd-ordered Walsh system. Every aligned span repeats the first one, up to sign.
from libc.stdint cimport int64_t, uint64_t

from cyem._kernels.frame cimport SIGNS
from cyem._kernels.simd cimport parity
from cyem._kernels.systems.linear cimport across_paths, span_by_span
from cyem._kernels.systems.masks cimport odd_ordered
from cyem._kernels.systems.source cimport SPAN, Source


cdef inline uint64_t span_draw(const Source *source, uint64_t key, uint64_t span) noexcept nogil:
    # Every mask is odd, so inverting the whole draw inverts every sign.
    return key ^ -<uint64_t>parity(key & (odd_ordered(span * SPAN + 1) ^ 1))


cdef inline void across_coordinates(
    const Source *source, uint64_t key, int64_t first, int64_t count, void *out
) noexcept nogil:
    span_by_span(source, span_draw, key, first, count, <uint64_t *>out)


cdef inline void install(Source *source) noexcept nogil:
    source.form = SIGNS
    source.across_paths = across_paths
    source.across_coordinates = across_coordinates
