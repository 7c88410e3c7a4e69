# Paths that end early, with lanes across paths. A pool of several packs keeps in step, and its
# live paths are kept at the front, so that only their groups are stepped.
from libc.stdint cimport int64_t, uint64_t

from cyem._kernels.driver.across_paths cimport advance, all_finite, save, start_pack, stretch
from cyem._kernels.driver.job cimport Job, Worker, job_at, lane_of, read_shared, report_progress
from cyem._kernels.driver.packs cimport Packs
from cyem._kernels.frame cimport Frame
from cyem._kernels.simd cimport LANES, real

cdef enum:
    MOST_STEPS = 16  # between looks; an ended path idles for half of them on average
    CHECK_STEPS = 1024  # a path that is not finite may never end, so it is looked for this often


cdef inline void swap_rows(real *a, real *b, int64_t rows) noexcept nogil:
    cdef int64_t j
    for j in range(rows):
        a[j * LANES], b[j * LANES] = b[j * LANES], a[j * LANES]


cdef inline void swap_points(Packs *packs, int64_t rows, int64_t a, int64_t b) noexcept nogil:
    packs.points[a], packs.points[b] = packs.points[b], packs.points[a]
    packs.shift_keys[a], packs.shift_keys[b] = packs.shift_keys[b], packs.shift_keys[a]
    swap_rows(lane_of(packs.bridge, rows * LANES, a), lane_of(packs.bridge, rows * LANES, b), rows)
    packs.in_order = False


cdef inline void swap_lanes(
    const Job *job, Worker *worker, const Frame *f, int64_t a, int64_t b
) noexcept nogil:
    cdef uint64_t *keys = worker.keys
    swap_rows(lane_of(f.x, f.x_stride, a), lane_of(f.x, f.x_stride, b), job.dim)
    swap_rows(
        lane_of(f.work, f.work_stride, a), lane_of(f.work, f.work_stride, b), job.step.carried_rows
    )
    keys[a], keys[b] = keys[b], keys[a]
    worker.order[a], worker.order[b] = worker.order[b], worker.order[a]
    if job.source.design.steps and a != b:
        swap_points(&worker.packs, job.source.design.bridge_rows, a, b)


cdef inline int64_t compact(
    const Job *job, Worker *worker, const Frame *pool, int64_t live
) noexcept nogil:
    cdef real *flags = pool.x + job.ended * LANES
    cdef int64_t lane = live
    while lane > 0:
        lane -= 1
        if lane_of(flags, pool.x_stride, lane)[0] != 0:
            live -= 1
            swap_lanes(job, worker, pool, lane, live)
    return live


cdef inline void advance_live(
    const Job *job, Worker *worker, const Frame *pool, int64_t live, int64_t steps
) noexcept nogil:
    cdef int64_t first = 0, groups = (live + LANES - 1) // LANES
    cdef Frame pack
    while first < groups:
        pack = pool[0]
        pack.x += first * pool.x_stride
        pack.work += first * pool.work_stride
        pack.path_keys += first * LANES
        pack.groups = min(job.groups, groups - first)
        advance(job_at(job, pool.step), worker, &pack, steps)
        first += job.groups


cdef inline void run_pool(const Job *job, Worker *worker, int64_t first) noexcept nogil:
    cdef int64_t paths = min(job.packs * job.groups * LANES, job.paths - first)
    cdef int64_t live = paths, index, steps
    cdef Frame pool
    start_pack(job, worker, &pool, first)
    for index in range(job.save_count):
        while live and pool.step < job.saves[index]:
            if read_shared(job.cancelled):
                return
            if job.watch or pool.step % CHECK_STEPS < MOST_STEPS:
                if not all_finite(job, worker, &pool, first, live):
                    return
            steps = stretch(job, pool.step, min(job.saves[index] - pool.step, <int64_t>MOST_STEPS))
            advance_live(job, worker, &pool, live, steps)
            pool.step += steps
            live = compact(job, worker, &pool, live)
            report_progress(worker, steps * paths)
        if job.watch and not all_finite(job, worker, &pool, first, paths):
            return
        report_progress(worker, (job.saves[index] - pool.step) * paths)
        pool.step = job.saves[index]
        if not all_finite(job, worker, &pool, first, paths):
            return
        if job.out:
            save(job, worker, &pool, index * job.out_rows + first, paths)
