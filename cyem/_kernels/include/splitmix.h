/* SplitMix64 (Steele, Lea and Flood 2014), whose outputs can be had in any order. */
#ifndef CYEM_SPLITMIX_H
#define CYEM_SPLITMIX_H

#include "simd.h"

#define GOLDEN_GAMMA UINT64_C(0x9e3779b97f4a7c15)
#define FIRST_FACTOR UINT64_C(0xbf58476d1ce4e5b9)
#define SECOND_FACTOR UINT64_C(0x94d049bb133111eb)

INLINE uint64_t mix(uint64_t z) {
    z = (z ^ (z >> 30)) * FIRST_FACTOR;
    z = (z ^ (z >> 27)) * SECOND_FACTOR;
    return z ^ (z >> 31);
}

/* AVX2 has no 64-bit product. One instruction gives both cross terms, where GCC takes two. */
INLINE uvec stirred(uvec z, int shift, uint64_t factor) {
    z ^= z >> shift;
#if VECTOR_BYTES == 32
    __m256i cross = _mm256_mullo_epi32((__m256i)z, (__m256i)usplat(factor << 32 | factor >> 32));
    uvec high = (uvec)cross + (uvec)_mm256_shuffle_epi32(cross, 0xb1);
    return (uvec)_mm256_mul_epu32((__m256i)z, (__m256i)usplat(factor)) + (high << 32);
#else
    return z * factor;
#endif
}
INLINE uvec mix_lanes(uvec z) {
    z = stirred(stirred(z, 30, FIRST_FACTOR), 27, SECOND_FACTOR);
    return z ^ (z >> 31);
}

/* The next `count` outputs after `counter`, `stride` words apart. Four go through each stage
 * together, since one alone leaves the CPU waiting on its multiplications. */
INLINE void mix_run(uvec counter, int64_t count, uint64_t *out, int64_t stride) {
    for (; count >= 4; count -= 4, out += 4 * stride) {
        uvec z[4];
        EACH(k, 4) z[k] = counter += GOLDEN_GAMMA;
        EACH(k, 4) z[k] = (uvec)in_register((vec)stirred(z[k], 30, FIRST_FACTOR));
        EACH(k, 4) z[k] = (uvec)in_register((vec)stirred(z[k], 27, SECOND_FACTOR));
        EACH(k, 4) ustore(out + k * stride, z[k] ^ (z[k] >> 31));
    }
    for (; count; count--, out += stride) ustore(out, mix_lanes(counter += GOLDEN_GAMMA));
}

#endif
