/* Exponentials, logarithms, powers, remainders and trigonometric functions on vectors.
 *
 * glibc's libmvec serves where it is fast enough. The others are written here: its tanh, log, pow
 * and inverse hyperbolic functions take about twice as long as these, it has no remainders, and a
 * sine and a cosine can share their work only if they are inlined. */
#ifndef CYEM_ELEMENTARY_H
#define CYEM_ELEMENTARY_H

#include <float.h>
#include <math.h>

#include "arithmetic.h"
#include "polynomials.h"

#define RARE static __attribute__((noinline, cold, unused))
#define OUT_OF_LINE static __attribute__((noinline, const, unused))

/* ---- From the C library ---- */

#define LANE_BY_LANE(name, function) \
    OUT_OF_LINE vec v_##name(vec a) { \
        for (int i = 0; i < LANES; i++) a[i] = (real)function(a[i]); \
        return a; \
    }
#define PAIR_BY_PAIR(name, function) \
    OUT_OF_LINE vec v_##name(vec a, vec b) { \
        for (int i = 0; i < LANES; i++) a[i] = (real)function(a[i], b[i]); \
        return a; \
    }

/* -lm brings in libmvec. Its names are those of the x86-64 vector function ABI. */
#if defined(__x86_64__) && __GLIBC__ * 100 + __GLIBC_MINOR__ >= 235 && !defined(CYEM_NO_LIBMVEC)
#if VECTOR_BYTES == 64
#define ABI_PREFIX(sse, avx2, avx512) "_ZGVeN" #avx512
#elif VECTOR_BYTES == 32
#define ABI_PREFIX(sse, avx2, avx512) "_ZGVdN" #avx2
#else
#define ABI_PREFIX(sse, avx2, avx512) "_ZGVbN" #sse
#endif
#if WORD_BITS == 64
#define IN_LIBMVEC(name) __asm__(ABI_PREFIX(2, 4, 8) name) __attribute__((const))
#else
#define IN_LIBMVEC(name) __asm__(ABI_PREFIX(4, 8, 16) name "f") __attribute__((const))
#endif
#define FROM_LIBRARY(name, function) vec v_##name(vec) IN_LIBMVEC("v_" #function);
#define PAIR_FROM_LIBRARY(name, function) vec v_##name(vec, vec) IN_LIBMVEC("vv_" #function);
#else
#define FROM_LIBRARY LANE_BY_LANE
#define PAIR_FROM_LIBRARY PAIR_BY_PAIR
#endif

FROM_LIBRARY(tan, tan) FROM_LIBRARY(sinh, sinh) FROM_LIBRARY(cosh, cosh)
FROM_LIBRARY(arcsin, asin) FROM_LIBRARY(arccos, acos) FROM_LIBRARY(arctan, atan)
FROM_LIBRARY(log2, log2) FROM_LIBRARY(log10, log10) FROM_LIBRARY(exp2, exp2) FROM_LIBRARY(cbrt, cbrt)
PAIR_FROM_LIBRARY(arctan2, atan2) PAIR_FROM_LIBRARY(hypot, hypot)

/* ---- Polynomials in double ---- */

INLINE int any(ivec mask) {
#if VECTOR_BYTES == 64
    return _mm512_test_epi64_mask((__m512i)mask, (__m512i)mask) != 0;
#elif VECTOR_BYTES == 32
    return _mm256_movemask_pd((__m256d)mask) != 0;
#elif defined(__SSE2__)
    /* GCC 12 can crash if it shares this mask with the blends behind the branch. */
    __asm__("" : "+x"(mask));
    return _mm_movemask_pd((__m128d)mask) != 0;
#else
    return (mask[0] | mask[1]) != 0;
#endif
}
INLINE dvec magnitude(dvec x) { return (dvec)((uvec)x << 1 >> 1); }
INLINE dvec signed_like(dvec size, dvec x) { return (dvec)((uvec)size | ((uvec)x >> 63 << 63)); }
INLINE dvec power_of_two(dvec rounded_exponent) { return (dvec)(((uvec)rounded_exponent + 1023) << 52); }

/* From the highest power down. Even and odd powers go apart, which halves the wait for each other. */
INLINE dvec polynomial(const double *c, int count, dvec x) {
    dvec sums[2] = {dsplat(c[0]), dsplat(c[1])}, square = x * x;
    EACH(k, count - 2) sums[k & 1] = sums[k & 1] * square + c[k + 2];
    return sums[count & 1] * x + sums[~count & 1];
}
#define POLYNOMIAL(coefficients, x) polynomial(coefficients, sizeof coefficients / sizeof(double), x)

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
    return signed_like(grown / (grown + 2), x);
}

