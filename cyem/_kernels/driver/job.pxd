# One call's work, and the buffers of one pack of paths in flight.
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memset

from cyem._kernels.driver.packs cimport Packs
from cyem._kernels.frame cimport Frame, KernelFunction, Spikes
from cyem._kernels.simd cimport LANES, real
from cyem._kernels.systems.source cimport Source
from cyem._kernels.systems.stream cimport is_gaussian_step


# The fields of cyem._kernels.Kernel.
cdef struct Kernel:
    KernelFunction function
    const void **data
    const int64_t *sizes
    int64_t work_rows, carried_rows, slots, halo, slide, fold_start, fold_stop
    int first_step_stage, stages
    const int64_t *sweeps
    bint is_flat, swaps


cdef struct Job:
    Source source
    Kernel step
    Kernel payoff          # without a function, the states themselves are returned
    const void *backward   # for gradients, a Backward; else NULL
    int form
    bint across_paths
    int64_t dim, groups, team
    const Job *gaussian    # what takes a blend's Gaussian steps; it agrees on where the state lies
    int64_t ended, packs   # the coordinate that marks an ended path, or -1; the packs in a pool

    uint64_t root_key
    int64_t first_path, paths
    int64_t first_step
    double h, scale
    const real *x0
    int64_t x0_path_stride, x0_coordinate_stride
    int64_t x0_size        # the coordinates after these start as zeros

    const int64_t *saves   # increasing step numbers; the run ends at the last
    int64_t save_count
    bint watch             # look for non-finite states after every step
    void *out              # [save][path][output], or NULL to discard
    int64_t outputs
    int64_t out_rows       # between saves: `out` may be a slice of a larger array

    const int64_t *cancelled


cdef struct Worker:
    real *state
    real *work
    real *payoff_work
    real *tape             # for gradients, with the worker that runs the way back
    Worker *partner
    double *payoff_out
    double *partials
    char *noise
    uint64_t *keys         # across paths, each lane's path key; then scratch
    int64_t *order         # across paths, which of a pack's or a pool's paths each lane holds
    Spikes *spikes
    Packs packs            # across paths, for a design
    int64_t *progress      # path-steps done, read by the waiting Python thread
    int64_t fault_path, fault_step, fault_coordinate


cdef extern from * nogil:
    """
    #define READ_SHARED(p) __atomic_load_n(p, __ATOMIC_RELAXED)
    #define WRITE_SHARED(p, value) __atomic_store_n(p, value, __ATOMIC_RELAXED)
    """
    int64_t read_shared "READ_SHARED"(const int64_t *p)
    void write_shared "WRITE_SHARED"(int64_t *p, int64_t value)


cdef extern from "platform.h" nogil:
    void *allocate(int64_t size)
    void spread_team(int size)


cdef inline void *zeros(int64_t size) noexcept nogil:
    cdef void *block = allocate(size + 1)
    if block:
        memset(block, 0, size)
    return block


cdef inline real *lane_of(real *rows, int64_t stride, int64_t lane) noexcept nogil:
    """Across paths: the first entry of one path, among groups that lie `stride` apart."""
    return rows + lane // LANES * stride + lane % LANES


cdef inline void report_progress(Worker *worker, int64_t path_steps) noexcept nogil:
    write_shared(worker.progress, worker.progress[0] + path_steps)


cdef inline void report_fault(
    Worker *worker, int64_t path, int64_t step, int64_t coordinate
) noexcept nogil:
    if worker.fault_path < 0 or path < worker.fault_path:
        worker.fault_path, worker.fault_step, worker.fault_coordinate = path, step, coordinate


cdef inline const Job *job_at(const Job *job, int64_t step) noexcept nogil:
    return job.gaussian if job.gaussian and is_gaussian_step(&job.source, step) else job


cdef inline void use(const Job *job, Frame *frame) noexcept nogil:
    """Points a step's frame at the kernel and the noise of `job`."""
    frame.data, frame.sizes = job.step.data, job.step.sizes
    frame.form, frame.source = job.form, &job.source


cdef inline void set_frame(
    Frame *frame, const Job *job, const Kernel *kernel, real *work
) noexcept nogil:
    # In place: Cython would copy a returned frame three times, which a short path would feel.
    memset(frame, 0, sizeof(Frame))
    frame.work, frame.data, frame.sizes = work, kernel.data, kernel.sizes
    frame.cancelled, frame.source = job.cancelled, &job.source
    frame.dim, frame.step, frame.h, frame.scale = job.dim, job.first_step, job.h, job.scale
    frame.form, frame.across_paths = job.form, job.across_paths
