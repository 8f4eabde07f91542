/* The covariance of a row's numbers under every kernel, and its Cholesky factor.
 *
 * A row reuses the columns of the factor that it has in common with the row before.
 */
#ifndef GAKDE_FACTOR_H
#define GAKDE_FACTOR_H

#include "scorer.h"

/* A conditional variance under this fraction of the variance is rounding error. */
#define LEAST_VARIANCE 1e-16

/* Finds the mean and the covariance of the matched codes' shifts, as if they were independent. */
static void match_moments(scorer *s, ptrdiff_t k)
{
    const int n = s->n_numbers;
    vec *mean = s->offsets, *offsets = mean + n, *means = offsets + n, *covariance = means + n;

    find_posteriors(&s->forest, k);
    EACH(i, n) means[i] = v_set(0.0);
    EACH(i, line_start(n)) covariance[i] = v_set(0.0);
    EACH(c, s->n_matched) {
        const gk_node *node = s->table->nodes + s->summed[s->n_summed + c];
        const double *shifts = s->table->shifts + node->first_level * s->table->n_numbers;
        const vec *posterior = s->forest.posterior + node->first_level;
#define SHIFT(level, i) v_set(shifts[(level) * s->table->n_numbers + s->numbers[i]])
        EACH(i, n) {
            mean[i] = v_set(0.0);
            EACH(level, node->n_levels) mean[i] = v_fma(posterior[level], SHIFT(level, i), mean[i]);
            means[i] = v_add(means[i], mean[i]);
        }
        EACH(level, node->n_levels) EACH(i, n) {
            vec *line = covariance + line_start(i);
            offsets[i] = v_sub(SHIFT(level, i), mean[i]);
            const vec weighted = v_mul(posterior[level], offsets[i]);
            EACH(j, i + 1) line[j] = v_fma(weighted, offsets[j], line[j]);
        }
    }
    EACH(i, n) AT(s, added_means, i)[k / LANES] = means[i];
    EACH(i, line_start(n)) AT(s, added, i)[k / LANES] = covariance[i];
}

INLINE void subtract_some_dots(const int count, ptrdiff_t v, ptrdiff_t n_vectors, vec *out, const double *start,
                               const vec *a, const vec *b, int n, const vec *scale)
{
    vec sums[UNROLL];
    EACH(u, count) sums[u] = v_load(start + (v + u) * LANES);
    for (ptrdiff_t at = v; at < n * n_vectors; at += n_vectors) EACH(u, count) sums[u] = v_fnma(a[at + u], b[at + u], sums[u]);
    EACH(u, count) out[v + u] = scale ? v_mul(sums[u], scale[v + u]) : sums[u];
}

/* out = start - a . b for every kernel, times any `scale`. a and b have n entries. */
INLINE void subtract_dots(ptrdiff_t n_vectors, vec *out, const void *start, const vec *a, const vec *b, int n,
                          const vec *scale)
{
    IN_BLOCKS(v, n_vectors, subtract_some_dots, v, n_vectors, out, (const double *)start, a, b, n, scale);
}

/* Every kernel's covariance of the numbers at positions i and j <= i. */
INLINE const double *covariances_of(const scorer *s, int i, int j)
{
    const gk_table *table = s->table;
    const double *own = table->gaussians + covariance_entry(table->n_numbers, s->numbers[i], s->numbers[j]) * table->n_padded;
    if (!s->n_matched) return own;
    EACH(v, s->n_vectors) s->products[v] = v_add(v_load(own + v * LANES), AT(s, added, line_start(i) + j)[v]);
    return (const double *)s->products;
}

/* Writes a variance less a . b, which rounding must not make 0 or less. */
INLINE void reduce_variances(ptrdiff_t n_vectors, vec *out, const double *variances, const vec *a, const vec *b, int n)
{
    subtract_dots(n_vectors, out, variances, a, b, n, NULL);
    EACH(v, n_vectors) out[v] = v_max(out[v], v_mul(v_load(variances + v * LANES), v_set(LEAST_VARIANCE)));
}

/* Brings the factor up to date, where the first `same` numbers are those of the last row. */
static void factor_lines(scorer *s, int same)
{
    const int n_exact = s->n_exact, n_kept = same < n_exact ? same : n_exact;
    const ptrdiff_t n_vectors = s->n_vectors;

    EACH(j, s->table->n_numbers) s->n_valid[j] = s->n_valid[j] < n_kept ? s->n_valid[j] : n_kept;
    /* A column at a time, as its entries do not wait for each other. */
    for (int j = 0; j < n_exact; j++) {
        vec *inverses = AT(s, inverses, j), *log_volumes = AT(s, log_volumes, j);
        const vec *above = line_of(s, j, 0);
        if (j >= same) {
            reduce_variances(n_vectors, inverses, covariances_of(s, j, j), above, above, j);
            EACH(v, n_vectors) {
                const vec log_width = v_fma(v_log(inverses[v]), v_set(0.5), v_set(LOG_ROOT_TWO_PI));
                log_volumes[v] = j ? v_add(log_volumes[v - n_vectors], log_width) : log_width;
                inverses[v] = v_div(v_set(1.0), v_sqrt(inverses[v]));
            }
        }
        for (int i = j < same ? same : j + 1; i < s->n_numbers; i++) {
            if (s->n_valid[s->numbers[i]] > j) continue;
            subtract_dots(n_vectors, line_of(s, i, j), covariances_of(s, i, j), line_of(s, i, 0), above, j, inverses);
            s->n_valid[s->numbers[i]] = j + 1;
        }
    }
    for (int i = same > n_exact ? same : n_exact; i < s->n_numbers; i++) {
        vec *out = AT(s, given_exact, line_start(i - n_exact));
        const vec *line = line_of(s, i, 0);
        for (int j = n_exact; j < i; j++, out += n_vectors)
            subtract_dots(n_vectors, out, covariances_of(s, i, j), line, line_of(s, j, 0), n_exact, NULL);
        reduce_variances(n_vectors, out, covariances_of(s, i, i), line, line, n_exact);
    }
}

#endif
