/* One vector type and its operations, for each instruction set.
 *
 * Intrinsics rather than GCC's vector extensions, which MSVC lacks. v_max(a, b) and v_min(a, b)
 * are b where a is NaN. v_where_gt(a, b, x, y) is x where a > b, else y. v_sub_bits, v_or and
 * the shifts treat each lane as an unsigned integer. v_look_up(table, at) has table[at[i]] in lane i.
 */
#ifndef GAKDE_SIMD_H
#define GAKDE_SIMD_H

#ifdef _MSC_VER
#define INLINE static __forceinline
#define NOINLINE static __declspec(noinline)
#else
#define INLINE static inline __attribute__((always_inline))
#define NOINLINE static __attribute__((noinline))
#endif

#if defined(__x86_64__) || (defined(_M_X64) && !defined(_M_ARM64EC))
#include <immintrin.h>

#if defined(GK_AVX512)
typedef __m512d vec;
#define LANES 8
#define TABLE gk_avx512
#define NAME "avx512"
#define OP(name) _mm512_##name
#define TO_BITS _mm512_castpd_si512
#define FROM_BITS _mm512_castsi512_pd
#define v_where_gt(a, b, x, y) _mm512_mask_blend_pd(_mm512_cmp_pd_mask(a, b, _CMP_GT_OQ), y, x)
#define v_any_gt(a, b) (_mm512_cmp_pd_mask(a, b, _CMP_GT_OQ) != 0)
#define v_sum _mm512_reduce_add_pd
#define v_look_up(table, at) _mm512_i32gather_pd(_mm256_loadu_si256((const __m256i *)(at)), table, 8)
#elif defined(GK_AVX2)
typedef __m256d vec;
#define LANES 4
#define TABLE gk_avx2
#define NAME "avx2"
#define OP(name) _mm256_##name
#define TO_BITS _mm256_castpd_si256
#define FROM_BITS _mm256_castsi256_pd
#define v_where_gt(a, b, x, y) _mm256_blendv_pd(y, x, _mm256_cmp_pd(a, b, _CMP_GT_OQ))
#define v_any_gt(a, b) (_mm256_movemask_pd(_mm256_cmp_pd(a, b, _CMP_GT_OQ)) != 0)
#define v_look_up(table, at) \
    _mm256_setr_pd((table)[(at)[0]], (table)[(at)[1]], (table)[(at)[2]], (table)[(at)[3]])
INLINE double v_sum(vec a)
{
    const __m128d half = _mm_add_pd(_mm256_castpd256_pd128(a), _mm256_extractf128_pd(a, 1));
    return _mm_cvtsd_f64(_mm_add_sd(half, _mm_unpackhi_pd(half, half)));
}
#else
typedef __m128d vec;
#define LANES 2
#define NAME "sse2"
#define OP(name) _mm_##name
#define TO_BITS _mm_castpd_si128
#define FROM_BITS _mm_castsi128_pd
#define v_any_gt(a, b) (_mm_movemask_pd(_mm_cmpgt_pd(a, b)) != 0)
#define v_look_up(table, at) _mm_setr_pd((table)[(at)[0]], (table)[(at)[1]])
INLINE vec v_where_gt(vec a, vec b, vec x, vec y)
{
    const vec mask = _mm_cmpgt_pd(a, b);
    return _mm_or_pd(_mm_and_pd(mask, x), _mm_andnot_pd(mask, y));
}
INLINE double v_sum(vec a) { return _mm_cvtsd_f64(_mm_add_sd(a, _mm_unpackhi_pd(a, a))); }
#endif

#define v_set OP(set1_pd)
#define v_load OP(loadu_pd)
#define v_store OP(storeu_pd)
#define v_add OP(add_pd)
#define v_sub OP(sub_pd)
#define v_mul OP(mul_pd)
#define v_div OP(div_pd)
#define v_sqrt OP(sqrt_pd)
#define v_max OP(max_pd)
#define v_min OP(min_pd)
#define v_sub_bits(a, b) FROM_BITS(OP(sub_epi64)(TO_BITS(a), TO_BITS(b)))
#define v_shift_left(a, n) FROM_BITS(OP(slli_epi64)(TO_BITS(a), n))
#define v_shift_right(a, n) FROM_BITS(OP(srli_epi64)(TO_BITS(a), n))
#define v_or OP(or_pd)
#if LANES > 2
#define v_fma OP(fmadd_pd)
#define v_fnma OP(fnmadd_pd)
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

#if defined(__aarch64__) || defined(_M_ARM64)
#include <arm_neon.h>
typedef float64x2_t vec;
#define LANES 2
#define NAME "neon"
#define TO_BITS vreinterpretq_u64_f64
#define FROM_BITS vreinterpretq_f64_u64
#define v_set vdupq_n_f64
#define v_load vld1q_f64
#define v_store vst1q_f64
#define v_add vaddq_f64
#define v_sub vsubq_f64
#define v_mul vmulq_f64
#define v_div vdivq_f64
#define v_sqrt vsqrtq_f64
#define v_look_up(table, at) vcombine_f64(vld1_f64((table) + (at)[0]), vld1_f64((table) + (at)[1]))
#define v_max vmaxnmq_f64
#define v_min vminnmq_f64
#define v_sum vaddvq_f64
#define v_fma(a, b, c) vfmaq_f64(c, a, b)
#define v_fnma(a, b, c) vfmsq_f64(c, a, b)
#define v_where_gt(a, b, x, y) vbslq_f64(vcgtq_f64(a, b), x, y)
#define v_any_gt(a, b) (vmaxvq_u32(vreinterpretq_u32_u64(vcgtq_f64(a, b))) != 0)
#define v_sub_bits(a, b) FROM_BITS(vsubq_u64(TO_BITS(a), TO_BITS(b)))
#define v_shift_left(a, n) FROM_BITS(vshlq_n_u64(TO_BITS(a), n))
#define v_shift_right(a, n) FROM_BITS(vshrq_n_u64(TO_BITS(a), n))
#define v_or(a, b) FROM_BITS(vorrq_u64(TO_BITS(a), TO_BITS(b)))
#else
#error "gakde has vector kernels for x86-64 and aarch64 only"
#endif
#endif

#ifndef TABLE
#define TABLE gk_baseline
#endif
#ifndef v_fma
#define v_fma(a, b, c) v_add(v_mul(a, b), c)
#define v_fnma(a, b, c) v_sub(c, v_mul(a, b))
#endif

/* Loops work on UNROLL independent vectors at a time, to hide the latency of each. */
#define UNROLL 4
#define BLOCK (UNROLL * LANES)
#define EACH(u, count) for (int u = 0; u < (count); u++)

#endif
