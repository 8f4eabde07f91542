/* One vector type and its operations, for each instruction set.
 *
 * Intrinsics rather than GCC's vector extensions, which MSVC lacks. v_max(a, b) and v_min(a, b)
 * are b where a is NaN. v_where_gt(a, b, x, y) is x where a > b, else y. v_sub_bits, v_or and
 * the shifts treat each lane as an unsigned integer. v_look_up(table, at) has table[at[i]] in lane i.
 *
 * A lane is a double, or a float where GK_SINGLE is defined. Floats lack v_sum and v_look_up.
 */
#ifndef GAKDE_SIMD_H
#define GAKDE_SIMD_H

#include <stddef.h>

#ifdef _MSC_VER
#define INLINE static __forceinline
#define NOINLINE static __declspec(noinline)
#elif !defined(__GNUC__)
#define INLINE static inline
#define NOINLINE static
#else
#define INLINE static inline __attribute__((always_inline))
#define NOINLINE static __attribute__((noinline))
#endif

#ifdef GK_SINGLE
#define BY_PRECISION(for_double, for_single) for_single
#else
#define BY_PRECISION(for_double, for_single) for_double
#endif
typedef BY_PRECISION(double, float) real;

#if (defined(__x86_64__) || (defined(_M_X64) && !defined(_M_ARM64EC))) && !defined(GK_PORTABLE)
#include <immintrin.h>

#define OP(name) BY_PRECISION(INTRINSIC(name##_pd), INTRINSIC(name##_ps))
#define BITS_OP(name) BY_PRECISION(INTRINSIC(name##_epi64), INTRINSIC(name##_epi32))

#if defined(GK_AVX512)
typedef BY_PRECISION(__m512d, __m512) vec;
#define LANES BY_PRECISION(8, 16)
#define TABLE gk_avx512
#define SINGLE_LOGPDF gk_avx512_single
#define NAME "avx512"
#define INTRINSIC(name) _mm512_##name
#define TO_BITS BY_PRECISION(_mm512_castpd_si512, _mm512_castps_si512)
#define FROM_BITS OP(castsi512)
#define COMPARE BY_PRECISION(_mm512_cmp_pd_mask, _mm512_cmp_ps_mask)
#define v_where_gt(a, b, x, y) OP(mask_blend)(COMPARE(a, b, _CMP_GT_OQ), y, x)
#define v_any_gt(a, b) (COMPARE(a, b, _CMP_GT_OQ) != 0)
#define v_sum _mm512_reduce_add_pd
#define v_look_up(table, at) _mm512_i32gather_pd(_mm256_loadu_si256((const __m256i *)(at)), table, 8)
#elif defined(GK_AVX2)
typedef BY_PRECISION(__m256d, __m256) vec;
#define LANES BY_PRECISION(4, 8)
#define TABLE gk_avx2
#define SINGLE_LOGPDF gk_avx2_single
#define NAME "avx2"
#define INTRINSIC(name) _mm256_##name
#define TO_BITS BY_PRECISION(_mm256_castpd_si256, _mm256_castps_si256)
#define FROM_BITS OP(castsi256)
#define v_where_gt(a, b, x, y) OP(blendv)(y, x, OP(cmp)(a, b, _CMP_GT_OQ))
#define v_any_gt(a, b) (OP(movemask)(OP(cmp)(a, b, _CMP_GT_OQ)) != 0)
#define v_look_up(table, at) \
    _mm256_setr_pd((table)[(at)[0]], (table)[(at)[1]], (table)[(at)[2]], (table)[(at)[3]])
INLINE double v_sum(__m256d a)
{
    const __m128d half = _mm_add_pd(_mm256_castpd256_pd128(a), _mm256_extractf128_pd(a, 1));
    return _mm_cvtsd_f64(_mm_add_sd(half, _mm_unpackhi_pd(half, half)));
}
#else
typedef BY_PRECISION(__m128d, __m128) vec;
#define LANES BY_PRECISION(2, 4)
#define NAME "sse2"
#define INTRINSIC(name) _mm_##name
#define TO_BITS BY_PRECISION(_mm_castpd_si128, _mm_castps_si128)
#define FROM_BITS OP(castsi128)
#define v_any_gt(a, b) (OP(movemask)(OP(cmpgt)(a, b)) != 0)
#define v_look_up(table, at) _mm_setr_pd((table)[(at)[0]], (table)[(at)[1]])
INLINE vec v_where_gt(vec a, vec b, vec x, vec y)
{
    const vec mask = OP(cmpgt)(a, b);
    return OP(or)(OP(and)(mask, x), OP(andnot)(mask, y));
}
INLINE double v_sum(__m128d a) { return _mm_cvtsd_f64(_mm_add_sd(a, _mm_unpackhi_pd(a, a))); }
#endif

