/* The weighted moments of a tile's rows about a centre, up to the second: most of EM's time. */
#include "gaussian.h"

INLINE void add_small_scatter(const double *center, const double *x, ptrdiff_t d,
                              const double *weights, double *sums)
{
    vec sum[1 + SMALL_D * (SMALL_D + 3) / 2], y[SMALL_D];

    EACH(m, packed_length(d)) sum[m] = v_set(0.0);
    EACH(u, GK_TILE / LANES) {
        const vec weight = COLUMN(weights, 0, u);
        sum[0] = v_add(sum[0], weight);
        EACH(i, d) {
            y[i] = v_sub(COLUMN(x, i, u), v_set(center[i]));
            const vec weighted = v_mul(weight, y[i]);
            vec *row = sum + 1 + d + i * (i + 1) / 2;
            sum[1 + i] = v_add(sum[1 + i], weighted);
            EACH(j, i + 1) row[j] = v_fma(weighted, y[j], row[j]);
        }
    }
    EACH(m, packed_length(d)) sums[m] += v_sum(sum[m]);
}

/* Writes the columns of Z = sqrt(weight) [1, x - center], and returns their length. Where few rows
 * have any weight, the others are left out. */
static ptrdiff_t weigh_rows(const double *center, const double *x, ptrdiff_t d,
                            const double *weights, double *z)
{
    int rows[GK_TILE + LANES];
    ptrdiff_t n = 0;

    EACH(i, GK_TILE) rows[n] = i, n += weights[i] > 0;
    if (n * (d + 24) > GK_TILE * (d + 8)) {
        EACH(u, GK_TILE / LANES) v_store(z + u * LANES, v_sqrt(COLUMN(weights, 0, u)));
        for (ptrdiff_t j = 0; j < d; j++)
            EACH(u, GK_TILE / LANES)
                v_store(z + (j + 1) * GK_TILE + u * LANES,
                        v_mul(v_sub(COLUMN(x, j, u), v_set(center[j])), COLUMN(z, 0, u)));
        return GK_TILE;
    }
    for (ptrdiff_t i = 0; i < n; i++) z[i] = weights[rows[i]];
    for (; n % LANES; n++) z[n] = 0, rows[n] = rows[0];
    for (ptrdiff_t i = 0; i < n; i += LANES) {
        const vec root = v_sqrt(v_load(z + i));
        v_store(z + i, root);
        for (ptrdiff_t j = 0; j < d; j++) {
            const vec y = v_sub(v_look_up(x + j * GK_TILE, rows + i), v_set(center[j]));
            v_store(z + (j + 1) * GK_TILE + i, v_mul(y, root));
        }
    }
    return n;
}

/* Adds the lower triangle of Z'Z, in blocks of three by three. */
static void add_large_scatter(const double *center, const double *x, ptrdiff_t d,
                              const double *weights, double *sums, double *z)
{
    const ptrdiff_t n = weigh_rows(center, x, d, weights, z);

    for (ptrdiff_t j = d + 1; j % 3; j++)
        for (ptrdiff_t i = 0; i < n; i += LANES) v_store(z + j * GK_TILE + i, v_set(0.0));
    for (ptrdiff_t i = 0; i <= d; i += 3)
        for (ptrdiff_t j = 0; j <= i; j += 3) {
            vec sum[3][3];
            EACH(a, 3) EACH(b, 3) sum[a][b] = v_set(0.0);
            for (ptrdiff_t r = 0; r < n; r += LANES)
                EACH(a, 3) EACH(b, 3)
                    sum[a][b] = v_fma(COLUMN(z + r, i + a, 0), COLUMN(z + r, j + b, 0), sum[a][b]);
            EACH(a, 3) EACH(b, 3) {
                const ptrdiff_t row = i + a, column = j + b;
                if (row <= d && column <= row)
                    sums[column ? d + row * (row - 1) / 2 + column : row] += v_sum(sum[a][b]);
            }
        }
}

/* Scratch: (d + 3) GK_TILE. */
static void add_scatter(const double *center, const double *x, ptrdiff_t d, const double *weights,
                        double *sums, double *scratch)
{
    WITH_CONSTANT_D(d, D <= SMALL_D && D > 0 ? add_small_scatter(center, x, D, weights, sums)
                                             : add_large_scatter(center, x, d, weights, sums, scratch))
}
