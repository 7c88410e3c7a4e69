# The prebuilt models see the state as a run of vector rows: one coordinate of many paths, or
# many coordinates of one path. That lets a model write its step once for both layouts.
#
# Everything here is inlined, and `form` and `across_paths` arrive as constants, so the compiler
# makes a branch-free loop for each combination.
from libc.stdint cimport int64_t

from cyem._kernels.frame cimport (
    DENSE, PITCH, SIGNS, SIZED, SIZES_AT, SPIKE, START, Frame, Spikes, four_point_size, position,
    sum_partials,
)
from cyem._kernels.simd cimport (
    LANES, WORD_BITS, accumulate, bvec, by_sign, coordinate_bit, coordinate_bits, flip, keep_first,
    likely, load, path_bit, path_byte, real, rounded, splat, store, sum_lanes,
    vec, wide, wide_zero,
)

cdef enum:
    UNROLL = 8
    FLOAT_RUN = 64  # rows summed in float32 before the sum moves to float64


cdef enum Layout:  # of one path's coordinates
    STRIDED
    CONTIGUOUS
    TILED


# A block's words of signs or of sizes, loaded once.
cdef struct Bits:
    bvec word0, word1, word2, word3


cdef struct Rows:
    real *x
    const void *noise
    int64_t dim        # of the whole state
    int64_t count      # whole rows
    int rest           # coordinates in a last, partial row
    vec h
    vec scale
    vec mean           # of the whole state before this step, for a mean-field model
    int form           # SPIKE here means no noise: the spike is added by the model's Kick
    bint across_paths
    int64_t sizes_at   # bytes from the signs to the sizes
    Bits signs, sizes


# Advances every row by one step. A mean-field model returns the sum of the new state.
ctypedef wide (*Step)(Rows rows) noexcept nogil
# Adds sigma(x) e_j * value to one path, and returns how much the state's sum changed.
ctypedef real (*Kick)(real *x, int64_t j, real value, Layout layout) noexcept nogil


cdef inline real *cell(real *x, int64_t j, Layout layout) noexcept nogil:
    if layout == STRIDED:
        return x + j * LANES
    return x + (j if layout == CONTIGUOUS else position(j))


cdef inline Rows new_rows(const Frame *f, int form, bint across_paths) noexcept nogil:
    cdef Rows rows
    rows.x, rows.noise, rows.dim, rows.count, rows.rest = f.x, f.noise, f.dim, f.dim, 0
    rows.h, rows.scale, rows.mean = splat(f.h), splat(f.scale), splat(0)
    rows.form, rows.across_paths = form, across_paths
    rows.sizes_at = f.noise_stride // 2 if across_paths else <int64_t>SIZES_AT
    rows.signs.word0 = rows.signs.word1 = rows.signs.word2 = rows.signs.word3 = path_bit(0)
    rows.sizes = rows.signs
    return rows


cdef inline Bits bits_at(const char *words, int64_t base, bint across_paths) noexcept nogil:
    cdef Bits bits
    if across_paths:
        bits.word0 = bits.word1 = bits.word2 = bits.word3 = path_byte(words, base)
        return bits
    words += (base >> 3) * LANES
    bits.word0, bits.word1 = coordinate_bits(words, 0), coordinate_bits(words, sizeof(real))
    bits.word2 = coordinate_bits(words, 2 * sizeof(real))
    bits.word3 = coordinate_bits(words, 3 * sizeof(real))
    return bits


cdef inline Rows block_at(Rows rows, int64_t base) noexcept nogil:
    """The UNROLL rows from `base`, a multiple of UNROLL. Below, k counts rows within a block."""
    rows.x += base * LANES
    if rows.form == DENSE:
        rows.noise = <const real *>rows.noise + base * LANES
    if rows.form == SIGNS or rows.form == SIZED:
        rows.signs = bits_at(<const char *>rows.noise, base, rows.across_paths)
    if rows.form == SIZED:
        rows.sizes = bits_at(<const char *>rows.noise + rows.sizes_at, base, rows.across_paths)
    return rows


