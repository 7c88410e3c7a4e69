# Large d: a vector holds neighbouring coordinates of one path. The state is cut into tiles of a
# fixed size, which a team of threads may share without changing a bit of the result. They lie
# apart, for a step that works in place, or else flat.
from cython.parallel cimport prange, threadid
from libc.math cimport isfinite
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy, memmove, memset

from cyem._kernels.driver.folding cimport fold_tile, unfold_tile
from cyem._kernels.driver.job cimport (
    Job, Kernel, Worker, allocate, job_at, read_shared, report_fault, report_progress, set_frame,
    use, zeros,
)
from cyem._kernels.frame cimport (
    DENSE, HALO, PADDING, PITCH, SLACK, SPIKE, TILE, Frame, Spikes, position,
)
from cyem._kernels.simd cimport (
    DLANES, LANES, VECTOR_BYTES, accumulate, load, real, splat, sum_lanes, ulane_index, ustore,
    uvec, vec, wide_zero,
)
from cyem._kernels.systems.source cimport Source, word_count
from cyem._kernels.systems.splitmix cimport GOLDEN_GAMMA, mix_lanes, output
from cyem._kernels.systems.stream cimport path_noise

cdef enum:
    SPIKE_STEPS = 256
    NOISE_MARGIN = 256  # coordinates on either side of a tile's noise: the halo, and overshoot


# What one thread does to one tile. `frame.noise` is that thread's own buffer.
ctypedef void (*TileTask)(const Job *job, Frame *frame) noexcept nogil


cdef inline int64_t tile_count(int64_t length) noexcept nogil:
    return (length + TILE - 1) // TILE


