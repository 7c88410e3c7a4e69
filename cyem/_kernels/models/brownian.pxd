# Case 3: dX = dW.
from cyem._kernels.frame cimport Frame
from cyem._kernels.models.rows cimport Rows, plus_noise, run_model, unit_kick, update_rows
from cyem._kernels.simd cimport splat, vec, wide


cdef inline vec update(Rows block, int k, vec x) noexcept nogil:
    return x + plus_noise(block, k, splat(0))


cdef inline wide step(Rows rows) noexcept nogil:
    return update_rows(rows, update)


cdef inline void kernel(const Frame *frame) noexcept nogil:
    run_model(frame, step, unit_kick, False)