#define v_set OP(set1)
#define v_load OP(loadu)
#define v_store OP(storeu)
#define v_add OP(add)
#define v_sub OP(sub)
#define v_mul OP(mul)
#define v_div OP(div)
#define v_sqrt OP(sqrt)
#define v_max OP(max)
#define v_min OP(min)
#define v_sub_bits(a, b) FROM_BITS(BITS_OP(sub)(TO_BITS(a), TO_BITS(b)))
#define v_shift_left(a, n) FROM_BITS(BITS_OP(slli)(TO_BITS(a), n))
#define v_shift_right(a, n) FROM_BITS(BITS_OP(srli)(TO_BITS(a), n))
#define v_or OP(or)
#if defined(GK_AVX2) || defined(GK_AVX512)
#define v_fma OP(fmadd)
#define v_fnma OP(fnmadd)
#endif

/* An x86 multiply that underflows costs about a hundred cycles unless it is flushed to zero. The
 * mode belongs to the thread, so a kernel that sets it puts it back before it returns. */
INLINE unsigned begin_flush_to_zero(void)
{
    const unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | _MM_FLUSH_ZERO_ON);
    return mode;
}
#define end_flush_to_zero _mm_setcsr

#else
#define begin_flush_to_zero() 0u
#define end_flush_to_zero(mode) (void)(mode)

#if (defined(__aarch64__) || defined(_M_ARM64)) && !defined(GK_PORTABLE)
#include <arm_neon.h>
typedef BY_PRECISION(float64x2_t, float32x4_t) vec;
#define LANES BY_PRECISION(2, 4)
#define NAME "neon"
#define OP(name) BY_PRECISION(name##_f64, name##_f32)
#define BITS_OP(name) BY_PRECISION(name##_u64, name##_u32)
#define TO_BITS BY_PRECISION(vreinterpretq_u64_f64, vreinterpretq_u32_f32)
#define FROM_BITS BY_PRECISION(vreinterpretq_f64_u64, vreinterpretq_f32_u32)
#define v_set OP(vdupq_n)
#define v_load OP(vld1q)
#define v_store OP(vst1q)
#define v_add OP(vaddq)
#define v_sub OP(vsubq)
#define v_mul OP(vmulq)
#define v_div OP(vdivq)
#define v_sqrt OP(vsqrtq)
#define v_look_up(table, at) vcombine_f64(vld1_f64((table) + (at)[0]), vld1_f64((table) + (at)[1]))
#define v_max OP(vmaxnmq)
#define v_min OP(vminnmq)
#define v_sum OP(vaddvq)
#define v_fma(a, b, c) OP(vfmaq)(c, a, b)
#define v_fnma(a, b, c) OP(vfmsq)(c, a, b)
#define v_where_gt(a, b, x, y) OP(vbslq)(OP(vcgtq)(a, b), x, y)
#define v_any_gt(a, b) \
    (vmaxvq_u32(BY_PRECISION(vreinterpretq_u32_u64(vcgtq_f64(a, b)), vcgtq_f32(a, b))) != 0)
#define v_sub_bits(a, b) FROM_BITS(BITS_OP(vsubq)(TO_BITS(a), TO_BITS(b)))
#define v_shift_left(a, n) FROM_BITS(BITS_OP(vshlq_n)(TO_BITS(a), n))
#define v_shift_right(a, n) FROM_BITS(BITS_OP(vshrq_n)(TO_BITS(a), n))
#define v_or(a, b) FROM_BITS(BITS_OP(vorrq)(TO_BITS(a), TO_BITS(b)))
#elif !defined(GK_SINGLE)
/* An exported model runs on any other processor with vectors of one double. */
#include <math.h>
#define GK_SCALAR
typedef double vec;
#define LANES 1
#define v_set(a) ((double)(a))
#define v_load(at) (*(at))
#define v_store(at, a) (*(at) = (a))
#define v_add(a, b) ((a) + (b))
#define v_sub(a, b) ((a) - (b))
#define v_mul(a, b) ((a) * (b))
#define v_div(a, b) ((a) / (b))
#define v_sqrt sqrt
#define v_look_up(table, at) ((table)[*(at)])
#define v_sum(a) (a)
#define v_where_gt(a, b, x, y) ((a) > (b) ? (x) : (y))
#define v_any_gt(a, b) ((a) > (b))
INLINE vec v_max(vec a, vec b) { return a > b ? a : b; }
INLINE vec v_min(vec a, vec b) { return a < b ? a : b; }
#else
#error "gakde has vector kernels for x86-64 and aarch64 only"
#endif
#endif

#ifndef TABLE
#define TABLE gk_baseline
#define SINGLE_LOGPDF gk_baseline_single
#endif
#ifndef v_fma
#define v_fma(a, b, c) v_add(v_mul(a, b), c)
#define v_fnma(a, b, c) v_sub(c, v_mul(a, b))
#endif

/* Keeps a value in a register. GCC would load it again for each use, and loads are the limit. */
#if defined(__GNUC__) && defined(GK_AVX2)
#define IN_REGISTER(value) __asm__("" : "+x"(value))
#else
#define IN_REGISTER(value) (void)0
#endif

/* Loops work on UNROLL independent vectors at a time, to hide the latency of each. */
#define UNROLL 4
#define BLOCK (UNROLL * LANES)
#define EACH(u, count) for (int u = 0; u < (count); u++)

#endif
