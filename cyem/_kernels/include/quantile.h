/* The normal quantile of a word of random bits, to a relative error below 1e-11.
 *
 * With x = 2u - 1 and w = -log(1 - x^2), it is x times a polynomial in w, or in sqrt(w) in the tails
 * (the form of Giles, "Approximating the erfinv function", 2011). The coefficients, highest first,
 * are Chebyshev fits about the middle of each range. */
#ifndef CYEM_QUANTILE_H
#define CYEM_QUANTILE_H

#include "polynomials.h"

enum { QUANTILE_VECTORS = 8 }; /* go through each stage together, to hide its latency */

static const double QUANTILE_CENTRE[] = { /* w from 0 to 6.25 */
    3.3041186401860867e-15, -4.466103467598775e-14, -2.0810767291637244e-14, 3.455901547304496e-12,
    -1.9165445015118003e-11, -7.395504024591642e-11, 1.4907340864039035e-09, -5.830247308010594e-09,
    -4.112350470013148e-08, 5.989316186012174e-07, -1.9310469212661743e-06, -1.9632919152196525e-05,
    0.00026408203695670285, -0.001047511522925956, -0.008532899174695434, 0.33963495869164007,
    2.3386207100265914,
};
static const double QUANTILE_TAIL[] = { /* sqrt(w) from 2.5 to 6.1 */
    2.5348001419279044e-13, 6.308286149941364e-14, -9.4247259573226e-12, 1.8955842563860598e-11,
    7.683523404240065e-11, -3.3379866701198286e-10, 3.456231505354493e-10, 6.316657228763597e-10,
    -4.198433727123176e-09, 1.4542824506720391e-08, -2.985452826651047e-08, 1.2543289396460697e-08,
    1.4691416061793765e-07, -6.457699465619689e-07, 1.7294446597783348e-06, -3.582921489252228e-06,
    6.391624121114514e-06, -1.1515575639426431e-05, 2.656689299625156e-05, -8.248087466453788e-05,
    0.0002783933594379194, -0.000801882238708738, 0.0008834167731470792, 1.4284194748833128,
    5.8586965292131055,
};

/* Whether any lane has its top bit set. */
INLINE int any_negative(uvec a) {
#if VECTOR_BYTES == 64
    return _mm512_movepi64_mask((__m512i)a) != 0;
#elif VECTOR_BYTES == 32
    return _mm256_movemask_pd((__m256d)a) != 0;
#else
    return (a[0] | a[1]) >> 63;
#endif
}

static __attribute__((noinline)) void mend_tails(dvec *p, const dvec *w) {
    enum { TERMS = sizeof QUANTILE_TAIL / sizeof(double) };
    unsigned vectors = 0;
    EACH(k, QUANTILE_VECTORS) vectors |= any_negative((uvec)(3.125 - w[k])) << k;
    for (; vectors; vectors &= vectors - 1) {
        int k = __builtin_ctz(vectors);
        dvec s = dsqrt((dvec)((uvec)(w[k] + 3.125) << 1 >> 1)) - 4.3, square = s * s;
        dvec even = dsplat(QUANTILE_TAIL[0]), odd = dsplat(0); /* two chains, of half the length */
        EACH(i, TERMS / 2) {
            odd = odd * square + QUANTILE_TAIL[2 * i + 1];
            even = even * square + QUANTILE_TAIL[2 * i + 2];
        }
        p[k] = by_bit(p[k], odd * s + even, (uvec)(3.125 - w[k]), 63);
    }
}

/* Turns `count` words into normals, in place, rounding the count up to QUANTILE_VECTORS vectors.
 * A word's top 52 bits name a cell of (0, 1), and u is the cell's midpoint. */
static void normal_quantiles(void *cells, int64_t count) {
    enum { BATCH = 8 * QUANTILE_VECTORS };
    dvec w[BATCH]; /* less the middle of the central range */
    for (int64_t done = 0; done < count; done += BATCH * DLANES) {
        dvec *x = (dvec *)((double *)cells + done);
        int64_t vectors = (count - done + DLANES - 1) / DLANES;
        vectors = vectors < BATCH ? vectors : BATCH;
        for (int64_t at = 0; at < vectors; at += QUANTILE_VECTORS) {
            log_parts parts[QUANTILE_VECTORS];
            EACH(k, QUANTILE_VECTORS) {
                dvec own = x[at + k] = ((dvec)((uvec)x[at + k] >> 12 | (uvec)dsplat(2)) - 3) + 0x1p-52;
                parts[k] = split_for_log((1 - own) * (1 + own));
            }
            EACH(k, QUANTILE_VECTORS) w[at + k] = scaled_log(-1, parts[k]) - 3.125;
        }
        for (int64_t at = 0; at < vectors; at += QUANTILE_VECTORS) {
            dvec p[QUANTILE_VECTORS];
            uvec beyond = {0};
            EACH(k, QUANTILE_VECTORS) p[k] = dsplat(QUANTILE_CENTRE[0]);
            EACH(i, (int)(sizeof QUANTILE_CENTRE / sizeof(double)) - 1) EACH(k, QUANTILE_VECTORS)
                p[k] = (dvec)in_register((vec)(p[k] * w[at + k] + QUANTILE_CENTRE[i + 1]));
            EACH(k, QUANTILE_VECTORS) beyond |= (uvec)(3.125 - w[at + k]);
            if (__builtin_expect(any_negative(beyond), 0)) {
                dvec mended[QUANTILE_VECTORS];
                EACH(k, QUANTILE_VECTORS) mended[k] = p[k];
                mend_tails(mended, w + at);
                EACH(k, QUANTILE_VECTORS) p[k] = mended[k];
            }
            EACH(k, QUANTILE_VECTORS) store_narrowed((stored *)cells + done + (at + k) * DLANES, x[at + k] * p[k]);
        }
    }
}

#endif
