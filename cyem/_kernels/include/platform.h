/* What the driver needs from the operating system, the CPU and OpenMP. */
#ifndef CYEM_PLATFORM_H
#define CYEM_PLATFORM_H

#include <sched.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>

#ifdef _OPENMP
#include <omp.h>
#define HAS_OPENMP 1
#else
#define HAS_OPENMP 0
#endif

/* The builtin also checks that the operating system saves the wide registers. */
#if defined(__x86_64__)
#define CPU_HAS(feature) __builtin_cpu_supports(feature)
#else
#define CPU_HAS(feature) 0
#endif
#define HAS_AVX2 (CPU_HAS("avx2") && CPU_HAS("fma") && CPU_HAS("bmi2"))
#define HAS_AVX512 \
    (HAS_AVX2 && CPU_HAS("avx512f") && CPU_HAS("avx512dq") && CPU_HAS("avx512bw") && CPU_HAS("avx512vl"))

/* Uninitialised, on cache lines of its own; NULL if there is no memory. */
static inline void *allocate(int64_t bytes) {
    const int64_t huge_page = 1 << 21;
    void *block;
    if (posix_memalign(&block, bytes >= huge_page ? huge_page : 128, (bytes + 127) / 128 * 128)) return NULL;
#ifdef MADV_HUGEPAGE
    if (bytes >= huge_page) madvise(block, bytes, MADV_HUGEPAGE);
#endif
    return block;
}

/* Linux may start a thread on its parent's core, and take tens of milliseconds to part them. This
 * moves the team's other members off the caller's core once, and leaves their affinity as it was. */
static inline void spread_team(int size) {
#if HAS_OPENMP && defined(CPU_COUNT)
    const int taken = sched_getcpu();
#pragma omp parallel num_threads(size)
    {
        cpu_set_t allowed, others;
        if (omp_get_thread_num() && sched_getcpu() == taken && !sched_getaffinity(0, sizeof allowed, &allowed)) {
            others = allowed;
            CPU_CLR(taken, &others);
            if (!sched_setaffinity(0, sizeof others, &others)) sched_setaffinity(0, sizeof allowed, &allowed);
        }
    }
#endif
}

#endif
