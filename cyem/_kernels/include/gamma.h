/* The gamma function, its logarithm and that one's derivative, on vectors. */
#ifndef CYEM_GAMMA_H
#define CYEM_GAMMA_H

#include "elementary.h"

/* (1 / gamma(z) - 1) / ((z - 1)(z - 2)) for z in [1, 2], as a Chebyshev fit in z - 1.5. */
static const double GAMMA_FIT[] __attribute__((unused)) = {
    -9.007500718229711e-08, 7.593236319697905e-08, 2.134081578880499e-06, -1.3885534829790213e-05,
    2.5888637852594128e-05, 0.00014888794805881488, -0.001104258084592921, 0.0021579532225916034,
    0.006336833305008618, -0.041615681049749276, 0.05255106857397739, 0.16469810578111937,
    -0.5135166683820503,
};
/* Stirling's series (DLMF 5.11.1), in 1 / x^2. */
static const double STIRLING[] __attribute__((unused)) = {
    -691. / 360360, 1. / 1188, -1. / 1680, 1. / 1260, -1. / 360, 1. / 12,
};

INLINE ivec is_in_reach(dvec x) {
    return (ivec)(magnitude(x) >= 0x1p-1000) & (ivec)(magnitude(x) <= 32);
}

/* By the recurrence, from [1, 2]. At a pole it is infinite. */
INLINE dvec gamma_in_reach(dvec z) {
    dvec top = dsplat(1), bottom = top;
    for (ivec high; any(high = (ivec)(z >= 2));) z = BLEND(high, z - 1, z), top = BLEND(high, top * z, top);
    for (ivec low; any(low = (ivec)(z < 1));) bottom = BLEND(low, bottom * z, bottom), z = BLEND(low, z + 1, z);
    return top / (bottom * ((z - 1) * (z - 2) * POLYNOMIAL(GAMMA_FIT, z - 1.5) + 1));
}

OUT_OF_LINE dvec d_gamma(dvec x) {
    dvec result = gamma_in_reach(BLEND(is_in_reach(x), x, dsplat(1)));
    return MENDED(result, is_in_reach(x) & (magnitude(result) < INFINITY), tgamma, x);
}

/* lgamma would write the sign to a global variable, from every thread. */
double lgamma_r(double, int *);
static inline double log_gamma(double x) { int sign; return isinf(x) ? x : lgamma_r(x, &sign); }

OUT_OF_LINE dvec d_gammaln(dvec x) {
    ivec is_large = (ivec)(x > 12) & (ivec)(x < 0x1p1000), is_small = is_in_reach(x) & ~is_large;
    dvec size = magnitude(gamma_in_reach(BLEND(is_small, x, dsplat(1))));
    dvec result = d_log(BLEND(is_large, x, size));
    if (any(is_large)) {
        dvec w = 1 / x, tail = w * POLYNOMIAL(STIRLING, w * w) + 0.4189385332046727;
        result = BLEND(is_large, (x - 0.5) * (result - 1) + tail, result);
    }
    return MENDED(result, is_large | is_small, log_gamma, x);
}

/* Reflection, the recurrence up to 10, and the asymptotic series (DLMF 5.5.4, 5.5.2, 5.11.2). */
static inline double digamma(double x) {
    if (x == 0) return -1 / x;
    if (x < 0 && x == floor(x)) return NAN;
    double total = 0;
    if (x < 0) total = -M_PI / tan(M_PI * (x - rint(x))), x = 1 - x;
    for (; x < 10; x++) total -= 1 / x;
    double z = 1 / (x * x), p = ((z / 12 - 691. / 32760) * z + 1. / 132) * z - 1. / 240;
    return total + (log(x) - 0.5 / x - z * (((p * z + 1. / 252) * z - 1. / 120) * z + 1. / 12));
}

UNARY(gamma) UNARY(gammaln) LANE_BY_LANE(psi, digamma)

#endif
