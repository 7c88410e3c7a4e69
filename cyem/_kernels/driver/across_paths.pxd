# Small d: a vector holds one coordinate of LANES paths, a group. A pack of several groups is
# stepped together, so that the CPU has independent work while one group waits on itself.
from libc.math cimport isfinite
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memset

from cyem._kernels.driver cimport packs
from cyem._kernels.driver.job cimport (
    Job, Worker, job_at, lane_of, read_shared, report_fault, report_progress, set_frame, use, zeros,
)
from cyem._kernels.frame cimport ADVANCE, DENSE, SIGNS, SIZED, SPIKE, START, Frame, Spikes
from cyem._kernels.simd cimport (
    DLANES, LANES, VECTOR_BYTES, accumulate, load, real, splat, store, sum_lanes, ulane_index,
    uload, ustore, uvec, vec, wide_zero,
)
from cyem._kernels.systems cimport rademacher
from cyem._kernels.systems.source cimport SPAN, SPAN_BUFFER, lane_offset, word_count
from cyem._kernels.systems.splitmix cimport GOLDEN_GAMMA, mix_lanes, mix_run
from cyem._kernels.systems.stream cimport dense_rows, merge_lanes, split_rows

cdef enum:
    NOISE_BYTES = 6144  # made at a time: it has to share the L1 cache with the state
    MOST_STEPS = 32


cdef inline int64_t noise_stride(const Job *job) noexcept nogil:
    if job.form == SIGNS or job.form == SIZED:
        return (1 + (job.form == SIZED)) * word_count(job.source.dim) * LANES * 8
    if job.form == SPIKE:
        return sizeof(Spikes)
    return dense_rows(&job.source) * VECTOR_BYTES


