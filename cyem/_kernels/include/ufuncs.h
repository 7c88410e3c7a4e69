/* NumPy's ufuncs on vectors, for generated kernels. NaN and infinity behave as in NumPy, and a
 * lane's result never depends on its neighbours. Booleans are 0 and 1. */
#ifndef CYEM_UFUNCS_H
#define CYEM_UFUNCS_H

#include <float.h>
#include <math.h>

#include "frame.h"
#include "polynomials.h"

#define RARE static __attribute__((noinline, cold, unused))

INLINE int64_t lower(int64_t a, int64_t b) { return a < b ? a : b; }
INLINE int64_t higher(int64_t a, int64_t b) { return a > b ? a : b; }

#ifdef CYEM_PAYOFF
INLINE vec load_state(const stored *p) { return load_widened(p); }
#else
INLINE vec load_state(const stored *p) { return load_once(p); }
#endif

INLINE vec truth(svec mask) { return (vec)(mask & (svec)splat(1)); }
INLINE vec v_add(vec a, vec b) { return a + b; }
INLINE vec v_subtract(vec a, vec b) { return a - b; }
INLINE vec v_multiply(vec a, vec b) { return a * b; }
INLINE vec v_divide(vec a, vec b) { return a / b; }
INLINE vec v_negative(vec a) { return -a; }
INLINE vec v_absolute(vec a) { return (vec)((bvec)a & ~SIGN_BIT); }
INLINE vec v_less(vec a, vec b) { return truth((svec)(a < b)); }
INLINE vec v_less_equal(vec a, vec b) { return truth((svec)(a <= b)); }
INLINE vec v_equal(vec a, vec b) { return truth((svec)(a == b)); }
INLINE vec v_not_equal(vec a, vec b) { return truth((svec)(a != b)); }
INLINE vec v_where(vec c, vec a, vec b) { svec m = (svec)(c != 0); return BLEND(m, a, b); }
INLINE vec v_maximum(vec a, vec b) { svec m = (svec)((a > b) | (a != a)); return BLEND(m, a, b); }
INLINE vec v_minimum(vec a, vec b) { svec m = (svec)((a < b) | (a != a)); return BLEND(m, a, b); }
INLINE vec v_sign(vec a) {
    svec m = (svec)(a != a);
    return BLEND(m, a, truth((svec)(a > 0)) - truth((svec)(a < 0)));
}

INLINE int any(ivec mask) {
#if VECTOR_BYTES == 64
    return _mm512_test_epi64_mask((__m512i)mask, (__m512i)mask) != 0;
#elif VECTOR_BYTES == 32
    return _mm256_movemask_pd((__m256d)mask) != 0;
#else
    return (mask[0] | mask[1]) != 0;
#endif
}
INLINE dvec magnitude(dvec x) { return (dvec)((uvec)x << 1 >> 1); }
INLINE dvec power_of_two(dvec rounded_exponent) { return (dvec)(((uvec)rounded_exponent + 1023) << 52); }

/* The C library takes the lanes that lie outside a polynomial's domain. */
RARE dvec mend(dvec result, ivec outside, double (*function)(double), dvec x) {
    for (int i = 0; i < DLANES; i++) if (outside[i]) result[i] = function(x[i]);
    return result;
}
#define MENDED(result, inside, function, x) \
    (any(~(ivec)(inside)) ? mend(result, ~(ivec)(inside), function, x) : (result))

/* exp(x) = scale * (1 + rest), for |x| <= 708 */
INLINE dvec exp_parts(dvec x, dvec *scale) {
    dvec shifted = x * (1 / LN2) + ROUNDER, k = shifted - ROUNDER;
    *scale = power_of_two(shifted);
    return expm1_reduced(x - k * 0x1.62e42fee00000p-1 - k * 0x1.a39ef35793c76p-33);
}
static inline dvec d_exp(dvec x) {
    dvec scale, rest = exp_parts(x, &scale), result = scale * rest + scale;
    return MENDED(result, magnitude(x) <= 708, exp, x);
}
static inline dvec d_expm1(dvec x) {
    dvec scale, rest = exp_parts(x, &scale), result = scale * rest + (scale - 1);
    return MENDED(result, (magnitude(x) <= 708) & (x != 0), expm1, x);
}
static inline dvec d_log(dvec x) {
    dvec result = scaled_log(1, split_for_log(x));
    return MENDED(result, (x >= DBL_MIN) & (x <= 0x1p1020), log, x);
}
static inline dvec d_tanh(dvec x) {
    ivec saturated = (ivec)(magnitude(x) > 20);
    dvec scale, rest = exp_parts(2 * BLEND(saturated, dsplat(20), magnitude(x)), &scale);
    dvec grown = scale * rest + (scale - 1);
    return (dvec)((uvec)(grown / (grown + 2)) | ((uvec)x >> 63 << 63));
}