/* For log(a + b), without the error of rounding the sum. */
INLINE log_parts split_sum(dvec a, dvec b) {
    dvec e = split_for_log(a + b).e, unit = power_of_two(e + ROUNDER);
    return (log_parts){e, (a - unit + b) / (a + b + unit)};
}
static inline dvec d_log1p(dvec x) {
    dvec result = signed_like(scaled_log(1, split_sum(dsplat(1), x)), x);
    return MENDED(result, (x > -1) & (x <= 0x1p1020), log1p, x);
}
static inline dvec d_arccosh(dvec x) {
    dvec result = scaled_log(1, split_sum(x, dsqrt((x - 1) * (x + 1))));
    return MENDED(result, (x >= 1) & (x <= 0x1p500), acosh, x);
}
static inline dvec d_arcsinh(dvec x) {
    dvec a = magnitude(x), root = dsqrt(a * a + 1);
    dvec e = split_for_log(a + root).e, unit = power_of_two(e + ROUNDER);
    ivec near = (ivec)(e == 0); /* there root - 1 would cancel, and s is tanh(result / 2) */
    dvec s = BLEND(near, a, root - unit + a) / BLEND(near, root + 1, root + a + unit);
    return MENDED(signed_like(scaled_log(1, (log_parts){e, s}), x), a <= 0x1p500, asinh, x);
}
static inline dvec d_arctanh(dvec x) {
    dvec a = magnitude(x), result = scaled_log(0.5, split_sum(dsplat(1), (a + a) / (1 - a)));
    return MENDED(signed_like(result, x), a < 1, atanh, x);
}

/* sin(x + quarters * pi/2). pi/2 comes in three parts whose products with k are exact.
 * Only the last line depends on `quarters`, so the compiler merges a sine with a cosine. */
INLINE dvec turned_sine(dvec x, int quarters) {
    dvec shifted = x * 0x1.45f306dc9c883p-1 + ROUNDER, k = shifted - ROUNDER;
    dvec r = x - k * 0x1.921fb544p+0 - k * 0x1.0b4611a6p-34 - k * 0x1.3198a2e037073p-69;
    uvec turns = (uvec)shifted;
    dvec sine = (dvec)((uvec)sin_reduced(r) ^ (turns >> 1 << 63));
    dvec cosine = (dvec)((uvec)cos_reduced(r) ^ (turns >> 1 << 63));
    return quarters ? by_bit(cosine, -sine, turns, 0) : by_bit(sine, cosine, turns, 0);
}
INLINE dvec d_sin(dvec x) {
    dvec result = turned_sine(x, 0);
    return MENDED(result, magnitude(x) <= 1e6, sin, x);
}
INLINE dvec d_cos(dvec x) {
    dvec result = turned_sine(x, 1);
    return MENDED(result, magnitude(x) <= 1e6, cos, x);
}

/* float32 goes through the double routines. GCC would unroll a loop over the parts too late to
 * merge what two functions have in common. */
#define UNARY(name) \
    INLINE vec v_##name(vec a) { \
        wide w = widen(a); \
        w.part[0] = d_##name(w.part[0]); \
        if (PARTS == 2) w.part[PARTS - 1] = d_##name(w.part[PARTS - 1]); \
        return rounded(w); \
    }
UNARY(exp) UNARY(expm1) UNARY(log) UNARY(tanh) UNARY(sin) UNARY(cos)
UNARY(log1p) UNARY(arcsinh) UNARY(arccosh) UNARY(arctanh)

/* ---- Powers ---- */

OUT_OF_LINE vec general_power(vec a, vec exponent) {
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

/* Whole and half powers up to 16, as in r2**-1.5, by products and a root. */
OUT_OF_LINE vec uncommon_power(vec a, real exponent) {
    if (exponent == 0.5) return v_sqrt(a);
    const real halves = 2 * (exponent < 0 ? -exponent : exponent);
    if (!(halves <= 32) || halves != (int)halves) return general_power(a, splat(exponent));
    vec result = splat(1);
    if ((int)halves & 1) {
        a = chosen((svec)(a == -(real)INFINITY), -a, a + 0); /* pow ignores the signs of -inf and -0 */
        result = v_sqrt(a);
    }
    for (int n = (int)halves / 2; n; n >>= 1, a *= a) if (n & 1) result *= a;
    if (exponent < 0) result = 1 / result;
    return result;
}
/* For one exponent in all lanes. It is run-time data, so the usual values are tested for here. */
INLINE vec fixed_power(vec a, real exponent) {
    if (__builtin_expect(exponent == 2 || exponent == 3, 1)) return exponent == 2 ? a * a : a * a * a;
    return uncommon_power(a, exponent);
}

/* ---- Remainders, by NumPy's rules ---- */

PAIR_BY_PAIR(fmod_by_lane, fmod)

/* A fused a - q b is exact. The quotient may have been rounded up to the next integer. */
static inline vec v_fmod(vec a, vec b) {
#if VECTOR_BYTES > 16
    vec top = v_absolute(a), bottom = v_absolute(b), quotient = v_trunc(top / bottom);
    vec rest = X86(fnmadd)(quotient, bottom, top);
    svec inside = (svec)(quotient < WHOLE) & (svec)(bottom < (real)INFINITY);
    /* `any` reads one bit in 64, and either half of a word may be a float that lies outside. */
    if (__builtin_expect(!any((ivec)inside != -1), 1))
        return v_copysign(chosen((svec)(rest < 0), rest + bottom, rest), a);
#endif
    return v_fmod_by_lane(a, b);
}
INLINE svec has_other_sign(vec rest, vec b) { return (svec)(rest != 0) & ((svec)(rest < 0) ^ (svec)(b < 0)); }
static inline vec v_remainder(vec a, vec b) {
    vec rest = v_fmod(a, b);
    return v_copysign(chosen(has_other_sign(rest, b), rest + b, rest), b);
}
static inline vec v_floor_divide(vec a, vec b) {
    vec rest = v_fmod(a, b), near = (a - rest) / b - truth(has_other_sign(rest, b));
    vec whole = v_floor(near) + v_less(splat(0.5), near - v_floor(near));
    return chosen((svec)(b == 0), a / b, v_copysign(whole, a / b));
}

#endif
