# Box-Muller in double precision. Coordinates 2p and 2p + 1 come from outputs 2p (the radius)
# and 2p + 1 (the angle) of the step's key, with 52 random bits each.
from libc.math cimport M_PI_2
from libc.stdint cimport int64_t, uint64_t

from cyem._kernels.frame cimport DENSE
from cyem._kernels.simd cimport (
    DLANES, LANES, as_bits, as_doubles, bit_mask, cos_reduced, dsplat, dsqrt, dvec, log_positive,
    real, sin_reduced, store_narrowed, ulane_index, uload, uvec, zip_high, zip_low,
)
from cyem._kernels.systems.source cimport Source, lane_offset
from cyem._kernels.systems.splitmix cimport GOLDEN_GAMMA, mix_lanes

cdef enum:
    # Vectors of pairs in a batch. One pair is a chain too long for the CPU to overlap with the
    # next, so each link runs over the whole batch in a loop of its own.
    BATCH = 16


cdef inline dvec one_to_two(uvec bits) noexcept nogil:
    return as_doubles((bits >> 12) | as_bits(dsplat(1.0)))


cdef inline void normal_pairs(
    const uvec *counters, int count, dvec *first, dvec *second
) noexcept nogil:
    cdef uvec angles[BATCH]
    cdef uvec bits, swap
    cdef dvec angle, along, across, radius
    cdef int i
    for i in range(count):
        # The midpoints of 2^52 cells: never 0 or 1.
        first[i] = dsplat(2.0) - one_to_two(mix_lanes(counters[i])) - dsplat(0.5 ** 53)
        angles[i] = mix_lanes(counters[i] + GOLDEN_GAMMA)
    for i in range(count):
        first[i] = log_positive(first[i]) * dsplat(-2.0)
    for i in range(count):
        # A quarter circle around the first axis; two spare bits reflect it onto the other three.
        bits = angles[i]
        radius = as_doubles(as_bits(dsqrt(first[i])) ^ (bits << 63))
        angle = (one_to_two(bits) - dsplat(1.5)) * dsplat(M_PI_2)
        along = radius * cos_reduced(angle)
        across = radius * sin_reduced(angle)
        swap = (as_bits(along) ^ as_bits(across)) & bit_mask(bits, 1)
        first[i] = as_doubles(as_bits(along) ^ swap)
        second[i] = as_doubles(as_bits(across) ^ swap)


cdef inline void across_paths(
    const Source *source, const uint64_t *keys, int64_t count, void *out
) noexcept nogil:
    cdef uvec counters[BATCH]
    cdef dvec first[BATCH]
    cdef dvec second[BATCH]
    cdef real *rows[BATCH]
    cdef int64_t pairs = (source.dim + 1) // 2, k = 0, pair = 0
    cdef int i, size
    while k < count:
        size = 0
        while size < BATCH and k < count:
            counters[size] = uload(keys + k) + <uint64_t>(2 * pair + 1) * GOLDEN_GAMMA
            rows[size] = <real *>out + lane_offset(k, 2 * pairs) + 2 * pair * LANES
            size += 1
            pair += 1
            if pair == pairs:
                pair = 0
                k += DLANES
        normal_pairs(counters, size, first, second)
        for i in range(size):
            store_narrowed(rows[i], first[i])
            store_narrowed(rows[i] + LANES, second[i])


cdef inline void across_coordinates(
    const Source *source, uint64_t key, int64_t first_word, int64_t count, void *out
) noexcept nogil:
    cdef uvec counters[BATCH]
    cdef dvec first[BATCH]
    cdef dvec second[BATCH]
    cdef uvec counter = (2 * ulane_index() + <uint64_t>(64 * first_word + 1)) * GOLDEN_GAMMA + key
    cdef real *row = <real *>out
    cdef int64_t left = min(64 * count, source.dim - 64 * first_word)
    cdef int i, size
    while left > 0:
        size = min(<int64_t>BATCH, (left + 2 * DLANES - 1) // (2 * DLANES))
        for i in range(size):
            counters[i] = counter
            counter = counter + 2 * DLANES * GOLDEN_GAMMA
        normal_pairs(counters, size, first, second)
        for i in range(size):
            store_narrowed(row, zip_low(first[i], second[i]))
            store_narrowed(row + DLANES, zip_high(first[i], second[i]))
            row += 2 * DLANES
        left -= 2 * DLANES * size


cdef inline void install(Source *source) noexcept nogil:
    source.form = DENSE
    source.across_paths = across_paths
    source.across_coordinates = across_coordinates
