/* A constant matrix times the states of all the groups of a pack, blocked as in Goto and van de
 * Geijn (2008), "Anatomy of high-performance matrix multiplication".
 *
 * A BLAS would pack both operands at every step, where here the matrix is packed once and the groups
 * already are panels. And its order of summation, and so a path's bits, would vary with the number
 * of paths and threads. */
#ifndef CYEM_DENSE_H
#define CYEM_DENSE_H

#include "frame.h"

/* Two columns of a panel's depth stay in the L1 cache, and a block of the matrix in the L2. */
enum { PANEL_ROWS = 6, PANEL_DEPTH = 256, BLOCK_ROWS = 16 * PANEL_ROWS };

INLINE void panel_product(
    const real *panel, int64_t rows, int64_t depth, int64_t pitch, int is_first, int width,
    const real *const *in, real *const *out, const real *later
) {
    vec sums[PANEL_ROWS][2] = {0};
    /* Not unrolled: with 16 registers, GCC would then spill the sums. */
    for (int64_t k = 0; k < depth; k++, panel += PANEL_ROWS) {
        vec column[2];
        EACH(c, width) column[c] = load_once(in[c] + k * pitch);
        EACH(r, PANEL_ROWS) EACH(c, width) sums[r][c] += splat(panel[r]) * column[c];
        __builtin_prefetch((const void *)((uintptr_t)later + 4 * k), 0, 2);
    }
    EACH(r, PANEL_ROWS) EACH(c, width) if (r < rows) {
        real *cell = out[c] + r * pitch;
        if (!is_first) sums[r][c] += load(cell);
        store(cell, sums[r][c]);
    }
}

/* `panels` is [block of depth][panel][k][row]. Each group's source is inner x columns. */
static __attribute__((noinline, unused)) void dense_product(
    const Frame *f, const real *panels, int64_t rows, int64_t inner, int64_t columns,
    const real *source, int64_t source_stride, real *result, int64_t result_stride
) {
    const int64_t count = f->groups * columns, pitch = columns * LANES;
    for (int64_t k = 0; k < inner; k += PANEL_DEPTH) {
        const int64_t depth = inner - k < PANEL_DEPTH ? inner - k : PANEL_DEPTH;
        for (int64_t top = 0; top < rows && !*f->cancelled; top += BLOCK_ROWS) {
            const int64_t bottom = top + BLOCK_ROWS < rows ? top + BLOCK_ROWS : rows;
            const real *block = panels;
            /* Each panel's product fetches a little of the next block. */
            uintptr_t later = (uintptr_t)block + BLOCK_ROWS * depth * sizeof(real);
            for (int64_t first = 0; first < count; first += 2) {
                const real *in[2];
                real *out[2];
                EACH(c, 2) {
                    int64_t n = first + c < count ? first + c : first, group = n / columns;
                    in[c] = source + group * source_stride + k * pitch + n % columns * LANES;
                    out[c] = result + group * result_stride + top * pitch + n % columns * LANES;
                }
                panels = block;
                for (int64_t row = top; row < bottom; row += PANEL_ROWS, later += 4 * depth) {
                    real *const cells[2] = {out[0] + (row - top) * pitch, out[1] + (row - top) * pitch};
                    if (first + 1 < count)
                        panel_product(panels, bottom - row, depth, pitch, !k, 2, in, cells, (const real *)later);
                    else
                        panel_product(panels, bottom - row, depth, pitch, !k, 1, in, cells, (const real *)later);
                    panels += PANEL_ROWS * depth;
                }
            }
        }
    }
}

#endif
