# Box-Muller in double precision. Coordinates 2p and 2p + 1 come from outputs 2p (the radius)
# and 2p + 1 (the angle) of the step's key, with 52 random bits each.
from libc.math cimport M_PI_2
from libc.stdint cimport int64_t, uint64_t

from cyem._kernels.frame cimport DENSE
from cyem._kernels.simd cimport (
    DLANES, LANES, as_bits, as_doubles, by_bit, cos_reduced, dsplat, dsqrt, dvec, log_parts, real,
    scaled_log, sin_reduced, split_for_log, store_narrowed, ulane_index, uload, usplat, ustore,
    uvec, zip_high, zip_low,
)
from cyem._kernels.systems.source cimport Source, lane_offset
from cyem._kernels.systems.splitmix cimport GOLDEN_GAMMA, mix_lanes

cdef enum:
    DELAY = 4


# A pair is one chain of dependent operations, too long for the CPU to overlap with the next. So
# five pairs are under way at once, each at another stage. A field's digit is its pair's age.
cdef struct Pipeline:
    dvec uniform1, square3, radius4, cos4, sin4
    log_parts parts2
    uvec counter1, counter2, angle_bits3, angle_bits4
    real *out1
    real *out2
    real *out3
    real *out4


cdef inline dvec one_to_two(uvec bits) noexcept nogil:
    return as_doubles((bits >> 12) | as_bits(dsplat(1.0)))


cdef inline Pipeline empty_pipeline() noexcept nogil:
    cdef Pipeline p
    p.uniform1 = p.square3 = p.radius4 = p.cos4 = p.sin4 = dsplat(0.5)
    p.parts2 = split_for_log(p.uniform1)
    p.counter1 = p.counter2 = p.angle_bits3 = p.angle_bits4 = usplat(0)
    p.out1 = p.out2 = p.out3 = p.out4 = NULL
    return p


cdef inline void store_oldest(Pipeline p, int64_t row, bint interleave) noexcept nogil:
    # The angle covers a quarter circle; two spare bits reflect it onto the other three.
    cdef dvec radius = as_doubles(as_bits(p.radius4) ^ (p.angle_bits4 << 63))
    cdef dvec along = radius * p.cos4, across = radius * p.sin4
    cdef dvec a = by_bit(along, across, p.angle_bits4, 1)
    cdef dvec b = by_bit(across, along, p.angle_bits4, 1)
    if interleave:
        a, b = zip_low(a, b), zip_high(a, b)
    store_narrowed(p.out4, a)
    store_narrowed(p.out4 + row, b)


cdef inline Pipeline pushed(Pipeline p, uvec counter, real *out) noexcept nogil:
    cdef dvec angle = (one_to_two(p.angle_bits3) - dsplat(1.5)) * dsplat(M_PI_2)
    p.radius4, p.angle_bits4 = dsqrt(p.square3), p.angle_bits3
    p.cos4, p.sin4 = cos_reduced(angle), sin_reduced(angle)
    p.square3, p.angle_bits3 = scaled_log(-2, p.parts2), mix_lanes(p.counter2 + GOLDEN_GAMMA)
    p.parts2, p.counter2 = split_for_log(p.uniform1), p.counter1
    # The uniform is the midpoint of one of 2^52 cells: never 0 or 1.
    p.uniform1, p.counter1 = one_to_two(mix_lanes(counter)) - dsplat(1 - 0.5 ** 53), counter
    p.out4, p.out3, p.out2, p.out1 = p.out3, p.out2, p.out1, out
    return p


cdef inline void normal_pairs(
    const uint64_t *seeds, int64_t vectors, int64_t pairs, real *out, bint interleave
) noexcept nogil:
    """Fills 2 * pairs rows of `out` for each vector of seeds."""
    cdef Pipeline pipeline = empty_pipeline()
    cdef int64_t row = DLANES if interleave else LANES, k, i
    cdef uvec counter = usplat(0), step = usplat(2 * (DLANES if interleave else 1) * GOLDEN_GAMMA)
    cdef real *cell = NULL
    for k in range(vectors + 1):  # the last round drains the pipeline
        if k < vectors:
            counter = uload(seeds + k * DLANES) + GOLDEN_GAMMA
            cell = out + lane_offset(k * DLANES, 2 * pairs)
        for i in range(pairs if k < vectors else DELAY):
            if pipeline.out4:
                store_oldest(pipeline, row, interleave)
            pipeline = pushed(pipeline, counter, cell + 2 * row * i)
            counter = counter + step


cdef inline void across_paths(
    const Source *source, const uint64_t *keys, int64_t count, void *out
) noexcept nogil:
    normal_pairs(keys, count // DLANES, (source.dim + 1) // 2, <real *>out, False)


cdef inline void across_coordinates(
    const Source *source, uint64_t key, int64_t first, int64_t count, void *out
) noexcept nogil:
    cdef int64_t length = min(64 * count, source.dim - 64 * first)
    cdef uint64_t seeds[DLANES]
    ustore(seeds, (2 * ulane_index() + <uint64_t>(64 * first)) * GOLDEN_GAMMA + key)
    normal_pairs(seeds, 1, (length + 2 * DLANES - 1) // (2 * DLANES), <real *>out, True)


cdef inline void install(Source *source) noexcept nogil:
    source.form = DENSE
    source.across_paths = across_paths
    source.across_coordinates = across_coordinates
