# A digital net over the path's number. Entry e of a point is a word: the XOR of the table's rows
# that the point's bits select, and of a random shift that its replicate shares. The shift makes
# each single point's words independent and uniform, whatever the table.
from libc.stdint cimport int64_t, uint32_t, uint64_t

from cyem._kernels.simd cimport (
    DLANES, LANES, bit_length, bit_mask, trailing_zeros, ulane_index, uload, usplat, ustore, uvec,
)
from cyem._kernels.systems.design cimport Design, Pack
from cyem._kernels.systems.linear cimport xor_rows
from cyem._kernels.systems.source cimport lane_offset
from cyem._kernels.systems.splitmix cimport GOLDEN_GAMMA, output, outputs

cdef enum:
    BLOCK_VECTORS = 4  # of entries, that are made together
    MOST_BLOCK = 32


cdef struct Point:
    uint64_t number, shift_key


cdef inline Point point_of(const Design *design, uint64_t path) noexcept nogil:
    cdef Point point
    cdef uint64_t turn = path >> design.bits, replicates = design.replicates
    point.number = path - ((turn - turn // replicates) << design.bits)
    # The table has 32 rows. A longer replicate begins the net again, under another shift.
    point.shift_key = output(design.key, turn % replicates + (point.number >> 32) * replicates)
    point.number = <uint32_t>point.number
    return point


cdef inline bint runs_in_order(const Design *design, uint64_t first_path) noexcept nogil:
    return first_path % DLANES == 0 and design.bits >= trailing_zeros(DLANES)


cdef inline void locate(
    const Design *design, uint64_t first_path, int64_t count, uint64_t *points,
    uint64_t *shift_keys,
) noexcept nogil:
    """Finds the point and the replicate of each of `count` paths."""
    cdef Point point = point_of(design, first_path)
    cdef uint64_t within = (<uint64_t>1 << design.bits) - 1
    cdef int64_t k
    if not runs_in_order(design, first_path):
        for k in range(count):
            point = point_of(design, first_path + k)
            points[k], shift_keys[k] = point.number, point.shift_key
        return
    for k in range(count // DLANES):
        if (first_path + k * DLANES) & within == 0:
            point = point_of(design, first_path + k * DLANES)
        ustore(points + k * DLANES, ulane_index() + point.number)
        ustore(shift_keys + k * DLANES, usplat(point.shift_key))
        point.number += DLANES


cdef inline uvec shifts(uint64_t shift_key, int64_t entry) noexcept nogil:
    return outputs(ulane_index() * GOLDEN_GAMMA + shift_key, entry)


cdef inline uvec entries(const Design *design, Point point, int64_t first) noexcept nogil:
    """A vector of one point's words, from entry `first` on."""
    cdef uvec words = shifts(point.shift_key, first)
    xor_rows(&words, 1, design.table + first, design.pitch, point.number)
    return words


cdef inline void put(uint64_t *cell, uvec words, bint intersect) noexcept nogil:
    ustore(cell, uload(cell) & words if intersect else words)


cdef inline void block_in_order(
    const Design *design, const Pack *pack, int64_t first, int64_t count, uint64_t **cells,
    int64_t rows, bint intersect, int vectors,
) noexcept nogil:
    # The lanes differ only in the point's low bits, whose part is the same for every vector. The
    # rest is worked out across entries, and changes by two rows on average from one to the next.
    cdef uvec low[MOST_BLOCK]
    cdef uvec high[BLOCK_VECTORS]
    cdef uint64_t shared[MOST_BLOCK]
    cdef const uint64_t *table = design.table + first
    cdef uint64_t key = ~pack.shift_keys[0], number = 0
    cdef int64_t k, i, offset, pitch = design.pitch
    cdef int bit, v
    cdef uvec words
    for i in range(count):
        words = usplat(0)
        for bit in range(trailing_zeros(DLANES)):
            words ^= bit_mask(ulane_index(), bit) & table[bit * pitch + i]
        low[i] = words
    for v in range(vectors):
        high[v] = usplat(0)
    for k in range(pack.groups * LANES // DLANES):
        if pack.shift_keys[k * DLANES] != key:
            key, number = pack.shift_keys[k * DLANES], 0
            for v in range(vectors):
                high[v] = shifts(key, first + v * DLANES)
        xor_rows(high, vectors, table, pitch, number ^ pack.points[k * DLANES])
        number = pack.points[k * DLANES]
        for v in range(vectors):
            ustore(shared + v * DLANES, high[v])
        offset = lane_offset(k * DLANES, rows)
        for i in range(vectors * DLANES):  # a constant bound shows GCC that all it reads is set
            if i == count:
                break
            put(cells[i] + offset, low[i] ^ shared[i], intersect)


cdef inline void block_in_any_order(
    const Design *design, const Pack *pack, int64_t first, int64_t count, uint64_t **cells,
    int64_t rows, bint intersect,
) noexcept nogil:
    cdef uvec chosen[32]
    cdef uvec keys, words
    cdef uint64_t used = 0
    cdef int64_t k, i, pitch = design.pitch
    cdef const uint64_t *table = design.table + first
    cdef int bit, bits
    for k in range(pack.groups * LANES):
        used |= pack.points[k]
    bits = bit_length(used)
    for k in range(pack.groups * LANES // DLANES):
        keys = uload(pack.shift_keys + k * DLANES)
        for bit in range(bits):
            chosen[bit] = bit_mask(uload(pack.points + k * DLANES), bit)
        for i in range(count):
            words = outputs(keys, first + i)
            for bit in range(bits):
                words ^= chosen[bit] & table[bit * pitch + i]
            put(cells[i] + lane_offset(k * DLANES, rows), words, intersect)


cdef inline void pack_entries(
    const Design *design, const Pack *pack, int64_t first, int64_t steps, int64_t words,
    int64_t rows, uint64_t *out, bint intersect,
) noexcept nogil:
    """Writes `steps * words` entries from `first` on to out[step][group][word][lane].

    A group has `rows` rows. With `intersect`, it keeps only the bits that `out` has too.
    """
    cdef uint64_t *cells[MOST_BLOCK]
    cdef int64_t i, count, word = 0, stop = first + steps * words
    while first < stop:
        count = min(stop - first, <int64_t>(BLOCK_VECTORS * DLANES))
        for i in range(count):
            cells[i] = out + word * LANES
            word += 1
            if word == words:
                word, out = 0, out + pack.groups * rows * LANES
        if not pack.in_order:
            block_in_any_order(design, pack, first, count, cells, rows, intersect)
        elif count <= DLANES:
            block_in_order(design, pack, first, count, cells, rows, intersect, 1)
        else:
            block_in_order(design, pack, first, count, cells, rows, intersect, BLOCK_VECTORS)
        first += count
