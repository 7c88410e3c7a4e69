/* The contract between the driver and a kernel. docs/architecture.md explains the layouts. */
#ifndef CYEM_FRAME_H
#define CYEM_FRAME_H

#include "simd.h"

enum { SIGNS, DENSE, SPIKE, SIZED }; /* the forms in which a kernel may take its noise */
enum { START, ADVANCE }; /* the stages of a step kernel when lanes run across paths */

/* Across coordinates, the state is cut into tiles. Unless it is flat, the gap between two tiles holds
 * copies of up to HALO neighbouring coordinates on either side, and SLACK for a sliding state. */
enum { TILE = 16384, HALO = 64, SLACK = 512, PITCH = TILE + 2 * HALO + SLACK };

/* A folded block has FOLD rows, and lane l of row k holds the block's coordinate FOLD * l + k. */
enum { FOLD = 8, BLOCK = FOLD * LANES };

/* The zeros after the last coordinate: a block's remainder, a halo and a vector's overshoot. */
enum { PADDING = BLOCK + HALO + LANES };

/* SIZED noise is words of signs, and as many of sizes. Across paths those fill the second half of
 * a group's noise. Across coordinates they lie this many bytes on, past a tile's signs. */
enum { SIZES_AT = TILE / 8 + 512 };

/* `scale` times sqrt(1 - sqrt(2/3)), or sqrt(1 + sqrt 6) where the bit is set. */
INLINE vec four_point_size(vec scale, bvec bits, bvec at) {
    return by_sign(scale * (real)0x1.b6a768c466818p-2, scale * (real)0x1.db76b7183597ap+0, bits, at);
}

typedef struct Frame Frame;
struct Frame {
    stored *x;         /* the first group, or the first tile */
    stored *y;         /* across coordinates: the second buffer, if the step has one */
    real *work;        /* the kernel's scratch rows */
    const void *noise; /* unit variance; across coordinates it begins at coordinate `start` */
    double *out;       /* a payoff's values */
    const void *const *data;
    const int64_t *sizes;
    const volatile int64_t *cancelled;
    const uint64_t *path_keys; /* for uniform draws: one for each lane of each group, or the path's */
    int64_t dim, step, steps;
    double h, scale;   /* `scale` is sqrt(h), negated for an antithetic path */
    int stage, form, across_paths;

    /* Across paths: strides between groups, in reals; the noise's is in bytes. */
    int64_t groups, x_stride, work_stride, noise_stride;
    const stored *given; /* a second set of arrays, which a step may read but not write */
    int64_t given_stride;

    /* Across coordinates. */
    int64_t tile, tiles, start, stop;
    double *partials;  /* [slot][tile] */
    double (*increment)(const Frame *, int64_t coordinate);
    const void *source;
};

/* Where coordinate j lies, across coordinates. */
INLINE int64_t position(int64_t j) { return j + (int64_t)((uint64_t)j / TILE) * (PITCH - TILE); }

/* Prefetches the block 1 KiB on. Measured: that gains 4% in cache, but loses 20% out of it. */
INLINE void fetch_ahead(const stored *block, int64_t dim) {
    if (dim > 1 << 20) return;
    EACH(line, FOLD * VECTOR_BYTES / 64) __builtin_prefetch((const void *)((uintptr_t)block + 1024 + 64 * line));
}

/* Tile order is fixed, so the sum has the same bits however threads shared the tiles. */
INLINE double sum_partials(const Frame *f, int64_t slot) {
    double total = 0;
    for (int64_t tile = 0; tile < f->tiles; tile++) total += f->partials[slot * f->tiles + tile];
    return total;
}

#endif
