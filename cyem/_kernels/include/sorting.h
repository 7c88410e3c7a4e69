/* Sorts with one path in each lane.
 *
 * Blocks of up to 2^BLOCK_BITS entries go through Batcher's networks, whose comparisons do not depend
 * on the data, and so are vector code. Longer rows then merge their blocks lane by lane, which keeps
 * the cost at O(n log n).
 *
 * Every comparison of a network puts the smaller value first. So a length need not be a power of two:
 * the places past the end act as if they held infinity, and are never written. */
#ifndef CYEM_SORTING_H
#define CYEM_SORTING_H

#include "generated.h"

#define SORT_ROUTINE static __attribute__((noinline, unused)) void

#ifdef __clang__
#define EACH_ENTRY EACH
#else
#define EACH_ENTRY(j, count) _Pragma("GCC unroll 32") for (int j = 0; j < (count); j++)
#endif

enum {
    CACHED_BITS = 8, /* so many entries stay in the L1 cache, and each pass takes them all */
    BLOCK_BITS = 16, /* as in routines.py */
};

/* Keys, and perhaps values that move with them and break their ties. */
typedef struct { vec *keys, *values; int64_t length; } Row;
typedef struct { vec key, value; } Entry;

/* A pass costs as much as four rounds of comparisons, so each does as many as the registers allow.
 * A run of neighbouring entries fills them all, and entries that lie apart fill half. */
#if VECTOR_BYTES == 64 || defined(__aarch64__)
#define RUN_BITS(has_values) (5 - 2 * (has_values))
#define ROUNDS(has_values) (4 - (has_values))
#else
#define RUN_BITS(has_values) (4 - 2 * (has_values))
#define ROUNDS(has_values) (3 - (has_values))
#endif

INLINE int bits_for(int64_t length) { return length < 2 ? 0 : 64 - __builtin_clzll(length - 1); }

INLINE Row part_of_row(Row row, int64_t start, int bits, int has_values) {
    const int64_t left = row.length - start, most = (int64_t)1 << bits;
    return (Row){row.keys + start, has_values ? row.values + start : 0, left < most ? left : most};
}

/* ---- Networks in registers ---- */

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
#if VECTOR_BYTES == 64
    /* The other of the two, by an exclusive or, for which more units are free. GCC's intrinsic adds a move. */
    __asm__("vpternlogd $0x96, %2, %1, %0" : "+v"(b->key) : "v"(first.key), "v"(a->key));
#else
    b->key = larger(first.key, second.key);
#endif
}

/* Some rounds of a bitonic merge, on 2^rounds entries. A merge's first round compares mirror images. */
INLINE void merge_entries(Entry *e, const int rounds, int is_first, int has_values) {
    EACH(round, rounds) EACH_ENTRY(j, 1 << rounds) {
        const int gap = 1 << (rounds - 1 - round);
        if (!(j & gap)) put_in_order(e + j, e + (is_first && !round ? j ^ (2 * gap - 1) : j + gap), has_values);
    }
}

/* Merges two sorted halves by the odd-even network, which takes a fifth fewer comparisons. */
INLINE void merge_halves(Entry *e, const int bits, int has_values) {
    EACH(round, bits) EACH_ENTRY(j, 1 << bits) {
        const int gap = 1 << (bits - 1 - round);
        if (round ? j & gap && j + gap < 1 << bits : !(j & gap)) put_in_order(e + j, e + j + gap, has_values);
    }
}

INLINE void sort_entries(Entry *e, const int bits, int has_values) {
    EACH(merge, bits) EACH(j, 1 << (bits - 1 - merge)) merge_halves(e + (j << (merge + 1)), merge + 1, has_values);
}

/* ---- Passes over memory ---- */

