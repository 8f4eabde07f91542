/* Which instruction sets both the processor and the operating system support. */
#include "kernels.h"

#ifdef _OPENMP
#include <omp.h>
int gk_openmp_threads(void) { return omp_get_max_threads(); }
#else
int gk_openmp_threads(void) { return 0; }
#endif

extern const gk_kernels gk_baseline;

#if defined(__x86_64__) || (defined(_M_X64) && !defined(_M_ARM64EC))

extern const gk_kernels gk_avx2, gk_avx512;

#ifdef _MSC_VER
#include <immintrin.h>
#include <intrin.h>
static void cpuid(unsigned leaf, unsigned r[4]) { __cpuidex((int *)r, (int)leaf, 0); }
static unsigned saved_registers(void) { return (unsigned)_xgetbv(0); }
#else
#include <cpuid.h>
static void cpuid(unsigned leaf, unsigned r[4]) { __cpuid_count(leaf, 0, r[0], r[1], r[2], r[3]); }
static unsigned saved_registers(void)
{
    unsigned low, high;
    __asm__ volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
    return low;
}
#endif

#ifdef __APPLE__
#include <stdio.h>
#include <sys/sysctl.h>
/* macOS enables AVX-512's registers on their first use, so XCR0 does not show them. Before Darwin
 * 21.3 (macOS 12.2) it could lose the mask registers. */
static int saves_avx512(void)
{
    char release[32];
    int enabled = 0, major = 0, minor = 0;
    size_t size = sizeof enabled, length = sizeof release;
    if (sysctlbyname("hw.optional.avx512f", &enabled, &size, NULL, 0) != 0) return 0;
    if (sysctlbyname("kern.osrelease", release, &length, NULL, 0) != 0) return 0;
    if (sscanf(release, "%d.%d", &major, &minor) != 2) return 0;
    return enabled && (major > 21 || (major == 21 && minor >= 3));
}
#else
static int saves_avx512(void) { return (saved_registers() & 0xe6) == 0xe6; }
#endif

static int has(unsigned flags, unsigned wanted) { return (flags & wanted) == wanted; }

static int count_supported(void)
{
    const unsigned fma_osxsave_avx = 1u << 12 | 1u << 27 | 1u << 28, avx2 = 1u << 5;
    /* MSVC's /arch:AVX512 may use all of F, DQ, CD, BW and VL. */
    const unsigned avx512 = 1u << 16 | 1u << 17 | 1u << 28 | 1u << 30 | 1u << 31;
    const unsigned ymm_state = 0x06;
    unsigned r[4];

    cpuid(0, r);
    if (r[0] < 7) return 1;
    cpuid(1, r);
    if (!has(r[2], fma_osxsave_avx) || !has(saved_registers(), ymm_state)) return 1;
    cpuid(7, r);
    if (!has(r[1], avx2)) return 1;
    return has(r[1], avx512) && saves_avx512() ? 3 : 2;
}

const gk_kernels *gk_supported(int index)
{
    const gk_kernels *tables[] = {&gk_baseline, &gk_avx2, &gk_avx512};
    return index < count_supported() ? tables[index] : NULL;
}

#else

const gk_kernels *gk_supported(int index) { return index == 0 ? &gk_baseline : NULL; }

#endif
