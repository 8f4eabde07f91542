/* The standard normal distribution on a vector. Logarithms here are natural. */
#ifndef GAKDE_NORMAL_H
#define GAKDE_NORMAL_H

#include <float.h>
#include <math.h>

#include "exp_log.h"

#define ROOT_TWO_PI 2.5066282746310002
#define LOG_ROOT_TWO_PI 0.9189385332046728
#define FARTHEST 1e150 /* standard deviations, whose square is still finite */

typedef struct {
    vec numerator, denominator;
} fraction;

/* Mills' ratio, the upper tail over the density, for a >= 0: a rational function that interpolates it
 * to 3e-14. Beyond 1e15, where a product of two denominators would overflow, it is left constant. */
INLINE fraction mills_fraction(vec a)
{
    static const double above[8] = {
        21.73015595587233,  232.50008061395354, 1566.4887009012432, 7199.117122079514,
        23028.104934585466, 50163.74347557779,  68627.54372491688,  46113.33509091582};
    static const double below[9] = {
        21.73015595589046,  233.5000806068348, 1588.218857821151, 7429.617137736869, 24551.135906362637,
        56907.793289014204, 88741.19511605459, 84113.51847266681, 36793.11811617049};

    a = v_min(a, v_set(1e15));
    fraction ratio = {v_add(a, v_set(above[0])), v_add(a, v_set(below[0]))};
    for (int i = 1; i < 8; i++) ratio.numerator = v_fma(ratio.numerator, a, v_set(above[i]));
    for (int i = 1; i < 9; i++) ratio.denominator = v_fma(ratio.denominator, a, v_set(below[i]));
    return ratio;
}

INLINE vec v_mills(vec a)
{
    const fraction ratio = mills_fraction(a);
    return v_div(ratio.numerator, ratio.denominator);
}

/* Neither 0 nor infinite, so that a product or a sum of these is never NaN. */
INLINE vec v_exp(vec x) { return v_exp2(v_min(v_mul(x, v_set(1 / LN2)), v_set(900.0))); }

#if defined(GK_AVX512)
#define v_highest _mm512_reduce_max_pd
#else
INLINE double v_highest(vec a)
{
    double lanes[LANES], top = -HUGE_VAL;
    v_store(lanes, a);
    EACH(lane, LANES) top = lanes[lane] > top ? lanes[lane] : top;
    return top;
}
#endif

INLINE vec v_log(vec x) { return v_mul(v_log2(v_max(x, v_set(DBL_MIN))), v_set(LN2)); }

INLINE vec v_negate(vec x) { return v_sub(v_set(0.0), x); }

INLINE vec v_clip(vec x, vec low, vec high) { return v_min(v_max(x, low), high); }

/* The probability of a set of values, and the mean and the variance within it. The probability is
 * factor * exp(exponent), so that it needs no logarithm and cannot underflow. */
typedef struct {
    vec exponent, factor, mean, variance;
} truncation;

INLINE vec log_mass(truncation set) { return v_add(set.exponent, v_log(set.factor)); }

/* An interval that has been mirrored into the lower tail. The heights at its ends are over that at its peak. */
typedef struct {
    vec side, low, high, exponent, at_low, at_high;
} interval;

INLINE interval mirror_interval(vec a, vec b)
{
    const vec farthest = v_set(FARTHEST), lowest = v_set(-FARTHEST), rate = v_set(0.5 / LN2);
    const vec low = v_clip(v_min(a, v_negate(b)), lowest, farthest);
    const vec high = v_clip(v_min(b, v_negate(a)), lowest, farthest), peak = v_min(high, v_set(0.0));
    const interval result = {v_where_gt(a, v_negate(b), v_set(-1.0), v_set(1.0)), low, high,
                             v_fnma(v_mul(peak, v_set(0.5)), peak, v_set(-LOG_ROOT_TWO_PI)),
                             v_exp2(v_mul(v_mul(v_sub(peak, low), rate), v_add(peak, low))),
                             v_exp2(v_mul(v_mul(v_sub(peak, high), rate), v_add(peak, high)))};
    return result;
}

/* The integral of the height over an interval. */
INLINE vec interval_area(const interval *cell)
{
    const fraction nearer = mills_fraction(v_max(cell->high, v_negate(cell->high)));
    const fraction distant = mills_fraction(v_negate(cell->low));
    const vec tail = v_mul(cell->at_high, nearer.numerator);
    const vec below_high = v_where_gt(cell->high, v_set(0.0), v_sub(v_mul(v_set(ROOT_TWO_PI), nearer.denominator), tail), tail);
    const vec below_low = v_mul(cell->at_low, distant.numerator);
    const vec area = v_fnma(below_low, nearer.denominator, v_mul(below_high, distant.denominator));
    return v_max(v_div(area, v_mul(nearer.denominator, distant.denominator)), v_set(1e-150));
}

INLINE truncation interval_moments(const interval *cell, vec area)
{
    const vec one = v_set(1.0), inverse = v_div(one, area);
    const vec mean = v_clip(v_mul(v_sub(cell->at_low, cell->at_high), inverse), cell->low, cell->high);
    const vec square = v_fma(v_fnma(cell->high, cell->at_high, v_mul(cell->low, cell->at_low)), inverse, one);
    const truncation result = {cell->exponent, area, v_mul(mean, cell->side),
                               v_clip(v_fnma(mean, mean, square), v_set(0.0), one)};
    return result;
}

/* Of two sets that do not overlap. */
INLINE truncation unite(truncation a, truncation b)
{
    const vec lead = v_sub(a.exponent, b.exponent), lesser = v_exp(v_min(lead, v_negate(lead)));
    const vec first = v_where_gt(lead, v_set(0.0), a.factor, v_mul(a.factor, lesser));
    const vec second = v_where_gt(lead, v_set(0.0), v_mul(b.factor, lesser), b.factor);
    const vec total = v_add(first, second), weight = v_div(second, total);
    const vec distance = v_sub(b.mean, a.mean), step = v_mul(weight, distance);
    const vec within = v_fma(weight, v_sub(b.variance, a.variance), a.variance);
    const truncation result = {v_max(a.exponent, b.exponent), total, v_add(a.mean, step),
                               v_fma(step, v_sub(distance, step), within)};
    return result;
}

#endif
