# Five-wise independent signs, (-1)^(u0 + <u1, j> + <u2, j^3>) with j in GF(2^k).
from libc.stdint cimport int64_t, uint64_t

from cyem._kernels.frame cimport SIGNS
from cyem._kernels.simd cimport parity
from cyem._kernels.systems.linear cimport across_paths, span_by_span
from cyem._kernels.systems.masks cimport field_product, times_alpha
from cyem._kernels.systems.source cimport SPAN, SPAN_BITS, Source
from cyem._kernels.systems.splitmix cimport output


cdef inline uint64_t span_draw(const Source *source, uint64_t key, uint64_t span) noexcept nogil:
    # (J + l)^3 = J^3 + (J^2 l + J l^2) + l^3, and the middle term is linear in the bits of l.
    # The span at J is therefore the first span under another u0 and u1.
    cdef int k = source.order, low = min(k, <int>SPAN_BITS), bit
    cdef uint64_t polynomial = source.polynomial, field = (<uint64_t>1 << k) - 1
    cdef uint64_t u1 = (key >> 1) & field, u2 = (key >> (k + 1)) & field
    cdef uint64_t start = span * SPAN
    cdef uint64_t square = field_product(start, start, k, polynomial), u0
    if k > 31:
        u2 = output(key, 0) & field
    u0 = (key & 1) ^ parity((u1 & start) ^ (u2 & field_product(square, start, k, polynomial)))
    for bit in range(low):
        u1 ^= <uint64_t>parity(u2 & (square ^ start)) << bit
        square = times_alpha(square, k, polynomial)
        start = times_alpha(times_alpha(start, k, polynomial), k, polynomial)
    return u0 | (u1 & ((<uint64_t>1 << low) - 1)) << 1 | u2 << (low + 1)


cdef inline void across_coordinates(
    const Source *source, uint64_t key, int64_t first, int64_t count, void *out
) noexcept nogil:
    span_by_span(source, span_draw, key, first, count, <uint64_t *>out)


cdef inline void install(Source *source) noexcept nogil:
    source.form = SIGNS
    source.across_paths = across_paths
    source.across_coordinates = across_coordinates
