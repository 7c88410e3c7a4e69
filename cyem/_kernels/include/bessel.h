/* The Bessel functions J and I of orders 0 and 1, on vectors. */
#ifndef CYEM_BESSEL_H
#define CYEM_BESSEL_H

#include "elementary.h"

/* Chebyshev fits. Up to 8: J(x) / x^order, in x^2 / 32 - 1. */
static const double BESSEL_NEAR[2][15] __attribute__((unused)) = {
    {3.378461691123284e-10, -7.961946165485796e-09, 1.595588389241493e-07, -2.7176792902532026e-06,
     3.847319957632489e-05, -0.00044354597585135756, 0.004058078988437189, -0.028472718589028875,
     0.14598884856774044, -0.507468045851689, 1.0383794611437074, -0.8080888076692623,
     -0.6484692830871833, 0.9303012472958457, 0.04582966485981377},
    {1.1655948480687432e-11, -2.9580307437711144e-10, 6.431200760749394e-09,
     -1.1966856617233235e-07, 1.8684525891685077e-06, -2.4045750380319615e-05,
     0.0002494945813696478, -0.0020290394938667204, 0.012456814392259903, -0.05474581821299503,
     0.15858376432721896, -0.2595948652859166, 0.15151665143806634, 0.08105866038589758,
     -0.05814382795599107},
};
/* Beyond: for each order, Hankel's P(x) and Q(x) x / 8 (DLMF 10.17.3), in 64 / x^2. */
static const double BESSEL_FAR[4][11] __attribute__((unused)) = {
    {3.4524433080101916e-10, -2.39025249013693e-09, 8.074080752657414e-09, -1.9115508320129253e-08,
     4.087497536298877e-08, -1.0147405510256731e-07, 3.6184907884972314e-07, -2.18389707279212e-06,
     2.7380882305368864e-05, -0.0010986328124660111, 0.9999999999999999},
    {-3.1106371312656264e-10, 2.1126520183438778e-09, -6.906280221887729e-09,
     1.5426341366441102e-08, -2.9811701221199924e-08, 6.319166860667405e-08,
     -1.8145780220507412e-07, 8.238223511521171e-07, -6.930784814323885e-06, 0.00014305114742744162,
     -0.015624999999999863},
    {-3.695212080719362e-10, 2.561899366599805e-09, -8.675390338311587e-09, 2.0635075190579088e-08,
     -4.4511635687158544e-08, 1.1219718218405029e-07, -4.1010901467688847e-07,
     2.5809719242561514e-06, -3.520399184310887e-05, 0.0018310546874638278, 1.0000000000000002},
    {3.3195396447101123e-10, -2.2571919276637064e-09, 7.393980718974366e-09,
     -1.6578581332470554e-08, 3.226605626171213e-08, -6.924449406049458e-08, 2.0281663134376887e-07,
     -9.505663182417135e-07, 8.470959437865739e-06, -0.00020027160640975463, 0.046874999999999854},
};

/* 0 <= x <= 1e6 */
INLINE dvec bessel(int order, dvec x) {
    dvec near = POLYNOMIAL(BESSEL_NEAR[order], x * x * (1. / 32) - 1);
    if (order) near *= x;
    ivec is_far = (ivec)(x > 8);
    if (!any(is_far)) return near;
    dvec w = 8 / x, sine = turned_sine(x, 0), cosine = turned_sine(x, 1);
    dvec p = POLYNOMIAL(BESSEL_FAR[2 * order], w * w), q = w * POLYNOMIAL(BESSEL_FAR[2 * order + 1], w * w);
    dvec wave = order ? p * (sine - cosine) + q * (sine + cosine) : p * (sine + cosine) - q * (sine - cosine);
    return BLEND(is_far, wave * dsqrt(w * (0.125 / M_PI)), near);
}

static inline double bessel_0(double x) { return isinf(x) ? NAN : j0(x); }
static inline double bessel_1(double x) { return isinf(x) ? NAN : j1(x); }

OUT_OF_LINE dvec d_j0(dvec x) {
    dvec result = bessel(0, magnitude(x));
    return MENDED(result, magnitude(x) <= 1e6, bessel_0, x);
}
OUT_OF_LINE dvec d_j1(dvec x) {
    dvec result = bessel(1, magnitude(x)) * signed_like(dsplat(1), x);
    return MENDED(result, magnitude(x) <= 1e6, bessel_1, x);
}

/* Term k of the power series is the last one times z / (k (k + order)) (DLMF 10.25.2). */
INLINE dvec series_terms(int order, int first, int last, dvec z, dvec rest) {
    _Pragma("GCC unroll 36")
    for (int k = last; k >= first; k--) rest = rest * (z * (1. / (k * (k + order)))) + 1;
    return rest;
}

/* The power series up to 20, whose first 14 terms do up to 3, and the asymptotic one (DLMF 10.40.1). */
INLINE dvec modified_bessel(int order, dvec x) {
    dvec z = 0.25 * x * x, series = dsplat(1);
    if (any((ivec)(x > 3))) series = BLEND((ivec)(x > 3), series_terms(order, 14, 36, z, series), series);
    series = series_terms(order, 1, 13, z, series);
    if (order) series *= 0.5 * x;
    ivec is_far = (ivec)(x > 20);
    if (!any(is_far)) return series;
    dvec w = 0.125 / x, far = dsplat(1);
    for (int k = 24; k; k--) far = far * (w * ((2. * k - 1) * (2 * k - 1) - 4 * order) / (double)k) + 1;
    return BLEND(is_far, d_exp(x) * (far * 0.3989422804014327 / dsqrt(x)), series);
}
OUT_OF_LINE dvec d_i0(dvec x) { return modified_bessel(0, magnitude(x)); }
OUT_OF_LINE dvec d_i1(dvec x) { return signed_like(modified_bessel(1, magnitude(x)), x); }

UNARY(j0) UNARY(j1) UNARY(i0) UNARY(i1)

#endif
