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

INLINE void put_in_order(Entry *a, Entry *b, int has_values) {
    const Entry first = *a, second = *b;
    if (has_values) {
        const svec is_tied = (svec)(first.key == second.key) & (svec)(second.value < first.value);
        const svec swaps = (svec)(second.key < first.key) | is_tied;
        *a = (Entry){chosen(swaps, second.key, first.key), chosen(swaps, second.value, first.value)};
        *b = (Entry){chosen(swaps, first.key, second.key), chosen(swaps, first.value, second.value)};
    } else { /* each gives its last argument at a tie, so zeros of both signs survive */
        a->key = smaller(second.key, first.key), b->key = larger(first.key, second.key);
    }
}

/* The rounds of one merge, on 2^rounds entries. The first round of a merge compares mirror images. */
INLINE void merge_entries(Entry *e, const int rounds, int is_first, int has_values) {
    EACH(round, rounds) EACH(j, 1 << rounds) {
        const int gap = 1 << (rounds - 1 - round);
        if (!(j & gap)) put_in_order(e + j, e + (is_first && !round ? j ^ (2 * gap - 1) : j + gap), has_values);
    }
}

/* Eight places `step` apart, of which the upper four begin at `upper`. */
INLINE int64_t place_of(int j, int64_t lower, int64_t upper, int64_t step) {
    return (j < 4 ? lower : upper) + j % 4 * step;
}
INLINE void read_eight(Entry *e, Row row, int64_t lower, int64_t upper, int64_t step, int has_values) {
    EACH(j, 8) {
        const int64_t at = place_of(j, lower, upper, step);
        e[j].key = e[j].value = splat(__builtin_inf());
        if (__builtin_expect(at >= row.length, 0)) continue;
        e[j].key = row.keys[at];
        if (has_values) e[j].value = row.values[at];
    }
}
INLINE void write_eight(const Entry *e, Row row, int64_t lower, int64_t upper, int64_t step, int has_values) {
    EACH(j, 8) {
        const int64_t at = place_of(j, lower, upper, step);
        if (__builtin_expect(at >= row.length, 0)) continue;
        row.keys[at] = e[j].key;
        if (has_values) row.values[at] = e[j].value;
    }
}

/* Three rounds of a merge, in one pass over the 2^bits places from `start`. */
INLINE void merge_pass(Row row, int64_t start, int bits, int is_first, int has_values) {
    const int64_t step = (int64_t)1 << (bits - 3);
    for (int64_t k = 0; k < step && start + k < row.length; k++) {
        const int64_t upper = start + 4 * step + (is_first ? step - 1 - k : k);
        Entry e[8];
        read_eight(e, row, start + k, upper, step, has_values);
        merge_entries(e, 3, is_first, has_values);
        write_eight(e, row, start + k, upper, step, has_values);
    }
}

/* The last `rounds` of the merges, for each eight neighbours in a range. With none, it sorts them. */
INLINE void neighbours_pass(Row row, int64_t start, int64_t stop, const int rounds, int has_values) {
    for (; start < stop && start < row.length; start += 8) {
        Entry e[8];
        read_eight(e, row, start, start + 4, 1, has_values);
        if (rounds) {
            EACH(j, 8 >> rounds) merge_entries(e + (j << rounds), rounds, 0, has_values);
        } else {
            EACH(r, 3) EACH(j, 4 >> r) merge_entries(e + (j << (r + 1)), r + 1, 1, has_values);
        }
        write_eight(e, row, start, start + 4, 1, has_values);
    }
}

/* Both recursions go depth first, so that each part is finished while it is in a cache. */
#define NETWORK(name, has_values) \
    static __attribute__((unused)) void name##_merge(const Row *row, int64_t start, int bits, int is_first) { \
        const int64_t stop = start + ((int64_t)1 << bits), part = (int64_t)1 << (bits - 3); \
        if (is_first) merge_pass(*row, start, bits, 1, has_values); \
        else merge_pass(*row, start, bits, 0, has_values); \
        if (bits == 4) neighbours_pass(*row, start, stop, 1, has_values); \
        else if (bits == 5) neighbours_pass(*row, start, stop, 2, has_values); \
        else if (bits == 6) neighbours_pass(*row, start, stop, 3, has_values); \
        else for (; start < stop && start < row->length; start += part) name##_merge(row, start, bits - 3, 0); \
    } \
    static __attribute__((unused)) void name(const Frame *f, const Row *row, int64_t start, int bits) { \
        const int64_t middle = start + ((int64_t)1 << (bits - 1)); \
        if (bits == 4) neighbours_pass(*row, start, start + 16, 0, has_values); \
        else name(f, row, start, bits - 1); \
        if (middle >= row->length || *f->cancelled) return; \
        if (bits > 4) name(f, row, middle, bits - 1); \
        name##_merge(row, start, bits, 1); \
    }
NETWORK(sort_keys, 0) NETWORK(sort_entries, 1)

INLINE int network_bits(int64_t length) { return length <= 16 ? 4 : 64 - __builtin_clzll(length - 1); }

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
