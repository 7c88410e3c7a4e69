/* The x86 intrinsics of the CPU level, and no others.
 *
 * GCC parses all of <immintrin.h> whatever the level, which is most of the time that a small kernel
 * takes to compile. Its parts check for its guard, so this is done only for the releases tried.
 */
#ifndef CYEM_INTRINSICS_H
#define CYEM_INTRINSICS_H

#if defined(__AVX2__) && !defined(__clang__) && __GNUC__ >= 12 && __GNUC__ <= 15 \
    && !defined(_IMMINTRIN_H_INCLUDED)
#define _IMMINTRIN_H_INCLUDED
#include <smmintrin.h>

#include <avxintrin.h>

#include <avx2intrin.h>
#include <fmaintrin.h>
#ifdef __AVX512F__
#include <avx512fintrin.h>

#include <avx512dqintrin.h>
#endif
#undef _IMMINTRIN_H_INCLUDED
#elif defined(__AVX2__)
#include <immintrin.h>
#elif defined(__SSE2__)
#include <emmintrin.h>
#endif

#endif
