# Gradients: a pack of paths runs forward, and then its derivatives run back over the same steps.
#
# The way back is a job like any other, taken one step at a time from the last, so its noise is
# made again from the streams. A step back also reads the path's arrays at that step. They are kept
# on a tape for one segment of steps at a time, which is run again from a checkpoint.
from libc.stdint cimport int64_t

from cyem._kernels.driver cimport across_paths
from cyem._kernels.driver.job cimport (
    Job, Worker, allocate, job_at, lane_of, read_shared, report_progress, set_frame, zeros,
)
from cyem._kernels.frame cimport ADVANCE, Frame
from cyem._kernels.simd cimport LANES, real
from cyem._kernels.systems.source cimport copy_groups


# The fields of cyem._runtime.backward.Backward.
cdef struct Backward:
    Job job                # its arrays begin with the outputs; its payoff is what starts them
    Job twin               # for a blend's Gaussian steps
    int64_t segment        # in steps
    const int64_t *taped   # for each of the path's arrays that a step back reads: start, length
    int64_t taped_count, taped_rows


cdef inline int64_t slot_size(const Job *job) noexcept nogil:
    return job.groups * (<const Backward *>job.backward).taped_rows * LANES


cdef inline real *checkpoint(const Job *job, const Worker *worker, int64_t number) noexcept nogil:
    cdef int64_t tape = (<const Backward *>job.backward).segment * slot_size(job)
    return worker.tape + tape + number * job.groups * job.dim * LANES


cdef inline bint prepare(const Job *job, Worker *worker) noexcept nogil:
    cdef const Backward *back = <const Backward *>job.backward
    cdef int64_t checkpoints = job.saves[job.save_count - 1] // back.segment
    cdef int64_t size = back.segment * slot_size(job) + checkpoints * job.groups * job.dim * LANES
    worker.tape = <real *>allocate((size + 1) * sizeof(real))
    worker.partner = <Worker *>zeros(sizeof(Worker))
    return worker.tape and worker.partner and across_paths.prepare(&back.job, worker.partner)


cdef inline void run_to(const Job *job, Worker *worker, Frame *frame, int64_t stop) noexcept nogil:
    cdef int64_t steps
    while frame.step < stop and not read_shared(job.cancelled):
        steps = across_paths.stretch(job, frame.step, stop - frame.step)
        across_paths.advance(job_at(job, frame.step), worker, frame, steps)


cdef inline void record_to(
    const Job *job, Worker *worker, Frame *frame, int64_t stop
) noexcept nogil:
    cdef const Backward *back = <const Backward *>job.backward
    cdef real *slot = worker.tape
    cdef int64_t k, row
    if not back.taped_rows:
        run_to(job, worker, frame, stop)
    while frame.step < stop and not read_shared(job.cancelled):
        row = 0
        for k in range(back.taped_count):
            copy_groups(
                slot + row * LANES, back.taped_rows * LANES, frame.x + back.taped[2 * k] * LANES,
                frame.x_stride, back.taped[2 * k + 1], frame.groups,
            )
            row += back.taped[2 * k + 1]
        across_paths.advance(job_at(job, frame.step), worker, frame, 1)
        slot += slot_size(job)


cdef inline void run_back(
    const Job *job, Worker *worker, Frame *frame, int64_t start, int64_t stop, int64_t paths
) noexcept nogil:
    cdef const Backward *back = <const Backward *>job.backward
    cdef int64_t step
    frame.given_stride = back.taped_rows * LANES
    for step in range(stop - 1, start - 1, -1):
        if read_shared(job.cancelled):
            return
        frame.step, frame.given = step, worker.tape + (step - start) * slot_size(job)
        across_paths.advance(job_at(&back.job, step), worker.partner, frame, 1)
        report_progress(worker, paths)


cdef inline Frame seeded(
    const Job *back, Worker *partner, const Frame *forward, int64_t first
) noexcept nogil:
    cdef Frame frame, seed
    cdef int64_t group
    across_paths.start_pack(back, partner, &frame, first)
    set_frame(&seed, back, &back.payoff, partner.payoff_work)
    seed.step, seed.steps, seed.groups, seed.stage = forward.step, 1, 1, ADVANCE
    for group in range(frame.groups):
        seed.x, seed.given = frame.x + group * frame.x_stride, forward.x + group * forward.x_stride
        seed.path_keys = frame.path_keys + group * LANES
        back.payoff.function(&seed)
    across_paths.start_kernel(back, &frame)
    return frame


cdef inline bint differentiate(
    const Job *job, Worker *worker, int64_t first, int64_t last, double *out
) noexcept nogil:
    cdef const Backward *back = <const Backward *>job.backward
    cdef int64_t paths = min(job.groups * LANES, job.paths - first), stride = job.dim * LANES
    cdef int64_t k, p, j, segment = back.segment, final = max(0, last - 1) // segment
    cdef const real *found
    cdef Frame frame, path
    across_paths.start_pack(job, worker, &path, first)
    for k in range(final):
        copy_groups(checkpoint(job, worker, k), stride, path.x, path.x_stride, job.dim, path.groups)
        run_to(job, worker, &path, (k + 1) * segment)
    record_to(job, worker, &path, last)
    if read_shared(job.cancelled) or not across_paths.all_finite(job, worker, &path, first, paths):
        return False

    frame = seeded(&back.job, worker.partner, &path, first)
    run_back(job, worker, &frame, final * segment, last, paths)
    for k in range(final - 1, -1, -1):
        copy_groups(path.x, path.x_stride, checkpoint(job, worker, k), stride, job.dim, path.groups)
        path.step = k * segment
        across_paths.start_kernel(job, &path)
        record_to(job, worker, &path, (k + 1) * segment)
        run_back(job, worker, &frame, k * segment, (k + 1) * segment, paths)

    for p in range(paths):
        found = lane_of(frame.x, frame.x_stride, p)
        for j in range(job.outputs):
            out[p * job.outputs + j] = found[j * LANES]
    return True


cdef inline void run_pack(const Job *job, Worker *worker, int64_t first) noexcept nogil:
    cdef double *out
    cdef int64_t index
    for index in range(job.save_count):
        out = <double *>job.out + (index * job.out_rows + first) * job.outputs
        if not differentiate(job, worker, first, job.saves[index], out):
            return
