# The Walsh system in the paper's bit-mask order. It has no repeating span, so its table covers
# every coordinate; where that would be too large, the masks are walked one at a time.
from libc.stdint cimport int64_t, uint64_t

from cyem._kernels.frame cimport SIGNS
from cyem._kernels.simd cimport parity
from cyem._kernels.systems.linear cimport across_paths, combine_rows
from cyem._kernels.systems.masks cimport by_size, next_by_size
from cyem._kernels.systems.source cimport Source


cdef inline void across_coordinates(
    const Source *source, uint64_t key, int64_t first, int64_t count, void *out
) noexcept nogil:
    cdef uint64_t *words = <uint64_t *>out
    cdef uint64_t mask, signs
    cdef int64_t w, bit
    if first + count <= source.table_words:
        combine_rows(source, key, first, count, words)
        return
    mask = by_size(64 * first, source.order)
    for w in range(count):
        signs = 0
        for bit in range(min(64, source.dim - 64 * (first + w))):
            signs |= <uint64_t>parity(key & mask) << bit
            mask = next_by_size(mask, source.order)
        words[w] = signs


cdef inline void install(Source *source) noexcept nogil:
    source.form = SIGNS
    source.across_paths = across_paths
    source.across_coordinates = across_coordinates
