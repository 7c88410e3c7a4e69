# Walsh functions are linear over GF(2) in the draw, so a word of 64 signs is the XOR of the
# table rows that the draw's bits select. The three Walsh systems differ only in their tables.
from libc.stdint cimport int64_t, uint64_t

from cyem._kernels.simd cimport (
    DLANES, LANES, look_up, trailing_zeros, uload, usplat, ustore, uvec,
)
from cyem._kernels.systems.source cimport SPAN, Source, lane_offset, word_count


cdef inline void combine_digits(
    const Source *source, const uint64_t *keys, int64_t count, uint64_t *out, int digits
) noexcept nogil:
    # `digits` is a constant where it is small, which unrolls its loop and shares the shifts.
    cdef int64_t k, w, words = word_count(source.dim)
    cdef const uint64_t *table = source.octal_table
    cdef uvec draws, signs
    cdef int digit
    for k in range(count // DLANES):
        draws = uload(keys + k * DLANES)
        for w in range(words):
            signs = look_up(table + 8 * w * digits, draws)
            for digit in range(1, digits):
                signs ^= look_up(table + 8 * (w * digits + digit), draws >> (3 * digit))
            ustore(out + lane_offset(k * DLANES, words) + w * LANES, signs)


cdef inline void across_paths(
    const Source *source, const uint64_t *keys, int64_t count, void *out
) noexcept nogil:
    cdef int digits = (source.table_rows + 2) // 3
    if digits == 2:
        combine_digits(source, keys, count, <uint64_t *>out, 2)
    elif digits == 3:
        combine_digits(source, keys, count, <uint64_t *>out, 3)
    elif digits == 4:
        combine_digits(source, keys, count, <uint64_t *>out, 4)
    else:
        combine_digits(source, keys, count, <uint64_t *>out, digits)


cdef inline void xor_rows(
    uvec *sums, int vectors, const uint64_t *table, int64_t pitch, uint64_t bits
) noexcept nogil:
    """XORs into `sums` the start of each row of the table whose bit is set."""
    cdef const uint64_t *row
    cdef int v
    while bits:
        row = table + trailing_zeros(bits) * pitch
        for v in range(vectors):
            sums[v] ^= uload(row + v * DLANES)
        bits &= bits - 1


cdef inline void combine_vectors(
    const uint64_t *table, int64_t table_words, uint64_t draw, uint64_t *out, int vectors
) noexcept nogil:
    cdef uvec sums[8]
    cdef int v
    for v in range(vectors):
        sums[v] = usplat(0)
    xor_rows(sums, vectors, table, table_words, draw)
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


# Writes `count` words of the span that starts at coordinate `start`, from its word `offset` on.
ctypedef void (*SpanWriter)(
    const Source *source, const void *draw, uint64_t start, int64_t offset, int64_t count,
    uint64_t *out,
) noexcept nogil


cdef inline void span_by_span(
    const Source *source, SpanWriter write, const void *draw, int64_t first, int64_t count,
    uint64_t *out,
) noexcept nogil:
    cdef int64_t span_words = SPAN // 64, offset, size
    while count > 0:
        offset = first % span_words
        size = min(count, span_words - offset)
        write(source, draw, 64 * (first - offset), offset, size, out)
        first += size
        out += size
        count -= size
