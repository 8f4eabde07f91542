/* The standard normal distribution on a vector. Logarithms here are natural. */
#ifndef GAKDE_NORMAL_H
#define GAKDE_NORMAL_H

#include <float.h>
#include <math.h>

#include "exp_log.h"

#define ROOT_TWO_PI 2.5066282746310002
#define LOG_ROOT_TWO_PI 0.9189385332046728
#define FARTHEST 1e150 /* standard deviations, whose square is still finite */

/* Mills' ratio, the upper tail over the density, for a >= 0. The series is (a + 5) times that,
 * interpolated at the Chebyshev points of (a - 5) / (a + 5). */
INLINE vec v_mills(vec a)
{
    static const double series[22] = {
        1.3515990755087689e-09, 1.2401133980442928e-08, -1.3040741682711155e-08,
        -1.4317350442869585e-07, 9.08409363196798e-08, 1.0518405364537404e-06,
        -8.312058543802341e-07, -6.911540871716396e-06, 9.972185047784481e-06,
        4.1797125108612746e-05, -0.0001247347706242904, -0.00014882715858108018,
        0.001365858972460602, -0.001999963221976319, -0.00750328279751953, 0.052125502566804774,
        -0.17325473408858127, 0.41364471572283257, -0.785911075546513, 1.241547061574112,
        -1.6678665951889602, 1.9280810471531566};

    const vec inverse = v_div(v_set(1.0), v_add(a, v_set(5.0)));
    const vec t = v_mul(v_sub(a, v_set(5.0)), inverse), square = v_mul(t, t);
    vec odd = v_set(series[0]), even = v_set(series[1]);
    for (int i = 2; i < 22; i += 2) {
        odd = v_fma(odd, square, v_set(series[i]));
        even = v_fma(even, square, v_set(series[i + 1]));
    }
    return v_mul(v_fma(odd, t, even), inverse);
}

/* Neither 0 nor infinite, so that a product or a sum of these is never NaN. */
INLINE vec v_exp(vec x) { return v_exp2(v_min(v_mul(x, v_set(1 / LN2)), v_set(900.0))); }

INLINE double v_highest(vec a)
{
    double lanes[LANES], top = -HUGE_VAL;
    v_store(lanes, a);
    EACH(lane, LANES) top = lanes[lane] > top ? lanes[lane] : top;
    return top;
}

INLINE vec v_log(vec x) { return v_mul(v_log2(v_max(x, v_set(DBL_MIN))), v_set(LN2)); }

INLINE vec v_negate(vec x) { return v_sub(v_set(0.0), x); }

INLINE vec v_clip(vec x, vec low, vec high) { return v_min(v_max(x, low), high); }

/* The probability of a set of values, and the mean and the variance within it. */
typedef struct {
    vec log_mass, mean, variance;
} truncation;

/* Of the interval from a to b. It is mirrored into the lower tail, and divided by the density at
 * its highest point, so that nothing underflows. */
INLINE truncation truncate_normal(vec a, vec b)
{
    const vec zero = v_set(0.0), one = v_set(1.0), half = v_set(0.5);
    const vec farthest = v_set(FARTHEST), lowest = v_set(-FARTHEST);
    const vec side = v_where_gt(a, v_negate(b), v_set(-1.0), one);
    const vec low = v_clip(v_min(a, v_negate(b)), lowest, farthest);
    const vec high = v_clip(v_min(b, v_negate(a)), lowest, farthest), peak = v_min(high, zero);
    const vec at_low = v_exp(v_mul(v_mul(v_sub(peak, low), half), v_add(peak, low)));
    const vec at_high = v_exp(v_mul(v_mul(v_sub(peak, high), half), v_add(peak, high)));
    const vec tail = v_mul(at_high, v_mills(v_max(high, v_negate(high))));
    const vec below_high = v_where_gt(high, zero, v_sub(v_set(ROOT_TWO_PI), tail), tail);
    const vec mass = v_max(v_fnma(at_low, v_mills(v_negate(low)), below_high), v_set(1e-300));
    const vec inverse = v_div(one, mass);
    const vec mean = v_clip(v_mul(v_sub(at_low, at_high), inverse), low, high);
    const vec square = v_fma(v_fnma(high, at_high, v_mul(low, at_low)), inverse, one);
    const vec log_peak = v_fnma(v_mul(peak, half), peak, v_set(-LOG_ROOT_TWO_PI));
    const truncation result = {v_add(log_peak, v_log(mass)), v_mul(mean, side),
                               v_clip(v_fnma(mean, mean, square), zero, one)};
    return result;
}

/* Of two sets that do not overlap. */
INLINE truncation unite(truncation a, truncation b)
{
    const vec top = v_max(a.log_mass, b.log_mass), distance = v_sub(b.mean, a.mean);
    const vec first = v_exp(v_sub(a.log_mass, top)), second = v_exp(v_sub(b.log_mass, top));
    const vec total = v_add(first, second), weight = v_div(second, total);
    const vec step = v_mul(weight, distance);
    const vec within = v_fma(weight, v_sub(b.variance, a.variance), a.variance);
    const truncation result = {v_add(top, v_log(total)), v_add(a.mean, step),
                               v_fma(step, v_sub(distance, step), within)};
    return result;
}

#endif
