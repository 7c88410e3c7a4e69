/* Discrete Fourier transforms with one path in each lane, so that no step needs a shuffle.
 *
 * This is the mixed-radix algorithm of Cooley and Tukey, by decimation in time and depth first, so
 * that each part is finished while it is in a cache. Large prime factors go to Bluestein's
 * convolution. Nothing is normalised. _codegen/fourier_plans.py makes the levels and the table. */
#ifndef CYEM_FOURIER_H
#define CYEM_FOURIER_H

#include "frame.h"

#define ROUTINE static __attribute__((noinline, unused)) void

enum { LARGEST_RADIX = 61 }; /* as in fourier_plans.py */

/* One level of the recursion. The last two are places in the table. */
typedef struct { int64_t length, radix, twiddles, roots; } Level;
typedef struct { vec re, im; } Complex;
/* Complex numbers in memory, `stride` vectors apart. */
typedef struct { vec *re, *im; int64_t stride; } Line;

INLINE Complex get(Line a, int64_t k) { return (Complex){a.re[k * a.stride], a.im[k * a.stride]}; }
INLINE void put(Line a, int64_t k, Complex z) { a.re[k * a.stride] = z.re, a.im[k * a.stride] = z.im; }
INLINE Line part_of(Line a, int64_t first, int64_t step) {
    return (Line){a.re + first * a.stride, a.im + first * a.stride, step * a.stride};
}
INLINE Line interleaved(vec *first, int64_t stride) { return (Line){first, first + stride, 2 * stride}; }
/* With the parts of both its argument and its result swapped, a transform is the inverse one. */
INLINE Line swapped(Line a) { return (Line){a.im, a.re, a.stride}; }

INLINE Complex plus(Complex a, Complex b) { return (Complex){a.re + b.re, a.im + b.im}; }
INLINE Complex minus(Complex a, Complex b) { return (Complex){a.re - b.re, a.im - b.im}; }
INLINE Complex conjugate(Complex a) { return (Complex){a.re, -a.im}; }
INLINE Complex over_i(Complex a) { return (Complex){a.im, -a.re}; }
INLINE Complex scaled(Complex a, real factor) { return (Complex){a.re * factor, a.im * factor}; }
INLINE Complex times(Complex a, const real *w) {
    return (Complex){a.re * w[0] - a.im * w[1], a.re * w[1] + a.im * w[0]};
}

/* ---- Butterflies: short transforms, in registers ---- */

INLINE void butterfly_2(Complex *a, Complex *b) {
    const Complex sum = plus(*a, *b);
    *b = minus(*a, *b), *a = sum;
}

INLINE void butterfly_4(Complex *z, int step) {
    const Complex a = plus(z[0], z[2 * step]), b = minus(z[0], z[2 * step]);
    const Complex c = plus(z[step], z[3 * step]), d = over_i(minus(z[step], z[3 * step]));
    z[0] = plus(a, c), z[step] = plus(b, d), z[2 * step] = minus(a, c), z[3 * step] = minus(b, d);
}

INLINE void butterfly_8(Complex *z) {
    const real root_half = 0x1.6a09e667f3bcdp-1;
    butterfly_4(z, 2);
    butterfly_4(z + 1, 2);
    const Complex even[4] = {z[0], z[2], z[4], z[6]};
    const Complex odd[4] = {
        z[1], scaled(plus(z[3], over_i(z[3])), root_half),
        over_i(z[5]), scaled(minus(over_i(z[7]), z[7]), root_half),
    };
    EACH(k, 4) z[k] = plus(even[k], odd[k]), z[k + 4] = minus(even[k], odd[k]);
}

