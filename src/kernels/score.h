/* The log-density of a mixture. */
#include <float.h>
#include <math.h>

#include "gaussian.h"

/* A plain sum of kernels above this owes nothing to those that v_exp2 rounded up. */
#define SMALLEST_SUM 1e-270

INLINE double read_value(const gk_rows *rows, ptrdiff_t row, ptrdiff_t column)
{
    const char *at = rows->data + row * rows->row_stride + column * rows->column_stride;
    return rows->is_float32 ? *(const float *)at : *(const double *)at;
}

/* Copies n rows into columns, and repeats the last of them to fill a vector. */
static void gather(const gk_rows *rows, ptrdiff_t first, ptrdiff_t n, ptrdiff_t d, double *x)
{
    const gk_rows source = *rows;
    for (ptrdiff_t j = 0; j < d; j++, x += GK_TILE) {
        for (ptrdiff_t i = 0; i < n; i++) x[i] = read_value(&source, first + i, j);
        for (ptrdiff_t i = n; i % LANES; i++) x[i] = x[n - 1];
    }
}

INLINE void whiten_rows(const double *shared, double *x, ptrdiff_t d, int width, vec *y)
{
    subtract_center(shared, x, d, width, y);
#define STORE(i, u, z) v_store(x + (i) * GK_TILE + (u) * LANES, z)
    WHITEN(shared + d, y, d, width, STORE)
}

/* Peaks are at most 0, so rows near the data need no pass to find their largest kernel. */
INLINE void sum_kernels(const gk_mixture *mixture, int is_shared, const double *x, ptrdiff_t d,
                        int width, vec *sums, vec *scratch)
{
    const ptrdiff_t length = is_shared ? 1 + d : packed_length(d);
    const double *kernel = mixture->packed, *end = kernel + mixture->n_kernels * length;
    vec exponent[UNROLL], next[UNROLL], sum[UNROLL];

    /* Each exponential overlaps with the next kernel's distances. */
    EACH(u, width) sum[u] = v_set(0.0);
    kernel_exponent(kernel, is_shared, x, d, width, exponent, scratch);
    for (kernel += length; kernel < end; kernel += length) {
        kernel_exponent(kernel, is_shared, x, d, width, next, scratch);
        EACH(u, width) sum[u] = v_add_exp2(exponent[u], sum[u]);
        EACH(u, width) exponent[u] = next[u];
    }
    EACH(u, width) sums[u] = v_add_exp2(exponent[u], sum[u]);
}

/* For rows far from every kernel: a running logsumexp. NaN and infinite rows end at -infinity. */
INLINE void far_log_sums(const gk_mixture *mixture, const double *x, ptrdiff_t d, int width,
                         vec *logs, vec *scratch)
{
    const int is_shared = mixture->shared != NULL;
    const ptrdiff_t length = is_shared ? 1 + d : packed_length(d);
    const vec lowest = v_set(-DBL_MAX), one = v_set(1.0);
    vec exponent[UNROLL], top[UNROLL], sum[UNROLL];

    EACH(u, width) top[u] = lowest, sum[u] = one;
    for (ptrdiff_t k = 0; k < mixture->n_kernels; k++) {
        kernel_exponent(mixture->packed + k * length, is_shared, x, d, width, exponent, scratch);
        EACH(u, width) {
            const vec value = v_max(exponent[u], lowest), raised = v_max(value, top[u]);
            const vec ratio = v_exp2(v_sub(v_where_gt(value, top[u], top[u], value), raised));
            sum[u] = v_where_gt(value, top[u], v_fma(sum[u], ratio, one), v_add(sum[u], ratio));
            top[u] = raised;
        }
    }
    EACH(u, width)
        logs[u] = v_where_gt(top[u], lowest, v_add(top[u], v_log2(sum[u])), v_set(-HUGE_VAL));
}

/* Returns whether any of the rows was far. */
INLINE int score_vectors(const gk_mixture *mixture, double *x, ptrdiff_t d, int width, double *out,
                         vec *scratch)
{
    const vec smallest = v_set(SMALLEST_SUM);
    vec sums[UNROLL], logs[UNROLL];
    int any_far = 0;

    if (mixture->shared) {
        whiten_rows(mixture->shared, x, d, width, scratch);
        sum_kernels(mixture, 1, x, d, width, sums, scratch);
    } else {
        sum_kernels(mixture, 0, x, d, width, sums, scratch);
    }
    EACH(u, width) logs[u] = v_log2(sums[u]), any_far |= v_any_gt(smallest, sums[u]);
    if (any_far) {
        vec far_logs[UNROLL];
        far_log_sums(mixture, x, d, width, far_logs, scratch);
        EACH(u, width) logs[u] = v_where_gt(smallest, sums[u], far_logs[u], logs[u]);
    }
    EACH(u, width) v_store(out + u * LANES, v_fma(logs[u], v_set(LN2), v_set(mixture->log_scale)));
    return any_far;
}

INLINE int score_tile(const gk_mixture *mixture, double *x, ptrdiff_t n, ptrdiff_t d, double *out,
                      vec *scratch)
{
    ptrdiff_t i = 0;
    int any_far = 0;
    for (; i + BLOCK <= n; i += BLOCK)
        any_far |= score_vectors(mixture, x + i, d, UNROLL, out + i, scratch);
    for (; i < n; i += LANES) any_far |= score_vectors(mixture, x + i, d, 1, out + i, scratch);
    return any_far;
}

static void logpdf(const gk_mixture *mixture, const gk_rows *rows, ptrdiff_t n, double *out,
                   double *scratch)
{
    const ptrdiff_t d = mixture->n_features;
    double *scores = scratch, *x = scores + GK_TILE;
    vec *rest = (vec *)(x + d * GK_TILE);
    const unsigned mode = begin_flush_to_zero();

    for (ptrdiff_t first = 0; first < n; first += GK_TILE) {
        const ptrdiff_t count = n - first < GK_TILE ? n - first : GK_TILE;
        int any_far;
        gather(rows, first, count, d, x);
        WITH_CONSTANT_D(d, any_far = score_tile(mixture, x, count, D, scores, rest))
        for (ptrdiff_t i = 0; i < count; i++) out[first + i] = scores[i];
        for (ptrdiff_t i = 0; any_far && i < count; i++)
            for (ptrdiff_t j = 0; scores[i] == -HUGE_VAL && j < d; j++)
                if (isnan(read_value(rows, first + i, j))) out[first + i] = NAN;
    }
    end_flush_to_zero(mode);
}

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