cdef inline int64_t chunk_steps(const Job *job) noexcept nogil:
    # A net of signs costs by the call rather than by the step, so it takes more steps at a time.
    cdef int64_t room = NOISE_BYTES * (3 if job.source.design.steps and job.form != DENSE else 1)
    return max(1, min(<int64_t>MOST_STEPS, room // (job.groups * noise_stride(job))))


cdef inline int64_t stretch(const Job *job, int64_t step, int64_t most) noexcept nogil:
    """How many steps from `step` on one call of a kernel takes."""
    cdef int64_t period = job.source.gaussian_period
    if job.watch or job_at(job, step) != job:
        return 1
    if step < job.source.design.steps:
        most = min(most, job.source.design.steps - step)
    return min(most, chunk_steps(job), period - step % period if job.gaussian else most)


cdef inline int64_t group_stride(const Job *job) noexcept nogil:
    return (job.dim + 2) * LANES  # with a spare row on either side of the state


cdef inline bint prepare(const Job *job, Worker *worker) noexcept nogil:
    cdef int64_t draws = chunk_steps(job) * job.groups, groups = job.packs * job.groups
    cdef int64_t noise_bytes = draws * noise_stride(job) + VECTOR_BYTES  # a look-ahead row
    if job.gaussian or job.source.merge > 1:
        noise_bytes += job.groups * (dense_rows(&job.source) + 4) * VECTOR_BYTES
    worker.state = <real *>zeros(groups * group_stride(job) * sizeof(real))
    worker.work = <real *>zeros(groups * job.step.work_rows * VECTOR_BYTES)
    worker.payoff_work = <real *>zeros(job.payoff.work_rows * VECTOR_BYTES)
    worker.payoff_out = <double *>zeros(job.outputs * VECTOR_BYTES if job.payoff.function else 0)
    worker.noise = <char *>zeros(noise_bytes)
    worker.keys = <uint64_t *>zeros((draws + groups) * LANES * 8)
    worker.order = <int64_t *>zeros(groups * LANES * 8)
    worker.spikes = <Spikes *>zeros(draws * sizeof(Spikes))
    if job.source.design.steps:
        if not packs.prepare(&worker.packs, &job.source, job.packs, job.groups):
            return False
    return (
        worker.state and worker.work and worker.payoff_work and worker.payoff_out
        and worker.noise and worker.keys and worker.order and worker.spikes
    )


cdef inline void signs_path_by_path(
    const Job *job, const uint64_t *keys, int64_t count, uint64_t *out
) noexcept nogil:
    cdef uint64_t span[SPAN_BUFFER]
    cdef int64_t k, w, first, size, words = word_count(job.source.dim)
    for k in range(count):
        first = 0
        while first < words:
            size = min(words - first, SPAN // 64)
            job.source.across_coordinates(&job.source, keys[k], first, size, span)
            for w in range(size):
                out[lane_offset(k, words) + (first + w) * LANES] = span[w]
            first += size


cdef inline void scatter_spikes(
    const Job *job, Worker *worker, int64_t draws, double factor
) noexcept nogil:
    cdef int64_t draw, lane, stride = noise_stride(job)
    cdef const Spikes *spikes
    cdef real *dense
    for draw in range(draws):
        spikes, dense = worker.spikes + draw, <real *>(worker.noise + draw * stride)
        for lane in range(LANES):
            dense[spikes.coordinate[lane] * LANES + lane] = factor * spikes.value[lane]


cdef inline void make_noise(
    const Job *job, Worker *worker, const Frame *frame
) noexcept nogil:
    cdef int64_t steps = frame.steps, width = frame.groups * LANES, count = steps * width, s, k
    cdef const uint64_t *path_keys = frame.path_keys
    cdef uint64_t *keys = worker.keys + job.packs * job.groups * LANES
    cdef uint64_t first = frame.step
    cdef int64_t step_bytes = frame.groups * noise_stride(job)
    cdef bint keys_are_words = (
        job.source.across_paths == rademacher.across_paths and job.source.dim <= 64
    )
    cdef uvec counter
    if frame.step < job.source.design.steps:
        packs.make_noise(
            &worker.packs, &job.source, path_keys, path_keys - worker.keys, frame.groups,
            frame.step, steps, worker.noise,
        )
        return
    if job.source.merge > 1:
        for s in range(steps):
            merge_lanes(
                &job.source, path_keys, frame.groups, frame.step + s, keys,
                <real *>(worker.noise + steps * step_bytes),
                <real *>(worker.noise + s * step_bytes),
            )
        return
    if keys_are_words:
        keys = <uint64_t *>worker.noise
    for k in range(width // DLANES):
        counter = uload(path_keys + k * DLANES) + first * GOLDEN_GAMMA
        mix_run(counter, steps, keys + k * DLANES, width)
    if job.source.form == SPIKE and job.form == DENSE:
        job.source.across_paths(&job.source, keys, count, worker.spikes)
        scatter_spikes(job, worker, count // LANES, 1)
    elif job.form == SIGNS and job.source.dim > SPAN:
        signs_path_by_path(job, keys, count, <uint64_t *>worker.noise)
    elif not keys_are_words:
        job.source.across_paths(&job.source, keys, count, worker.noise)
    if job.form == SIGNS or job.form == SIZED:
        split_rows(<uint64_t *>worker.noise, steps * step_bytes // (8 * LANES))


cdef inline void advance(
    const Job *job, Worker *worker, Frame *frame, int64_t steps
) noexcept nogil:
    use(job, frame)
    frame.steps, frame.noise_stride = steps, noise_stride(job)
    make_noise(job, worker, frame)
    job.step.function(frame)
    if job.source.form == SPIKE and job.form == DENSE:
        scatter_spikes(job, worker, steps * frame.groups, 0)
    frame.step += steps


cdef inline void initialise(
    const Job *job, const Frame *frame, int64_t first, int64_t paths
) noexcept nogil:
    cdef const real *x0
    cdef real *x
    cdef int64_t p, j
    for p in range(frame.groups if job.x0_size < job.dim else 0):
        x = frame.x + p * frame.x_stride
        memset(x + job.x0_size * LANES, 0, (job.dim - job.x0_size) * VECTOR_BYTES)
    if job.x0_path_stride == 0:
        for p in range(frame.groups):
            x = frame.x + p * frame.x_stride
            for j in range(job.x0_size):
                store(x + j * LANES, splat(job.x0[j * job.x0_coordinate_stride]))
        return
    for p in range(frame.groups * LANES):
        # Spare lanes repeat the last path, so that they hold nothing slow such as subnormals.
        x0 = job.x0 + (first + min(p, paths - 1)) * job.x0_path_stride
        x = lane_of(frame.x, frame.x_stride, p)
        for j in range(job.x0_size):
            x[j * LANES] = x0[j * job.x0_coordinate_stride]


cdef inline bint all_finite(
    const Job *job, Worker *worker, const Frame *frame, int64_t first, int64_t paths
) noexcept nogil:
    cdef const real *x
    cdef vec total = splat(0)
    cdef int64_t group, p, j
    for group in range((paths + LANES - 1) // LANES):
        x = frame.x + group * frame.x_stride
        for j in range(job.dim):
            total = total + load(x + j * LANES)
    if isfinite(sum_lanes(accumulate(wide_zero(), total))):
        return True
    for p in range(paths):
        x = lane_of(frame.x, frame.x_stride, p)
        for j in range(job.dim):
            if not isfinite(x[j * LANES]):
                report_fault(worker, first + worker.order[p], frame.step, j)
                return False
    return True


cdef inline void save_states(
    const Job *job, Worker *worker, const Frame *frame, int64_t row, int64_t paths
) noexcept nogil:
    cdef const real *x
    cdef real *out
    cdef int64_t p, j
    for p in range(paths):
        x = lane_of(frame.x, frame.x_stride, p)
        out = <real *>job.out + (row + worker.order[p]) * job.dim
        for j in range(job.dim):
            out[j] = x[j * LANES]


cdef inline void save(
    const Job *job, Worker *worker, const Frame *frame, int64_t row, int64_t paths
) noexcept nogil:
    cdef Frame payoff
    cdef double *out = <double *>job.out + row * job.outputs
    cdef int64_t p = 0, j, lane
    if not job.payoff.function:
        save_states(job, worker, frame, row, paths)
        return
    set_frame(&payoff, job, &job.payoff, worker.payoff_work)
    payoff.out, payoff.step = worker.payoff_out, frame.step
    while p < paths:
        payoff.x = lane_of(frame.x, frame.x_stride, p)
        payoff.path_keys = frame.path_keys + p
        job.payoff.function(&payoff)
        for j in range(job.outputs):
            for lane in range(min(<int64_t>DLANES, paths - p)):
                out[worker.order[p + lane] * job.outputs + j] = payoff.out[j * DLANES + lane]
        p += DLANES


cdef inline void start_kernel(const Job *job, Frame *frame) noexcept nogil:
    """Lets a kernel take the sums that it carries from step to step, of arrays that are new."""
    use(job, frame)
    frame.stage = START
    job.step.function(frame)
    frame.stage = ADVANCE


cdef inline void start_pack(
    const Job *job, Worker *worker, Frame *frame, int64_t first
) noexcept nogil:
    cdef int64_t paths = min(job.packs * job.groups * LANES, job.paths - first), k
    cdef uint64_t counter = job.root_key + <uint64_t>(job.first_path + first + 1) * GOLDEN_GAMMA
    cdef uvec order
    set_frame(frame, job, &job.step, worker.work)
    frame.x, frame.x_stride = worker.state + LANES, group_stride(job)
    frame.noise, frame.noise_stride = worker.noise, noise_stride(job)
    frame.groups, frame.work_stride = (paths + LANES - 1) // LANES, job.step.work_rows * LANES
    frame.path_keys = worker.keys
    for k in range(frame.groups * LANES // DLANES):
        order = ulane_index() + <uint64_t>(k * DLANES)
        ustore(worker.keys + k * DLANES, mix_lanes(order * GOLDEN_GAMMA + counter))
        ustore(<uint64_t *>worker.order + k * DLANES, order)
    if job.source.design.steps:
        packs.start(&worker.packs, &job.source, job.first_path + first, frame.groups * LANES)
    initialise(job, frame, first, paths)
    start_kernel(job, frame)


cdef inline void run_pack(const Job *job, Worker *worker, int64_t first) noexcept nogil:
    cdef int64_t paths = min(job.groups * LANES, job.paths - first), index, steps
    cdef Frame frame
    start_pack(job, worker, &frame, first)
    for index in range(job.save_count):
        while frame.step < job.saves[index]:
            if read_shared(job.cancelled):
                return
            if job.watch and not all_finite(job, worker, &frame, first, paths):
                return
            steps = stretch(job, frame.step, job.saves[index] - frame.step)
            advance(job_at(job, frame.step), worker, &frame, steps)
            report_progress(worker, steps * paths)
        if not all_finite(job, worker, &frame, first, paths):
            return
        if job.out:
            save(job, worker, &frame, index * job.out_rows + first, paths)
