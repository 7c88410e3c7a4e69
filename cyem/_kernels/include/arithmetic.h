/* The ufuncs that take a few instructions: arithmetic, comparisons, choices and rounding. */
#ifndef CYEM_ARITHMETIC_H
#define CYEM_ARITHMETIC_H

#include "simd.h"

/* X86(max) is this vector type's _mm*_max_p*. */
#if WORD_BITS == 64
#define TYPED(name) name##_pd
#else
#define TYPED(name) name##_ps
#endif
#if VECTOR_BYTES == 64
#define X86(name) TYPED(_mm512_##name)
#elif VECTOR_BYTES == 32
#define X86(name) TYPED(_mm256_##name)
#elif defined(__SSE2__)
#define X86(name) TYPED(_mm_##name)
#endif

INLINE vec truth(svec mask) { return (vec)(mask & (svec)splat(1)); }
INLINE vec chosen(svec mask, vec yes, vec no) { return BLEND(mask, yes, no); }
INLINE vec v_add(vec a, vec b) { return a + b; }
INLINE vec v_subtract(vec a, vec b) { return a - b; }
INLINE vec v_multiply(vec a, vec b) { return a * b; }
INLINE vec v_divide(vec a, vec b) { return a / b; }
INLINE vec v_negative(vec a) { return -a; }
INLINE vec v_absolute(vec a) { return (vec)((bvec)a & ~SIGN_BIT); }
INLINE vec v_copysign(vec a, vec b) { return (vec)((bvec)v_absolute(a) | ((bvec)b & SIGN_BIT)); }
INLINE vec v_less(vec a, vec b) { return truth((svec)(a < b)); }
INLINE vec v_less_equal(vec a, vec b) { return truth((svec)(a <= b)); }
INLINE vec v_equal(vec a, vec b) { return truth((svec)(a == b)); }
INLINE vec v_not_equal(vec a, vec b) { return truth((svec)(a != b)); }
INLINE vec v_chain(vec a, vec b) { return (vec)((svec)(a * b) & (svec)(a != 0) & (svec)(b != 0)); }
INLINE vec v_sign(vec a) {
    return chosen((svec)(a != a), a, truth((svec)(a > 0)) - truth((svec)(a < 0)));
}

/* Compilers see through a test of the bits, so a comparison's mask goes straight to the blend.
 * SSE2 cannot compare 64-bit integers. */
INLINE vec v_where(vec c, vec a, vec b) {
#if VECTOR_BYTES > 16
    return chosen(((svec)c & (signed_word)~SIGN_BIT) != 0, a, b);
#else
    return chosen((svec)(c != 0), a, b);
#endif
}

/* These two give b if either is NaN. */
#ifdef X86
INLINE vec larger(vec a, vec b) { return X86(max)(a, b); }
INLINE vec smaller(vec a, vec b) { return X86(min)(a, b); }
INLINE vec v_sqrt(vec a) { return X86(sqrt)(a); }
#else
INLINE vec larger(vec a, vec b) { return chosen((svec)(a > b), a, b); }
INLINE vec smaller(vec a, vec b) { return chosen((svec)(a < b), a, b); }
INLINE vec v_sqrt(vec a) { EACH(i, LANES) a[i] = (real)__builtin_sqrt(a[i]); return a; }
#endif
/* All ones is a NaN. The test is of b, which is usually a constant, so that it leaves the loop. */
INLINE vec v_maximum(vec a, vec b) { return (vec)((svec)larger(b, a) | (svec)(b != b)); }
INLINE vec v_minimum(vec a, vec b) { return (vec)((svec)smaller(b, a) | (svec)(b != b)); }
INLINE vec v_fmax(vec a, vec b) { return chosen((svec)(b != b), a, larger(a, b)); }
INLINE vec v_fmin(vec a, vec b) { return chosen((svec)(b != b), a, smaller(a, b)); }

/* From here on every number is an integer. */
#define WHOLE ((real)(WORD_BITS == 64 ? 0x1p52 : 0x1p23))

#if VECTOR_BYTES > 16
#if VECTOR_BYTES == 64
#define ROUND(a, mode) X86(roundscale)(a, mode | _MM_FROUND_NO_EXC)
#else
#define ROUND(a, mode) X86(round)(a, mode | _MM_FROUND_NO_EXC)
#endif
INLINE vec v_rint(vec a) { return ROUND(a, _MM_FROUND_TO_NEAREST_INT); }
INLINE vec v_floor(vec a) { return ROUND(a, _MM_FROUND_TO_NEG_INF); }
INLINE vec v_ceil(vec a) { return ROUND(a, _MM_FROUND_TO_POS_INF); }
INLINE vec v_trunc(vec a) { return ROUND(a, _MM_FROUND_TO_ZERO); }
#else
INLINE vec v_rint(vec a) {
    vec size = v_absolute(a);
    return chosen((svec)(size < WHOLE), v_copysign(size + WHOLE - WHOLE, a), a);
}
INLINE vec v_floor(vec a) { return v_rint(a) - v_less(a, v_rint(a)); }
INLINE vec v_ceil(vec a) { return -v_floor(-a); }
INLINE vec v_trunc(vec a) { return v_copysign(v_floor(v_absolute(a)), a); }
#endif

#endif
