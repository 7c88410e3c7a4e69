# Cython has no vector types. Declared as scalars, they pass through to C, where the
# compiler gives the operators their lane-wise meaning.
from libc.stdint cimport int64_t, uint64_t


cdef extern from "simd.h" nogil:
    ctypedef double real
    ctypedef double vec
    ctypedef double dvec
    ctypedef uint64_t bvec
    ctypedef uint64_t uvec
    ctypedef struct wide:
        pass

    enum:
        LANES
        DLANES
        PARTS
        WORD_BITS
        VECTOR_BYTES

    vec splat(real a)
    dvec dsplat(double a)
    uvec usplat(uint64_t a)
    uvec ulane_index()
    dvec as_doubles(uvec a)
    uvec as_bits(dvec a)
    double dlane(dvec a, int lane)

    vec load(const real *p)
    vec load_once(const real *p)
    void store(real *p, vec a)
    uvec uload(const uint64_t *p)
    void ustore(uint64_t *p, uvec a)
    void dstore(double *p, dvec a)
    dvec load_widened(const real *p)
    void store_narrowed(real *p, dvec a)
    vec keep_first(vec a, int count)

    wide wide_zero()
    wide accumulate(wide total, vec a)
    vec rounded(wide w)
    double sum_lanes(wide w)

    vec flip(vec a, bvec bits, bvec at)
    vec by_sign(vec plus, vec minus, bvec bits, bvec at)
    bvec path_bits(const void *words, int64_t j)
    bvec path_byte(const void *words, uint64_t j)
    bvec folded_bit(int k)
    bvec path_bit(int k)
    bvec coordinate_bits(const void *words, int64_t byte)
    bvec coordinate_bit(int k)
    bvec folded_bits(const void *words, int64_t byte)

    vec left_neighbours(vec before, vec a)
    vec right_neighbours(vec a, vec after)
    dvec zip_low(dvec a, dvec b)
    dvec zip_high(dvec a, dvec b)
    vec interleave_low(vec a, vec b)
    vec interleave_high(vec a, vec b)
    vec even_lanes(vec a, vec b)
    vec odd_lanes(vec a, vec b)
    void split_words(uint64_t *row)
    uvec bit_mask(uvec a, int bit)
    uvec look_up(const uint64_t *eight, uvec index)
    dvec by_bit(dvec clear, dvec set, uvec bits, int bit)
    uvec below(uvec a, uint64_t limit)
    dvec dsqrt(dvec a)


cdef extern from "polynomials.h" nogil:
    ctypedef struct log_parts:
        pass
    log_parts split_for_log(dvec x)
    dvec scaled_log(double c, log_parts x)
    dvec sin_reduced(dvec x)
    dvec cos_reduced(dvec x)


cdef extern from * nogil:
    """
    #define LIKELY(condition) __builtin_expect(!!(condition), 1)
    static inline int bit_length(uint64_t a) { return a ? 64 - __builtin_clzll(a) : 0; }
    """
    bint likely "LIKELY"(bint condition)
    int bit_length(uint64_t a)
    int parity "__builtin_parityll"(uint64_t a)
    int popcount "__builtin_popcountll"(uint64_t a)
    int trailing_zeros "__builtin_ctzll"(uint64_t a)
