/* Vector types and bit intrinsics, shared by prebuilt and generated kernels.
 *
 * The compiler's target flags set the vector width, so one source serves every CPU level.
 *   CYEM_FLOAT32  the state is stored as float
 *   CYEM_PAYOFF   arithmetic is in double, whatever the state's type
 */
#ifndef CYEM_SIMD_H
#define CYEM_SIMD_H

#if !defined(__GNUC__) || (!defined(__clang__) && __GNUC__ < 8)
#error "cyem needs GCC 8 or later, or Clang: name one in the variable CC"
#elif !defined(__clang__) && __GNUC__ == 8
/* It has no __builtin_convertvector, and cannot put a sum of may_alias vectors in a struct. */
#define CYEM_GCC_8
#pragma GCC optimize("no-strict-aliasing")
#endif

#include <stdint.h>

#include "intrinsics.h"

#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "sign words are addressed by byte, which needs a little-endian CPU"
#endif

#ifdef CYEM_FLOAT32
typedef float stored;
#define ROW (VECTOR_BYTES / 4) /* paths in a group */
#else
typedef double stored;
#define ROW (VECTOR_BYTES / 8)
#endif

#if defined(CYEM_FLOAT32) && !defined(CYEM_PAYOFF)
typedef float real;
typedef uint32_t word;
typedef int32_t signed_word;
#define WORD_BITS 32
#else
typedef double real;
typedef uint64_t word;
typedef int64_t signed_word;
#define WORD_BITS 64
#endif

#define LANES (VECTOR_BYTES * 8 / WORD_BITS)
#define DLANES (VECTOR_BYTES / 8)
#define PARTS (LANES / DLANES)
#define SIGN_BIT ((word)1 << (WORD_BITS - 1))

/* Every vector type may be unaligned and may alias, so loads and stores are plain casts. */
#ifdef CYEM_GCC_8
#define VECTOR(bytes) __attribute__((vector_size(bytes), aligned(4)))
#else
#define VECTOR(bytes) __attribute__((vector_size(bytes), aligned(4), may_alias))
#endif
typedef real vec VECTOR(VECTOR_BYTES);
typedef word bvec VECTOR(VECTOR_BYTES);
typedef signed_word svec VECTOR(VECTOR_BYTES);
typedef double dvec VECTOR(VECTOR_BYTES);
typedef uint64_t uvec VECTOR(VECTOR_BYTES);
typedef int64_t ivec VECTOR(VECTOR_BYTES);
typedef stored narrow VECTOR(DLANES * sizeof(stored));
typedef struct { dvec part[PARTS]; } wide; /* a vec's lanes in double */

#define INLINE static inline __attribute__((always_inline))
#ifdef __clang__
/* Given a number, Clang unrolls before inlining has made `count` a constant, and is slow. */
#define EACH(i, count) _Pragma("clang loop unroll(full)") for (int i = 0; i < (count); i++)
#else
#define EACH(i, count) _Pragma("GCC unroll 16") for (int i = 0; i < (count); i++)
#endif

/* Subtracting zero broadcasts a scalar and, unlike adding it, keeps -0.0. */
INLINE vec splat(real a) { return a - (vec){0}; }
INLINE dvec dsplat(double a) { return a - (dvec){0}; }
INLINE uvec usplat(uint64_t a) { return a + (uvec){0}; }
INLINE bvec lane_index(void) { bvec v = {0}; EACH(i, LANES) v[i] = i; return v; }
INLINE uvec ulane_index(void) { uvec v = {0}; EACH(i, DLANES) v[i] = i; return v; }
INLINE dvec as_doubles(uvec a) { return (dvec)a; }
INLINE uvec as_bits(dvec a) { return (uvec)a; }
INLINE double dlane(dvec a, int lane) { return a[lane]; }

