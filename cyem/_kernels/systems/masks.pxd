# Which draw bits each coordinate multiplies. Bit i - 1 of a mask stands for the paper's tau_i.
from libc.stdint cimport uint64_t

from cyem._kernels.simd cimport popcount, trailing_zeros


cdef inline uint64_t odd_ordered(uint64_t k) noexcept nogil:
    # The recursion of Theorem 2.4 is the Gray code of 2k - 1.
    cdef uint64_t odd = 2 * k - 1
    return odd ^ (odd >> 1)


cdef inline uint64_t binomial(uint64_t n, uint64_t r) noexcept nogil:
    cdef uint64_t i, value = 1
    if r > n:
        return 0
    for i in range(r):
        value = value * (n - i) // (i + 1)
    return value


cdef inline uint64_t by_size(uint64_t j, int order) noexcept nogil:
    # Mask j, from 0, when odd sets are listed by size and then by value.
    cdef uint64_t size = 1, mask = 0, top = order
    while j >= binomial(order, size):
        j -= binomial(order, size)
        size += 2
    while size:
        top -= 1
        if j >= binomial(top, size):
            j -= binomial(top, size)
            mask |= <uint64_t>1 << top
            size -= 1
    return mask


cdef inline uint64_t next_by_size(uint64_t mask, int order) noexcept nogil:
    # Gosper's step to the next mask of the same size.
    cdef uint64_t carried = mask + (mask & -mask)
    if carried >> order:
        return (<uint64_t>4 << popcount(mask)) - 1
    return carried | ((mask ^ carried) >> (trailing_zeros(mask) + 2))
