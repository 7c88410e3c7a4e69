# increments=array: the caller's own noise, read where it lies. A path's point is its number.
from libc.stdint cimport int64_t, uint32_t, uint64_t

from cyem._kernels.simd cimport LANES, real
from cyem._kernels.systems.design cimport Design, Pack
from cyem._kernels.systems.source cimport Source, lane_offset
from cyem._kernels.systems.stream cimport dense_rows


cdef inline void read_row(
    const Design *design, int64_t step, int64_t path, int64_t start, int64_t stop, real *out,
    int64_t spacing,
) noexcept nogil:
    # Only a path's low 32 bits are known. Spare lanes repeat the last row.
    cdef int64_t j, row = min(<int64_t><uint32_t>(path - design.first_path), design.paths - 1)
    cdef int64_t stride = design.strides[2]
    cdef const char *values = design.values + step * design.strides[0] + row * design.strides[1]
    cdef double factor = design.factors[step] if design.factors else 1
    if design.is_float32:
        for j in range(start, stop):
            out[(j - start) * spacing] = factor * (<const float *>(values + j * stride))[0]
    else:
        for j in range(start, stop):
            out[(j - start) * spacing] = factor * (<const double *>(values + j * stride))[0]


cdef inline void across_paths(
    const void *own, const Pack *pack, int64_t first, int64_t steps, void *out
) noexcept nogil:
    cdef const Source *source = <const Source *>own
    cdef int64_t s, lane, rows = dense_rows(source), width = pack.groups * LANES
    for s in range(steps):
        for lane in range(width):
            read_row(
                &source.design, first + s, pack.points[lane], 0, source.dim,
                <real *>out + s * rows * width + lane_offset(lane, rows), LANES,
            )


cdef inline void across_coordinates(
    const void *own, const uint64_t *path, int64_t step, int64_t first, int64_t count,
    bint as_numbers, void *out,
) noexcept nogil:
    cdef const Source *source = <const Source *>own
    cdef int64_t stop = min(64 * (first + count), source.dim)
    read_row(&source.design, step, path[1], 64 * first, stop, <real *>out, 1)


cdef inline void install(Source *source) noexcept nogil:
    source.design.replicates, source.design.bits = 1, 32
    source.design.across_paths = across_paths
    source.design.across_coordinates = across_coordinates
