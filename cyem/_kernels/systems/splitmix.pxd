# Any output of SplitMix64 can be had without those before it, so streams nest:
# the root key seeds a key per path, that a key per step, and that a step's words.
from libc.stdint cimport int64_t, uint64_t

from cyem._kernels.simd cimport uvec


cdef extern from "splitmix.h" nogil:
    const uint64_t GOLDEN_GAMMA
    uint64_t mix(uint64_t z)
    uvec mix_lanes(uvec z)
    void mix_run(uvec counter, int64_t count, uint64_t *out, int64_t stride)


cdef inline uint64_t output(uint64_t seed, uint64_t index) noexcept nogil:
    return mix(seed + (index + 1) * GOLDEN_GAMMA)


cdef inline uvec outputs(uvec seeds, uint64_t index) noexcept nogil:
    return mix_lanes(seeds + (index + 1) * GOLDEN_GAMMA)