/* Reads or writes `count` entries `step` apart. Only where `is_cut` may they reach past the row's end. */
INLINE void move_entries(
    Entry *e, Row row, int64_t first, int64_t step, const int count, int is_write, int is_cut, int has_values
) {
    int64_t at = first * VECTOR_BYTES;
    EACH_ENTRY(j, count) {
        /* Or else GCC keeps a counter for each entry, on the stack. */
        if (!__builtin_constant_p(step)) __asm__ volatile("" : "+r"(at));
        if (!is_write) e[j].key = e[j].value = splat(__builtin_inf());
        if (!is_cut || at < row.length * VECTOR_BYTES) {
            vec *key = (vec *)((char *)row.keys + at), *value = has_values ? (vec *)((char *)row.values + at) : 0;
            if (is_write) *key = e[j].key;
            else e[j].key = *key;
            if (has_values && is_write) *value = e[j].value;
            else if (has_values) e[j].value = *value;
        }
        at += step * VECTOR_BYTES;
    }
}

INLINE void merge_spaced(
    Row row, int64_t start, int64_t k, int64_t step, const int rounds, int is_first, int is_cut, int has_values
) {
    const int half = 1 << rounds >> 1;
    const int64_t lower = start + k, upper = start + half * step + (is_first ? step - 1 - k : k);
    Entry e[16];
    move_entries(e, row, lower, step, half, 0, is_cut && !is_first, has_values);
    move_entries(e + half, row, upper, step, half, 0, is_cut, has_values);
    merge_entries(e, rounds, is_first, has_values);
    move_entries(e, row, lower, step, half, 1, is_cut && !is_first, has_values);
    move_entries(e + half, row, upper, step, half, 1, is_cut, has_values);
}

/* Does some rounds of the merge of each 2^bits places. */
INLINE void spaced_pass(Row row, int bits, const int rounds, int is_first, int has_values) {
    const int64_t size = (int64_t)1 << bits, step = size >> rounds;
    int64_t start = 0;
    for (; start + size <= row.length; start += size)
        for (int64_t k = 0; k < step; k++) merge_spaced(row, start, k, step, rounds, is_first, 0, has_values);
    if (start + is_first * size / 2 >= row.length) return;
    for (int64_t k = 0; k < step && start + k < row.length; k++)
        merge_spaced(row, start, k, step, rounds, is_first, 1, has_values);
}

/* Does the last rounds of a merge, on one run. One half at a time, so that few entries are spilled. */
INLINE void finish_run(Row row, int64_t start, int is_cut, int has_values) {
    const int bits = RUN_BITS(has_values), half = 1 << bits >> 1;
    Entry e[32];
    EACH(j, half) {
        EACH(side, 2) move_entries(e + side * half + j, row, start + side * half + j, 1, 1, 0, is_cut, has_values);
        put_in_order(e + j, e + half + j, has_values);
    }
    EACH(side, 2) {
        if (is_cut && start + side * half >= row.length) return;
        merge_entries(e + side * half, bits - 1, 0, has_values);
        move_entries(e + side * half, row, start + side * half, 1, half, 1, is_cut, has_values);
    }
}

/* Puts infinity in place of NaN, which `nans` counts. A sum shows cheaply that there is none. */
INLINE void replace_nan(Entry *e, const int count, svec *nans) {
    vec total = e[0].key;
    EACH(j, count - 1) total += e[j + 1].key;
    if (__builtin_expect(!any_lane(truth((svec)(total != total))), 1)) return;
    EACH(j, count) *nans -= (svec)(e[j].key != e[j].key), e[j].key = smaller(e[j].key, splat(__builtin_inf()));
}

INLINE void sort_run(Row from, Row to, int64_t start, svec *nans, int is_cut, int has_values) {
    const int bits = RUN_BITS(has_values), half = 1 << bits >> 1;
    Entry e[32];
    EACH(side, 2) {
        Entry *own = e + side * half;
        if (is_cut && side && start + half >= to.length) {
            move_entries(e, to, start, 1, half, 1, is_cut, has_values);
            return;
        }
        move_entries(own, from, start + side * half, 1, half, 0, is_cut, has_values);
        replace_nan(own, half, nans);
        sort_entries(own, bits - 1, has_values);
    }
    merge_halves(e, bits, has_values);
    move_entries(e, to, start, 1, 2 * half, 1, is_cut, has_values);
}

