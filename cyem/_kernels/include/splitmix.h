/* SplitMix64 (Steele, Lea and Flood 2014), whose outputs can be had in any order. */
#ifndef CYEM_SPLITMIX_H
#define CYEM_SPLITMIX_H

#include "simd.h"

#define GOLDEN_GAMMA UINT64_C(0x9e3779b97f4a7c15)
#define SPLITMIX_FINISH(z) \
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9ULL; \
    z = (z ^ (z >> 27)) * 0x94d049bb133111ebULL; \
    return z ^ (z >> 31)
INLINE uint64_t mix(uint64_t z) { SPLITMIX_FINISH(z); }
INLINE uvec mix_lanes(uvec z) { SPLITMIX_FINISH(z); }

#endif
