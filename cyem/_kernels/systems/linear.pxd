# Walsh functions are linear over GF(2) in the draw, so a word of 64 signs is the XOR of the
# table rows that the draw's bits select. The three Walsh systems differ only in their tables.
from libc.stdint cimport int64_t, uint64_t

from cyem._kernels.simd cimport (
    DLANES, LANES, bit_mask, trailing_zeros, uload, usplat, ustore, uvec,
)
from cyem._kernels.systems.source cimport Source, lane_offset, word_count


cdef inline void combine_block(
    const Source *source, const uint64_t *keys, uint64_t *out, int64_t first, int words
) noexcept nogil:
    # `words` is a constant, so the sums stay in registers and share each mask.
    cdef uvec sums[4]
    cdef uvec draws = uload(keys) << (64 - source.table_rows), mask
    cdef const uint64_t *row = source.table + source.table_rows * source.table_words + first
    cdef int w, _bit
    for w in range(words):
        sums[w] = usplat(0)
    for _bit in range(source.table_rows):
        row -= source.table_words
        mask = bit_mask(draws, 63)
        draws = draws + draws
        for w in range(words):
            sums[w] ^= mask & row[w]
    for w in range(words):
        ustore(out + (first + w) * LANES, sums[w])


cdef inline void across_paths(
    const Source *source, const uint64_t *keys, int64_t count, void *out
) noexcept nogil:
    cdef Source local = source[0]  # stores to `out` could otherwise alias its fields
    cdef int64_t k, w, words = word_count(source.dim)
    cdef uint64_t *row
    for k in range(count // DLANES):
        row = <uint64_t *>out + lane_offset(k * DLANES, words)
        w = 0
        while w + 4 <= words:
            combine_block(&local, keys + k * DLANES, row, w, 4)
            w += 4
        if w + 2 <= words:
            combine_block(&local, keys + k * DLANES, row, w, 2)
            w += 2
        if w < words:
            combine_block(&local, keys + k * DLANES, row, w, 1)


cdef inline void combine_vectors(
    const uint64_t *table, int64_t table_words, uint64_t draw, uint64_t *out, int vectors
) noexcept nogil:
    cdef uvec sums[8]
    cdef const uint64_t *row
    cdef int v
    for v in range(vectors):
        sums[v] = usplat(0)
    while draw:
        row = table + trailing_zeros(draw) * table_words
        for v in range(vectors):
            sums[v] ^= uload(row + v * DLANES)
        draw &= draw - 1
    for v in range(vectors):
        ustore(out + v * DLANES, sums[v])


cdef inline void combine_rows(
    const Source *source, uint64_t draw, int64_t first, int64_t count, uint64_t *out
) noexcept nogil:
    cdef const uint64_t *table = source.table + first
    cdef int64_t w = 0
    draw &= (<uint64_t>1 << source.table_rows) - 1
    while w + 7 * DLANES < count:
        combine_vectors(table + w, source.table_words, draw, out + w, 8)
        w += 8 * DLANES
    while w + DLANES < count:
        combine_vectors(table + w, source.table_words, draw, out + w, 2)
        w += 2 * DLANES
    if w < count:
        combine_vectors(table + w, source.table_words, draw, out + w, 1)
