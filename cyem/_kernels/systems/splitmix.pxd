# SplitMix64 (Steele, Lea and Flood 2014). Any output can be had without those before it, so
# streams nest: the root key seeds a key per path, that a key per step, and that a step's words.
from libc.stdint cimport uint64_t

from cyem._kernels.simd cimport uvec


cdef extern from * nogil:
    """
    #define GOLDEN_GAMMA UINT64_C(0x9e3779b97f4a7c15)
    #define SPLITMIX_FINISH(z) \\
        z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9ULL; \\
        z = (z ^ (z >> 27)) * 0x94d049bb133111ebULL; \\
        return z ^ (z >> 31)
    INLINE uint64_t mix(uint64_t z) { SPLITMIX_FINISH(z); }
    INLINE uvec mix_lanes(uvec z) { SPLITMIX_FINISH(z); }
    """
    const uint64_t GOLDEN_GAMMA
    uint64_t mix(uint64_t z)
    uvec mix_lanes(uvec z)


cdef inline uint64_t output(uint64_t seed, uint64_t index) noexcept nogil:
    return mix(seed + (index + 1) * GOLDEN_GAMMA)


cdef inline uvec outputs(uvec seeds, uint64_t index) noexcept nogil:
    return mix_lanes(seeds + (index + 1) * GOLDEN_GAMMA)