/* Results k and radix - k share their sums of cosines and of sines. LOOP says whether to unroll. */
#define ODD_BUTTERFLY(LOOP, z, radix, roots, out) do { \
    Complex total = z[0]; \
    LOOP(j, radix / 2) { \
        butterfly_2(z + j + 1, z + radix - 1 - j); \
        total = plus(total, z[j + 1]); \
    } \
    put(out, 0, total); \
    LOOP(k, radix / 2) { \
        const real *w = roots + 2 * k * (radix / 2); \
        Complex cosines = z[0], sines = {-(vec){0}, -(vec){0}}; \
        LOOP(j, radix / 2) { \
            cosines = plus(cosines, scaled(z[j + 1], w[2 * j])); \
            sines = plus(sines, scaled(z[radix - 1 - j], w[2 * j + 1])); \
        } \
        put(out, k + 1, minus(cosines, over_i(sines))); \
        put(out, radix - 1 - k, plus(cosines, over_i(sines))); \
    } \
} while (0)
#define ROLLED(i, count) for (int i = 0; i < (count); i++)

/* Some butterflies. Each lies a `step` of vectors on from the last, and may have twiddle factors. */
typedef struct { Line in, out; int64_t in_step, out_step, count; const real *twiddles; } Butterflies;

#define EACH_BUTTERFLY(b) \
    for (; b.count--; b.in.re += b.in_step, b.in.im += b.in_step, b.out.re += b.out_step, b.out.im += b.out_step)
#define READ_TWIDDLED(LOOP, z, radix, b) do { \
    LOOP(j, radix) z[j] = get(b.in, j); \
    if (b.twiddles) { \
        LOOP(j, radix - 1) z[j + 1] = times(z[j + 1], b.twiddles + 2 * j); \
        b.twiddles += 2 * (radix - 1); \
    } \
} while (0)

INLINE void unrolled_butterflies(Butterflies b, const int radix, const real *roots) {
    EACH_BUTTERFLY(b) {
        Complex z[8];
        READ_TWIDDLED(EACH, z, radix, b);
        if (radix % 2) {
            ODD_BUTTERFLY(EACH, z, radix, roots, b.out);
            continue;
        }
        if (radix == 2) butterfly_2(z, z + 1);
        if (radix == 4) butterfly_4(z, 1);
        if (radix == 8) butterfly_8(z);
        EACH(j, radix) put(b.out, j, z[j]);
    }
}

ROUTINE butterflies(const Level *level, const real *table, const Butterflies *some) {
    const real *roots = table + level->roots;
    const int radix = level->radix;
    Butterflies b = *some;
    switch (radix) {
    case 2: unrolled_butterflies(b, 2, roots); return;
    case 3: unrolled_butterflies(b, 3, roots); return;
    case 4: unrolled_butterflies(b, 4, roots); return;
    case 5: unrolled_butterflies(b, 5, roots); return;
    case 8: unrolled_butterflies(b, 8, roots); return;
    }
    EACH_BUTTERFLY(b) {
        Complex z[LARGEST_RADIX];
        READ_TWIDDLED(ROLLED, z, radix, b);
        ODD_BUTTERFLY(ROLLED, z, radix, roots, b.out);
    }
}

/* ---- Complex transforms ---- */

ROUTINE transform(const Level *, const real *, const Line *, const Line *, const Line *, vec *);

/* A transform of any length, as a convolution with a chirp. The next level is the convolution's. */
ROUTINE bluestein(const Level *level, const real *table, const Line *in, const Line *out, vec *spare) {
    const int64_t n = level->length, padded = level[1].length;
    const real *chirp = table + level->twiddles, *spectrum = table + level->roots;
    const Line a = interleaved(spare, 1), b = interleaved(spare + 2 * padded, 1);
    const Line from = swapped(b), to = swapped(a), source = *in, result = *out;
    for (int64_t k = 0; k < n; k++) put(a, k, times(get(source, k), chirp + 2 * k));
    for (int64_t k = n; k < padded; k++) put(a, k, (Complex){{0}, {0}});
    transform(level + 1, table, &a, &b, &b, 0);
    for (int64_t k = 0; k < padded; k++) put(b, k, times(get(b, k), spectrum + 2 * k));
    transform(level + 1, table, &from, &to, &to, 0);
    for (int64_t k = 0; k < n; k++) put(result, k, times(get(a, k), chirp + 2 * k));
}

