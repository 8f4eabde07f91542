/* Sums of Gaussian kernels at many bandwidths at once.
 *
 * Squaring a kernel's value divides its bandwidth by sqrt 2, so one exponential starts a whole
 * chain of rungs, and `stride` interleaved chains make the ladder.
 */
#include "gaussian.h"

/* Each squaring doubles the rounding error, so a chain restarts after this many rungs. */
#define CHAIN_LENGTH 16
#define WIDE (LANES == 8 ? 8 : UNROLL) /* only AVX-512 has the registers for more */

/* Adds a tile's worth of squared distances to one vector of sums for each rung. */
static void add_to_rungs(const double *squares, const double *weights, const gk_ladder *ladder,
                         vec *sums)
{
    const ptrdiff_t n_rungs = ladder->n_rungs, stride = ladder->stride;
    const ptrdiff_t span = stride * CHAIN_LENGTH;

    for (ptrdiff_t base = 0; base < n_rungs; base += span) {
        const ptrdiff_t end = base + span < n_rungs ? base + span : n_rungs;
        for (ptrdiff_t start = base; start < base + stride && start < end; start++) {
            const vec rate = v_set(ladder->rates[start]);
            for (ptrdiff_t i = 0; i < GK_TILE; i += WIDE * LANES) {
                vec value[WIDE], weight[WIDE];
                EACH(u, WIDE) value[u] = v_exp2(v_mul(COLUMN(squares + i, 0, u), rate));
                EACH(u, WIDE) weight[u] = COLUMN(weights + i, 0, u);
                for (ptrdiff_t rung = start;;) {
                    vec sum = sums[rung];
                    EACH(u, WIDE) sum = v_fma(value[u], weight[u], sum);
                    sums[rung] = sum;
                    if ((rung += stride) >= end) break;
                    EACH(u, WIDE) value[u] = v_mul(value[u], value[u]);
                }
            }
        }
    }
}

/* The squared distances from a point to a tile's rows, and the rows' weights, with zero for a row
 * that equals the point. Returns the sum of those weights. */
INLINE vec measure(const double *point, const double *tile, ptrdiff_t d, double *squares,
                   double *weights)
{
    const vec zero = v_set(0.0);
    vec total = zero;
    for (ptrdiff_t i = 0; i < GK_TILE; i += BLOCK) {
        vec square[UNROLL];
        EACH(u, UNROLL) square[u] = zero;
        for (ptrdiff_t j = 0; j < d; j++)
            EACH(u, UNROLL) {
                const vec y = v_sub(COLUMN(tile + i, j, u), v_set(point[j]));
                square[u] = v_fma(y, y, square[u]);
            }
        EACH(u, UNROLL) {
            const vec weight = v_where_gt(square[u], zero, COLUMN(tile + i, d, u), zero);
            v_store(squares + i + u * LANES, square[u]);
            v_store(weights + i + u * LANES, weight);
            total = v_add(total, weight);
        }
    }
    return total;
}

static void profiles(const double *points, ptrdiff_t n_points, const double *tiles,
                     ptrdiff_t n_tiles, ptrdiff_t d, const gk_ladder *ladder, double *sums,
                     double *scratch)
{
    const ptrdiff_t length = ladder->n_rungs + 1;
    double *squares = scratch, *weights = squares + GK_TILE;
    vec *partial = (vec *)(weights + GK_TILE);
    const unsigned mode = begin_flush_to_zero();

    for (ptrdiff_t i = 0; i < n_points * length; i++) partial[i] = v_set(0.0);
    /* Tiles are the outer loop so that the points share each trip to memory. */
    for (ptrdiff_t t = 0; t < n_tiles; t++, tiles += (d + 1) * GK_TILE)
        for (ptrdiff_t p = 0; p < n_points; p++) {
            vec *own = partial + p * length, total;
            WITH_CONSTANT_D(d, total = measure(points + p * D, tiles, D, squares, weights))
            own[length - 1] = v_add(own[length - 1], total);
            add_to_rungs(squares, weights, ladder, own);
        }
    for (ptrdiff_t i = 0; i < n_points * length; i++) sums[i] = v_sum(partial[i]);
    end_flush_to_zero(mode);
}

static void pair_sums(const double *columns, ptrdiff_t length, ptrdiff_t n, ptrdiff_t d,
                      const gk_ladder *ladder, double *sums, double *scratch)
{
    double *squares = scratch, *weights = squares + 2 * GK_TILE;
    vec *partial = (vec *)(weights + 2 * GK_TILE);
    const double *own_weights = columns + d * length;
    const unsigned mode = begin_flush_to_zero();
    ptrdiff_t queued = 0;

    for (ptrdiff_t rung = 0; rung < ladder->n_rungs; rung++) partial[rung] = v_set(0.0);
    /* The triangle's rows are queued end to end, so that add_to_rungs gets full tiles. */
    for (ptrdiff_t i = 1; i < n; i++)
        for (ptrdiff_t other = 0; other < i; other += LANES) {
            vec square = v_set(0.0);
            for (const double *column = columns; column < own_weights; column += length) {
                const vec y = v_sub(v_load(column + other), v_set(column[i]));
                square = v_fma(y, y, square);
            }
            v_store(squares + queued, square);
            v_store(weights + queued, v_mul(v_load(own_weights + other), v_set(own_weights[i])));
            queued += i - other < LANES ? i - other : LANES;
            if (queued >= GK_TILE) {
                add_to_rungs(squares, weights, ladder, partial);
                v_store(squares, v_load(squares + GK_TILE));
                v_store(weights, v_load(weights + GK_TILE));
                queued -= GK_TILE;
            }
        }
    for (; queued < GK_TILE; queued++) squares[queued] = weights[queued] = 0.0;
    add_to_rungs(squares, weights, ladder, partial);
    for (ptrdiff_t rung = 0; rung < ladder->n_rungs; rung++) sums[rung] = v_sum(partial[rung]);
    end_flush_to_zero(mode);
}
