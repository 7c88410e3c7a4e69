# Case 1: dX_i = (X_i - mean X) dt + dW_i.
from libc.stdint cimport int64_t

from cyem._kernels.frame cimport Frame
from cyem._kernels.models.rows cimport Rows, plus_noise, run_model, unit_kick, update_rows
from cyem._kernels.simd cimport vec, wide


cdef inline vec update(Rows rows, int64_t base, int k, vec x) noexcept nogil:
    # Not (1 + h) x: in float32, rounding 1 + h would bias the drift.
    return x + (rows.h * x + plus_noise(rows, base, k, -rows.h * rows.mean))


cdef inline wide step(Rows rows) noexcept nogil:
    return update_rows(rows, update)


cdef inline void kernel(const Frame *frame) noexcept nogil:
    run_model(frame, step, unit_kick, True)
