# sampling="walsh": each bit of the net's words is a sign. The entries are [plane][step][word].
# Plane 0 has the signs, and a four-point increment is large where planes 1 and 2 are both set.
# Up to 32 noises take a power of two of a word's bits, and successive steps share the word.
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memset

from cyem._kernels.frame cimport SIZED, SIZES_AT
from cyem._kernels.simd cimport DLANES, LANES, bit_length, real, uload, usplat, ustore, uvec
from cyem._kernels.systems.design cimport Pack
from cyem._kernels.systems.net cimport Point, entries, pack_entries, point_of
from cyem._kernels.systems.source cimport SPAN, Source, word_count
from cyem._kernels.systems.splitmix cimport output
from cyem._kernels.systems.stream cimport (
    add_coordinates, add_lanes, add_made, add_sized, dense_rows, is_gaussian_step, split_rows,
    step_keys,
)


cdef inline int step_width(const Source *source) noexcept nogil:
    """The logarithm of the bits that a step takes of a word."""
    return min(6, bit_length(source.dim - 1))


cdef inline int64_t first_entry(const Source *source, int64_t step) noexcept nogil:
    return (step << step_width(source) >> 6) * word_count(source.dim)


cdef inline int64_t plane_size(const Source *source) noexcept nogil:
    return first_entry(source, source.design.steps * source.merge - 1) + word_count(source.dim)


cdef inline void shift_out(
    const uint64_t *shared, int shift, int bits, uint64_t *out, int64_t steps, int64_t size,
    int vectors,
) noexcept nogil:
    cdef uvec words[8]
    cdef uvec each = usplat(bits)
    cdef int64_t s
    cdef int v
    for v in range(vectors):
        words[v] = uload(shared + v * DLANES) >> shift
    for s in range(steps):
        for v in range(vectors):
            ustore(out + s * size + v * DLANES, words[v])
            words[v] = words[v] >> each


cdef inline void spread_steps(
    uint64_t *out, int64_t step, int64_t steps, int64_t size, int width
) noexcept nogil:
    """Gives each step its own `size` words, from the shared ones at the start of `out`."""
    cdef int64_t k, start, offset = step << width & 63, stop = steps
    cdef int64_t shared = (offset + ((steps - 1) << width)) >> 6
    cdef uint64_t *words
    cdef int shift
    while shared >= 0:  # from the last, so that nothing is overwritten before it is read
        start, words, k = max(0, (64 * shared - offset) >> width), out + shared * size, 0
        shift = (offset + (start << width)) & 63
        while k + 8 * DLANES <= size:
            shift_out(words + k, shift, 1 << width, out + start * size + k, stop - start, size, 8)
            k += 8 * DLANES
        while k < size:
            shift_out(words + k, shift, 1 << width, out + start * size + k, stop - start, size, 1)
            k += DLANES
        shared, stop = shared - 1, start


cdef inline void pack_words(
    const Source *source, const Pack *pack, int64_t step, int64_t steps, uint64_t *out
) noexcept nogil:
    cdef int64_t plane, words = word_count(source.dim), first = first_entry(source, step)
    cdef int64_t runs = steps if words > 1 else first_entry(source, step + steps - 1) - first + 1
    cdef int64_t rows = 2 * words if source.form == SIZED else words
    for plane in range(1 + (source.form == SIZED)):
        pack_entries(
            &source.design, pack, first + plane * plane_size(source), runs, words, rows,
            out + plane * words * LANES, False,
        )
    if source.form == SIZED:
        pack_entries(
            &source.design, pack, first + 2 * plane_size(source), runs, words, rows,
            out + words * LANES, True,
        )
    if step_width(source) < 6:
        spread_steps(out, step, steps, pack.groups * rows * LANES, step_width(source))
    split_rows(out, steps * pack.groups * rows)


cdef inline void across_paths(
    const void *own, const Pack *pack, int64_t step, int64_t steps, void *out
) noexcept nogil:
    cdef const Source *source = <const Source *>own
    cdef int64_t fine, size = pack.groups * dense_rows(source) * LANES
    cdef uint64_t *made = pack.scratch + pack.groups * LANES
    cdef real *total
    if source.merge == 1:
        pack_words(source, pack, step, steps, <uint64_t *>out)
        return
    memset(out, 0, steps * size * sizeof(real))
    for fine in range(step * source.merge, (step + steps) * source.merge):
        total = <real *>out + (fine // source.merge - step) * size
        if is_gaussian_step(source, fine):
            step_keys(pack.keys, pack.groups, fine, pack.scratch)
            add_lanes(source, pack.scratch, True, pack.groups, <real *>made, total)
        else:
            pack_words(source, pack, fine, 1, made)
            add_sized(source, made, pack.groups, total)


cdef inline void path_words(
    const Source *source, Point point, int64_t step, int64_t first, int64_t count, void *out
) noexcept nogil:
    cdef uint64_t *sizes = <uint64_t *>(<char *>out + SIZES_AT)
    cdef int64_t k, entry, plane = plane_size(source), shift = step << step_width(source) & 63
    for k in range((count + DLANES - 1) // DLANES):
        entry = first_entry(source, step) + first + k * DLANES
        ustore(<uint64_t *>out + k * DLANES, entries(&source.design, point, entry) >> shift)
        if source.form == SIZED:
            ustore(
                sizes + k * DLANES,
                entries(&source.design, point, entry + plane) >> shift
                & entries(&source.design, point, entry + 2 * plane) >> shift,
            )


cdef inline void across_coordinates(
    const void *own, const uint64_t *path, int64_t step, int64_t first, int64_t count,
    bint as_numbers, void *out,
) noexcept nogil:
    cdef const Source *source = <const Source *>own
    cdef Point point = point_of(&source.design, path[1])
    cdef uint64_t made[SPAN]  # signs, and sizes from SIZES_AT on
    cdef int64_t fine, size, done = 0
    cdef real *total
    if source.merge == 1 and not as_numbers:
        path_words(source, point, step, first, count, out)
        return
    memset(out, 0, 64 * count * sizeof(real))
    while done < count:
        size, total = min(count - done, <int64_t>(SPAN // 64)), <real *>out + 64 * done
        for fine in range(step * source.merge, (step + 1) * source.merge):
            if is_gaussian_step(source, fine):
                add_coordinates(source, output(path[0], fine), True, first + done, size, total)
            else:
                path_words(source, point, fine, first + done, size, made)
                add_made(source, <real *>made, False, first + done, size, total)
        done += size


cdef inline void install(Source *source) noexcept nogil:
    source.design.across_paths = across_paths
    source.design.across_coordinates = across_coordinates
