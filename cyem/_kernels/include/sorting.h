/* Sorts with one path in each lane, by Batcher's bitonic network, whose comparisons do not depend
 * on the data.
 *
 * Every comparison puts the smaller value first. So a length need not be a power of two: the places
 * past the end act as if they held infinity, and are never written. */
#ifndef CYEM_SORTING_H
#define CYEM_SORTING_H

#include "arithmetic.h"
#include "frame.h"

/* Keys, and perhaps values that move with them and break their ties. */
typedef struct { vec *keys, *values; int64_t length; } Row;
typedef struct { vec key, value; } Entry;

/* One pass over memory does this many rounds of comparisons, on entries that fill half the registers. */
#if VECTOR_BYTES == 64 || defined(__aarch64__)
#define ROUNDS(has_values) (4 - (has_values))
#else
#define ROUNDS(has_values) (3 - (has_values))
#endif

INLINE void put_in_order(Entry *a, Entry *b, int has_values) {
    const Entry first = *a, second = *b;
    if (has_values) {
        const svec is_tied = (svec)(first.key == second.key) & (svec)(second.value < first.value);
        const svec swaps = (svec)(second.key < first.key) | is_tied;
        *a = (Entry){chosen(swaps, second.key, first.key), chosen(swaps, second.value, first.value)};
        *b = (Entry){chosen(swaps, first.key, second.key), chosen(swaps, first.value, second.value)};
        return;
    }
    /* Each gives its last argument at a tie, so zeros of both signs survive. */
    a->key = smaller(second.key, first.key);
#if VECTOR_BYTES == 64 /* the other of the two, by an exclusive or, for which more units are free */
    b->key = (vec)_mm512_ternarylogic_epi32((__m512i)second.key, (__m512i)first.key, (__m512i)a->key, 0x96);
#else
    b->key = larger(first.key, second.key);
#endif
}

/* Some rounds of a merge, on 2^rounds entries. The first round of a merge compares mirror images. */
INLINE void merge_entries(Entry *e, const int rounds, int is_first, int has_values) {
    EACH(round, rounds) EACH(j, 1 << rounds) {
        const int gap = 1 << (rounds - 1 - round);
        if (!(j & gap)) put_in_order(e + j, e + (is_first && !round ? j ^ (2 * gap - 1) : j + gap), has_values);
    }
}

enum { LATER, FIRST, WHOLE_SORT }; /* which rounds of its merge a pass does, or else all the merges */

/* Reads or writes 2^rounds entries `step` apart, in two halves that begin at `lower` and `upper`. */
INLINE void move_entries(
    Entry *e, Row row, int64_t lower, int64_t upper, int64_t step, const int rounds,
    int is_write, int is_cut, int has_values
) {
    const int half = 1 << rounds >> 1;
    EACH(j, 2 * half) {
        const int64_t at = (j < half ? lower : upper) + j % half * step;
        if (!is_write) e[j].key = e[j].value = splat(__builtin_inf());
        if (is_cut && at >= row.length) continue;
        if (is_write) row.keys[at] = e[j].key;
        else e[j].key = row.keys[at];
        if (has_values && is_write) row.values[at] = e[j].value;
        else if (has_values) e[j].value = row.values[at];
    }
}

/* One pass over the 2^bits places from `start`. It takes 2^rounds entries at a time, evenly spaced. */
INLINE void network_pass(const Row *given, int64_t start, int bits, const int rounds, int kind, int has_values) {
    const Row row = *given;
    const int half = 1 << rounds >> 1;
    const int64_t step = (int64_t)1 << (bits - rounds);
    for (int64_t k = 0; k < step && start + k < row.length; k++) {
        const int64_t lower = start + k, upper = start + half * step + (kind == FIRST ? step - 1 - k : k);
        const int is_cut = __builtin_expect(upper + (half - 1) * step >= row.length, 0);
        Entry e[16];
        if (is_cut) move_entries(e, row, lower, upper, step, rounds, 0, 1, has_values);
        else move_entries(e, row, lower, upper, step, rounds, 0, 0, has_values);
        if (kind == WHOLE_SORT) {
            EACH(r, rounds) EACH(j, half >> r) merge_entries(e + (j << (r + 1)), r + 1, 1, has_values);
        } else {
            merge_entries(e, rounds, kind == FIRST, has_values);
        }
        if (is_cut) move_entries(e, row, lower, upper, step, rounds, 1, 1, has_values);
        else move_entries(e, row, lower, upper, step, rounds, 1, 0, has_values);
    }
}