INLINE vec load(const real *p) { return *(const vec *)p; }
/* For a value with several uses: GCC would fold the load into each, and loads are the scarcer. */
INLINE vec in_register(vec a) {
#if defined(__AVX2__)
    __asm__("" : "+v"(a));
#endif
    return a;
}
INLINE vec load_once(const real *p) { return in_register(load(p)); }
INLINE void store(real *p, vec a) { *(vec *)p = a; }
INLINE uvec uload(const uint64_t *p) { return *(const uvec *)p; }
INLINE void ustore(uint64_t *p, uvec a) { *(uvec *)p = a; }
INLINE void dstore(double *p, dvec a) { *(dvec *)p = a; }
#ifndef CYEM_GCC_8
INLINE dvec load_widened(const stored *p) { return __builtin_convertvector(*(const narrow *)p, dvec); }
INLINE void store_narrowed(stored *p, dvec a) { *(narrow *)p = __builtin_convertvector(a, narrow); }
#else
INLINE dvec load_widened(const stored *p) {
    const narrow held = *(const narrow *)p;
    dvec a = {0};
    EACH(i, DLANES) a[i] = held[i];
    return a;
}
INLINE void store_narrowed(stored *p, dvec a) {
    narrow held = {0};
    EACH(i, DLANES) held[i] = (stored)a[i];
    *(narrow *)p = held;
}
#endif

/* `mask` is all ones or all zeros in each lane. */
#define BLEND(mask, yes, no) \
    ((__typeof__(yes))(((__typeof__(mask))(yes) & (mask)) | ((__typeof__(mask))(no) & ~(mask))))

INLINE vec keep_first(vec a, int count) { return (vec)((svec)a & ((svec)lane_index() < count)); }

/* ---- Sums ---- */

INLINE wide widen(vec a) {
    wide w;
#if PARTS == 1
    w.part[0] = a;
#elif VECTOR_BYTES == 64
    w.part[0] = _mm512_cvtps_pd(_mm512_castps512_ps256(a));
    w.part[1] = _mm512_cvtps_pd(_mm512_extractf32x8_ps(a, 1));
#elif VECTOR_BYTES == 32
    w.part[0] = _mm256_cvtps_pd(_mm256_castps256_ps128(a));
    w.part[1] = _mm256_cvtps_pd(_mm256_extractf128_ps(a, 1));
#else
    EACH(p, PARTS) EACH(i, DLANES) w.part[p][i] = a[p * DLANES + i];
#endif
    return w;
}
INLINE vec rounded(wide w) {
#if PARTS == 1
    return w.part[0];
#elif VECTOR_BYTES == 64
    return _mm512_insertf32x8(_mm512_castps256_ps512(_mm512_cvtpd_ps(w.part[0])), _mm512_cvtpd_ps(w.part[1]), 1);
#elif VECTOR_BYTES == 32
    return _mm256_set_m128(_mm256_cvtpd_ps(w.part[1]), _mm256_cvtpd_ps(w.part[0]));
#else
    vec a = {0};
    EACH(p, PARTS) EACH(i, DLANES) a[p * DLANES + i] = (real)w.part[p][i];
    return a;
#endif
}
INLINE wide wide_zero(void) { wide w; EACH(p, PARTS) w.part[p] = dsplat(0); return w; }
INLINE wide accumulate(wide total, vec a) {
    wide w = widen(a);
    EACH(p, PARTS) total.part[p] += w.part[p];
    return total;
}
INLINE double sum_lanes(wide w) {
    dvec a = w.part[0];
    if (PARTS == 2) a += w.part[PARTS - 1];
    double half[DLANES / 2], total = 0;
    EACH(i, DLANES / 2) half[i] = a[i] + a[i + DLANES / 2];
    EACH(i, DLANES / 2) total += half[i];
    return total;
}

/* ---- Signs. A set bit means -1; `at` holds the bit's position for each lane. ---- */

