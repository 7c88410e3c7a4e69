# One step's noise, from its path's key. With `merge` it is the sum of several steps of the stream,
# scaled back to unit variance, so that a coarse run can share a fine run's noise.
from libc.math cimport sqrt
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memset

from cyem._kernels.frame cimport SIGNS, SIZED, SIZES_AT, four_point_size
from cyem._kernels.simd cimport (
    DLANES, LANES, PARTS, bvec, coordinate_bit, coordinate_bits, flip, load, path_bit, path_bits,
    real, splat, split_words, store, uload, ustore, vec,
)
from cyem._kernels.systems cimport gaussian
from cyem._kernels.systems.source cimport SPAN, Source, word_count
from cyem._kernels.systems.splitmix cimport output, outputs


cdef inline bint is_gaussian_step(const Source *source, int64_t step) noexcept nogil:
    return source.gaussian_period and step % source.gaussian_period == 0


cdef inline int64_t dense_rows(const Source *source) noexcept nogil:
    return (source.dim + 1) // 2 * 2  # normals come in pairs


cdef inline void split_rows(uint64_t *rows, int64_t count) noexcept nogil:
    """In float32 a lane holds half a word."""
    cdef int64_t k
    for k in range(count if PARTS == 2 else 0):
        split_words(rows + k * LANES)


cdef inline void add(real *total, vec term) noexcept nogil:
    store(total, load(total) + term)


cdef inline void add_made(
    const Source *source, const real *made, bint is_gaussian, int64_t first, int64_t count,
    real *out,
) noexcept nogil:
    """Adds the share of one step's noise, which `made` holds in the system's own form."""
    cdef vec share = splat(1 / sqrt(source.merge)), size = share
    cdef int64_t row, j, length = min(64 * count, source.dim - 64 * first)
    cdef bvec at
    for row in range((length + LANES - 1) // LANES):
        j = row * LANES
        if is_gaussian or (source.form != SIGNS and source.form != SIZED):
            add(out + j, share * load(made + j))
            continue
        at = coordinate_bit(j & 7)
        if source.form == SIZED:
            size = four_point_size(share, coordinate_bits(made, SIZES_AT + (j >> 3)), at)
        add(out + j, flip(size, coordinate_bits(made, j >> 3), at))


cdef inline void add_coordinates(
    const Source *source, uint64_t key, bint is_gaussian, int64_t first, int64_t count, real *out
) noexcept nogil:
    """At most a span. `out` has room for whole words."""
    cdef real made[SPAN + 64]  # it also holds the words of signs and sizes
    if is_gaussian:
        gaussian.across_coordinates(source, key, first, count, made)
    else:
        source.across_coordinates(source, key, first, count, made)
    add_made(source, made, is_gaussian, first, count, out)


cdef inline void put_signs(
    const uint64_t *words, int64_t count, double size, double *out
) noexcept nogil:
    cdef int64_t row, j, rows = count // LANES if PARTS == 1 else 0
    cdef bvec bits
    for row in range(rows):
        j = row * LANES
        bits = coordinate_bits(words, j >> 3)
        store(<real *>out + j, flip(splat(size), bits, coordinate_bit(j & 7)))
    for j in range(rows * LANES, count):
        out[j] = size * (1 - 2 * <int>(words[j >> 6] >> (j & 63) & 1))


cdef inline void make_dense(
    const Source *source, uint64_t path_key, int64_t step, int64_t first, int64_t count, real *out
) noexcept nogil:
    """Coordinates 64 * first to 64 * (first + count) of one step, as numbers."""
    cdef int64_t fine, span, done, words = SPAN // 64
    memset(out, 0, 64 * count * sizeof(real))
    for span in range((count + words - 1) // words):
        done = span * words
        for fine in range(step * source.merge, (step + 1) * source.merge):
            add_coordinates(
                source, output(path_key, fine), is_gaussian_step(source, fine), first + done,
                min(words, count - done), out + 64 * done,
            )


cdef inline void make_coordinates(
    const Source *source, uint64_t path_key, int64_t step, int64_t first, int64_t count, void *out
) noexcept nogil:
    """The same in the form that a kernel takes: dense if merged, else the system's own."""
    if source.merge == 1:
        source.across_coordinates(source, output(path_key, step), first, count, out)
    else:
        make_dense(source, path_key, step, first, count, <real *>out)


cdef inline void path_noise(
    const Source *source, const uint64_t *path, int64_t step, int64_t first, int64_t count,
    bint as_numbers, void *out,
) noexcept nogil:
    """Either of those, from the design while it lasts. `path` holds a path's key and number."""
    if step < source.design.steps:
        source.design.across_coordinates(source, path, step, first, count, as_numbers, out)
    elif as_numbers:
        make_dense(source, path[0], step, first, count, <real *>out)
    else:
        make_coordinates(source, path[0], step, first, count, out)


cdef inline void step_keys(
    const uint64_t *path_keys, int64_t groups, int64_t step, uint64_t *keys
) noexcept nogil:
    cdef int64_t k
    for k in range(groups * LANES // DLANES):
        ustore(keys + k * DLANES, outputs(uload(path_keys + k * DLANES), step))


cdef inline void add_sized(
    const Source *source, const uint64_t *made, int64_t groups, real *out
) noexcept nogil:
    cdef int64_t group, j, dim = source.dim, rows = dense_rows(source), words = word_count(dim)
    cdef vec share = splat(1 / sqrt(source.merge)), size
    cdef const uint64_t *signs
    cdef real *total
    for group in range(groups):
        signs, total = made + group * 2 * words * LANES, out + group * rows * LANES
        for j in range(dim):
            size = four_point_size(share, path_bits(signs + words * LANES, j), path_bit(0))
            add(total + j * LANES, flip(size, path_bits(signs, j), path_bit(0)))


cdef inline void add_lanes(
    const Source *source, uint64_t *keys, bint is_dense, int64_t groups, real *made, real *out
) noexcept nogil:
    cdef vec share = splat(1 / sqrt(source.merge))
    cdef int64_t j
    if is_dense:
        gaussian.across_paths(source, keys, groups * LANES, made)
        for j in range(groups * dense_rows(source)):
            add(out + j * LANES, share * load(made + j * LANES))
        return
    source.across_paths(source, keys, groups * LANES, made)
    split_rows(<uint64_t *>made, groups * 2 * word_count(source.dim))
    add_sized(source, <uint64_t *>made, groups, out)


cdef inline void merge_lanes(
    const Source *source, const uint64_t *path_keys, int64_t groups, int64_t step,
    uint64_t *keys, real *made, real *out,
) noexcept nogil:
    """One merged step of `groups` groups. `keys` and `made` are scratch."""
    cdef int64_t fine
    memset(out, 0, groups * dense_rows(source) * LANES * sizeof(real))
    for fine in range(step * source.merge, (step + 1) * source.merge):
        step_keys(path_keys, groups, fine, keys)
        add_lanes(
            source, keys, source.form != SIZED or is_gaussian_step(source, fine), groups, made, out
        )
