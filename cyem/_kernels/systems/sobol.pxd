# sampling="sobol": each of the net's words is a normal, and a Brownian bridge makes steps of them.
#
# Node 0 is the increment over all the steps, scaled to unit variance. Level l splits each aligned
# run of 2^(l+1) steps after its first 2^l, by a rotation with one more node. Nodes are numbered
# from the coarsest, so a run of twice the steps only adds nodes: its pairs sum to this run's steps.
# The entries are [node][noise]. Nodes past the table are the path's own independent normals.
from libc.math cimport M_SQRT1_2, sqrt
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

from cyem._kernels.simd cimport (
    DLANES, LANES, bit_length, load, real, splat, store, ustore, vec,
)
from cyem._kernels.systems cimport gaussian
from cyem._kernels.systems.design cimport Design, Pack
from cyem._kernels.systems.net cimport Point, entries, pack_entries, point_of
from cyem._kernels.systems.source cimport SPAN, Source
from cyem._kernels.systems.splitmix cimport output
from cyem._kernels.systems.stream cimport dense_rows, make_coordinates, merge_lanes, step_keys


cdef extern from "quantile.h" nogil:
    void normal_quantiles(void *cells, int64_t count)


# A run's two parts are `left * whole + right * node` and `right * whole - left * node`.
cdef struct Split:
    int64_t node  # 0 if the run ends before its middle
    double left, right


cdef inline Split split_at(const Design *design, int64_t step, int level) noexcept nogil:
    cdef Split split
    cdef int64_t run = step >> (level + 1), half = <int64_t>1 << level
    cdef int64_t start = 2 * half * run, stop = min(start + 2 * half, design.steps)
    cdef double before = half, after = stop - start - half
    split.node, split.left, split.right = 0, M_SQRT1_2, M_SQRT1_2
    if after <= 0:
        return split
    split.node = ((design.steps - 1) >> (level + 1)) + 1 + run
    if design.times:
        before = design.times[start + half] - design.times[start]
        after = design.times[stop] - design.times[start + half]
    if before != after:
        split.left, split.right = sqrt(before / (before + after)), sqrt(after / (before + after))
    return split


