/* Weighted moments of the rows around a point. */
#include "gaussian.h"

INLINE double add_up(const vec *sum)
{
    return v_sum(v_add(v_add(sum[0], sum[1]), v_add(sum[2], sum[3])));
}

/* `values` holds the rows' weights on entry, and has room for n_stored + d columns. */
static void add_moments(const double *point, const double *tile, ptrdiff_t d,
                        const gk_monomials *monomials, double *values, double *sums)
{
    double *y = values + monomials->n_stored * GK_TILE;
    vec sum[UNROLL];

    for (ptrdiff_t j = 0; j < d; j++) {
        const vec coordinate = v_set(point[j]);
        EACH(u, GK_TILE / LANES)
            v_store(y + j * GK_TILE + u * LANES, v_sub(COLUMN(tile, j, u), coordinate));
    }
    EACH(u, UNROLL) sum[u] = COLUMN(values, 0, u);
    for (ptrdiff_t i = BLOCK; i < GK_TILE; i += BLOCK)
        EACH(u, UNROLL) sum[u] = v_add(sum[u], COLUMN(values + i, 0, u));
    sums[0] += add_up(sum);

    for (ptrdiff_t m = 1; m < monomials->count; m++) {
        const double *a = values + monomials->factors[2 * m] * GK_TILE;
        const double *b = y + monomials->factors[2 * m + 1] * GK_TILE;
        EACH(u, UNROLL) sum[u] = v_set(0.0);
        if (m < monomials->n_stored)
            for (ptrdiff_t i = 0; i < GK_TILE; i += BLOCK)
                EACH(u, UNROLL) {
                    const vec product = v_mul(COLUMN(a + i, 0, u), COLUMN(b + i, 0, u));
                    v_store(values + m * GK_TILE + i + u * LANES, product);
                    sum[u] = v_add(sum[u], product);
                }
        else
            for (ptrdiff_t i = 0; i < GK_TILE; i += BLOCK)
                EACH(u, UNROLL) sum[u] = v_fma(COLUMN(a + i, 0, u), COLUMN(b + i, 0, u), sum[u]);
        sums[m] += add_up(sum);
    }
}

static void moments(const double *point, double weight, const double *tiles, ptrdiff_t n_tiles,
                    ptrdiff_t d, double rate, const gk_monomials *monomials, double *sums,
                    double *scratch)
{
    double *squares = scratch, *values = squares + GK_TILE;
    const vec lowest = v_set(LOWEST_EXPONENT);
    const unsigned mode = begin_flush_to_zero();

    for (ptrdiff_t t = 0; t < n_tiles; t++, tiles += (d + 1) * GK_TILE) {
        measure(point, tiles, d, squares, values);
        EACH(u, GK_TILE / LANES) {
            const vec exponent = v_mul(COLUMN(squares, 0, u), v_set(rate));
            /* Exactly zero: a tiny value times a power of a far row's distance could be large. */
            const vec kernel = v_where_gt(exponent, lowest, v_exp2(exponent), v_set(0.0));
            v_store(values + u * LANES, v_mul(v_mul(COLUMN(values, 0, u), v_set(weight)), kernel));
        }
        add_moments(point, tiles, d, monomials, values, sums);
    }
    end_flush_to_zero(mode);
}
