/* Logarithm, sine, cosine and exponential on reduced ranges, to about one unit in the last place.
 * The coefficients are Chebyshev fits (mpmath.chebyfit) on the ranges given. */
#ifndef CYEM_POLYNOMIALS_H
#define CYEM_POLYNOMIALS_H

#include "simd.h"

#define LN2 0x1.62e42fefa39efp-1
/* Adding this rounds to an integer, which then sits in the low bits. */
#define ROUNDER 0x1.8p52

/* With x = 2^e m and m in [sqrt(1/2), sqrt 2), log x = e log 2 + 2 atanh s for s = (m-1)/(m+1). */
typedef struct { dvec e, s; } log_parts;

/* x from DBL_MIN to 2^1020 */
INLINE log_parts split_for_log(dvec x) {
#if VECTOR_BYTES == 64
    dvec e = _mm512_getexp_pd(x * 0x1.6a09e667f3bcdp+0), unit = _mm512_scalef_pd(dsplat(1), e);
#else
    uvec biased = ((uvec)x + (0x3ff0000000000000 - 0x3fe6a09e667f3bcd)) >> 52;
    dvec e = (dvec)(biased | (uvec)dsplat(0x1p52)) - (0x1p52 + 1023), unit = (dvec)(biased << 52);
#endif
    return (log_parts){e, (x - unit) / (x + unit)};
}

/* c log x, for a constant c */
INLINE dvec scaled_log(double c, log_parts x) {
    dvec z = x.s * x.s;
    dvec p = c * 0.14617807153417325 * z + c * 0.15331611722055008;
    p = p * z + c * 0.1818289243253687;
    p = p * z + c * 0.22222211089379496;
    p = p * z + c * 0.28571428626253836;
    p = p * z + c * 0.3999999999989889;
    p = p * z + c * 0.666666666666667;
    p = p * z + c * 2;
    return x.s * p + x.e * (c * LN2);
}

/* |x| <= pi/4 */
INLINE dvec sin_reduced(dvec x) {
    dvec z = x * x, p = 1.5917988979397435e-10 * z - 2.5051129896450185e-08;
    p = p * z + 2.7557316093198404e-06;
    p = p * z - 0.00019841269836740532;
    p = p * z + 0.008333333333330936;
    p = p * z - 0.16666666666666666;
    return x * (p * z + 1);
}

/* |x| <= pi/4 */
INLINE dvec cos_reduced(dvec x) {
    dvec z = x * x, p = -1.136789634714201e-11 * z + 2.0875885001628906e-09;
    p = p * z - 2.7557315555381283e-07;
    p = p * z + 2.480158729366189e-05;
    p = p * z - 0.0013888888888880734;
    p = p * z + 0.04166666666666664;
    p = p * z - 0.5;
    return p * z + 1;
}

/* exp(x) - 1 for |x| <= log(2)/2 */
INLINE dvec expm1_reduced(dvec x) {
    dvec p = 2.09147553258932e-09 * x + 2.5105312729622103e-08;
    p = p * x + 2.755727347871858e-07;
    p = p * x + 2.755725517000089e-06;
    p = p * x + 2.480158732567746e-05;
    p = p * x + 0.0001984126987500228;
    p = p * x + 0.0013888888888883711;
    p = p * x + 0.008333333333326084;
    p = p * x + 0.04166666666666667;
    p = p * x + 0.1666666666666667;
    p = p * x + 0.5;
    return p * (x * x) + x;
}

#endif