cdef inline int64_t pack_normals(
    const Design *design, const Pack *pack, int64_t node
) noexcept nogil:
    """Leaves a node's normals at the start of the scratch, and returns a group's rows."""
    cdef int64_t pairs = (design.dim + 1) // 2, width = pack.groups * LANES
    cdef uint64_t *keys = pack.scratch + 2 * pairs * width
    if node < design.nodes:
        pack_entries(
            design, pack, node * design.dim, 1, design.dim, design.dim, pack.scratch, False
        )
        normal_quantiles(pack.scratch, design.dim * width)
        return design.dim
    step_keys(pack.keys, pack.groups, node, keys)
    gaussian.normal_pairs(keys, width // DLANES, pairs, <real *>pack.scratch, False)
    return 2 * pairs


cdef inline void copy_groups(
    real *to, int64_t to_rows, const real *source, int64_t rows, int64_t dim, int64_t groups
) noexcept nogil:
    cdef int64_t group, j
    for group in range(groups):
        for j in range(dim):
            store(to + (group * to_rows + j) * LANES, load(source + (group * rows + j) * LANES))


cdef inline void walk_to(const Design *design, const Pack *pack, int64_t step) noexcept nogil:
    # Slots 2l and 2l + 1 of the bridge hold both parts of the run that level l last split. So a
    # walk through the steps, forward or back, takes one node a step on average.
    cdef int level, levels = bit_length(design.steps - 1)
    cdef int64_t dim = design.dim, slot = dim * LANES, kept = design.bridge_rows
    cdef int64_t node, rows, group, j, at, last = pack.bridge_step[0], groups = pack.groups
    cdef const real *normals = <const real *>pack.scratch
    cdef const real *whole
    cdef real *parts
    cdef vec left, right, a, b
    cdef Split split
    pack.bridge_step[0] = step
    for level in range(levels if last < 0 else bit_length(step ^ last) - 2, -1, -1):
        parts = pack.bridge + 2 * level * slot
        whole = parts + (2 + (step >> (level + 1) & 1)) * slot
        split = split_at(design, step, level)
        node, left, right = split.node, splat(split.left), splat(split.right)
        if level < levels and not node:
            copy_groups(parts, kept, whole, kept, dim, groups)
            continue
        rows = pack_normals(design, pack, node)
        if level == levels:
            copy_groups(parts, kept, normals, rows, dim, groups)
            continue
        for group in range(groups):
            for j in range(dim):
                at = (group * kept + j) * LANES
                a, b = load(whole + at), load(normals + (group * rows + j) * LANES)
                store(parts + at, left * a + right * b)
                store(parts + slot + at, right * a - left * b)


cdef inline void across_paths(
    const void *own, const Pack *pack, int64_t first, int64_t steps, void *out
) noexcept nogil:
    cdef const Source *source = <const Source *>own
    cdef const Design *design = &source.design
    cdef int64_t step, rows = dense_rows(source), width = pack.groups * LANES
    cdef real *cells = <real *>out
    for step in range(first, first + steps):
        if source.dim > design.dim:
            merge_lanes(
                source, pack.keys, pack.groups, step, pack.scratch,
                <real *>(pack.scratch + width), cells,
            )
        walk_to(design, pack, step)
        copy_groups(
            cells, rows, pack.bridge + (step & 1) * design.dim * LANES, design.bridge_rows,
            design.dim, pack.groups,
        )
        cells += rows * width


cdef inline void walk_down(
    const Source *source, const uint64_t *path, int64_t step, int64_t first, int64_t size,
    real *whole,
) noexcept nogil:
    """Makes a step of at most a span of noises, from the word `first` on, by going from node 0."""
    cdef const Design *design = &source.design
    cdef int64_t j, words = (size + 63) // 64
    cdef int level, levels = bit_length(design.steps - 1)
    cdef Point point = point_of(design, path[1])
    cdef uint64_t cells[SPAN + 64]
    cdef real *normals = <real *>cells
    cdef vec keep, add
    cdef Split split
    for level in range(levels, -1, -1):
        split = split_at(design, step, level)
        if level < levels and not split.node:
            continue
        if split.node < design.nodes:
            for j in range((size + DLANES - 1) // DLANES):
                ustore(
                    cells + j * DLANES,
                    entries(design, point, split.node * design.dim + 64 * first + j * DLANES),
                )
            normal_quantiles(cells, size)
        else:
            gaussian.across_coordinates(source, output(path[0], split.node), first, words, cells)
        if level == levels:
            memcpy(whole, normals, (size + LANES - 1) // LANES * LANES * sizeof(real))
            continue
        keep, add = splat(split.left), splat(split.right)
        if step >> level & 1:
            keep, add = add, -keep
        for j in range((size + LANES - 1) // LANES):
            store(
                whole + j * LANES, keep * load(whole + j * LANES) + add * load(normals + j * LANES)
            )


cdef inline void across_coordinates(
    const void *own, const uint64_t *path, int64_t step, int64_t first, int64_t count,
    bint as_numbers, void *out,
) noexcept nogil:
    # No bridge is kept from step to step here.
    cdef const Source *source = <const Source *>own
    cdef int64_t size = max(0, min(64 * count, source.design.dim - 64 * first))
    cdef int64_t done = 0, words = (size + 63) // 64
    cdef real *cells = <real *>out
    if words < count:
        make_coordinates(source, path[0], step, first + words, count - words, cells + 64 * words)
    while done < size:
        walk_down(
            source, path, step, first + done // 64, min(size - done, <int64_t>SPAN), cells + done
        )
        done += SPAN


cdef inline void install(Source *source) noexcept nogil:
    source.design.bridge_rows = (2 * bit_length(source.design.steps - 1) + 1) * source.design.dim
    source.design.across_paths = across_paths
    source.design.across_coordinates = across_coordinates