cdef inline bvec row_bits(Rows block, Bits bits, int k) noexcept nogil:
    cdef int word = 0 if block.across_paths else k * LANES // WORD_BITS
    if word == 0:
        return bits.word0
    if word == 1:
        return bits.word1
    if word == 2:
        return bits.word2
    return bits.word3


cdef inline bvec row_bit(Rows block, int k) noexcept nogil:
    if block.across_paths:
        return path_bit(k)
    return coordinate_bit(k * LANES % WORD_BITS)


cdef inline vec row_size(Rows block, int k, vec scale) noexcept nogil:
    return four_point_size(scale, row_bits(block, block.sizes, k), row_bit(block, k))


cdef inline vec times_noise(Rows block, int k, vec value) noexcept nogil:
    """value * z, for the unit-variance increment z."""
    if block.form == DENSE:
        return value * load(<const real *>block.noise + k * LANES)
    if block.form == SIZED:
        value = value * row_size(block, k, splat(1))
    return flip(value, row_bits(block, block.signs, k), row_bit(block, k))


cdef inline vec plus_noise(Rows block, int k, vec offset) noexcept nogil:
    """offset + sqrt(h) z, cheapest when `offset` is the same for every row."""
    cdef bvec signs = row_bits(block, block.signs, k)
    cdef vec sign
    if block.form == SIGNS:
        return by_sign(offset + block.scale, offset - block.scale, signs, row_bit(block, k))
    if block.form == SIZED:
        sign = by_sign(splat(1), splat(-1), signs, row_bit(block, k))
        return offset + sign * row_size(block, k, block.scale)
    if block.form == DENSE:
        return offset + block.scale * load(<const real *>block.noise + k * LANES)
    return offset


cdef inline wide sum_rows(const real *x, int64_t count, int rest) noexcept nogil:
    cdef wide total = accumulate(wide_zero(), keep_first(load(x + count * LANES), rest))
    cdef int64_t row
    for row in range(count):
        total = accumulate(total, load(x + row * LANES))
    return total


cdef inline void advance_groups(
    const Frame *frame, Step step, Kick kick, bint mean_field, int form
) noexcept nogil:
    cdef Frame f = frame[0]
    cdef Rows rows = new_rows(&f, form, True)
    cdef vec share = splat(1.0 / f.dim)
    cdef const Spikes *spikes
    cdef real *total
    cdef real change
    cdef wide after
    cdef int64_t _step, group, lane
    for _step in range(f.steps):
        for group in range(f.groups):
            rows.x = f.x + group * f.x_stride
            total = f.work + group * f.work_stride
            if mean_field:
                rows.mean = load(total) * share
                after = step(rows)
                store(total, rounded(after))
            elif form != SPIKE:
                step(rows)
            if form == SPIKE:
                spikes = <const Spikes *>rows.noise
                for lane in range(LANES):
                    change = kick(
                        rows.x + lane, spikes.coordinate[lane], f.scale * spikes.value[lane],
                        STRIDED,
                    )
                    if mean_field:
                        total[lane] += change
            rows.noise = <const char *>rows.noise + f.noise_stride


cdef inline void advance_tile(const Frame *f, Step step, bint mean_field, int form) noexcept nogil:
    cdef int64_t length = f.stop - f.start
    cdef Rows rows = new_rows(f, form, False)
    rows.x, rows.mean = f.x + f.tile * PITCH, load(f.work)
    rows.count, rows.rest = length // LANES, length % LANES
    cdef wide total = step(rows)
    if mean_field:
        f.partials[f.tile] = sum_lanes(total)


