/* SciPy's special functions on vectors. Those written out are missing from libmvec. */
#ifndef CYEM_SPECIAL_H
#define CYEM_SPECIAL_H

#include "bessel.h"
#include "elementary.h"
#include "gamma.h"

FROM_LIBRARY(erf, erf) FROM_LIBRARY(erfc, erfc)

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
    return POLYNOMIAL(QUANTILE[2 * range], r) / POLYNOMIAL(QUANTILE[2 * range + 1], r);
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
UNARY(ndtri)

#endif
