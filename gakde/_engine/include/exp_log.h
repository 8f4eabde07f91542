/* Base-2 exponential and logarithm of a vector.
 *
 * Doubles are right to a unit or two in the last place, and floats to 4e-6. The coefficients
 * interpolate at the Chebyshev points of the stated intervals.
 */
#ifndef GAKDE_EXP_LOG_H
#define GAKDE_EXP_LOG_H

#include "simd.h"

#define LN2 0.6931471805599453
#define FRACTION_BITS BY_PRECISION(52, 23)
#define UNIT_SPACING BY_PRECISION(4503599627370496.0, 8388608.0f) /* 2^FRACTION_BITS */
#define EXPONENT_BIAS (UNIT_SPACING + BY_PRECISION(1023, 127))    /* a sum with it is an integer */

/* v_exp2 treats anything lower, and NaN, as this. Its result is therefore never subnormal. */
#define LOWEST_EXPONENT BY_PRECISION(-1000.0, -125.0f)

#ifdef GK_SCALAR

INLINE vec v_exp2(vec x) { return exp2(v_max(x, LOWEST_EXPONENT)); }
INLINE vec v_add_exp2(vec x, vec sum) { return v_exp2(x) + sum; }
#define v_log2 log2

#else

INLINE vec v_polynomial(vec x, const double *coefficients, int count)
{
    vec value = v_set((real)coefficients[0]);
    for (int i = 1; i < count; i++) value = v_fma(value, x, v_set((real)coefficients[i]));
    return value;
}

#if defined(GK_AVX512) && !defined(GK_SINGLE)

/* 2^x = (2^floor(x) 2^(j / 16)) 2^r, with r in [0, 1/16). */
INLINE vec exp2_factors(vec x, vec *power)
{
    static const double sixteenths[16] = {
        1.0,                1.0442737824274138, 1.0905077326652577, 1.1387886347566916,
        1.189207115002721,  1.241857812073484,  1.2968395546510096, 1.3542555469368927,
        1.4142135623730951, 1.4768261459394993, 1.5422108254079407, 1.6104903319492543,
        1.681792830507429,  1.7562521603732995, 1.8340080864093424, 1.9152065613971474};
    static const double series[7] = {
        0.00015692444190046448, 0.0013331520045529266, 0.009618135722740813, 0.0555041085678426,
        0.24022650695962044,    0.6931471805599448,    1.0};
    enum { ROUND_DOWN = _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC };

    x = v_max(x, v_set(LOWEST_EXPONENT));
    /* Adding 1.5 * 2^48 leaves j in the low four bits. */
    const __m512i j = TO_BITS(_mm512_add_round_pd(x, v_set(422212465065984.0), ROUND_DOWN));
    const vec r = _mm512_reduce_pd(x, 4 << 4 | ROUND_DOWN);
    const vec step = _mm512_permutex2var_pd(v_load(sixteenths), j, v_load(sixteenths + 8));
    *power = _mm512_scalef_pd(step, x);
    return v_polynomial(r, series, 7);
}

#else

/* 2^r for r in [-1/2, 1/2]. */
INLINE vec small_exp2(vec r)
{
#if defined(GK_SINGLE)
    static const double series[5] = {0.00966636852, 0.0559219758, 0.240223490, 0.693121045, 1.0};
    return v_polynomial(r, series, 5);
#elif defined(GK_AVX2)
    /* (even + r odd) / (even - r odd) takes half the multiplications, and the divider is idle. */
    static const double terms[3] = {43.30251068623498, 10097.461425708074, 189154.52435791053};
    const vec square = v_mul(r, r), even = v_polynomial(square, terms, 3);
    const vec odd = v_fma(v_add(square, v_set(874.8001404202922)), square, v_set(65555.96262442159));
    return v_div(v_fma(r, odd, even), v_fnma(r, odd, even));
#else
    static const double series[12] = {
        4.4549605981865186e-10, 7.072585949269223e-09, 1.0178062445845774e-07,
        1.321544258792169e-06,  1.525273382983612e-05, 0.0001540353044173605,
        0.0013333558146416936,  0.009618129107606888,  0.0555041086648216,
        0.24022650695910097,    0.6931471805599453,    1.0};

    /* The odd and the even terms go side by side, or each would wait for the one before. */
    const vec square = v_mul(r, r);
    vec odd = v_set(series[0]), even = v_set(series[1]);
    for (int i = 2; i < 12; i += 2) {
        odd = v_fma(odd, square, v_set(series[i]));
        even = v_fma(even, square, v_set(series[i + 1]));
    }
    return v_fma(odd, r, even);
#endif
}

/* 2^x = 2^n 2^r */
INLINE vec exp2_factors(vec x, vec *power)
{
    x = v_max(x, v_set(LOWEST_EXPONENT));
    const vec biased = v_add(x, v_set(EXPONENT_BIAS));
    *power = v_shift_left(biased, FRACTION_BITS);
    return small_exp2(v_sub(x, v_sub(biased, v_set(EXPONENT_BIAS))));
}

#endif

INLINE vec v_exp2(vec x)
{
    vec power;
    const vec fraction = exp2_factors(x, &power);
    return v_mul(fraction, power);
}

/* 2^x + sum */
INLINE vec v_add_exp2(vec x, vec sum)
{
    vec power;
    const vec fraction = exp2_factors(x, &power);
    return v_fma(fraction, power, sum);
}

/* For positive, normal x = 2^n m with m in [1/sqrt 2, sqrt 2): n + 2 atanh(s) / ln 2, where
 * s = (m - 1) / (m + 1). The series is in s^2, on [0, 0.0295]. */
INLINE vec v_log2(vec x)
{
    static const double series[8] = {
        0.21370730974693702, 0.22090845571959944, 0.262334525518217, 0.32059853172966174,
        0.4121985858707324,  0.5770780163453885,  0.96179669392599,  2.8853900817779268};
    enum { COUNT = BY_PRECISION(8, 3) };

    const vec exponent = v_shift_right(v_mul(x, v_set((real)1.4142135623730951)), FRACTION_BITS);
    const vec biased = v_or(exponent, v_set(UNIT_SPACING));
    const vec power = v_shift_left(biased, FRACTION_BITS);
    const vec s = v_div(v_sub(x, power), v_add(x, power));
    const vec ratio = v_polynomial(v_mul(s, s), series + 8 - COUNT, COUNT);
    return v_fma(s, ratio, v_sub(biased, v_set(EXPONENT_BIAS)));
}

#endif
#endif
