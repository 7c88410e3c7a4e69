# Box-Muller in double precision. Coordinates 2p and 2p + 1 come from outputs 2p (the radius)
# and 2p + 1 (the angle) of the step's key, with 52 random bits each.
from libc.math cimport M_PI_2
from libc.stdint cimport int64_t, uint64_t

from cyem._kernels.frame cimport DENSE
from cyem._kernels.simd cimport (
    DLANES, LANES, as_bits, as_doubles, by_bit, cos_reduced, dsplat, dsqrt, dvec, real,
    scaled_log, sin_reduced, store_narrowed, ulane_index, uload, usplat, uvec, zip_high, zip_low,
)
from cyem._kernels.systems.source cimport Source, lane_offset
from cyem._kernels.systems.splitmix cimport GOLDEN_GAMMA, mix_lanes

cdef enum:
    # A pair is one long chain of dependent operations. The CPU overlaps chains only if they
    # are written side by side, and cut in two.
    ABREAST = 4
    BATCH = 16


cdef inline dvec one_to_two(uvec bits) noexcept nogil:
    return as_doubles((bits >> 12) | as_bits(dsplat(1.0)))


cdef inline dvec squared_radius(uvec counter) noexcept nogil:
    # The uniform is the midpoint of one of 2^52 cells: never 0 or 1.
    return scaled_log(-2, one_to_two(mix_lanes(counter)) - dsplat(1 - 0.5 ** 53))


cdef inline void turn(
    uvec counter, dvec square, real *first, real *second, bint interleave
) noexcept nogil:
    # A quarter circle around the first axis; two spare bits reflect it onto the other three.
    cdef uvec bits = mix_lanes(counter + GOLDEN_GAMMA)
    cdef dvec radius = as_doubles(as_bits(dsqrt(square)) ^ (bits << 63))
    cdef dvec angle = (one_to_two(bits) - dsplat(1.5)) * dsplat(M_PI_2)
    cdef dvec along = radius * cos_reduced(angle), across = radius * sin_reduced(angle)
    cdef dvec a = by_bit(along, across, bits, 1), b = by_bit(across, along, bits, 1)
    if interleave:
        a, b = zip_low(a, b), zip_high(a, b)
    store_narrowed(first, a)
    store_narrowed(second, b)


cdef inline void normal_pairs(
    uvec counter, uint64_t stride, int64_t count, real *out, int64_t row, bint interleave
) noexcept nogil:
    """Fills 2 * count rows of `out`. The counter moves by `stride` outputs for each two."""
    cdef dvec squares[BATCH]
    cdef uvec ahead = counter, step = usplat(stride * GOLDEN_GAMMA)
    cdef int64_t size, block, i, _
    while count >= ABREAST:
        size = min(count, <int64_t>BATCH) // ABREAST
        for block in range(size):
            for i in range(ABREAST):
                squares[block * ABREAST + i] = squared_radius(ahead)
                ahead = ahead + step
        for block in range(size):
            for i in range(ABREAST):
                turn(counter, squares[block * ABREAST + i], out, out + row, interleave)
                counter = counter + step
                out += 2 * row
        count -= size * ABREAST
    for _ in range(count):
        turn(counter, squared_radius(counter), out, out + row, interleave)
        counter = counter + step
        out += 2 * row


cdef inline void across_paths(
    const Source *source, const uint64_t *keys, int64_t count, void *out
) noexcept nogil:
    cdef int64_t k, pairs = (source.dim + 1) // 2
    for k in range(count // DLANES):
        normal_pairs(
            uload(keys + k * DLANES) + GOLDEN_GAMMA, 2, pairs,
            <real *>out + lane_offset(k * DLANES, 2 * pairs), LANES, False,
        )


cdef inline void across_coordinates(
    const Source *source, uint64_t key, int64_t first, int64_t count, void *out
) noexcept nogil:
    cdef int64_t length = min(64 * count, source.dim - 64 * first)
    normal_pairs(
        (2 * ulane_index() + <uint64_t>(64 * first + 1)) * GOLDEN_GAMMA + key, 2 * DLANES,
        (length + 2 * DLANES - 1) // (2 * DLANES), <real *>out, DLANES, True,
    )


cdef inline void install(Source *source) noexcept nogil:
    source.form = DENSE
    source.across_paths = across_paths
    source.across_coordinates = across_coordinates