INLINE vec flip(vec a, bvec bits, bvec at) {
    bvec top = bits << (WORD_BITS - 1 - at);
#if VECTOR_BYTES == 64
    /* Overwrites `top`; GCC would overwrite a copy of `a`. */
    return (vec)_mm512_ternarylogic_epi32((__m512i)top, (__m512i)splat(-0.0), (__m512i)a, 0x6a);
#else
    return (vec)((bvec)a ^ (top & SIGN_BIT));
#endif
}
INLINE vec by_sign(vec plus, vec minus, bvec bits, bvec at) {
#if VECTOR_BYTES == 64 && WORD_BITS == 64
    return _mm512_mask_blend_pd(_mm512_test_epi64_mask((__m512i)bits, (__m512i)(1 << at)), plus, minus);
#elif VECTOR_BYTES == 64
    return _mm512_mask_blend_ps(_mm512_test_epi32_mask((__m512i)bits, (__m512i)(1 << at)), plus, minus);
#elif VECTOR_BYTES == 32 && WORD_BITS == 64
    return _mm256_blendv_pd(plus, minus, (__m256d)(bits << (63 - at)));
#elif VECTOR_BYTES == 32
    return _mm256_blendv_ps(plus, minus, (__m256)(bits << (31 - at)));
#else
    return BLEND((svec)(bits << (WORD_BITS - 1 - at)) >> (WORD_BITS - 1), minus, plus);
#endif
}

/* Lanes across paths: bit k of each lane is coordinate j + k, as far as the end of j's word. */
INLINE bvec path_bits(const void *words, int64_t j) {
    return ((const bvec *)words)[(uint64_t)j / WORD_BITS] >> (word)((uint64_t)j % WORD_BITS);
}
/* The same for j a multiple of 8 and k below 8, by a load alone. It reads into the next row. */
INLINE bvec path_byte(const void *words, uint64_t j) {
    bvec bits;
    __builtin_memcpy(&bits, (const char *)words + j / WORD_BITS * VECTOR_BYTES + j % WORD_BITS / 8, sizeof bits);
    return bits;
}
INLINE bvec path_bit(int k) { return (bvec){0} + (word)k; }

/* Lanes across coordinates: bit k of every lane is coordinate 8 * byte + k. */
INLINE bvec coordinate_bits(const void *words, int64_t byte) {
    word bits;
    __builtin_memcpy(&bits, (const char *)words + byte, sizeof bits);
    return (bvec){0} + bits;
}
INLINE bvec coordinate_bit(int k) { return lane_index() + (word)k; }

/* In a folded block, lane l takes its signs from byte l: `folded_bit(k)` is row k's. */
#if VECTOR_BYTES == 64 && WORD_BITS == 64
INLINE bvec folded_bits(const void *words, int64_t byte) { return coordinate_bits(words, byte); }
INLINE bvec folded_bit(int k) { return 8 * lane_index() + (word)k; }
#else
INLINE bvec folded_bits(const void *words, int64_t byte) {
    const uint8_t *bytes = (const uint8_t *)words + byte;
#if VECTOR_BYTES == 64
    return (bvec)_mm512_cvtepu8_epi32(_mm_loadu_si128((const __m128i *)bytes));
#elif VECTOR_BYTES == 32 && WORD_BITS == 64
    return (bvec)_mm256_cvtepu8_epi64(_mm_loadl_epi64((const __m128i *)bytes));
#elif VECTOR_BYTES == 32
    return (bvec)_mm256_cvtepu8_epi32(_mm_loadl_epi64((const __m128i *)bytes));
#else
    bvec bits = {0};
    EACH(l, LANES) bits[l] = bytes[l];
    return bits;
#endif
}
INLINE bvec folded_bit(int k) { return path_bit(k); }
#endif

/* ---- Shuffles ---- */

#define LIST2(f, i) f(i), f(i + 1)
#define LIST4(f, i) LIST2(f, i), LIST2(f, i + 2)
#define LIST8(f, i) LIST4(f, i), LIST4(f, i + 4)
#define LIST16(f, i) LIST8(f, i), LIST8(f, i + 8)
#if DLANES == 8
#define DLIST LIST8
#define FLIST LIST16
#elif DLANES == 4
#define DLIST LIST4
#define FLIST LIST8
#else
#define DLIST LIST2
#define FLIST LIST4
#endif
#if PARTS == 1
#define LIST DLIST
#else
#define LIST FLIST
#endif
#ifdef __clang__
#define SHUFFLE(index_type, a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(index_type, a, b, ...) __builtin_shuffle(a, b, (index_type){__VA_ARGS__})
#endif
#define SAME(i) (i)
#define DZIP(i) ((i) / 2 + (i) % 2 * DLANES)
#define ZIP(i) ((i) / 2 + (i) % 2 * LANES)
#define UNZIP(i) (2 * (i) % (2 * LANES) + (i) / LANES)