cdef inline int64_t partial_count(const Job *job, const Kernel *kernel) noexcept nogil:
    cdef int64_t k, longest = job.dim
    for k in range(kernel.stages // 2):
        longest = max(longest, kernel.sweeps[2 * k])
    return kernel.slots * tile_count(longest)


cdef inline int64_t step_partials(const Job *job) noexcept nogil:
    cdef int64_t own = partial_count(job, &job.step)
    return max(own, partial_count(job, &job.gaussian.step)) if job.gaussian else own


cdef inline int64_t buffer_length(const Job *job) noexcept nogil:
    # Flat buffers end askew, so that equal indices of the two fall in different sets of the cache.
    if job.step.is_flat:
        return (job.dim + 1023) // 1024 * 1024 + 160
    return position(job.dim) + PADDING


cdef inline real *tile_of(const Job *job, const Frame *f) noexcept nogil:
    return f.x + f.tile * (TILE if job.step.is_flat else PITCH)


cdef inline int64_t noise_bytes() noexcept nogil:
    return (TILE + 2 * NOISE_MARGIN) * sizeof(real)


cdef inline bint prepare(const Job *job, Worker *worker) noexcept nogil:
    # The arrays are left untouched here: threads fault their pages in, and can be cancelled.
    cdef int buffers = 1 + (job.step.swaps or job.gaussian != NULL and job.gaussian.step.swaps)
    worker.state = <real *>allocate((SLACK + HALO + buffers * buffer_length(job)) * sizeof(real))
    worker.work = <real *>allocate(max(1, job.step.work_rows) * VECTOR_BYTES)
    worker.payoff_work = <real *>allocate(max(1, job.payoff.work_rows) * VECTOR_BYTES)
    worker.partials = <double *>zeros(
        (step_partials(job) + partial_count(job, &job.payoff) + tile_count(job.dim))
        * sizeof(double)
    )
    worker.noise = <char *>zeros(job.team * noise_bytes())
    worker.keys = <uint64_t *>zeros(SPIKE_STEPS * 8)
    worker.spikes = <Spikes *>zeros(SPIKE_STEPS // LANES * sizeof(Spikes))
    return (
        worker.state and worker.work and worker.payoff_work and worker.partials
        and worker.noise and worker.keys and worker.spikes
    )


cdef inline void on_tile(
    const Job *job, const Frame *shared, TileTask task, int64_t tile, char *noise
) noexcept nogil:
    cdef Frame frame = shared[0]
    if read_shared(job.cancelled):
        return
    frame.tile, frame.start, frame.stop = tile, tile * TILE, min((tile + 1) * TILE, shared.stop)
    frame.noise = noise + NOISE_MARGIN * sizeof(real)
    task(job, &frame)


cdef inline void sweep(
    const Job *job, Worker *worker, const Frame *frame, TileTask task
) noexcept nogil:
    """Runs `task` on the tiles of the first `frame.stop` elements."""
    cdef int64_t tile
    if job.team == 1 or frame.tiles < 2:
        for tile in range(frame.tiles):
            on_tile(job, frame, task, tile, worker.noise)
    else:
        for tile in prange(frame.tiles, num_threads=job.team, schedule="static"):
            on_tile(job, frame, task, tile, worker.noise + threadid() * noise_bytes())


cdef inline void initialise_tile(const Job *job, Frame *f) noexcept nogil:
    cdef real *x = tile_of(job, f)
    cdef const real *x0 = <const real *>f.source
    cdef real value = x0[0]
    cdef int64_t j, length = f.stop - f.start
    cdef int64_t given = max(0, min(length, job.x0_size - f.start))
    if given and job.x0_coordinate_stride:
        memcpy(x, x0 + f.start, given * sizeof(real))
    else:
        for j in range(given):
            x[j] = value
    memset(x + given, 0, (length - given) * sizeof(real))
    if not job.step.is_flat:
        memset(x - HALO, 0, HALO * sizeof(real))
        memset(x + length, 0, PADDING * sizeof(real))
    fold_tile(job, f)


cdef inline void copy_tile(const Job *job, Frame *f) noexcept nogil:
    memcpy(<real *>f.out + f.start, tile_of(job, f), (f.stop - f.start) * sizeof(real))


cdef inline void rewind_tile(const Job *job, Frame *f) noexcept nogil:
    cdef real *x = tile_of(job, f)
    memmove(x + f.steps, x, (f.stop - f.start) * sizeof(real))


cdef inline void unfold_and_check_tile(const Job *job, Frame *f) noexcept nogil:
    # Leaves the first non-finite coordinate in the tile's partial, or -1.
    cdef const real *x = tile_of(job, f)
    cdef vec total = splat(0)
    cdef int64_t j, length = f.stop - f.start
    unfold_tile(job, f)
    for j in range(length // LANES):
        total = total + load(x + j * LANES)
    f.partials[f.tile] = -1
    j = length - length % LANES if isfinite(sum_lanes(accumulate(wide_zero(), total))) else 0
    while j < length:
        if not isfinite(x[j]):
            f.partials[f.tile] = f.start + j
            return
        j += 1


cdef inline void quiet_step_tile(const Job *job, Frame *f) noexcept nogil:
    job.step.function(f)


cdef inline void payoff_tile(const Job *job, Frame *f) noexcept nogil:
    if job.step.is_flat and not job.payoff.is_flat:  # a prebuilt one, which reads only its own tile
        f.x -= f.tile * (PITCH - TILE)
    job.payoff.function(f)


cdef inline void noisy_step_tile(const Job *job, Frame *f) noexcept nogil:
    cdef int64_t margin = job.step.halo > 0, origin = f.start // 64
    cdef int64_t first = max(0, origin - margin)
    cdef int64_t last = min(word_count(f.stop) + margin, word_count(job.source.dim))
    cdef int64_t word_bytes = 64 * sizeof(real) if job.form == DENSE else 8
    if first < last:
        path_noise(
            &job.source, f.path_keys, f.step, first, last - first, False,
            <char *>f.noise + (first - origin) * word_bytes,
        )
    job.step.function(f)


cdef inline double one_increment(const Frame *f, int64_t j) noexcept nogil:
    cdef real dense[64]
    path_noise(<const Source *>f.source, f.path_keys, f.step, j // 64, 1, True, dense)
    return dense[j % 64]


cdef inline void exchange_halos(const Job *job, const Frame *frame, int64_t halo) noexcept nogil:
    cdef int64_t tile
    cdef real *x
    if halo == 0 or job.step.is_flat or read_shared(job.cancelled):
        return
    (frame.x - 1)[0] = 0
    for tile in range(1, frame.tiles):
        x = frame.x + tile * PITCH
        memcpy(x - halo, x - PITCH + TILE - halo, halo * sizeof(real))
        memcpy(x - PITCH + TILE, x, halo * sizeof(real))


cdef inline void run_stages(
    const Job *job, Worker *worker, Frame *frame, const Kernel *kernel, int first, int stop
) noexcept nogil:
    # Even stages run once; odd stages run on every tile.
    cdef int stage
    for stage in range(first, stop):
        frame.stage = stage
        if read_shared(job.cancelled):
            break
        if stage % 2 == 0:
            kernel.function(frame)
            continue
        frame.stop = kernel.sweeps[stage - 1]
        frame.tiles = tile_count(frame.stop)
        if kernel == &job.payoff:
            sweep(job, worker, frame, payoff_tile)
        elif kernel.sweeps[stage]:
            sweep(job, worker, frame, noisy_step_tile)
        else:
            sweep(job, worker, frame, quiet_step_tile)
    frame.stop, frame.tiles = job.dim, tile_count(job.dim)


cdef inline int64_t kick(
    const Job *job, Worker *worker, Frame *frame, uint64_t path_key, int64_t most
) noexcept nogil:
    cdef int64_t k, rounded_up
    cdef uint64_t *keys = worker.keys
    cdef uvec counter = (ulane_index() + <uint64_t>(frame.step + 1)) * GOLDEN_GAMMA + path_key
    frame.steps = min(most, <int64_t>SPIKE_STEPS)
    rounded_up = (frame.steps + LANES - 1) // LANES * LANES
    for k in range(rounded_up // DLANES):
        ustore(keys + k * DLANES, mix_lanes(counter))
        counter = counter + DLANES * GOLDEN_GAMMA
    job.source.across_paths(&job.source, worker.keys, rounded_up, worker.spikes)
    frame.noise = worker.spikes
    job.step.function(frame)
    return frame.steps


cdef inline void advance(const Job *job, Worker *worker, Frame *frame) noexcept nogil:
    cdef real *home = worker.state + SLACK + HALO
    if job.step.slide and home - frame.x + job.step.slide > SLACK:
        frame.steps = home - frame.x
        sweep(job, worker, frame, rewind_tile)
        frame.x = home
    use(job, frame)
    exchange_halos(job, frame, job.step.halo)
    run_stages(job, worker, frame, &job.step, job.step.first_step_stage, job.step.stages)
    frame.x -= job.step.slide
    if job.step.swaps:
        frame.x, frame.y = frame.y, frame.x


cdef inline bint unfold_and_check(
    const Job *job, Worker *worker, const Frame *state, int64_t path
) noexcept nogil:
    """Whether the state is finite. One pass does both, since a huge state is out of cache."""
    cdef Frame frame = state[0]
    cdef int64_t tile
    frame.partials += step_partials(job) + partial_count(job, &job.payoff)
    sweep(job, worker, &frame, unfold_and_check_tile)
    if read_shared(job.cancelled):
        return False
    for tile in range(frame.tiles):
        if frame.partials[tile] >= 0:
            report_fault(worker, path, frame.step, <int64_t>frame.partials[tile])
            return False
    return True


cdef inline void refold(const Job *job, Worker *worker, const Frame *frame) noexcept nogil:
    if job.step.fold_stop:
        sweep(job, worker, frame, fold_tile)


cdef inline void take_step(const Job *job, Worker *worker, Frame *frame) noexcept nogil:
    cdef const Job *own = job_at(job, frame.step)
    if own != job and job.step.fold_stop:  # a kernel takes dense noise in the plain order
        sweep(job, worker, frame, unfold_tile)
    advance(own, worker, frame)
    if own != job:
        refold(job, worker, frame)


cdef inline bint has_ended(const Job *job, const Frame *frame) noexcept nogil:
    if job.ended < job.step.fold_stop:
        return False
    return frame.x[job.ended if job.step.is_flat else position(job.ended)] != 0


cdef inline void save(
    const Job *job, Worker *worker, const Frame *state, int64_t row
) noexcept nogil:
    cdef Frame frame
    set_frame(&frame, job, &job.payoff, worker.payoff_work)
    frame.x, frame.tiles, frame.stop = state.x, state.tiles, job.dim
    frame.step, frame.path_keys = state.step, state.path_keys
    if job.payoff.function:
        frame.out = <double *>job.out + row * job.outputs
        frame.partials = state.partials + step_partials(job)
        exchange_halos(job, &frame, job.payoff.halo)
        run_stages(job, worker, &frame, &job.payoff, 0, job.payoff.stages)
    else:
        frame.out = <double *>(<real *>job.out + row * job.dim)
        sweep(job, worker, &frame, copy_tile)


cdef inline void run_path(const Job *job, Worker *worker, int64_t path) noexcept nogil:
    cdef uint64_t path_key = output(job.root_key, job.first_path + path)
    cdef uint64_t[2] key_and_number = [path_key, job.first_path + path]
    cdef Frame frame
    cdef int64_t index, steps = 1
    set_frame(&frame, job, &job.step, worker.work)
    frame.x, frame.tiles, frame.stop = worker.state + SLACK + HALO, tile_count(job.dim), job.dim
    frame.y = frame.x + buffer_length(job)
    frame.partials, frame.increment = worker.partials, one_increment
    frame.path_keys = key_and_number
    frame.source = job.x0 + path * job.x0_path_stride
    sweep(job, worker, &frame, initialise_tile)
    frame.source = &job.source
    run_stages(job, worker, &frame, &job.step, 0, job.step.first_step_stage)
    for index in range(job.save_count):
        if index > 0:
            refold(job, worker, &frame)
        while frame.step < job.saves[index]:
            if read_shared(job.cancelled):
                return
            if job.watch:
                if not unfold_and_check(job, worker, &frame, path):
                    return
                refold(job, worker, &frame)
            if has_ended(job, &frame):
                steps = job.saves[index] - frame.step
            elif job.form == SPIKE:
                steps = 1 if job.watch else job.saves[index] - frame.step
                steps = kick(job, worker, &frame, path_key, steps)
            else:
                take_step(job, worker, &frame)
            frame.step += steps
            report_progress(worker, steps)
        if not unfold_and_check(job, worker, &frame, path):
            return
        if job.out:
            save(job, worker, &frame, index * job.out_rows + path)