/* Both recursions go depth first, so that each part is finished while it is in a cache. A merge's
 * first pass takes the odd rounds, and leaves a multiple of ROUNDS to the second function. */
#define NETWORK(name, has_values) \
    static __attribute__((unused)) void name##_finish(const Row *row, int64_t start, int64_t stop, int bits) { \
        const int rounds = ROUNDS(has_values); \
        for (; start < stop && start < row->length; start += (int64_t)1 << bits) { \
            if (bits == rounds) { \
                network_pass(row, start, rounds, rounds, LATER, has_values); \
                continue; \
            } \
            network_pass(row, start, bits, rounds, LATER, has_values); \
            name##_finish(row, start, start + ((int64_t)1 << bits), bits - rounds); \
        } \
    } \
    static __attribute__((unused)) void name(const Frame *f, const Row *row, int64_t start, int bits) { \
        const int rounds = ROUNDS(has_values), first = (bits - 1) % rounds + 1; \
        const int64_t half = (int64_t)1 << bits >> 1; \
        if (bits <= rounds) { \
            network_pass(row, start, rounds, rounds, WHOLE_SORT, has_values); \
            return; \
        } \
        name(f, row, start, bits - 1); \
        if (start + half >= row->length || *f->cancelled) return; \
        name(f, row, start + half, bits - 1); \
        if (first == 1) network_pass(row, start, bits, 1, FIRST, has_values); \
        else if (first == 2) network_pass(row, start, bits, 2, FIRST, has_values); \
        else if (first == 3) network_pass(row, start, bits, 3, FIRST, has_values); \
        else network_pass(row, start, bits, rounds, FIRST, has_values); \
        name##_finish(row, start, start + 2 * half, bits - first); \
    }
NETWORK(sort_keys, 0) NETWORK(sort_entries, 1)

INLINE int network_bits(int64_t length) { return length < 2 ? 0 : 64 - __builtin_clzll(length - 1); }

/* Copies a row with infinity in place of NaN, and returns how many of those each lane had. */
INLINE svec copy_without_nan(vec *to, const vec *from, int64_t length) {
    svec count = {0};
    for (int64_t k = 0; k < length; k++) {
        count -= (svec)(from[k] != from[k]);
        to[k] = smaller(from[k], splat(__builtin_inf()));
    }
    return count;
}

/* Sorts each row. NaN comes last, as in NumPy. */
static __attribute__((noinline, unused)) void sort_rows(
    const Frame *f, int64_t rows, int64_t length, const real *keys, real *result
) {
    for (int64_t r = 0; r < rows; r++) {
        const Row row = {(vec *)result + r * length, 0, length};
        const svec count = copy_without_nan(row.keys, (const vec *)keys + r * length, length);
        sort_keys(f, &row, 0, network_bits(length));
        signed_word most = 0;
        EACH(l, LANES) most = count[l] > most ? count[l] : most;
        for (signed_word k = 0; k < most; k++)
            row.keys[length - 1 - k] = chosen(count > k, splat(__builtin_nan("")), row.keys[length - 1 - k]);
    }
}

/* Puts each row of `values` in the order of its keys. `scratch` holds one row. */
static __attribute__((noinline, unused)) void sort_rows_by(
    const Frame *f, int64_t rows, int64_t length, const real *keys, const real *values, real *result, real *scratch
) {
    __builtin_memcpy(result, values, rows * length * VECTOR_BYTES);
    for (int64_t r = 0; r < rows; r++) {
        const Row row = {(vec *)scratch, (vec *)result + r * length, length};
        copy_without_nan(row.keys, (const vec *)keys + r * length, length);
        sort_entries(f, &row, 0, network_bits(length));
    }
}

#endif
