# What the driver knows of noise that depends on a path's number: a digital net, or the caller's
# own array. It takes the place of a system's stream for the first `steps` steps.
from libc.stdint cimport int64_t, uint64_t

from cyem._kernels.simd cimport real


# The paths of one pack, and the memory that a design keeps for them.
cdef struct Pack:
    const uint64_t *keys        # each lane's path key
    const uint64_t *points      # its number within its replicate
    const uint64_t *shift_keys  # and that replicate's key
    int64_t groups
    bint in_order               # each vector holds an aligned run of one replicate's points
    real *bridge                # [group][row][lane]: see sobol.pxd
    int64_t *bridge_step        # the step that `bridge` was last used for, or -1
    uint64_t *scratch


# The fields of cyem._streams.nets.Net and cyem._streams.given.Rows. `source` is a Source.
cdef struct Design:
    int64_t steps

    const uint64_t *table   # [bit of the point's number][entry]
    int64_t pitch           # between its rows
    uint64_t key
    int64_t replicates
    int bits                # replicates take turns, of 2^bits paths each

    int64_t dim, nodes      # the noises that a bridge makes, and its nodes that are in the table
    int64_t bridge_rows
    const double *times     # of the steps' ends, from the start; NULL for equal steps

    const char *values      # [step][path - first_path][coordinate], with these strides in bytes
    int64_t strides[3]
    int64_t first_path, paths
    bint is_float32
    const double *factors   # one for each step, or NULL

    # `steps` steps of a pack, each as the system's `across_paths` lays it out.
    void (*across_paths)(
        const void *source, const Pack *pack, int64_t step, int64_t steps, void *out
    ) noexcept nogil
    # Coordinates 64 * first to 64 * (first + count) of one step, in the kernel's form or else as
    # numbers. `path` holds the path's key and its number.
    void (*across_coordinates)(
        const void *source, const uint64_t *path, int64_t step, int64_t first, int64_t count,
        bint as_numbers, void *out,
    ) noexcept nogil
