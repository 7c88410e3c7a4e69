# Case 1: dX_i = (X_i - mean X) dt + dW_i.
from cyem._kernels.frame cimport Frame
from cyem._kernels.models.rows cimport Rows, plus_noise, run_model, unit_kick, update_rows
from cyem._kernels.simd cimport splat, vec, wide


cdef inline vec update(Rows block, int k, vec x) noexcept nogil:
    # Both terms use h as 1 + h rounds it, so the drift still sums to zero.
    cdef vec growth = splat(1) + block.h
    return growth * x + plus_noise(block, k, (splat(1) - growth) * block.mean)


cdef inline wide step(Rows rows) noexcept nogil:
    return update_rows(rows, update)


cdef inline void kernel(const Frame *frame) noexcept nogil:
    run_model(frame, step, unit_kick, True)