/* ---- Blocks ----
 *
 * The recursions go depth first, so that each part is finished while it is in a cache. They call each
 * other through a Network, of which there is one for keys alone and one for keys with values. */

typedef struct {
    int has_values;
    void (*finish)(const Row *, int bits);
    void (*merge)(const Row *, int bits);
    void (*sort)(const Row *from, const Row *to, svec *nans);
} Network;

/* Does the last `bits` rounds of a merge. */
INLINE void finish_merge(Network network, Row row, int bits) {
    const int has_values = network.has_values, run = 1 << RUN_BITS(has_values);
    int64_t start = 0;
    if (bits == RUN_BITS(has_values)) {
        for (; start + run <= row.length; start += run) finish_run(row, start, 0, has_values);
        if (start < row.length) finish_run(row, start, 1, has_values);
        return;
    }
    for (; start < row.length; start += (int64_t)1 << bits) {
        const Row part = part_of_row(row, start, bits, has_values);
        spaced_pass(part, bits, ROUNDS(has_values), 0, has_values);
        network.finish(&part, bits - ROUNDS(has_values));
    }
}

/* Merges the sorted halves of each 2^bits places. The first pass takes the odd rounds. */
INLINE void merge_block(Network network, Row row, int bits) {
    const int has_values = network.has_values, rounds = ROUNDS(has_values);
    const int first = (bits - RUN_BITS(has_values) - 1) % rounds + 1;
    if (first == 1) spaced_pass(row, bits, 1, 1, has_values);
    else if (first == 2) spaced_pass(row, bits, 2, 1, has_values);
    else if (first == 3) spaced_pass(row, bits, 3, 1, has_values);
    else spaced_pass(row, bits, rounds, 1, has_values);
    network.finish(&row, bits - first);
}

INLINE void sort_block(Network network, Row from, Row to, svec *nans) {
    const int has_values = network.has_values, run_bits = RUN_BITS(has_values), bits = bits_for(to.length);
    if (bits > CACHED_BITS) {
        for (int64_t start = 0; start < to.length; start += (int64_t)1 << (bits - 1)) {
            const Row source = part_of_row(from, start, bits - 1, has_values);
            const Row result = part_of_row(to, start, bits - 1, has_values);
            network.sort(&source, &result, nans);
        }
        network.merge(&to, bits);
        return;
    }
    int64_t start = 0;
    for (; start + (1 << run_bits) <= to.length; start += 1 << run_bits) sort_run(from, to, start, nans, 0, has_values);
    if (start < to.length) sort_run(from, to, start, nans, 1, has_values);
    for (int merged = run_bits + 1; merged <= bits; merged++) network.merge(&to, merged);
}

