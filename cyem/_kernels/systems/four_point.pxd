# Increments with a Gaussian's moments up to the fifth: rademacher's signs, and a size that is
# large where two more bits are both set. Few coordinates take those bits from fewer words.
from libc.stdint cimport int64_t, uint64_t

from cyem._kernels.frame cimport SIZED, SIZES_AT
from cyem._kernels.simd cimport DLANES, LANES, ulane_index, uload, usplat, ustore, uvec
from cyem._kernels.systems cimport rademacher
from cyem._kernels.systems.source cimport Source, lane_offset, word_count
from cyem._kernels.systems.splitmix cimport GOLDEN_GAMMA, outputs

cdef enum:
    FIRST_OUTPUT_BIT = 48  # the signs take the outputs below


cdef inline uvec size_words(uvec seeds, int64_t dim, uint64_t word) noexcept nogil:
    cdef uint64_t index = (<uint64_t>1 << FIRST_OUTPUT_BIT) + 2 * word
    cdef uvec bits
    if dim <= 21:
        return (seeds >> 21) & (seeds >> 42)
    bits = outputs(seeds, index)
    if dim <= 32:
        return bits & (bits >> 32)
    return bits & outputs(seeds, index + 1)


cdef inline void across_paths(
    const Source *source, const uint64_t *keys, int64_t count, void *out
) noexcept nogil:
    cdef int64_t k, w, dim = source.dim, words = word_count(dim)
    cdef uint64_t *row
    cdef uvec seeds
    for k in range(count // DLANES):
        row = <uint64_t *>out + lane_offset(k * DLANES, 2 * words)
        seeds = uload(keys + k * DLANES)
        rademacher.lane_words(seeds, words, row)
        for w in range(words):
            ustore(row + (words + w) * LANES, size_words(seeds, dim, w))


cdef inline void across_coordinates(
    const Source *source, uint64_t key, int64_t first, int64_t count, void *out
) noexcept nogil:
    cdef uint64_t *sizes = <uint64_t *>(<char *>out + SIZES_AT)
    cdef uvec seeds = usplat(key) + 2 * ulane_index() * GOLDEN_GAMMA
    cdef int64_t k
    rademacher.across_coordinates(source, key, first, count, out)
    for k in range((count + DLANES - 1) // DLANES):
        ustore(sizes + k * DLANES, size_words(seeds, source.dim, first + k * DLANES))


cdef inline void install(Source *source) noexcept nogil:
    source.form = SIZED
    source.across_paths = across_paths
    source.across_coordinates = across_coordinates
