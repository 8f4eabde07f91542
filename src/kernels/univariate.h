/* Mixtures of normals on a line, one for each row, and what is asked of them.
 *
 * A vector's lanes are kernels. Logarithms are natural, and everything is scaled by the answer's own
 * size before it is exponentiated, so that no tail underflows.
 */
#include "kernels.h"
#include "normal.h"

/* A kernel with the share exp(-45) cannot move a quantile whose tail has more than exp(-10). */
#define NEGLIGIBLE -45.0
#define FAR_TAIL -10.0
/* Halving crosses the whole range of float64 in about 2,100 steps. The usual number is four. */
#define MOST_STEPS 4400

/* One row's kernels. The arrays are padded to whole vectors with kernels of no share. */
typedef struct {
    ptrdiff_t count;
    double *logs, *means, *deviations, *inverses;
    double mean, deviation, narrowest;
} line;

#define EACH_VECTOR(i, l) for (ptrdiff_t i = 0; i < (l)->count; i += LANES)

/* Keeps the kernels whose log is within -least of the highest, and makes their shares sum to 1.
 * Returns whether there are any. */
static int open_line(line *l, const double *logs, const double *means, const double *deviations,
                     ptrdiff_t k, double least, double *scratch)
{
    const ptrdiff_t room = gk_univariate_scratch(k) / 4;
    vec tops = v_set(-HUGE_VAL), sum = v_set(0.0), first = sum, second = sum, widest = sum;
    ptrdiff_t i, n = 0;

    l->logs = scratch, l->means = scratch + room, l->deviations = scratch + 2 * room;
    l->inverses = scratch + 3 * room;
    for (i = 0; i + LANES <= k; i += LANES) tops = v_max(v_load(logs + i), tops);
    double top = v_highest(tops);
    for (; i < k; i++) top = logs[i] > top ? logs[i] : top;
    for (i = 0; i < k; i++) {
        l->logs[n] = logs[i] - top, l->means[n] = means[i], l->deviations[n] = deviations[i];
        n += logs[i] - top >= least;
    }
    if ((l->count = n) == 0) return 0;
    for (; n % LANES; n++) l->logs[n] = -HUGE_VAL, l->means[n] = l->means[0], l->deviations[n] = l->deviations[0];

    const double origin = l->means[0], unit = l->deviations[0];
    EACH_VECTOR(j, l) {
        const vec share = v_exp(v_load(l->logs + j)), deviation = v_load(l->deviations + j);
        const vec offset = v_mul(v_sub(v_load(l->means + j), v_set(origin)), v_set(1 / unit));
        const vec width = v_mul(deviation, v_set(1 / unit)), inverse = v_div(v_set(1.0), deviation);
        v_store(l->inverses + j, inverse);
        sum = v_add(sum, share), first = v_fma(share, offset, first), widest = v_max(inverse, widest);
        second = v_fma(share, v_fma(offset, offset, v_mul(width, width)), second);
    }
    const double total = v_sum(sum), shift = v_sum(first) / total, log_total = log(total);
    l->mean = origin + unit * shift, l->narrowest = 1 / v_highest(widest);
    l->deviation = unit * sqrt(fabs(v_sum(second) / total - shift * shift));
    EACH_VECTOR(j, l) v_store(l->logs + j, v_sub(v_load(l->logs + j), v_set(log_total)));
    return 1;
}

INLINE vec standardized(const line *l, ptrdiff_t i, double x, double side)
{
    const vec z = v_mul(v_sub(v_set(x), v_load(l->means + i)), v_mul(v_load(l->inverses + i), v_set(side)));
    return v_max(v_min(z, v_set(FARTHEST)), v_set(-FARTHEST));
}

/* The mass below x, or with a side of -1 above it, and its first two derivatives in the direction
 * `side`, per narrowest deviation. All are over exp(scale). */
