# Case 1: dX_i = (X_i - mean X) dt + dW_i.
from libc.math cimport fabs

from cyem._kernels.frame cimport Frame, call_apart
from cyem._kernels.models.rows cimport Rows, plus_noise, run_model, unit_kick, update_rows
from cyem._kernels.simd cimport real, splat, vec, wide


cdef inline vec update(Rows rows, int k, vec x) noexcept nogil:
    return x + (rows.h * x + plus_noise(rows, k, -rows.h * rows.mean))


cdef inline vec folded_update(Rows rows, int k, vec x) noexcept nogil:
    cdef vec growth = splat(1) + rows.h
    return growth * x + plus_noise(rows, k, (splat(1) - growth) * rows.mean)


cdef inline wide step(Rows rows) noexcept nogil:
    return update_rows(rows, update)


cdef inline wide folded_step(Rows rows) noexcept nogil:
    return update_rows(rows, folded_update)


cdef inline void folded_kernel(const Frame *frame) noexcept nogil:
    run_model(frame, folded_step, unit_kick, True)


cdef inline void plain_kernel(const Frame *frame) noexcept nogil:
    run_model(frame, step, unit_kick, True)


cdef inline void kernel(const Frame *frame) noexcept nogil:
    # (1 + h) x saves an addition but rounds h, which for a small h would bias the drift.
    cdef double error = fabs(<real>(1 + frame.h) - 1.0 - frame.h) / frame.h
    call_apart(folded_kernel if error <= (1e-13 if sizeof(real) == 8 else 1e-6) else plain_kernel, frame)
