# The paper's two test functions, summed in double whatever the state's type.
from libc.math cimport cos
from libc.stdint cimport int64_t

from cyem._kernels.frame cimport PITCH, Frame, sum_partials
from cyem._kernels.simd cimport DLANES, LANES, dlane, dsplat, dvec, load_widened, real


cdef inline dvec sum_powers(
    const real *x, int64_t count, int64_t stride, bint square
) noexcept nogil:
    cdef dvec value, total = dsplat(0)
    cdef int64_t row
    for row in range(count):
        value = load_widened(x + row * stride)
        if square:
            value = value * value
        total = total + value
    return total


cdef inline double outer(double mean, bint square) noexcept nogil:
    return mean if square else cos(mean)


cdef inline void evaluate(const Frame *f, bint square) noexcept nogil:
    cdef const real *x
    cdef dvec sums
    cdef double total = 0
    cdef int64_t i, length = f.stop - f.start
    if f.across_paths:
        sums = sum_powers(f.x, f.dim, LANES, square)
        for i in range(DLANES):
            f.out[i] = outer(dlane(sums, i) / f.dim, square)
    elif f.stage == 1:
        x = f.x + f.tile * PITCH
        sums = sum_powers(x, length // DLANES, DLANES, square)
        for i in range(DLANES):
            total += dlane(sums, i)
        for i in range(length - length % DLANES, length):
            total += <double>x[i] * (x[i] if square else 1)
        f.partials[f.tile] = total
    elif f.stage == 2:
        f.out[0] = outer(sum_partials(f, 0) / f.dim, square)


cdef inline void cos_of_mean(const Frame *frame) noexcept nogil:
    evaluate(frame, False)


cdef inline void mean_square(const Frame *frame) noexcept nogil:
    evaluate(frame, True)
