"""The nogil driver, with the systems and prebuilt models, for one CPU level and state type.

Arguments are trusted: the Python layer has checked and allocated them.
"""
from cython.parallel cimport prange, threadid
from libc.stdint cimport int64_t, uint64_t, uintptr_t
from libc.stdlib cimport free
from libc.string cimport memset

from cyem._kernels.driver cimport across_coordinates, across_paths, backward, ending, packs
from cyem._kernels.driver.job cimport (
    Job, Kernel, Worker, read_shared, spread_team, write_shared, zeros,
)
from cyem._kernels.frame cimport DENSE, SIGNS, KernelFunction
from cyem._kernels.models cimport banded, brownian, mean_field, payoffs
from cyem._kernels.simd cimport LANES, real
from cyem._kernels.systems cimport (
    bch, bitmask, four_point, gaussian, given, haar, rademacher, sobol, walsh, walsh_net,
)
from cyem._kernels.systems.design cimport Design
from cyem._kernels.systems.source cimport SPAN, Source, word_count
from cyem._kernels.systems.splitmix cimport output
from cyem._kernels.systems.stream cimport add_coordinates, path_noise, put_signs

lanes = LANES

prebuilt = {
    "mean_field": <uintptr_t>&mean_field.kernel,
    "banded": <uintptr_t>&banded.kernel,
    "brownian": <uintptr_t>&brownian.kernel,
    "cos_of_mean": <uintptr_t>&payoffs.cos_of_mean,
    "mean_square": <uintptr_t>&payoffs.mean_square,
}


cdef extern from "numpy/ndarraytypes.h":
    ctypedef struct PyArrayObject:
        pass
    void *PyArray_DATA(PyArrayObject *array)


cdef void *address(array) noexcept:
    return NULL if array is None else PyArray_DATA(<PyArrayObject *>array)


cdef Source read_source(noise) except *:
    cdef Source source
    memset(&source, 0, sizeof(Source))
    source.dim, source.order = noise.dim, noise.order
    source.merge, source.gaussian_period = noise.merge, noise.gaussian_period
    source.powers = <const uint64_t *>address(noise.powers)
    source.octal_table = <const uint64_t *>address(noise.octal_table)
    if noise.table is not None:
        source.table = <const uint64_t *>address(noise.table)
        # The last row is padding, for vector loads that overshoot.
        source.table_rows, source.table_words = noise.table.shape[0] - 1, noise.table.shape[1]
    if noise.system == "gaussian":
        gaussian.install(&source)
    elif noise.system == "haar":
        haar.install(&source)
    elif noise.system == "walsh":
        walsh.install(&source)
    elif noise.system == "walsh-bitmask":
        bitmask.install(&source)
    elif noise.system == "walsh-bch":
        bch.install(&source)
    elif noise.system == "rademacher":
        rademacher.install(&source)
    elif noise.system == "four-point":
        four_point.install(&source)
    else:
        raise ValueError(f"no compiled system is named {noise.system!r}")
    return source


cdef void read_design(Source *source, description) except *:
    cdef Design *design = &source.design
    if description is None:
        return
    design.steps = description.steps
    if description.sampling == "given":
        values = description.values
        design.values, design.is_float32 = <const char *>address(values), values.itemsize == 4
        design.strides[0], design.strides[1], design.strides[2] = values.strides
        design.first_path, design.paths = description.first_path, values.shape[1]
        design.factors = <const double *>address(description.factors)
        given.install(source)
        return
    design.table = <const uint64_t *>address(description.table)
    design.pitch, design.key = description.table.shape[1], description.key
    design.replicates, design.bits = description.design
    design.dim, design.nodes = description.dim, description.nodes
    design.times = <const double *>address(description.times)
    if description.sampling == "sobol":
        sobol.install(source)
    else:
        walsh_net.install(source)


cdef Kernel read_kernel(description) except *:
    cdef Kernel kernel
    memset(&kernel, 0, sizeof(Kernel))
    if description is not None:
        kernel.function = <KernelFunction><uintptr_t>description.address
        kernel.data = <const void **>address(description.pointers)
        kernel.sizes = <const int64_t *>address(description.sizes)
        kernel.work_rows, kernel.slots = description.work_rows, description.slots
        kernel.halo, kernel.slide = description.halo, description.slide
        kernel.carried_rows = description.carried_rows
        kernel.first_step_stage = description.first_step_stage
        kernel.sweeps = <const int64_t *>address(description.sweeps)
        kernel.stages = 2 * len(description.sweeps) + 1
        kernel.is_flat, kernel.swaps = description.is_flat, description.swaps
        kernel.fold_start, kernel.fold_stop = description.folded.start, description.folded.stop
    return kernel


