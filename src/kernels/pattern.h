/* Scoring rows that have the same gaps, with the kernels' marginals on the other numbers.
 *
 * A vector's lanes are kernels here, so a level's probabilities are one load and need no gathering.
 */
#include "gaussian.h"

/* One field of a group of kernels. */
typedef struct {
    double lanes[GK_MAX_LANES];
} field;
#define FIELD(value) v_load((const double *)&(value))

/* The exponents of one vector of kernels at `width` rows. A row has d numbers in x, and the place
 * of each category's level in `levels`, both by column. */
INLINE void at_rows(const field *kernel, const double *probabilities, const double *x, ptrdiff_t d,
                    const int *levels, ptrdiff_t n_categories, int width, vec *out, vec *scratch)
{
    vec exponent[UNROLL], registers[SMALL_D * UNROLL];
    vec *y = d <= SMALL_D ? registers : scratch;

    EACH(u, width) exponent[u] = FIELD(kernel[0]);
    for (ptrdiff_t j = 0; j < n_categories; j++)
        EACH(u, width) exponent[u] = v_add(exponent[u], v_load(probabilities + levels[j * GK_TILE + u]));
    for (ptrdiff_t j = 0; j < d; j++) {
        const vec center = FIELD(kernel[1 + j]);
        EACH(u, width) y[j * UNROLL + u] = v_sub(v_set(x[j * GK_TILE + u]), center);
    }
    WHITEN_BY(field, FIELD, kernel + 1 + d, y, d, width, SUBTRACT_SQUARE)
    EACH(u, width) out[u] = exponent[u];
}

INLINE void add_groups(const gk_pattern *pattern, const double *x, ptrdiff_t d, const int *levels,
                       ptrdiff_t n, vec *sums, vec *scratch)
{
    const ptrdiff_t n_categories = pattern->n_categories;
    const ptrdiff_t n_probabilities = pattern->first_levels[n_categories] + 1;
    vec *exponents = sums + GK_TILE;

    for (ptrdiff_t i = 0; i < n; i++) sums[i] = v_set(0.0);
    for (ptrdiff_t k = 0; k < pattern->n_groups * GK_MAX_LANES; k += LANES) {
        const ptrdiff_t lane = k % GK_MAX_LANES, first = k - lane;
        const field *kernel = (const field *)(pattern->packed + first * packed_length(d) + lane);
        const double *probabilities = pattern->probabilities + first * n_probabilities + lane;
        ptrdiff_t i = 0;
        for (; i + UNROLL <= n; i += UNROLL)
            at_rows(kernel, probabilities, x + i, d, levels + i, n_categories, UNROLL, exponents + i, scratch);
        for (; i < n; i++)
            at_rows(kernel, probabilities, x + i, d, levels + i, n_categories, 1, exponents + i, scratch);
        for (i = 0; i < n; i++) sums[i] = v_add_exp2(exponents[i], sums[i]);
    }
}

static void pattern_logpdf(const gk_pattern *pattern, const gk_rows *rows, const ptrdiff_t *places,
                           ptrdiff_t n, double *out, double *scratch)
{
    const ptrdiff_t d = pattern->n_present, n_categories = pattern->n_categories;
    const ptrdiff_t *first = pattern->first_levels;
    double *totals = scratch, *x = totals + GK_TILE;
    int *levels = (int *)(x + d * GK_TILE);
    vec *sums = (vec *)(x + (d + n_categories) * GK_TILE);
    unsigned char is_empty[GK_TILE];
    const unsigned mode = begin_flush_to_zero();

    for (ptrdiff_t i = 0; i < n; i++) {
        is_empty[i] = d == 0;
        for (ptrdiff_t j = 0; j < d; j++)
            x[j * GK_TILE + i] = read_value(rows, places[i], pattern->present[j]);
        for (ptrdiff_t j = 0; j < n_categories; j++) {
            const double code = read_value(rows, places[i], pattern->n_features + j);
            const int known = code >= 0 && code < (double)(first[j + 1] - first[j]);
            const ptrdiff_t level = known ? first[j] + (ptrdiff_t)code : first[n_categories];
            levels[j * GK_TILE + i] = (int)(level * GK_MAX_LANES);
            if (known) is_empty[i] = 0;
        }
    }
    WITH_CONSTANT_D(d, add_groups(pattern, x, D, levels, n, sums, sums + 2 * GK_TILE))
    for (ptrdiff_t i = 0; i < n; i++) totals[i] = v_sum(sums[i]);
    for (ptrdiff_t i = n; i % LANES; i++) totals[i] = 1;
    for (ptrdiff_t i = 0; i < n; i += LANES) v_store((double *)sums + i, v_log2(v_load(totals + i)));
    for (ptrdiff_t i = 0; i < n; i++) {
        const double log = ((double *)sums)[i] * LN2 + pattern->log_scale;
        out[places[i]] = is_empty[i] ? 0 : totals[i] < SMALLEST_SUM ? NAN : log;
    }
    end_flush_to_zero(mode);
}