/* The vector that starts at lane `lag` of `low` and runs on into `high`. Left to choose, GCC takes
 * a general permutation, which needs an index register and a copy. */
#if VECTOR_BYTES == 64
#define STRADDLE(low, high, lag) \
    ((vec)_mm512_alignr_epi32((__m512i)(high), (__m512i)(low), (lag) * WORD_BITS / 32))
#else
#define STRADDLE(low, high, lag) SHUFFLE(bvec, low, high, LIST(SAME, lag))
#endif

INLINE vec left_neighbours(vec before, vec a) { return STRADDLE(before, a, LANES - 1); }
INLINE vec right_neighbours(vec a, vec after) { return STRADDLE(a, after, 1); }
INLINE dvec zip_low(dvec a, dvec b) { return SHUFFLE(uvec, a, b, DLIST(DZIP, 0)); }
INLINE dvec zip_high(dvec a, dvec b) { return SHUFFLE(uvec, a, b, DLIST(DZIP, DLANES)); }
INLINE vec interleave_low(vec a, vec b) { return SHUFFLE(bvec, a, b, LIST(ZIP, 0)); }
INLINE vec interleave_high(vec a, vec b) { return SHUFFLE(bvec, a, b, LIST(ZIP, LANES)); }
INLINE vec even_lanes(vec a, vec b) { return SHUFFLE(bvec, a, b, LIST(UNZIP, 0)); }
INLINE vec odd_lanes(vec a, vec b) { return SHUFFLE(bvec, a, b, LIST(UNZIP, LANES)); }

/* Turns a row of 64-bit sign words into a row of their low and a row of their high halves. */
INLINE void split_words(uint64_t *row) {
    vec *v = (vec *)row, a = v[0], b = v[1];
    v[0] = even_lanes(a, b);
    v[1] = odd_lanes(a, b);
}

/* All ones in the lanes where `bit` is set. */
INLINE uvec bit_mask(uvec a, int bit) { return (uvec)((ivec)(a << (63 - bit)) >> 63); }

/* eight[i] in each lane, where i is the low three bits of that lane of `index`.
 * The table must be linear: eight[i ^ j] = eight[i] ^ eight[j]. */
INLINE uvec look_up(const uint64_t *eight, uvec index) {
#if VECTOR_BYTES == 64
    return (uvec)_mm512_permutexvar_epi64((__m512i)index, (__m512i)uload(eight));
#elif VECTOR_BYTES == 32
    uvec entry = {0}; /* bit by bit: shuffles across halves are slow on AMD */
    EACH(bit, 3) entry ^= eight[1 << bit] & bit_mask(index, bit);
    return entry;
#else
    return (uvec){eight[index[0] & 7], eight[index[1] & 7]};
#endif
}

INLINE dvec by_bit(dvec clear, dvec set, uvec bits, int bit) {
#if VECTOR_BYTES == 64
    return _mm512_mask_blend_pd(_mm512_test_epi64_mask((__m512i)bits, (__m512i)usplat(1ULL << bit)), clear, set);
#elif VECTOR_BYTES == 32
    return _mm256_blendv_pd(clear, set, (__m256d)(bits << (63 - bit)));
#else
    return BLEND(bit_mask(bits, bit), set, clear);
#endif
}
INLINE uvec below(uvec a, uint64_t limit) { return (uvec)((ivec)a < (int64_t)limit); }

INLINE dvec dsqrt(dvec a) {
#if VECTOR_BYTES == 64
    return _mm512_sqrt_pd(a);
#elif VECTOR_BYTES == 32
    return _mm256_sqrt_pd(a);
#elif defined(__SSE2__)
    return _mm_sqrt_pd(a);
#else
    EACH(i, DLANES) a[i] = __builtin_sqrt(a[i]);
    return a;
#endif
}

#endif