#define NETWORK(name, has_values) \
    SORT_ROUTINE name##_finish(const Row *, int); \
    SORT_ROUTINE name##_merge(const Row *, int); \
    SORT_ROUTINE name##_sort(const Row *, const Row *, svec *); \
    static const Network name = {has_values, name##_finish, name##_merge, name##_sort}; \
    SORT_ROUTINE name##_finish(const Row *row, int bits) { finish_merge(name, *row, bits); } \
    SORT_ROUTINE name##_merge(const Row *row, int bits) { merge_block(name, *row, bits); } \
    SORT_ROUTINE name##_sort(const Row *from, const Row *to, svec *nans) { sort_block(name, *from, *to, nans); }
NETWORK(of_keys, 0) NETWORK(of_pairs, 1)

/* ---- Whole rows ---- */

/* Merges the first `middle` entries with the rest. Each lane moves through both at its own pace. */
INLINE void merge_each_lane(Row from, Row to, int64_t middle, int has_values) {
    const real *keys = (const real *)from.keys, *values = (const real *)from.values;
    const int64_t end = from.length * LANES;
    int64_t lower[LANES], upper[LANES];
    middle = middle < from.length ? middle * LANES : end;
    EACH(l, LANES) lower[l] = l, upper[l] = middle + l;
    for (int64_t k = 0; k < end; k += LANES) for (int l = 0; l < LANES; l++) {
        const int64_t i = lower[l], j = upper[l];
        int64_t is_upper = i >= middle;
        if (i < middle && j < end) {
            is_upper = keys[j] < keys[i];
            if (has_values) is_upper |= (keys[j] == keys[i]) & (values[j] < values[i]);
        }
        const int64_t taken = i ^ ((i ^ j) & -is_upper);
        ((real *)to.keys)[k + l] = keys[taken];
        if (has_values) ((real *)to.values)[k + l] = values[taken];
        lower[l] = i + LANES - LANES * is_upper, upper[l] = j + LANES * is_upper;
    }
}

/* Sorts `from` into `to`, and returns how many NaNs each lane had. A long row goes by way of `spare`. */
INLINE svec sort_row(const Frame *f, Network network, Row from, Row to, Row spare) {
    const int has_values = network.has_values, bits = bits_for(to.length);
    svec nans = {0};
    Row rows[2] = {to, spare};
    int merges = bits > BLOCK_BITS ? bits - BLOCK_BITS : 0;
    for (int64_t start = 0; start < to.length && !*f->cancelled; start += 1 << BLOCK_BITS) {
        const Row source = part_of_row(from, start, BLOCK_BITS, has_values);
        const Row result = part_of_row(rows[merges % 2], start, BLOCK_BITS, has_values);
        network.sort(&source, &result, &nans);
    }
    for (int merged = BLOCK_BITS + 1; merges-- && !*f->cancelled; merged++)
        for (int64_t start = 0; start < to.length; start += (int64_t)1 << merged) {
            const Row source = part_of_row(rows[1 - merges % 2], start, merged, has_values);
            const Row result = part_of_row(rows[merges % 2], start, merged, has_values);
            merge_each_lane(source, result, (int64_t)1 << (merged - 1), has_values);
        }
    return nans;
}

/* Sorts each row. NaN comes last, as in NumPy. `scratch` holds one row, if that is longer than a block. */
SORT_ROUTINE sort_rows(const Frame *f, int64_t rows, int64_t length, const real *keys, real *result, real *scratch) {
    for (int64_t r = 0; r < rows; r++) {
        const Row from = {(vec *)keys + r * length, 0, length}, to = {(vec *)result + r * length, 0, length};
        const svec nans = sort_row(f, of_keys, from, to, (Row){(vec *)scratch, 0, length});
        signed_word most = 0;
        EACH(l, LANES) most = nans[l] > most ? nans[l] : most;
        for (signed_word k = 0; k < most; k++)
            to.keys[length - 1 - k] = chosen(nans > k, splat(__builtin_nan("")), to.keys[length - 1 - k]);
    }
}

/* Puts each row of `values` in the order of its keys. `scratch` holds one row, or three long ones. */
SORT_ROUTINE sort_rows_by(
    const Frame *f, int64_t rows, int64_t length, const real *keys, const real *values, real *result, real *scratch
) {
    vec *sorted_keys = (vec *)scratch, *spare = sorted_keys + length;
    for (int64_t r = 0; r < rows; r++) {
        const Row from = {(vec *)keys + r * length, (vec *)values + r * length, length};
        const Row to = {sorted_keys, (vec *)result + r * length, length};
        sort_row(f, of_pairs, from, to, (Row){spare, length > 1 << BLOCK_BITS ? spare + length : 0, length});
    }
}

#endif