/* sin(x + quarters * pi/2). pi/2 comes in three parts whose products with k are exact. */
INLINE dvec turned_sine(dvec x, int quarters) {
    dvec shifted = x * 0x1.45f306dc9c883p-1 + ROUNDER, k = shifted - ROUNDER;
    dvec r = x - k * 0x1.921fb544p+0 - k * 0x1.0b4611a6p-34 - k * 0x1.3198a2e037073p-69;
    uvec quadrant = (uvec)shifted + quarters, odd = bit_mask(quadrant, 0);
    return (dvec)((uvec)BLEND(odd, cos_reduced(r), sin_reduced(r)) ^ (quadrant >> 1 << 63));
}
static inline dvec d_sin(dvec x) {
    dvec result = turned_sine(x, 0);
    return MENDED(result, magnitude(x) <= 1e6, sin, x);
}
static inline dvec d_cos(dvec x) {
    dvec result = turned_sine(x, 1);
    return MENDED(result, magnitude(x) <= 1e6, cos, x);
}
INLINE dvec d_sqrt(dvec x) { return dsqrt(x); }

/* float32 goes through the double routines. */
#define UNARY(name) \
    INLINE vec v_##name(vec a) { \
        wide w = widen(a); \
        EACH(p, PARTS) w.part[p] = d_##name(w.part[p]); \
        return rounded(w); \
    }
UNARY(exp) UNARY(expm1) UNARY(log) UNARY(tanh) UNARY(sin) UNARY(cos) UNARY(sqrt)

static __attribute__((noinline, unused)) vec general_power(vec a, vec exponent) {
    wide x = widen(a), y = widen(exponent);
    for (int p = 0; p < PARTS; p++) {
        dvec base = x.part[p], scale, product = y.part[p] * scaled_log(1, split_for_log(base));
        dvec rest = exp_parts(product, &scale);
        x.part[p] = scale * rest + scale;
        /* The rounding error of `product` becomes a relative error, so it has to stay small. */
        ivec outside = ~(ivec)((base >= DBL_MIN) & (base <= 0x1p1020) & (magnitude(product) <= 32));
        if (any(outside))
            for (int i = 0; i < DLANES; i++) if (outside[i]) x.part[p][i] = pow(base[i], y.part[p][i]);
    }
    return rounded(x);
}
INLINE vec v_power(vec a, vec exponent) { return general_power(a, exponent); }

static __attribute__((noinline, unused)) vec uncommon_power(vec a, real exponent) {
    if (exponent == 0.5) return v_sqrt(a);
    if (exponent == -1) return 1 / a;
    if (!(exponent >= 0 && exponent <= 16) || exponent != (int)exponent)
        return general_power(a, splat(exponent));
    vec result = splat(1);
    for (int n = (int)exponent; n; n >>= 1, a *= a) if (n & 1) result *= a;
    return result;
}
/* For one exponent in all lanes. It is run-time data, so the usual values are tested for here. */
INLINE vec fixed_power(vec a, real exponent) {
    if (__builtin_expect(exponent == 2 || exponent == 3, 1)) return exponent == 2 ? a * a : a * a * a;
    return uncommon_power(a, exponent);
}

static inline double floored_remainder(double a, double b) {
    double r = fmod(a, b);
    return r == 0 ? copysign(0, b) : (r < 0) != (b < 0) ? r + b : r;
}
#define LANE_BY_LANE(name, function) \
    static inline vec v_##name(vec a) { \
        for (int i = 0; i < LANES; i++) a[i] = (real)function(a[i]); \
        return a; \
    }
#define PAIR_BY_PAIR(name, function) \
    static inline vec v_##name(vec a, vec b) { \
        for (int i = 0; i < LANES; i++) a[i] = (real)function(a[i], b[i]); \
        return a; \
    }
LANE_BY_LANE(tan, tan) LANE_BY_LANE(sinh, sinh) LANE_BY_LANE(cosh, cosh)
LANE_BY_LANE(arcsin, asin) LANE_BY_LANE(arccos, acos) LANE_BY_LANE(arctan, atan)
LANE_BY_LANE(arcsinh, asinh) LANE_BY_LANE(arccosh, acosh) LANE_BY_LANE(arctanh, atanh)
LANE_BY_LANE(log1p, log1p) LANE_BY_LANE(log2, log2) LANE_BY_LANE(log10, log10)
LANE_BY_LANE(exp2, exp2) LANE_BY_LANE(cbrt, cbrt) LANE_BY_LANE(floor, floor)
LANE_BY_LANE(ceil, ceil) LANE_BY_LANE(rint, rint) LANE_BY_LANE(trunc, trunc)
PAIR_BY_PAIR(arctan2, atan2) PAIR_BY_PAIR(hypot, hypot) PAIR_BY_PAIR(remainder, floored_remainder)
PAIR_BY_PAIR(fmax, fmax) PAIR_BY_PAIR(fmin, fmin) PAIR_BY_PAIR(copysign, copysign)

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
