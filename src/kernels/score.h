/* The log-density of a mixture, in either precision. */
#include <float.h>
#include <math.h>

#include "gaussian.h"

/* Above this, a plain sum of kernels is unaffected by the tiny terms that v_exp2 rounds up. */
#define SMALLEST_SUM BY_PRECISION(1e-270, 1e-27f)
/* With more features, ordinary rows fall below that in floats, and a logsumexp adds little work. */
#define ALWAYS_FAR 32

typedef BY_PRECISION(gk_mixture, gk_single) scored;

INLINE double read_value(const gk_rows *rows, ptrdiff_t row, ptrdiff_t column)
{
    const char *at = rows->data + row * rows->row_stride + column * rows->column_stride;
    return rows->is_float32 ? *(const float *)at : *(const double *)at;
}

INLINE int form_of(const scored *mixture)
{
    return mixture->shared ? SHARED : BY_PRECISION(OWN, mixture->n_split ? SPLIT : OWN);
}

INLINE ptrdiff_t length_of(const scored *mixture)
{
#ifdef GK_SINGLE
    return mixture->kernel_length;
#else
    return mixture->shared ? 1 + mixture->n_features : packed_length(mixture->n_features);
#endif
}

/* Adds what the bounds of column j take from each row's score. Compilers vectorise the loops. */
INLINE void add_penalties(const gk_bounds *bounds, ptrdiff_t j, const double *column, ptrdiff_t n,
                          double *penalties)
{
    const double lower = bounds->lower[j], upper = bounds->upper[j], beyond = bounds->log_beyond;

    if (j == 0) {
        for (ptrdiff_t i = 0; i < n; i++)
            penalties[i] = (column[i] < lower) | (column[i] > upper) ? beyond : 0;
    } else if (lower > -HUGE_VAL || upper < HUGE_VAL) {
        for (ptrdiff_t i = 0; i < n; i++)
            penalties[i] += (column[i] < lower) | (column[i] > upper) ? beyond : 0;
    }
}

/* Copies n rows into columns, and repeats the last of them to fill a vector. Floats have d
 * more columns for the rounding errors. If there are bounds, it writes the rows' penalties. */
static void gather(const scored *mixture, const gk_bounds *bounds, const gk_rows *rows, ptrdiff_t first,
                   ptrdiff_t n, real *x, double *penalties)
{
    const gk_rows source = *rows;
    const ptrdiff_t d = mixture->n_features, padded = (n + LANES - 1) / LANES * LANES;

    for (ptrdiff_t j = 0; j < d; j++, x += GK_TILE) {
        double BY_PRECISION(*column = x, column[GK_TILE]);
        for (ptrdiff_t i = 0; i < n; i++) column[i] = read_value(&source, first + i, j);
        for (ptrdiff_t i = n; i < padded; i++) column[i] = column[n - 1];
        if (bounds->lower) add_penalties(bounds, j, column, n, penalties);
#ifdef GK_SINGLE
        const double origin = mixture->origin[j], scale = mixture->scale[j];
        for (ptrdiff_t i = 0; i < padded; i++) x[i] = (float)((column[i] - origin) * scale);
        if (mixture->n_split)
            for (ptrdiff_t i = 0; i < padded; i++)
                x[d * GK_TILE + i] = (float)((column[i] - origin) * scale - x[i]);
#endif
    }
}

INLINE void whiten_rows(const real *shared, real *x, ptrdiff_t d, int width, vec *y)
{
    subtract_center(shared, x, d, width, y);
#define STORE(i, u, z) v_store(x + (i) * GK_TILE + (u) * LANES, z)
    WHITEN(shared + d, y, d, width, STORE)
}

/* The peaks are too low to overflow, so rows near the data need no pass to find their largest. */
INLINE void add_kernels(const scored *mixture, int form, ptrdiff_t from, ptrdiff_t to,
                        const real *x, ptrdiff_t d, int width, vec *sums, vec *scratch)
{
    const ptrdiff_t length = length_of(mixture);
    const real *kernel = mixture->packed + from * length, *end = mixture->packed + to * length;
    vec exponent[UNROLL], next[UNROLL], sum[UNROLL];

    /* Each exponential overlaps with the next kernel's distances. */
    EACH(u, width) sum[u] = sums[u];
    kernel_exponent(kernel, form, x, d, width, exponent, scratch);
    for (kernel += length; kernel < end; kernel += length) {
        kernel_exponent(kernel, form, x, d, width, next, scratch);
        EACH(u, width) sum[u] = v_add_exp2(exponent[u], sum[u]);
        EACH(u, width) exponent[u] = next[u];
    }
    EACH(u, width) sums[u] = v_add_exp2(exponent[u], sum[u]);
}