/* Transforms `in` to `out`, by way of `work`, which may be `out`. Only `bluestein` needs `spare`. */
ROUTINE transform(
    const Level *level, const real *table, const Line *in, const Line *work, const Line *out, vec *spare
) {
    const int64_t radix = level->radix;
    if (radix == level->length) {
        if (radix > LARGEST_RADIX) bluestein(level, table, in, out, spare);
        else butterflies(level, table, &(Butterflies){*in, *out, 0, 0, 1, 0});
        return;
    }
    const Level *next = level + 1;
    const int64_t rest = next->length;
    if (next->radix == rest && rest <= LARGEST_RADIX) {
        const Butterflies leaves = {part_of(*in, 0, radix), *work, in->stride, rest * work->stride, radix, 0};
        butterflies(next, table, &leaves);
    } else {
        for (int64_t j = 0; j < radix; j++) {
            const Line from = part_of(*in, j, radix), to = part_of(*work, j * rest, 1);
            transform(next, table, &from, &to, &to, spare);
        }
    }
    const Butterflies joins = {
        part_of(*work, 0, rest), part_of(*out, 0, rest), work->stride, out->stride, rest, table + level->twiddles,
    };
    butterflies(level, table, &joins);
}

/* ---- What kernels call ----
 *
 * Each transforms the middle axis of an array of shape (outer, n, inner). A complex result has all
 * its real parts first. `scratch` holds two lines of the first level's length, and then the spare. */

#define EACH_LINE(o, i) \
    for (int64_t o = 0; o < outer; o++) for (int64_t i = 0; i < inner && !*f->cancelled; i++)

INLINE Line line_at(const real *re, const real *im, int64_t first, int64_t stride) {
    return (Line){(vec *)re + first, (vec *)im + first, stride};
}
/* A line with a long stride would fall into few sets of the cache. */
INLINE Line work_line(Line out, int64_t inner, vec *scratch) { return inner == 1 ? out : interleaved(scratch, 1); }

/* Lines whose stride is a multiple of NEIGHBOURS lie in so few sets of the cache that one at a time
 * takes five times as long. So neighbouring ones are copied out together, to the start of a larger
 * scratch, and transformed there. */
enum { NEIGHBOURS = 16 }; /* as in fourier_plans.py */

ROUTINE fft_neighbours(const Level *level, const real *table, Line in, Line out, vec *scratch) {
    const int64_t n = level->length, pitch = 2 * n + 2;
    vec *copies = scratch, *rest = scratch + NEIGHBOURS * pitch;
    const Line work = interleaved(rest, 1);
    for (int64_t k = 0; k < n; k++)
        ROLLED(j, NEIGHBOURS) put(interleaved(copies + j * pitch, 1), k, get((Line){in.re + j, in.im + j, in.stride}, k));
    for (int j = 0; j < NEIGHBOURS; j++) {
        const Line line = interleaved(copies + j * pitch, 1);
        transform(level, table, &line, &work, &line, rest + 4 * n);
    }
    for (int64_t k = 0; k < n; k++)
        ROLLED(j, NEIGHBOURS) put((Line){out.re + j, out.im + j, out.stride}, k, get(interleaved(copies + j * pitch, 1), k));
}

