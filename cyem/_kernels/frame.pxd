from libc.stdint cimport int64_t, uint64_t

from cyem._kernels.simd cimport bvec, real, vec


cdef extern from "frame.h" nogil:
    enum:
        SIGNS
        DENSE
        SPIKE
        SIZED
        SIZES_AT
        START
        ADVANCE
        TILE
        HALO
        SLACK
        PITCH
        FOLD
        BLOCK
        PADDING

    ctypedef struct Frame:
        real *x
        real *y
        real *work
        const void *noise
        double *out
        const void **data
        const int64_t *sizes
        const int64_t *cancelled
        const uint64_t *path_keys
        int64_t dim, step, steps
        double h, scale
        int stage, form, across_paths
        int64_t groups, x_stride, work_stride, noise_stride, given_stride
        const real *given
        int64_t tile, tiles, start, stop
        double *partials
        double (*increment)(const Frame *, int64_t) noexcept nogil
        const void *source

    vec four_point_size(vec scale, bvec bits, bvec at)
    int64_t position(int64_t j)
    void fetch_ahead(const real *block, int64_t dim)
    double sum_partials(const Frame *f, int64_t slot)


ctypedef void (*KernelFunction)(const Frame *) noexcept nogil


# A row of Haar increments: one for each path of a group, or for successive steps of one path.
cdef extern from * nogil:
    """
    typedef struct { uint64_t coordinate[LANES]; double value[LANES]; } Spikes;
    """
    ctypedef struct Spikes:
        uint64_t *coordinate
        double *value
