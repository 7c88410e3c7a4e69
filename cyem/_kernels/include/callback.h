/* Lets a step leave one call to a library in Python. _codegen/callbacks.py is the other side. */
#ifndef CYEM_CALLBACK_H
#define CYEM_CALLBACK_H

#include "frame.h"

/* An array of the first group, and the distance to the next group's, in reals. */
typedef struct { const real *first; int64_t stride; } Place;
typedef int (*Copy)(const Place *, int64_t groups, int64_t size, double *rows);
typedef void (*Callback)(int64_t groups, int64_t dim, const Place *, Copy out, Copy back, int64_t *is_done);

INLINE void transpose(vec *square) {
    EACH(round, __builtin_ctz(LANES)) {
        vec old[LANES];
        EACH(k, LANES) old[k] = square[k];
        EACH(k, LANES / 2) {
            square[2 * k] = interleave_low(old[k], old[k + LANES / 2]);
            square[2 * k + 1] = interleave_high(old[k], old[k + LANES / 2]);
        }
    }
}

/* Copies an array out of the lanes, into a row for each path, and says whether it is all finite. */
static int copy_to_rows(const Place *place, int64_t groups, int64_t size, double *rows) {
    svec is_other = {0};
    for (int64_t group = 0; group < groups; group++, rows += LANES * size) {
        const real *lanes = place->first + group * place->stride;
        int64_t j = 0;
        for (; j + LANES <= size; j += LANES) {
            vec square[LANES];
            EACH(k, LANES) square[k] = load(lanes + (j + k) * LANES), is_other |= (svec)(square[k] - square[k] != 0);
            transpose(square);
            EACH(l, LANES) EACH(p, PARTS) dstore(rows + l * size + j + p * DLANES, widen(square[l]).part[p]);
        }
        for (; j < size; j++) {
            const vec entry = load(lanes + j * LANES);
            is_other |= (svec)(entry - entry != 0);
            EACH(l, LANES) rows[l * size + j] = entry[l];
        }
    }
    EACH(l, LANES) if (is_other[l]) return 0;
    return 1;
}

static int copy_from_rows(const Place *place, int64_t groups, int64_t size, double *rows) {
    for (int64_t group = 0; group < groups; group++, rows += LANES * size) {
        real *lanes = (real *)place->first + group * place->stride;
        for (int64_t j = 0; j < size; j++, lanes += LANES) EACH(l, LANES) lanes[l] = rows[l * size + j];
    }
    return 1;
}

/* `places` are the state, the result and the arguments. A call that fails cancels the run. */
INLINE int call_back(const Frame *f, const void *callback, const Place *places) {
    int64_t is_done = 0;
    if (!*f->cancelled) (*(const Callback *)callback)(f->groups, f->dim, places, copy_to_rows, copy_from_rows, &is_done);
    if (!is_done) *(volatile int64_t *)f->cancelled = 1;
    return is_done;
}

#endif
