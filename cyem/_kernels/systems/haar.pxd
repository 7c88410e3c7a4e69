# The Haar system (2.5). The draw's low K bits are U - 1: the lowest is the sign, the others
# name the one coordinate that moves. A coordinate past the dimension means no move.
from libc.math cimport sqrt
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memset

from cyem._kernels.frame cimport SPIKE, Spikes
from cyem._kernels.simd cimport (
    DLANES, LANES, as_bits, as_doubles, below, dsplat, dstore, real, uload, ustore, uvec,
)
from cyem._kernels.systems.source cimport Source


cdef inline uint64_t slots(const Source *source) noexcept nogil:
    return <uint64_t>1 << (source.order - 1)


cdef inline void across_paths(
    const Source *source, const uint64_t *keys, int64_t count, void *out
) noexcept nogil:
    cdef uint64_t last = slots(source) - 1, dim = source.dim
    cdef uvec height = as_bits(dsplat(sqrt(<double>slots(source)))), draws, coordinate, moves
    cdef Spikes *row = <Spikes *>out
    cdef int64_t group, part
    for group in range(count // LANES):
        for part in range(LANES // DLANES):
            draws = uload(keys + group * LANES + part * DLANES)
            coordinate = (draws >> 1) & last
            moves = below(coordinate, dim)
            ustore(row[group].coordinate + part * DLANES, coordinate & moves)
            dstore(row[group].value + part * DLANES, as_doubles((height ^ (draws << 63)) & moves))


cdef inline void across_coordinates(
    const Source *source, uint64_t key, int64_t first, int64_t count, void *out
) noexcept nogil:
    cdef uint64_t offset = ((key >> 1) & (slots(source) - 1)) - 64 * first
    memset(out, 0, 64 * count * sizeof(real))
    if offset < <uint64_t>(64 * count):
        (<real *>out)[offset] = (1 - 2 * <int>(key & 1)) * sqrt(<double>slots(source))


cdef inline void install(Source *source) noexcept nogil:
    source.form = SPIKE
    source.across_paths = across_paths
    source.across_coordinates = across_coordinates