ROUTINE fft_lines(
    const Frame *f, const int64_t *levels, const real *table, int64_t outer, int64_t n, int64_t inner,
    const real *re, const real *im, real *result, real *scratch
) {
    EACH_LINE(o, i) {
        const int64_t first = o * n * inner + i;
        const Line in = line_at(re, im, first, inner);
        const Line out = line_at(result, result + outer * n * inner * LANES, first, inner);
        const Line work = work_line(out, inner, (vec *)scratch);
        if (inner % NEIGHBOURS || n * inner <= NEIGHBOURS * NEIGHBOURS) {
            transform((const Level *)levels, table, &in, &work, &out, (vec *)scratch + 4 * n);
        } else {
            fft_neighbours((const Level *)levels, table, in, out, (vec *)scratch);
            i += NEIGHBOURS - 1;
        }
    }
}

/* An even number of reals is transformed as half as many complex numbers. This turns the transform
 * of those into that of the reals, or back, but for the ends. The table begins with its factors. */
typedef struct { Complex low, high; } Pair; /* twice the coefficients k and half - k */

INLINE Pair untangled(Line in, int64_t k, int64_t half, const real *roots, int is_inverse) {
    const real w[2] = {roots[2 * k], is_inverse ? -roots[2 * k + 1] : roots[2 * k + 1]};
    const Complex a = get(in, k), b = conjugate(get(in, half - k));
    const Complex even = plus(a, b), odd = over_i(times(minus(a, b), w));
    const Complex sum = plus(even, odd), gap = minus(even, odd);
    return is_inverse ? (Pair){gap, conjugate(sum)} : (Pair){sum, conjugate(gap)};
}

INLINE void untangle(Line in, Line out, int64_t half, const real *table, int is_inverse) {
    for (int64_t k = 1; 2 * k <= half; k++) {
        const Pair pair = untangled(in, k, half, table, is_inverse);
        put(out, k, is_inverse ? pair.low : scaled(pair.low, 0.5));
        put(out, half - k, is_inverse ? pair.high : scaled(pair.high, 0.5));
    }
}

ROUTINE rfft_lines(
    const Frame *f, const int64_t *levels, const real *table, int64_t outer, int64_t n, int64_t inner,
    const real *source, real *result, real *scratch
) {
    const Level *level = (const Level *)levels;
    const int64_t half = n / 2, count = half + 1;
    vec *second = (vec *)scratch + 2 * level->length, *spare = second + 2 * level->length;
    EACH_LINE(o, i) {
        vec *x = (vec *)source + o * n * inner + i;
        const Line out = line_at(result, result + outer * count * inner * LANES, o * count * inner + i, inner);
        if (n % 2) {
            const Line in = interleaved((vec *)scratch, 1), work = interleaved(second, 1);
            for (int64_t k = 0; k < n; k++) put(in, k, (Complex){x[k * inner], {0}});
            transform(level, table, &in, &work, &work, spare);
            for (int64_t k = 0; k < count; k++) put(out, k, get(work, k));
            *out.im = (vec){0};
        } else {
            const Line in = interleaved(x, inner), work = work_line(out, inner, (vec *)scratch);
            transform(level, table, &in, &work, &work, spare);
            const Complex ends = get(work, 0);
            untangle(work, out, half, table, 0);
            put(out, 0, (Complex){ends.re + ends.im, {0}});
            put(out, half, (Complex){ends.re - ends.im, {0}});
        }
    }
}

ROUTINE irfft_lines(
    const Frame *f, const int64_t *levels, const real *table, int64_t outer, int64_t n, int64_t inner,
    const real *re, const real *im, real *result, real *scratch
) {
    const Level *level = (const Level *)levels;
    const int64_t half = n / 2, count = half + 1;
    vec *second = (vec *)scratch + 2 * level->length, *spare = second + 2 * level->length;
    const Line whole = interleaved((vec *)scratch, 1), from = swapped(whole);
    EACH_LINE(o, i) {
        const Line in = line_at(re, im, o * count * inner + i, inner);
        vec *x = (vec *)result + o * n * inner + i;
        if (n % 2) {
            const Line work = interleaved(second, 1);
            put(whole, 0, (Complex){*in.re, {0}});
            for (int64_t k = 1; k < count; k++) put(whole, k, get(in, k)), put(whole, n - k, conjugate(get(in, k)));
            transform(level, table, &from, &work, &work, spare);
            for (int64_t k = 0; k < n; k++) x[k * inner] = get(work, k).im;
        } else {
            const Line out = swapped(interleaved(x, inner)), work = work_line(out, inner, second);
            const vec last = get(in, half).re;
            put(whole, 0, (Complex){*in.re + last, *in.re - last});
            untangle(in, whole, half, table, 1);
            transform(level, table, &from, &work, &out, spare);
        }
    }
}