/* For rows far from every kernel: a running logsumexp. NaN and infinite rows end at -infinity. */
INLINE void far_log_sums(const scored *mixture, const real *x, ptrdiff_t d, int width, vec *logs,
                         vec *scratch)
{
    const int form = form_of(mixture);
    const ptrdiff_t length = length_of(mixture);
    const vec lowest = v_set(-BY_PRECISION(DBL_MAX, FLT_MAX)), one = v_set(1.0);
    vec exponent[UNROLL], top[UNROLL], sum[UNROLL];

    EACH(u, width) top[u] = lowest, sum[u] = one;
    for (ptrdiff_t k = 0; k < mixture->n_kernels; k++) {
        kernel_exponent(mixture->packed + k * length, form, x, d, width, exponent, scratch);
        EACH(u, width) {
            const vec value = v_max(exponent[u], lowest), raised = v_max(value, top[u]);
            const vec ratio = v_exp2(v_sub(v_where_gt(value, top[u], top[u], value), raised));
            sum[u] = v_where_gt(value, top[u], v_fma(sum[u], ratio, one), v_add(sum[u], ratio));
            top[u] = raised;
        }
    }
    EACH(u, width)
        logs[u] = v_where_gt(top[u], lowest, v_add(top[u], v_log2(sum[u])), v_set((real)-HUGE_VAL));
}

/* Writes the base-2 logs of the sums, and returns whether any of the rows was far. */
INLINE int score_vectors(const scored *mixture, real *x, ptrdiff_t d, int width, real start,
                         real *out, vec *scratch)
{
    const ptrdiff_t n = mixture->n_kernels, n_split = BY_PRECISION(0, mixture->n_split);
    const vec smallest = v_set(SMALLEST_SUM);
    vec sums[UNROLL], logs[UNROLL];
    int any_far = 0;

    EACH(u, width) sums[u] = v_set(start);
    if (mixture->shared) whiten_rows(mixture->shared, x, d, width, scratch);
    if (BY_PRECISION(1, d <= ALWAYS_FAR)) {
        if (mixture->shared) add_kernels(mixture, SHARED, 0, n, x, d, width, sums, scratch);
        else if (n_split < n) add_kernels(mixture, OWN, n_split, n, x, d, width, sums, scratch);
        if (n_split) add_kernels(mixture, SPLIT, 0, n_split, x, d, width, sums, scratch);
    }
    if (start > 0) EACH(u, width) sums[u] = v_max(v_sub(sums[u], v_set(start)), v_set(start / 2));
    EACH(u, width) logs[u] = v_log2(sums[u]), any_far |= v_any_gt(smallest, sums[u]);
    if (any_far) {
        vec far_logs[UNROLL];
        far_log_sums(mixture, x, d, width, far_logs, scratch);
        EACH(u, width) logs[u] = v_where_gt(smallest, sums[u], far_logs[u], logs[u]);
    }
    EACH(u, width) v_store(out + u * LANES, logs[u]);
    return any_far;
}

INLINE int score_tile(const scored *mixture, real *x, ptrdiff_t n, ptrdiff_t d, real start,
                      real *out, vec *scratch)
{
    ptrdiff_t i = 0;
    int any_far = 0;
    for (; i + BLOCK <= n; i += BLOCK)
        any_far |= score_vectors(mixture, x + i, d, UNROLL, start, out + i, scratch);
    for (; i < n; i += LANES)
        any_far |= score_vectors(mixture, x + i, d, 1, start, out + i, scratch);
    return any_far;
}

static void logpdf(const scored *mixture, const gk_bounds *bounds, const gk_rows *rows, ptrdiff_t n,
                   double start, double *out, double *scratch)
{
    const ptrdiff_t d = mixture->n_features;
    const double log_scale = mixture->log_scale;
    real *logs = (real *)scratch, *x = (real *)(scratch + GK_TILE);
    vec *rest = (vec *)(scratch + (d + 1) * GK_TILE);
    const unsigned mode = begin_flush_to_zero();

    for (ptrdiff_t first = 0; first < n; first += GK_TILE) {
        const ptrdiff_t count = n - first < GK_TILE ? n - first : GK_TILE;
        int any_far;
        gather(mixture, bounds, rows, first, count, x, out + first);
        WITH_CONSTANT_D(d, any_far = score_tile(mixture, x, count, D, (real)start, logs, rest))
        if (bounds->lower)
            for (ptrdiff_t i = 0; i < count; i++) out[first + i] += logs[i] * LN2 + log_scale;
        else
            for (ptrdiff_t i = 0; i < count; i++) out[first + i] = logs[i] * LN2 + log_scale;
        for (ptrdiff_t i = 0; any_far && i < count; i++)
            for (ptrdiff_t j = 0; logs[i] == -HUGE_VAL && j < d; j++)
                if (isnan(read_value(rows, first + i, j))) out[first + i] = NAN;
    }
    end_flush_to_zero(mode);
}

#ifndef GK_SINGLE
static double exp2_sum(const double *x, ptrdiff_t n)
{
    vec sum[UNROLL];
    double total = 0.0;
    EACH(u, UNROLL) sum[u] = v_set(0.0);
    for (ptrdiff_t i = 0; i < n; i += BLOCK)
        EACH(u, UNROLL) sum[u] = v_add_exp2(v_load(x + i + u * LANES), sum[u]);
    EACH(u, UNROLL) total += v_sum(sum[u]);
    return total;
}
#endif
