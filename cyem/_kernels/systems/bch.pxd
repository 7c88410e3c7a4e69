# Five-wise independent signs, (-1)^(u0 + <u1, j> + <u2, j^3>) with j in GF(2^k).
from libc.stdint cimport int64_t, uint64_t

from cyem._kernels.frame cimport SIGNS
from cyem._kernels.simd cimport parity, trailing_zeros
from cyem._kernels.systems.linear cimport across_paths, combine_rows, span_by_span
from cyem._kernels.systems.source cimport SPAN, SPAN_BITS, Source
from cyem._kernels.systems.splitmix cimport output


# One step's draw. With t(n) = <u2, x^n>, products in the field become shifts of these words.
cdef struct Draw:
    uint64_t u0, u1, u2
    uint64_t ones[3 * 64]  # bit a of word n is t(n + a)
    uint64_t twos[3 * 64]  # bit a of word n is t(n + 2a)


cdef inline void read_draw(const Source *source, uint64_t key, Draw *draw) noexcept nogil:
    cdef int n, k = source.order
    cdef uint64_t field = (<uint64_t>1 << k) - 1, t, ones = 0, twos = 0, twos_after = 0
    draw.u0, draw.u1 = key & 1, (key >> 1) & field
    draw.u2 = (output(key, 0) if k > 31 else key >> (k + 1)) & field
    for n in range(3 * (k - 1), SPAN_BITS - 1, -1):
        t = parity(draw.u2 & source.powers[n])
        ones, twos, twos_after = 2 * ones + t, 2 * twos_after + t, twos
        draw.ones[n], draw.twos[n] = ones, twos


cdef inline uint64_t span_key(const Draw *draw, uint64_t start) noexcept nogil:
    # (J + l)^3 = J^3 + (J^2 l + J l^2) + l^3, and the middle term is linear in the bits of l.
    # The span at J is therefore the first span under another u0 and u1.
    cdef uint64_t by_square = 0, by_start = 0, rest = start
    cdef int b
    while rest:
        b = trailing_zeros(rest)
        by_square ^= draw.ones[2 * b]  # bit a is <u2, J^2 x^a>
        by_start ^= draw.twos[b]  # bit a is <u2, J x^(2a)>
        rest &= rest - 1
    cdef uint64_t u0 = draw.u0 ^ parity((draw.u1 ^ by_square) & start)
    return u0 | ((draw.u1 ^ by_square ^ by_start) & (SPAN - 1)) << 1 | draw.u2 << (SPAN_BITS + 1)


cdef inline void write_span(
    const Source *source, const void *draw, uint64_t start, int64_t offset, int64_t count,
    uint64_t *out,
) noexcept nogil:
    combine_rows(source, span_key(<const Draw *>draw, start), offset, count, out)


cdef inline void across_coordinates(
    const Source *source, uint64_t key, int64_t first, int64_t count, void *out
) noexcept nogil:
    cdef Draw draw
    if source.order <= SPAN_BITS:
        combine_rows(source, key, first, count, <uint64_t *>out)
        return
    read_draw(source, key, &draw)
    span_by_span(source, write_span, &draw, first, count, <uint64_t *>out)


cdef inline void install(Source *source) noexcept nogil:
    source.form = SIGNS
    source.across_paths = across_paths
    source.across_coordinates = across_coordinates
