# Five-wise independent signs, (-1)^(u0 + <u1, j> + <u2, j^3>) with j in GF(2^k).
from libc.stdint cimport int64_t, uint64_t

from cyem._kernels.frame cimport SIGNS
from cyem._kernels.simd cimport parity, trailing_zeros
from cyem._kernels.systems.linear cimport across_paths, combine_rows
from cyem._kernels.systems.source cimport SPAN, SPAN_BITS, Source
from cyem._kernels.systems.splitmix cimport output


cdef inline uint64_t span_draw(const Source *source, uint64_t key, uint64_t span) noexcept nogil:
    # (J + l)^3 = J^3 + (J^2 l + J l^2) + l^3, and the middle term is linear in the bits of l.
    # The span at J is therefore the first span under another u0 and u1.
    cdef int k = source.order, a, b
    if k <= SPAN_BITS:
        return key
    cdef uint64_t field = (<uint64_t>1 << k) - 1, start = span * SPAN, rest = start
    cdef uint64_t u1 = (key >> 1) & field
    cdef uint64_t u2 = (output(key, 0) if k > 31 else key >> (k + 1)) & field
    cdef uint64_t cube = 0, others
    cdef uint64_t middle[SPAN_BITS]
    cdef const uint64_t *power = source.powers
    for a in range(SPAN_BITS):
        middle[a] = 0
    while rest:
        b = trailing_zeros(rest)
        for a in range(SPAN_BITS):
            middle[a] ^= power[2 * b + a] ^ power[b + 2 * a]
        others = start
        while others:
            cube ^= power[2 * b + trailing_zeros(others)]
            others &= others - 1
        rest &= rest - 1
    key = (key & 1) ^ parity((u1 & start) ^ (u2 & cube))
    for a in range(SPAN_BITS):
        u1 ^= <uint64_t>parity(u2 & middle[a]) << a
    return key | (u1 & (SPAN - 1)) << 1 | u2 << (SPAN_BITS + 1)


cdef inline void across_coordinates(
    const Source *source, uint64_t key, int64_t first, int64_t count, void *out
) noexcept nogil:
    cdef uint64_t *words = <uint64_t *>out
    cdef int64_t span_words = SPAN // 64, offset, size
    while count > 0:
        offset = first % span_words
        size = min(count, span_words - offset)
        combine_rows(source, span_draw(source, key, first // span_words), offset, size, words)
        first += size
        words += size
        count -= size


cdef inline void install(Source *source) noexcept nogil:
    source.form = SIGNS
    source.across_paths = across_paths
    source.across_coordinates = across_coordinates
