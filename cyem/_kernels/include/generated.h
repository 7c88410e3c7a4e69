/* All that a generated kernel includes, and the pieces of its loops. */
#ifndef CYEM_GENERATED_H
#define CYEM_GENERATED_H

/* The generator interleaves neighbouring elements, which this pass of GCC would undo. */
#if __GNUC__ >= 12 && !defined(__clang__)
#pragma GCC optimize("no-tree-ter")
#endif

#include "dense.h"
#include "lookups.h"
#include "ufuncs.h"

#define PASS static __attribute__((noinline)) void
#define SWAP(a, b) do { __typeof__(a) old_ = a; a = b; b = old_; } while (0)

INLINE int any_lane(vec condition) {
    ivec holds = (ivec)(condition != 0);
    if (PARTS == 2) holds |= (ivec)((uvec)holds << 32);
    return any(holds);
}

#define LOAD_STRIDED(first, stride) ({ \
    vec lanes_ = {0}; \
    EACH(l, LANES) lanes_[l] = (first)[l * (stride)]; \
    lanes_; })

/* Only the lanes from `first` up to `stop` count. */
INLINE vec within(vec a, int64_t first, int64_t stop, real neutral) {
    svec lane = (svec)lane_index();
    return BLEND((svec)((lane >= (signed_word)first) & (lane < (signed_word)stop)), a, splat(neutral));
}
INLINE void store_lanes(real *p, int64_t stride, vec a, int64_t first, int64_t stop) {
    if (__builtin_expect(stop - first < LANES, 0)) {
        real lanes[LANES];
        store(lanes, a);
        for (volatile real *cell = p; first < stop; first++) cell[first * stride] = lanes[first];
    } else if (stride == 1) {
        store(p, a);
    } else {
        EACH(l, LANES) p[l * stride] = a[l];
    }
}

/* `flip`, for a factor that a loop does not change: then a choice of two is an instruction less. */
INLINE vec with_sign(vec factor, bvec bits, bvec at) {
    return VECTOR_BYTES == 32 ? by_sign(factor, -factor, bits, at) : flip(factor, bits, at);
}

/* Bit l of lane l is that of coordinate j + l * stride, wherever in a byte it lies. */
INLINE bvec strided_bits(const void *words, int64_t j, int64_t stride) {
    if (stride == 1) return coordinate_bits(words, j >> 3) >> (word)(j & 7);
    word bits = 0;
    EACH(l, LANES) bits |= (word)(((const uint8_t *)words)[(j + l * stride) >> 3] >> ((j + l * stride) & 7) & 1) << l;
    return (bvec){0} + bits;
}

/* Across paths: an odd number of steps has left the arrays in their second buffer. */
INLINE void copy_back(const Frame *f, const stored *second) {
    for (int64_t group = 0; group < f->groups; group++)
        __builtin_memcpy(f->x + group * f->x_stride, second + group * f->work_stride, f->dim * VECTOR_BYTES);
}

#endif