/* ---- The sine transform of type 1 ----
 *
 * It is the real transform of an odd sequence y of period 2n, whose terms 1 to n - 1 are given. One
 * step of the split-radix algorithm leaves three parts. The even terms are a sine transform of half
 * the size, the terms 4j + 1 are a real transform, and the terms 4j + 3 are their mirror image. That
 * halves the work, without the running sum by which FFTPACK's method loses digits.
 *
 * A level here holds n, the distance to the next such level, and the roots of order 2n and n / 2.
 * The levels of its complex transform follow it. Term and coefficient k lie at place k - 1. */

enum { LEAST_SPLIT = 16 }; /* as in fourier_plans.py */

/* Makes the coefficients k and n - k of the even terms' coefficient k, and the odd terms' share. */
INLINE void join_sines(vec *out, int64_t n, int64_t k, vec odd) {
    const vec even = out[k - 1];
    out[k - 1] = odd + even, out[n - k - 1] = odd - even;
}

ROUTINE sines(const Level *level, const real *table, const vec *x, int64_t stride, vec *out, vec *scratch) {
    const int64_t n = level->length, count = level[1].length;
    const real *twiddles = table + level->twiddles, *roots = table + level->roots;
    const Line in = interleaved(scratch, 1), z = interleaved(scratch + 2 * count, 1);
    if (n % 4 || n < LEAST_SPLIT) {
        scratch[0] = scratch[n] = (vec){0};
        for (int64_t j = 1; j < n; j++) scratch[j] = -x[(j - 1) * stride], scratch[2 * n - j] = x[(j - 1) * stride];
        transform(level + 1, table, &in, &z, &z, scratch + 4 * count);
        for (int64_t k = 1; 2 * k <= n; k++) {
            const Pair pair = untangled(z, k, n, roots, 0);
            out[k - 1] = pair.low.im * (real)0.5, out[n - k - 1] = pair.high.im * (real)0.5;
        }
        return;
    }
    sines(level + level->radix, table, x + stride, 2 * stride, out, scratch);
    for (int64_t j = 0; j < count; j++)
        scratch[j] = x[4 * j * stride], scratch[2 * count - 1 - j] = -x[(4 * j + 2) * stride];
    transform(level + 1, table, &in, &z, &z, scratch + 4 * count);
    const Complex ends = get(z, 0);
    out[n / 2 - 1] = 2 * (ends.re + ends.im);
    join_sines(out, n, count, 2 * twiddles[2 * count] * (ends.re - ends.im));
    for (int64_t k = 1; 2 * k <= count; k++) {
        const Pair pair = untangled(z, k, count, roots, 0);
        const Complex low = times(pair.low, twiddles + 2 * k), high = times(pair.high, twiddles + 2 * (count - k));
        join_sines(out, n, k, -low.im), join_sines(out, n, n / 2 - k, low.re);
        if (2 * k < count) join_sines(out, n, count - k, -high.im), join_sines(out, n, count + k, high.re);
    }
}

ROUTINE dst_lines(
    const Frame *f, const int64_t *levels, const real *table, int64_t outer, int64_t n, int64_t inner,
    const real *source, real *result, real *scratch
) {
    EACH_LINE(o, i) /* `inner` is 1 */
        sines((const Level *)levels, table, (const vec *)source + o * n, 1, (vec *)result + o * n, (vec *)scratch);
}

#endif
