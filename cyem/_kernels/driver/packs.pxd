# What a design keeps for each lane of a worker's packs.
from libc.stdint cimport int64_t, uint64_t
from libc.stdlib cimport calloc, free

from cyem._kernels.simd cimport LANES, real
from cyem._kernels.systems.design cimport Pack
from cyem._kernels.systems.net cimport locate, runs_in_order
from cyem._kernels.systems.source cimport Source
from cyem._kernels.systems.stream cimport dense_rows


cdef struct Packs:
    void *memory
    uint64_t *points
    uint64_t *shift_keys
    uint64_t *scratch
    real *bridge
    int64_t *bridge_steps  # one for each pack
    int64_t count, groups  # the packs, and the groups in each
    bint in_order


cdef inline bint prepare(
    Packs *packs, const Source *source, int64_t count, int64_t groups
) noexcept nogil:
    cdef int64_t lanes = count * groups * LANES, scratch = 0
    if source.merge > 1 or source.design.bridge_rows:
        scratch = (groups * (dense_rows(source) + 2) + 8) * LANES  # with room to overshoot
    cdef int64_t bridge = lanes * source.design.bridge_rows
    packs.count, packs.groups = count, groups
    packs.memory = calloc(8 + 2 * lanes + scratch + bridge + count, 8)
    if not packs.memory:
        return False
    packs.points = <uint64_t *>((<size_t>packs.memory + 63) // 64 * 64)
    packs.shift_keys, packs.scratch = packs.points + lanes, packs.points + 2 * lanes
    packs.bridge = <real *>(packs.scratch + scratch)
    packs.bridge_steps = <int64_t *>(packs.scratch + scratch + bridge)
    return True


cdef inline void release(Packs *packs) noexcept nogil:
    free(packs.memory)


cdef inline void start(
    Packs *packs, const Source *source, int64_t first_path, int64_t paths
) noexcept nogil:
    cdef int64_t k
    locate(&source.design, first_path, paths, packs.points, packs.shift_keys)
    packs.in_order = runs_in_order(&source.design, first_path)
    for k in range(packs.count):
        packs.bridge_steps[k] = -1


cdef inline void make_noise(
    const Packs *packs, const Source *source, const uint64_t *keys, int64_t lane, int64_t groups,
    int64_t step, int64_t steps, void *out,
) noexcept nogil:
    """Some steps of the pack that begins at `lane`, whose path keys are `keys`."""
    cdef Pack pack
    pack.keys, pack.points, pack.shift_keys = keys, packs.points + lane, packs.shift_keys + lane
    pack.groups, pack.in_order, pack.scratch = groups, packs.in_order, packs.scratch
    pack.bridge = packs.bridge + lane * source.design.bridge_rows
    pack.bridge_step = packs.bridge_steps + (lane // (packs.groups * LANES) if lane else 0)
    source.design.across_paths(source, &pack, step, steps, out)
