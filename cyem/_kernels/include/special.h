/* SciPy's special functions on vectors. Those written out are missing from the C library. */
#ifndef CYEM_SPECIAL_H
#define CYEM_SPECIAL_H

#include "elementary.h"

/* lgamma would write the sign to a global variable, from every thread. */
double lgamma_r(double, int *);
static inline double log_gamma(double x) { int sign; return isinf(x) ? x : lgamma_r(x, &sign); }

static inline double bessel_0(double x) { return isinf(x) ? NAN : j0(x); }
static inline double bessel_1(double x) { return isinf(x) ? NAN : j1(x); }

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

FROM_LIBRARY(erf, erf) FROM_LIBRARY(erfc, erfc)
LANE_BY_LANE(gammaln, log_gamma) LANE_BY_LANE(gamma, tgamma) LANE_BY_LANE(psi, digamma)
LANE_BY_LANE(j0, bessel_0) LANE_BY_LANE(j1, bessel_1)

/* Wichura's algorithm AS 241 (Applied Statistics 37, 1988): a numerator and a denominator for the
 * centre, for the tails and for the far tails, from the highest power down. */
static const double QUANTILE[6][8] __attribute__((unused)) = {
    {2509.0809287301227, 33430.57558358813, 67265.7709270087, 45921.95393154987,
     13731.69376550946, 1971.5909503065513, 133.14166789178438, 3.3871328727963665},
    {5226.495278852854, 28729.085735721943, 39307.89580009271, 21213.794301586597,
     5394.196021424751, 687.1870074920579, 42.31333070160091, 1.0},
    {0.0007745450142783414, 0.022723844989269184, 0.2417807251774506, 1.2704582524523684,
     3.6478483247632045, 5.769497221460691, 4.630337846156546, 1.4234371107496835},
    {1.0507500716444169e-09, 0.0005475938084995345, 0.015198666563616457, 0.14810397642748008,
     0.6897673349851, 1.6763848301838038, 2.053191626637759, 1.0},
    {2.0103343992922881e-07, 2.7115555687434876e-05, 0.0012426609473880784, 0.026532189526576124,
     0.29656057182850487, 1.7848265399172913, 5.463784911164114, 6.657904643501103},
    {2.0442631033899397e-15, 1.421511758316446e-07, 1.8463183175100548e-05, 0.0007868691311456133,
     0.014875361290850615, 0.1369298809227358, 0.599832206555888, 1.0},
};
INLINE dvec quantile_ratio(int range, dvec r) {
    dvec top = dsplat(QUANTILE[2 * range][0]), bottom = dsplat(QUANTILE[2 * range + 1][0]);
    EACH(k, 7) top = top * r + QUANTILE[2 * range][k + 1], bottom = bottom * r + QUANTILE[2 * range + 1][k + 1];
    return top / bottom;
}
OUT_OF_LINE dvec d_ndtri(dvec p) {
    dvec q = p - 0.5, centre = q * quantile_ratio(0, 0.180625 - q * q);
    ivec in_tail = (ivec)(magnitude(q) > 0.425);
    if (!any(in_tail)) return centre;
    dvec r = dsqrt(-d_log(BLEND((ivec)(q < 0), p, 1 - p))), tail = quantile_ratio(1, r - 1.6);
    ivec is_far = (ivec)(r > 5);
    if (any(is_far)) tail = BLEND(is_far, BLEND((ivec)(r == INFINITY), r, quantile_ratio(2, r - 5)), tail);
    return BLEND(in_tail, signed_like(tail, q), centre);
}

/* The power series up to 20, and the asymptotic one beyond (DLMF 10.25.2, 10.40.1). */
INLINE dvec modified_bessel(int order, dvec x) {
    dvec z = 0.25 * x * x, series = dsplat(1);
    _Pragma("GCC unroll 36")
    for (int k = 36; k; k--) series = series * (z * (1. / (k * (k + order)))) + 1;
    if (order) series *= 0.5 * x;
    ivec is_far = (ivec)(x > 20);
    if (!any(is_far)) return series;
    dvec w = 0.125 / x, far = dsplat(1);
    for (int k = 24; k; k--) far = far * (w * ((2. * k - 1) * (2 * k - 1) - 4 * order) / (double)k) + 1;
    return BLEND(is_far, d_exp(x) * (far * 0.3989422804014327 / dsqrt(x)), series);
}
OUT_OF_LINE dvec d_i0(dvec x) { return modified_bessel(0, magnitude(x)); }
OUT_OF_LINE dvec d_i1(dvec x) { return signed_like(modified_bessel(1, magnitude(x)), x); }

UNARY(ndtri) UNARY(i0) UNARY(i1)

#endif