cdef Job read_job(plan, batch, out, int64_t[:, ::1] control) except *:
    cdef Job job
    cdef const int64_t[::1] saves = batch.saves
    job.source = read_source(plan.noise)
    read_design(&job.source, batch.design)
    job.step, job.payoff = read_kernel(plan.step), read_kernel(plan.payoff)
    job.backward = NULL
    job.form, job.across_paths = plan.form, plan.across_paths
    job.dim, job.groups, job.outputs = plan.dim, plan.groups, plan.outputs
    job.gaussian, job.ended, job.packs = NULL, plan.ended, plan.packs
    job.team, job.root_key = batch.team, batch.root_key
    job.first_path, job.paths, job.first_step = batch.first_path, batch.paths, batch.first_step
    job.h, job.scale, job.watch = batch.h, batch.scale, batch.watch
    job.x0 = <const real *>address(batch.x0)
    job.x0_size = batch.x0.shape[batch.x0.ndim - 1] if batch.x0.ndim else batch.x0_size or job.dim
    job.x0_path_stride = job.x0_size if batch.x0.ndim == 2 else 0
    job.x0_coordinate_stride = batch.x0.ndim > 0
    job.saves, job.save_count = &saves[0], saves.shape[0]
    job.out, job.cancelled = address(out), &control[0, 0]
    job.out_rows = 0 if out is None else out.strides[0] // (job.outputs * out.itemsize)
    return job


cdef void attach_gaussian(Job *job, Job *twin, kernel) except *:
    """`kernel` takes a blend's Gaussian steps, or is None. `twin` must last as long as `job`."""
    if kernel is not None:
        twin[0] = job[0]
        twin.step, twin.form, job.gaussian = read_kernel(kernel), DENSE, twin
        gaussian.install(&twin.source)
        twin.source.design.steps = 0
        job.step.work_rows = twin.step.work_rows = max(job.step.work_rows, twin.step.work_rows)


cdef void read_backward(backward.Backward *back, int64_t groups, way, batch, control) except *:
    batch = batch if way.reads_noise else batch._replace(design=None)
    back.job = read_job(way.plan, batch, None, control)
    back.job.groups, back.job.x0_size, back.job.x0_path_stride = groups, 0, 0
    attach_gaussian(&back.job, &back.twin, way.plan.gaussian_step)
    back.segment, back.taped = way.segment, <const int64_t *>address(way.taped)
    back.taped_count, back.taped_rows = len(way.taped), way.taped[:, 1].sum()


cdef void release(Worker *worker) noexcept nogil:
    free(worker.state)
    free(worker.work)
    free(worker.payoff_work)
    free(worker.tape)
    if worker.partner:
        release(worker.partner)
        free(worker.partner)
    free(worker.payoff_out)
    free(worker.partials)
    free(worker.noise)
    free(worker.keys)
    free(worker.order)
    free(worker.spikes)
    packs.release(&worker.packs)


cdef void run_unit(const Job *job, Worker *worker, int64_t first, int64_t *faulty) noexcept nogil:
    # Units below a fault still run, so the fault reported does not depend on the threads.
    if read_shared(job.cancelled) or first > read_shared(faulty):
        return
    if job.backward:
        backward.run_pack(job, worker, first)
    elif job.across_paths and job.ended >= 0:
        ending.run_pool(job, worker, first)
    elif job.across_paths:
        across_paths.run_pack(job, worker, first)
    else:
        across_coordinates.run_path(job, worker, first)
    if worker.fault_path >= 0:
        write_shared(faulty, worker.fault_path)


cdef void run_units(const Job *job, Worker *workers, int count) noexcept nogil:
    cdef int64_t size = job.packs * job.groups * LANES if job.across_paths else 1
    cdef int64_t unit, units = (job.paths + size - 1) // size
    cdef int64_t faulty[1]
    faulty[0] = job.paths
    if count * job.team > 1:
        spread_team(count * job.team)
    if count == 1:
        for unit in range(units):
            run_unit(job, workers, unit * size, faulty)
    else:
        for unit in prange(
            units, num_threads=count, schedule="dynamic", chunksize=1 + units // (256 * count)
        ):
            run_unit(job, workers + threadid(), unit * size, faulty)


