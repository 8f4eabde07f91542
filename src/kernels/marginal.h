/* Scoring rows that may have gaps and categories, and what each kernel says of their gaps. */
#include "cells.h"

/* Copies rows into a tile, and repeats the last of them to fill a block. */
static void open_rows(cells *c, const gk_mixture *mixture, const gk_rows *rows, ptrdiff_t first,
                      ptrdiff_t n, double *tile, double *memory)
{
    for (ptrdiff_t j = 0; j < mixture->n_features + mixture->n_categories; j++) {
        double *column = tile + j * GK_TILE;
        for (ptrdiff_t i = 0; i < n; i++) column[i] = read_value(rows, first + i, j);
        for (ptrdiff_t i = n; i % BLOCK; i++) column[i] = column[n - 1];
    }
    open_cells(c, mixture, tile, n, memory);
    if (c->n_gappy) /* the padding's gaps are never filled */
        for (ptrdiff_t j = 0; j < mixture->n_features; j++)
            for (ptrdiff_t i = n; i % BLOCK; i++) c->filled[j * GK_TILE + i] = 0;
}

static int is_all_gaps(const cells *c, ptrdiff_t row)
{
    const gk_mixture *mixture = c->mixture;
    int all = c->counts[row] == mixture->n_features;
    for (ptrdiff_t j = 0; all && j < mixture->n_categories; j++)
        all = c->levels[j * GK_TILE + row] == mixture->first_levels[mixture->n_categories];
    return all;
}

static void marginal_logpdf(const gk_mixture *mixture, const gk_rows *rows, ptrdiff_t n,
                            double *out, double *scratch)
{
    double *top = scratch, *tile = top + GK_TILE;
    double *exponents = tile + (mixture->n_features + mixture->n_categories) * GK_TILE;
    const unsigned mode = begin_flush_to_zero();
    cells c;

    for (ptrdiff_t first = 0; first < n; first += GK_TILE) {
        const ptrdiff_t count = n - first < GK_TILE ? n - first : GK_TILE;
        open_rows(&c, mixture, rows, first, count, tile, exponents + mixture->n_kernels * GK_TILE);
        all_exponents(&c, NULL, exponents, top);
        for (ptrdiff_t i = 0; i < count; i += BLOCK) {
            vec sum[UNROLL];
            EACH(u, UNROLL) sum[u] = v_set(0.0);
            for (ptrdiff_t k = 0; k < mixture->n_kernels; k++)
                EACH(u, UNROLL)
                    sum[u] = v_add_exp2(v_sub(COLUMN(exponents + i, k, u), COLUMN(top + i, 0, u)), sum[u]);
            EACH(u, UNROLL) {
                const vec highest = COLUMN(top + i, 0, u);
                const vec log = v_mul(v_add(highest, v_log2(sum[u])), v_set(LN2));
                v_store(top + i + u * LANES, v_where_gt(highest, v_set(-DBL_MAX), log, v_set(-HUGE_VAL)));
            }
        }
        for (ptrdiff_t i = 0; i < count; i++) out[first + i] = is_all_gaps(&c, i) ? 0 : top[i];
    }
    end_flush_to_zero(mode);
}

static void store_variances(cells *c, ptrdiff_t row, const int *gaps, ptrdiff_t m, void *variances)
{
    const ptrdiff_t d = c->mixture->n_features;
    for (ptrdiff_t lane = 0; lane < c->group_size; lane++) {
        double *out = (double *)variances + (row * c->mixture->n_kernels + c->group[lane]) * d;
        for (ptrdiff_t a = 0; a < m; a++)
            out[gaps[a]] = ((const double *)(c->inverse + triangle(a) + a))[lane];
    }
}

static void posterior(const gk_mixture *mixture, const gk_rows *rows, ptrdiff_t n, double *logs,
                      double *means, double *variances, double *scratch)
{
    const ptrdiff_t d = mixture->n_features, n_kernels = mixture->n_kernels;
    double *top = scratch, *tile = top + GK_TILE;
    double *exponents = tile + (d + mixture->n_categories) * GK_TILE;
    const unsigned mode = begin_flush_to_zero();
    cells c;

    memset(top, 0, GK_TILE * sizeof(double));
    memset(variances, 0, (size_t)(n * n_kernels * d) * sizeof(double));
    open_rows(&c, mixture, rows, 0, n, tile, exponents + GK_TILE);
    for (ptrdiff_t next = 0; next_group(&c, NULL, &next);) {
        solve_gaps(&c, store_variances, variances);
        for (ptrdiff_t lane = 0; lane < c.group_size; lane++) {
            lane_exponents(&c, lane, exponents, top);
            for (ptrdiff_t i = 0, at = c.group[lane]; i < n; i++, at += n_kernels) {
                logs[at] = exponents[i] > -DBL_MAX ? LN2 * exponents[i] : -HUGE_VAL;
                for (ptrdiff_t j = 0; j < d; j++) means[at * d + j] = c.x[j * GK_TILE + i];
            }
        }
    }
    end_flush_to_zero(mode);
}
