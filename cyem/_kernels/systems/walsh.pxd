# The odd-ordered Walsh system. Every aligned span repeats the first one, up to sign.
from libc.stdint cimport int64_t, uint64_t

from cyem._kernels.frame cimport SIGNS
from cyem._kernels.simd cimport DLANES, parity, uload, ustore
from cyem._kernels.systems.linear cimport across_paths, combine_rows
from cyem._kernels.systems.masks cimport odd_ordered
from cyem._kernels.systems.source cimport SPAN, SPAN_BUFFER, Source


cdef inline void across_coordinates(
    const Source *source, uint64_t key, int64_t first, int64_t count, void *out
) noexcept nogil:
    cdef uint64_t pattern[SPAN_BUFFER]
    cdef uint64_t *words = <uint64_t *>out
    cdef uint64_t sign
    cdef int64_t span_words = SPAN // 64, offset, size, w
    if first + count <= span_words:
        combine_rows(source, key, first, count, words)
        return
    combine_rows(source, key, 0, span_words, pattern)
    while count > 0:
        offset = first % span_words
        size = min(count, span_words - offset)
        sign = -<uint64_t>parity(key & (odd_ordered(64 * (first - offset) + 1) ^ odd_ordered(1)))
        for w in range((size + DLANES - 1) // DLANES):
            ustore(words + w * DLANES, uload(pattern + offset + w * DLANES) ^ sign)
        first += size
        words += size
        count -= size


cdef inline void install(Source *source) noexcept nogil:
    source.form = SIGNS
    source.across_paths = across_paths
    source.across_coordinates = across_coordinates