def run(plan, batch, out, int64_t[:, ::1] control):
    """Run a batch of paths into `out`.

    `control[0, 0]` cancels the run when set; `control[1 + w, 0]` counts worker w's path-steps.
    Returns (path, step, coordinate) if a state is not finite, else None.
    """
    cdef Job job = read_job(plan, batch, out, control), twin
    attach_gaussian(&job, &twin, plan.gaussian_step)
    cdef int w, count = control.shape[0] - 1
    cdef bint ready = True
    cdef backward.Backward back
    if plan.backward is not None and not job.watch:  # a fault is sought in the forward run alone
        read_backward(&back, job.groups, plan.backward, batch, control)
        job.backward = &back
    cdef Worker *workers = <Worker *>zeros(count * sizeof(Worker))
    if not workers:
        raise MemoryError
    try:
        for w in range(count):
            workers[w].progress, workers[w].fault_path = &control[1 + w, 0], -1
        with nogil:
            for w in range(count):
                ready = ready and (not job.backward or backward.prepare(&job, workers + w))
                if job.across_paths:
                    ready = ready and across_paths.prepare(&job, workers + w)
                else:
                    ready = ready and across_coordinates.prepare(&job, workers + w)
            if ready:
                run_units(&job, workers, count)
        if not ready:
            raise MemoryError(f"the system refused memory for states of dimension {job.dim}")
        faults = []
        for w in range(count):
            if workers[w].fault_path >= 0:
                faults.append((
                    job.first_path + workers[w].fault_path,
                    workers[w].fault_step,
                    workers[w].fault_coordinate,
                ))
        return min(faults) if faults else None
    finally:
        with nogil:
            for w in range(count):
                release(workers + w)
            free(workers)


def step_keys(uint64_t root_key, int64_t first_path, int64_t first_step, uint64_t[:, ::1] out):
    """Fill `out[step, path]` with the one integer that each step's increment is made from."""
    cdef int64_t s, p
    with nogil:
        for s in range(out.shape[0]):
            for p in range(out.shape[1]):
                out[s, p] = output(output(root_key, first_path + p), first_step + s)


def expand(noise, const uint64_t[::1] keys, int64_t first_word, double scale, double[:, ::1] out):
    """Fill `out[k]` with the increment of `keys[k]`, from coordinate 64 * first_word on."""
    cdef Source source = read_source(noise)
    cdef real dense[SPAN + 64]
    cdef int64_t k, j, done, size, first
    with nogil:
        for k in range(keys.shape[0]):
            done = 0
            while done < out.shape[1]:
                size, first = min(out.shape[1] - done, <int64_t>SPAN), first_word + done // 64
                if source.form == SIGNS:
                    source.across_coordinates(&source, keys[k], first, word_count(size), dense)
                    put_signs(<uint64_t *>dense, size, scale, &out[k, done])
                else:
                    memset(dense, 0, 64 * word_count(size) * sizeof(real))
                    add_coordinates(&source, keys[k], False, first, word_count(size), dense)
                    for j in range(size):
                        out[k, done + j] = scale * dense[j]
                done += size


cdef bint draw_by_groups(
    const Source *source, uint64_t root_key, int64_t first_step, int64_t first_path, double scale,
    double[:, :, ::1] out,
) noexcept nogil:
    """Dense noise of at most 64 coordinates, for steps that the design serves."""
    cdef real dense[64 * LANES]
    cdef uint64_t keys[LANES]
    cdef int64_t group, lane, s, j
    cdef packs.Packs one
    if not packs.prepare(&one, source, 1, 1):
        return False
    for group in range((out.shape[1] + LANES - 1) // LANES):
        packs.start(&one, source, first_path + group * LANES, LANES)
        for lane in range(LANES):
            keys[lane] = output(root_key, first_path + group * LANES + lane)
        for s in range(out.shape[0]):
            packs.make_noise(&one, source, keys, 0, 1, first_step + s, 1, dense)
            for lane in range(min(<int64_t>LANES, out.shape[1] - group * LANES)):
                for j in range(source.dim):
                    out[s, group * LANES + lane, j] = scale * dense[j * LANES + lane]
    packs.release(&one)
    return True


def draw(
    noise, design, uint64_t root_key, int64_t first_step, int64_t first_path, double scale,
    double[:, :, ::1] out,
):
    """Fill `out[step, path]` with the increments of a run under a design."""
    cdef Source source = read_source(noise)
    read_design(&source, design)
    cdef real dense[SPAN + 64]
    cdef uint64_t path[2]
    cdef int64_t s, p, j, done, size
    if source.form == DENSE and source.dim <= 64:
        if first_step + out.shape[0] <= source.design.steps:
            if not draw_by_groups(&source, root_key, first_step, first_path, scale, out):
                raise MemoryError
            return
    with nogil:
        for s in range(out.shape[0]):
            for p in range(out.shape[1]):
                path[0], path[1], done = output(root_key, first_path + p), first_path + p, 0
                while done < source.dim:
                    size = min(source.dim - done, <int64_t>SPAN)
                    path_noise(
                        &source, path, first_step + s, done // 64, word_count(size), True, dense
                    )
                    for j in range(size):
                        out[s, p, done + j] = scale * dense[j]
                    done += size
