/* Uniform draws and reads at computed indices, for generated kernels. */
#ifndef CYEM_LOOKUPS_H
#define CYEM_LOOKUPS_H

#include "splitmix.h"

/* The draws of _streams/draws.py. Lane l takes output `first + l * spacing + counter[l] * size` of
 * keys[l * key_stride]. A counter is a whole number below 2^52. */
INLINE vec counted_draw(
    const uint64_t *keys, int key_stride, uint64_t first, int64_t spacing, vec counter, uint64_t size
) {
    wide draws = widen(counter);
    EACH(p, PARTS) {
        uvec seeds = key_stride ? uload(keys + p * DLANES) : usplat(*keys);
        seeds += (first + 1) * GOLDEN_GAMMA + (ulane_index() + p * DLANES) * (spacing * GOLDEN_GAMMA);
        if (size) seeds += ((uvec)(draws.part[p] + 0x1p52) ^ (uvec)dsplat(0x1p52)) * (size * GOLDEN_GAMMA);
        dvec draw = (dvec)(mix_lanes(seeds) >> 12 | (uvec)dsplat(1)) - (1 - 0x1p-53);
        /* Rounding to float must not reach 1. */
        draws.part[p] = PARTS == 1 ? draw : BLEND((ivec)(draw < 1 - 0x1p-24), draw, dsplat(1 - 0x1p-24));
    }
    return rounded(draws);
}
INLINE vec draw(const uint64_t *keys, int key_stride, uint64_t first, int64_t spacing) {
    return counted_draw(keys, key_stride, first, spacing, splat(0), 0);
}

/* Lane l reads source[at[l] * stride + l * lane_stride], or gives NaN unless 0 <= at[l] < size. Such
 * a lane reads entry 0, since a branch for each lane would take five times as long to compile. */
#define GATHER(source, size, stride, lane_stride, at) ({ \
    const svec is_inside_ = (svec)((at) >= 0) & (svec)((at) < (real)(size)); \
    const vec at_ = (vec)((svec)(at) & is_inside_); \
    vec found_ = {0}; \
    if (size) EACH(l, LANES) found_[l] = (source)[(int64_t)at_[l] * (stride) + l * (lane_stride)]; \
    BLEND(is_inside_, found_, splat(__builtin_nan(""))); })

#endif
