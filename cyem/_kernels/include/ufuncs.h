/* NumPy's ufuncs on vectors, for generated kernels. NaN and infinity behave as in NumPy, and a
 * lane's result never depends on its neighbours. Booleans are 0 and 1.
 * _ir/operations.py states each function's error. */
#ifndef CYEM_UFUNCS_H
#define CYEM_UFUNCS_H

#include "arithmetic.h"
#include "elementary.h"
#include "frame.h"
#include "special.h"

INLINE int64_t lower(int64_t a, int64_t b) { return a < b ? a : b; }
INLINE int64_t higher(int64_t a, int64_t b) { return a > b ? a : b; }

#ifdef CYEM_PAYOFF
INLINE vec load_state(const stored *p) { return load_widened(p); }
#else
INLINE vec load_state(const stored *p) { return load(p); }
#endif

/* Maxima and minima over lanes and over tiles; sums have theirs in simd.h and frame.h. */
#define EXTREME(kind, choose) \
    INLINE double kind##_lanes(vec a) { \
        vec best = a; \
        for (int i = 0; i < LANES; i++) best = choose(best, splat(a[i])); \
        return best[0]; \
    } \
    INLINE double kind##_partials(const Frame *f, int64_t slot) { \
        const double *partials = f->partials + slot * f->tiles; \
        vec best = splat((real)partials[0]); \
        for (int64_t t = 1; t < f->tiles; t++) best = choose(best, splat((real)partials[t])); \
        return best[0]; \
    }
EXTREME(max, v_maximum) EXTREME(min, v_minimum)

#endif