INLINE void tail_sums(const line *l, double x, double side, double scale, double sums[3])
{
    vec mass = v_set(0.0), density = mass, slope = mass;
    EACH_VECTOR(i, l) {
        const vec z = standardized(l, i, x, side), share = v_sub(v_load(l->logs + i), v_set(scale));
        const vec height = v_exp(v_fnma(v_mul(z, v_set(0.5)), z, v_sub(share, v_set(LOG_ROOT_TWO_PI))));
        const vec tail = v_mul(height, v_mills(v_max(z, v_sub(v_set(0.0), z))));
        const vec inverse = v_mul(v_load(l->inverses + i), v_set(l->narrowest));
        const vec own = v_mul(height, inverse), rest = v_max(v_sub(v_exp(share), tail), tail);
        mass = v_add(mass, v_where_gt(z, v_set(0.0), rest, tail));
        density = v_add(density, own), slope = v_fnma(own, v_mul(z, inverse), slope);
    }
    sums[0] = v_sum(mass), sums[1] = v_sum(density), sums[2] = v_sum(slope);
}

static double log_tail(const line *l, double x, double side)
{
    vec tops = v_set(-HUGE_VAL);
    double sums[3];

    if (fabs(x) > DBL_MAX) return side * x > 0 ? 0 : -HUGE_VAL;
    EACH_VECTOR(i, l) {
        const vec z = v_min(standardized(l, i, x, side), v_set(0.0));
        tops = v_max(v_fnma(v_mul(z, v_set(0.5)), z, v_load(l->logs + i)), tops);
    }
    const double scale = v_highest(tops);
    tail_sums(l, x, side, scale, sums);
    return fmin(scale + log(sums[0]), 0);
}

/* Halley's method on the log of the tail's mass, halving a bracket where that would stall. */
static double quantile(const line *l, double log_mass, double side)
{
    const double mass = exp(log_mass), reach = sqrt(-2 * log_mass);
    vec lows = v_set(-HUGE_VAL), highs = lows;
    double sums[3], last = HUGE_VAL;

    if (log_mass < -DBL_MAX) return -side * HUGE_VAL;
    /* The mixture's quantile lies among those of its kernels. x is mirrored for an upper tail. */
    EACH_VECTOR(i, l) {
        const vec mean = v_mul(v_load(l->means + i), v_set(side)), deviation = v_load(l->deviations + i);
        lows = v_max(v_sub(v_mul(deviation, v_set(reach)), mean), lows);
        highs = v_max(v_add(mean, deviation), highs);
    }
    double low = -v_highest(lows), high = v_highest(highs);
    /* Polya's approximation of the quantile of one normal with the same moments. */
    double x = side * l->mean - l->deviation * sqrt(1.6 * fabs(log_mass + log(4 - 4 * mass)));
    if (!(low < x && x < high)) x = low / 2 + high / 2;
    for (int steps = 0; steps < MOST_STEPS; steps++) {
        tail_sums(l, side * x, side, log_mass, sums);
        const double error = log(sums[0]), rate = sums[1] / sums[0];
        if (fabs(error) <= 1e-15 * -log_mass) break;
        const double bend = error / rate * (sums[2] / sums[1] - rate) / 2;
        const double step = error / rate / (fabs(bend) < 0.5 ? 1 - bend : 1), next = x - step * l->narrowest;
        /* What is left is about the cube of these. */
        if (fabs(error) < 1e-5 && fabs(step) < 1e-5) return side * next;
        if (error < 0) low = x;
        else high = x;
        const int trusted = low < next && next < high && fabs(error) < last / 2;
        const double following = trusted ? next : low / 2 + high / 2;
        if (following == x) break;
        x = following, last = trusted ? fabs(error) : HUGE_VAL;
    }
    return side * x;
}

static void univariate(gk_question question, const double *logs, const double *means,
                       const double *deviations, ptrdiff_t k, const double *values, ptrdiff_t m,
                       double *out, double *scratch)
{
    const unsigned mode = begin_flush_to_zero();
    int is_open = 0, was_far = -1;
    line l = {0};

    for (ptrdiff_t j = 0; j < m; j++) {
        const double x = values[j];
        const int is_far = question != GK_QUANTILE || -fabs(x) < FAR_TAIL;
        if (x == x && is_far != was_far) {
            is_open = open_line(&l, logs, means, deviations, k, is_far ? -DBL_MAX : NEGLIGIBLE, scratch);
            was_far = is_far;
        }
        if (x != x || !is_open) out[j] = NAN;
        else if (question == GK_QUANTILE) out[j] = quantile(&l, -fabs(x), x < 0 ? 1 : -1);
        else out[j] = log_tail(&l, x, question == GK_LOG_BELOW ? 1 : -1);
    }
    end_flush_to_zero(mode);
}