cdef inline void kick_path(const Frame *frame, Kick kick, Layout layout) noexcept nogil:
    cdef Frame f = frame[0]
    cdef const Spikes *spikes = <const Spikes *>f.noise
    cdef int64_t _row, lane
    for _row in range(f.steps // LANES):
        for lane in range(LANES):
            kick(f.x, spikes.coordinate[lane], f.scale * spikes.value[lane], layout)
        spikes += 1
    for lane in range(f.steps % LANES):
        kick(f.x, spikes.coordinate[lane], f.scale * spikes.value[lane], layout)


cdef inline void run_model(const Frame *f, Step step, Kick kick, bint mean_field) noexcept nogil:
    """A whole kernel, from a model's step and kick. A model that is not mean-field has no drift."""
    cdef int64_t group, length = f.stop - f.start
    if f.across_paths:
        if not likely(f.stage != START):
            for group in range(f.groups if mean_field else 0):
                store(
                    f.work + group * f.work_stride,
                    rounded(sum_rows(f.x + group * f.x_stride, f.dim, 0)),
                )
        elif likely(f.form == SIGNS and f.dim >= UNROLL):
            # A copy whose block loop is sure to run: only then does GCC hoist its constants.
            advance_groups(f, step, kick, mean_field, SIGNS)
        elif f.form == SIGNS:
            advance_groups(f, step, kick, mean_field, SIGNS)
        elif f.form == SIZED:
            advance_groups(f, step, kick, mean_field, SIZED)
        elif f.form == DENSE:
            advance_groups(f, step, kick, mean_field, DENSE)
        else:
            advance_groups(f, step, kick, mean_field, SPIKE)
    elif f.form == SPIKE and f.tiles == 1:
        kick_path(f, kick, CONTIGUOUS)
    elif f.form == SPIKE:
        kick_path(f, kick, TILED)
    elif mean_field and f.stage == 1:
        f.partials[f.tile] = sum_lanes(
            sum_rows(f.x + f.tile * PITCH, length // LANES, length % LANES)
        )
    elif mean_field and f.stage == 2:
        store(f.work, splat(sum_partials(f, 0) / f.dim))
    elif f.stage % 2 == 1:
        if f.form == SIGNS:
            advance_tile(f, step, mean_field, SIGNS)
        elif f.form == SIZED:
            advance_tile(f, step, mean_field, SIZED)
        else:
            advance_tile(f, step, mean_field, DENSE)


# The new value of a block's row k, for a model whose rows do not read their neighbours.
ctypedef vec (*RowUpdate)(Rows block, int k, vec x) noexcept nogil


cdef inline wide update_rows(Rows rows, RowUpdate update) noexcept nogil:
    cdef wide total = wide_zero()
    cdef vec new[UNROLL]
    cdef vec run = splat(0)
    cdef int64_t base = 0
    cdef int k
    cdef Rows block
    while base + UNROLL <= rows.count:
        block = block_at(rows, base)
        for k in range(UNROLL):
            new[k] = update(block, k, load(block.x + k * LANES))
            store(block.x + k * LANES, new[k])
        run = run + (
            ((new[0] + new[1]) + (new[2] + new[3])) + ((new[4] + new[5]) + (new[6] + new[7]))
        )
        base += UNROLL
        if sizeof(real) == 4 and base % FLOAT_RUN == 0:
            total, run = accumulate(total, run), splat(0)
    if likely(base == rows.count and not rows.rest):
        return accumulate(total, run)
    block = block_at(rows, base)
    for k in range(UNROLL):
        if base + k < rows.count:
            new[0] = update(block, k, load(block.x + k * LANES))
        elif base + k == rows.count and rows.rest:
            new[0] = keep_first(update(block, k, load(block.x + k * LANES)), rows.rest)
        else:
            break
        store(block.x + k * LANES, new[0])
        run = run + new[0]
    return accumulate(total, run)


cdef inline real unit_kick(real *x, int64_t j, real value, Layout layout) noexcept nogil:
    cell(x, j, layout)[0] += value
    return value
