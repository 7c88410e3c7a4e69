# Case 2: dX_i = y_(i-1) + y_i + y_(i+1), with y_j = X_j dW_j and no wrap-around.
from libc.stdint cimport int64_t, uint64_t

from cyem._kernels.frame cimport BLOCK, FOLD, SIGNS, TILE, Frame, fetch_ahead
from cyem._kernels.models.rows cimport (
    STRIDED, TILED, UNROLL, Layout, Rows, block_at, cell, run_model, times_noise,
)
from cyem._kernels.simd cimport (
    LANES, VECTOR_BYTES, bvec, flip, folded_bit, folded_bits, keep_first, left_neighbours, likely,
    load, load_once, real, right_neighbours, splat, store, vec, wide, wide_zero,
)


# The row that waits for its right neighbour. Old values live here, so the update is in place.
cdef struct Pending:
    vec x
    vec y
    vec y_before


cdef inline vec finished(Rows rows, Pending p, vec y_after, int k) noexcept nogil:
    # Alternating the brackets lets two successive rows share one addition.
    if rows.across_paths and k % 2 == 0:
        return p.x + rows.scale * (p.y_before + (p.y + y_after))
    if rows.across_paths:
        return p.x + rows.scale * ((p.y_before + p.y) + y_after)
    # Two multiply-adds: the shuffles already crowd the units that add.
    return (p.x + rows.scale * p.y) + rows.scale * (
        left_neighbours(p.y_before, p.y) + right_neighbours(p.y, y_after)
    )


cdef inline Pending take_row(Rows block, Pending p, int k) noexcept nogil:
    cdef real *row = block.x + k * LANES
    cdef vec x = load_once(row)
    cdef vec y = times_noise(block, k, x)
    store(row - LANES, finished(block, p, y, k))
    return Pending(x, y, p.y)


cdef inline void finish_folded(
    real *block, const vec *x, const vec *y, vec scale, int k
) noexcept nogil:
    cdef vec pair = y[k // 2 * 2 + 1] + y[k // 2 * 2 + 2]  # two rows share it
    store(block + k * LANES, x[k] + scale * (pair + y[k + 2] if k % 2 else y[k] + pair))


cdef inline void folded_step(Rows rows) noexcept nogil:
    # A row's neighbours are the rows beside it, so only a block's first and last need shuffles.
    cdef vec x[FOLD]
    cdef vec y[FOLD + 2]  # y[1 + k] belongs to row k
    cdef int64_t number, length = rows.count * LANES + rows.rest
    cdef real *block = rows.x
    cdef bvec bits = folded_bits(rows.noise, 0)
    cdef vec x_next = load(block), y_next = flip(x_next, bits, folded_bit(0))
    cdef vec y_before = flip(
        load(block - LANES), folded_bits(rows.noise, -LANES), folded_bit(FOLD - 1)
    )
    cdef bint early = VECTOR_BYTES < 64  # a whole block would not fit in 16 registers
    cdef int k
    for number in range((length + BLOCK - 1) // BLOCK):
        block = rows.x + number * BLOCK
        x[0], y[1] = x_next, y_next
        fetch_ahead(block, rows.dim)
        for k in range(1, FOLD):
            x[k] = load_once(block + k * LANES)
            y[1 + k] = flip(x[k], bits, folded_bit(k))
            if early and k > 1:
                finish_folded(block, x, y, rows.scale, k - 1)
        bits = folded_bits(rows.noise, (number + 1) * LANES)
        x_next = load_once(block + BLOCK)
        y_next = flip(x_next, bits, folded_bit(0))
        y[0], y[FOLD + 1] = left_neighbours(y_before, y[FOLD]), right_neighbours(y[1], y_next)
        y_before = y[FOLD]
        for k in range(FOLD):
            if not early or k == 0 or k == FOLD - 1:
                finish_folded(block, x, y, rows.scale, k)
    if length % BLOCK:  # zeros fill up the last block, and the step has spilled into the first
        block[length % FOLD * LANES + length % BLOCK // FOLD] = 0


cdef inline wide step(Rows rows) noexcept nogil:
    # Across coordinates, the rows before and after a tile hold its neighbours, or zeros at the
    # state's ends. The row before is scratch, in both layouts, once it has been read.
    cdef Pending p = Pending(splat(0), splat(0), splat(0))
    cdef int64_t base = 0, count = rows.count + (rows.rest > 0)
    cdef vec last, y_after = splat(0)
    cdef Rows block
    cdef int k
    if not rows.across_paths and rows.form == SIGNS:
        folded_step(rows)
        return wide_zero()
    if not rows.across_paths:
        p.y = times_noise(block_at(rows, -UNROLL), UNROLL - 1, load(rows.x - LANES))
    while base + UNROLL <= count:
        block = block_at(rows, base)
        for k in range(UNROLL):
            p = take_row(block, p, k)
        base += UNROLL
    block = block_at(rows, base)
    for k in range(UNROLL - 1):
        if base + k >= count:
            break
        p = take_row(block, p, k)
    if not rows.across_paths:
        y_after = times_noise(block, count - base, load(rows.x + count * LANES))
    last = finished(rows, p, y_after, 0)
    if rows.rest:
        last = keep_first(last, rows.rest)
    store(rows.x + (count - 1) * LANES, last)
    return wide_zero()


cdef inline real kick(real *x, int64_t j, real value, Layout layout) noexcept nogil:
    # Cells -1 and dim exist and are never read here, which saves two unpredictable branches.
    cdef real *own = cell(x, j, layout)
    cdef real y = own[0] * value
    cdef int64_t stride = LANES if layout == STRIDED else 1
    own[0] += y
    if layout != TILED or likely(<uint64_t>(j + 1) % TILE > 1):
        own[stride] += y
        (own - stride)[0] += y
    else:  # at a tile's border
        cell(x, j + 1, TILED)[0] += y
        if j > 0:
            cell(x, j - 1, TILED)[0] += y
    return 0


cdef inline void kernel(const Frame *frame) noexcept nogil:
    run_model(frame, step, kick, False)
