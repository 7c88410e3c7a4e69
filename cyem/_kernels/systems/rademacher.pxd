# Independent signs: word 0 of a step is the step's key, and each later word w is its output w.
from libc.stdint cimport int64_t, uint64_t

from cyem._kernels.frame cimport SIGNS
from cyem._kernels.simd cimport DLANES, LANES, ulane_index, uload, ustore, uvec
from cyem._kernels.systems.source cimport Source, lane_offset, word_count
from cyem._kernels.systems.splitmix cimport GOLDEN_GAMMA, outputs


cdef inline void lane_words(uvec seeds, int64_t words, uint64_t *row) noexcept nogil:
    cdef int64_t w
    ustore(row, seeds)
    for w in range(1, words):
        ustore(row + w * LANES, outputs(seeds, w))


cdef inline void across_paths(
    const Source *source, const uint64_t *keys, int64_t count, void *out
) noexcept nogil:
    cdef int64_t k, words = word_count(source.dim)
    cdef uint64_t *rows = <uint64_t *>out
    for k in range(count // DLANES):
        lane_words(uload(keys + k * DLANES), words, rows + lane_offset(k * DLANES, words))


cdef inline void across_coordinates(
    const Source *source, uint64_t key, int64_t first, int64_t count, void *out
) noexcept nogil:
    cdef uvec seeds = ulane_index() * GOLDEN_GAMMA + key
    cdef int64_t w = 0
    while w < count:
        ustore(<uint64_t *>out + w, outputs(seeds, first + w))
        w += DLANES
    if first == 0:
        (<uint64_t *>out)[0] = key


cdef inline void install(Source *source) noexcept nogil:
    source.form = SIGNS
    source.across_paths = across_paths
    source.across_coordinates = across_coordinates
