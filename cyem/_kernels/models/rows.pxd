# The prebuilt models see the state as a run of vector rows: one coordinate of many paths, or
# many coordinates of one path. That lets a model write its step once for both layouts.
#
# Everything here is inlined, and `form` and `across_paths` arrive as constants, so the compiler
# makes a branch-free loop for each combination.
from libc.stdint cimport int64_t

from cyem._kernels.frame cimport (
    DENSE, PITCH, SIGNS, SPIKE, START, Frame, Spikes, position, sum_partials,
)
from cyem._kernels.simd cimport (
    LANES, accumulate, bvec, by_sign, coordinate_bit, coordinate_bits, flip, keep_first, load,
    path_bit, path_bits, real, rounded, splat, store, sum_lanes, vec, wide, wide_zero,
)

cdef enum:
    UNROLL = 8


cdef struct Rows:
    real *x
    const void *noise
    int64_t count      # whole rows
    int rest           # coordinates in a last, partial row
    vec h
    vec scale
    vec mean           # of the whole state before this step, for a mean-field model
    int form           # SPIKE here means no noise: the spike is added by the model's Kick
    bint across_paths


# Advances every row by one step. A mean-field model returns the sum of the new state.
ctypedef wide (*Step)(Rows rows) noexcept nogil
# Adds sigma(x) e_j * value to one path, and returns how much the state's sum changed.
ctypedef real (*Kick)(
    real *x, int64_t dim, int64_t j, real value, bint across_paths
) noexcept nogil


cdef inline real *cell(real *x, int64_t j, bint across_paths) noexcept nogil:
    if across_paths:
        return x + j * LANES
    return x + position(j)


# Row `base + k`, where `base` is a multiple of UNROLL and k < UNROLL.
cdef inline bvec row_bits(Rows rows, int64_t base, int k) noexcept nogil:
    if rows.across_paths:
        return path_bits(rows.noise, base)
    return coordinate_bits(rows.noise, (base >> 3) * LANES + (k * LANES >> 3))


cdef inline bvec row_bit(Rows rows, int k) noexcept nogil:
    if rows.across_paths:
        return path_bit(k)
    return coordinate_bit(k * LANES & 7)


cdef inline vec times_noise(Rows rows, int64_t base, int k, vec value) noexcept nogil:
    """value * z, for the unit-variance increment z."""
    if rows.form == SIGNS:
        return flip(value, row_bits(rows, base, k), row_bit(rows, k))
    return value * load(<const real *>rows.noise + (base + k) * LANES)


cdef inline vec plus_noise(Rows rows, int64_t base, int k, vec offset) noexcept nogil:
    """offset + sqrt(h) z, cheapest when `offset` is the same for every row."""
    if rows.form == SIGNS:
        return by_sign(
            offset + rows.scale, offset - rows.scale, row_bits(rows, base, k), row_bit(rows, k)
        )
    if rows.form == DENSE:
        return offset + rows.scale * load(<const real *>rows.noise + (base + k) * LANES)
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
    cdef Rows rows = Rows(
        f.x, f.noise, f.dim, 0, splat(f.h), splat(f.scale), splat(0), form, True
    )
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
                        rows.x + lane, f.dim, spikes.coordinate[lane],
                        f.scale * spikes.value[lane], True,
                    )
                    if mean_field:
                        total[lane] += change
            rows.noise = <const char *>rows.noise + f.noise_stride


cdef inline void advance_tile(const Frame *f, Step step, bint mean_field, int form) noexcept nogil:
    cdef int64_t length = f.stop - f.start
    cdef wide total = step(Rows(
        f.x + f.tile * PITCH, f.noise, length // LANES, length % LANES,
        splat(f.h), splat(f.scale), load(f.work), form, False,
    ))
    if mean_field:
        f.partials[f.tile] = sum_lanes(total)


cdef inline void kick_path(const Frame *frame, Kick kick) noexcept nogil:
    cdef Frame f = frame[0]
    cdef const Spikes *spikes = <const Spikes *>f.noise
    cdef size_t s
    for s in range(<size_t>f.steps):
        kick(
            f.x, f.dim, spikes[s // LANES].coordinate[s % LANES],
            f.scale * spikes[s // LANES].value[s % LANES], False,
        )


cdef inline void run_model(const Frame *f, Step step, Kick kick, bint mean_field) noexcept nogil:
    """A whole kernel, from a model's step and kick. A model that is not mean-field has no drift."""
    cdef int64_t group, length = f.stop - f.start
    if f.across_paths:
        if f.stage == START:
            for group in range(f.groups if mean_field else 0):
                store(
                    f.work + group * f.work_stride,
                    rounded(sum_rows(f.x + group * f.x_stride, f.dim, 0)),
                )
        elif f.form == SIGNS:
            advance_groups(f, step, kick, mean_field, SIGNS)
        elif f.form == DENSE:
            advance_groups(f, step, kick, mean_field, DENSE)
        else:
            advance_groups(f, step, kick, mean_field, SPIKE)
    elif f.form == SPIKE:
        kick_path(f, kick)
    elif mean_field and f.stage == 1:
        f.partials[f.tile] = sum_lanes(
            sum_rows(f.x + f.tile * PITCH, length // LANES, length % LANES)
        )
    elif mean_field and f.stage == 2:
        store(f.work, splat(sum_partials(f, 0) / f.dim))
    elif f.stage % 2 == 1:
        if f.form == SIGNS:
            advance_tile(f, step, mean_field, SIGNS)
        else:
            advance_tile(f, step, mean_field, DENSE)


# The new value of row `base + k`, for a model whose rows do not read their neighbours.
ctypedef vec (*RowUpdate)(Rows rows, int64_t base, int k, vec x) noexcept nogil


cdef inline wide update_rows(Rows rows, RowUpdate update) noexcept nogil:
    cdef wide total = wide_zero()
    cdef vec new[UNROLL]
    cdef vec last = splat(0)
    cdef int64_t base = 0
    cdef int k
    cdef real *x = rows.x
    while base + UNROLL <= rows.count:
        for k in range(UNROLL):
            new[k] = update(rows, base, k, load(x + k * LANES))
            store(x + k * LANES, new[k])
        total = accumulate(
            total, ((new[0] + new[1]) + (new[2] + new[3])) + ((new[4] + new[5]) + (new[6] + new[7]))
        )
        base += UNROLL
        x += UNROLL * LANES
    if base == rows.count and not rows.rest:
        return total
    for k in range(UNROLL):
        if base + k < rows.count:
            new[0] = update(rows, base, k, load(x + k * LANES))
        elif base + k == rows.count and rows.rest:
            new[0] = keep_first(update(rows, base, k, load(x + k * LANES)), rows.rest)
        else:
            break
        store(x + k * LANES, new[0])
        last = last + new[0]
    return accumulate(total, last)


cdef inline real unit_kick(
    real *x, int64_t dim, int64_t j, real value, bint across_paths
) noexcept nogil:
    cell(x, j, across_paths)[0] += value
    return value
