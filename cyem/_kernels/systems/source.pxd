# What the driver knows of a system: it turns a step's key into unit-variance noise.
from libc.stdint cimport int64_t, uint64_t

from cyem._kernels.simd cimport LANES, load, real, store
from cyem._kernels.systems.design cimport Design


cdef enum:
    # Coordinates in the sign table of `walsh` and `walsh-bch`, and the most that a sign system
    # serves through `across_paths`.
    SPAN = 4096
    SPAN_BITS = 12
    SPAN_BUFFER = 72  # a span's sign words, and a vector of overshoot


cdef struct Source:
    int form
    int64_t dim
    int64_t merge, gaussian_period  # see stream.pxd
    int order              # the paper's K; for walsh-bch, the degree of the field
    const uint64_t *powers  # walsh-bch: x^0 to x^(3k) in the field
    # Signs that are linear in the draw: bit j of row b says whether draw bit b flips coordinate j.
    const uint64_t *table
    int64_t table_words
    int table_rows
    # Up to SPAN, the same by octal digit of the draw: [word][digit][the digit's value].
    const uint64_t *octal_table
    Design design

    # `count` keys, LANES to a group. Fills out[group][word or coordinate][lane].
    void (*across_paths)(
        const Source *source, const uint64_t *keys, int64_t count, void *out
    ) noexcept nogil
    # Coordinates 64 * first to 64 * (first + count) of one step. May write a vector too many.
    void (*across_coordinates)(
        const Source *source, uint64_t key, int64_t first, int64_t count, void *out
    ) noexcept nogil


cdef inline int64_t word_count(int64_t dim) noexcept nogil:
    return (dim + 63) >> 6


cdef inline int64_t lane_offset(int64_t key_index, int64_t rows) noexcept nogil:
    return key_index // LANES * rows * LANES + key_index % LANES


cdef inline void copy_groups(
    real *to, int64_t to_stride, const real *source, int64_t stride, int64_t rows, int64_t groups
) noexcept nogil:
    """Copies the first rows of each group. The strides are in reals."""
    cdef int64_t group, j
    for group in range(groups):
        for j in range(rows):
            store(to + group * to_stride + j * LANES, load(source + group * stride + j * LANES))
