/* Lets a step leave one call to a library in Python. _codegen/callbacks.py is the other side. */
#ifndef CYEM_CALLBACK_H
#define CYEM_CALLBACK_H

#include "frame.h"

/* An array of the first group, and the distance to the next group's, in reals. */
typedef struct { const real *first; int64_t stride; } Place;
typedef void (*Callback)(int64_t groups, int64_t dim, const Place *places, int64_t *is_done);

/* `places` are the state, the result and the arguments. A call that fails cancels the run. */
INLINE int call_back(const Frame *f, const void *callback, const Place *places) {
    int64_t is_done = 0;
    if (!*f->cancelled) (*(const Callback *)callback)(f->groups, f->dim, places, &is_done);
    if (!is_done) *(volatile int64_t *)f->cancelled = 1;
    return is_done;
}

#endif
