/* Sums of many smooth functions of the distance from a point, at the cost of one.
 *
 * Each row goes into a bin by the leading bits of s = 1 + scale |row - point|^2. A bin keeps four
 * sums of cubes, from which the sum of any cubic in s follows.
 */
#include <stdint.h>
#include <string.h>

#include "gaussian.h"

#define LOW_BITS (52 - GK_BIN_BITS)
/* All points visit this many values of the table before the next, so that they stay in the cache. */
#define CHUNK_VALUES 16384

/* bin[i] += weight (x - origins[i])^3, for i below 4. */
INLINE void add_cubes(double x, const double *origins, double weight, double *bin)
{
#if LANES > 2
    const __m256d y = _mm256_sub_pd(_mm256_set1_pd(x), _mm256_loadu_pd(origins));
    const __m256d weighted = _mm256_mul_pd(_mm256_set1_pd(weight), y);
    _mm256_storeu_pd(bin, _mm256_fmadd_pd(_mm256_mul_pd(y, y), weighted, _mm256_loadu_pd(bin)));
#else
    EACH(u, 2) {
        const vec y = v_sub(v_set(x), COLUMN(origins, 0, u));
        v_store(bin + u * LANES, v_fma(v_mul(y, y), v_mul(v_set(weight), y), COLUMN(bin, 0, u)));
    }
#endif
}

/* Each row of a tile: its position within its bin, its weight, and the bin's offset. */
typedef struct {
    double fractions[GK_TILE], weights[GK_TILE];
    union { vec vectors[GK_TILE / LANES]; uint64_t bytes[GK_TILE]; } offsets;
} binned_rows;

/* A row that equals the point gets no weight. Returns the sum of the weights. */
INLINE vec find_bins(const double *point, const double *tile, ptrdiff_t d, double scale,
                     double limit, binned_rows *rows)
{
    const vec zero = v_set(0.0), one = v_set(1.0);
    vec total = zero, at[SMALL_D];

    for (ptrdiff_t j = 0; j < d && j < SMALL_D; j++) at[j] = v_set(point[j]);
    EACH(u, GK_TILE / LANES) {
        vec square = zero;
        for (ptrdiff_t j = 0; j < d; j++) {
            const vec y = v_sub(COLUMN(tile, j, u), d <= SMALL_D ? at[j] : v_set(point[j]));
            square = v_fma(y, y, square);
        }
        const vec weight = v_where_gt(square, zero, COLUMN(tile, d, u), zero);
        const vec s = v_min(v_fma(square, v_set(scale), one), v_set(limit));
        const vec bin = v_shift_right(v_sub_bits(s, one), LOW_BITS);
        total = v_add(total, weight);
        v_store(rows->weights + u * LANES, weight);
        v_store(rows->fractions + u * LANES, v_sub_bits(s, v_shift_left(bin, LOW_BITS)));
        rows->offsets.vectors[u] = v_shift_left(bin, 5); /* a bin has 32 bytes */
    }
    return total;
}

NOINLINE void fill_bins(const binned_rows *rows, char *bins)
{
    const double width = 1.0 / (1 << GK_BIN_BITS);
    const double origins[4] = {1 - width, 1, 1 + width, 1 + 2 * width};
    /* Where a processor may not guess that a load is clear of earlier stores, reading each offset
     * just before its use makes the rows wait for each other. `volatile` keeps them read ahead. */
    const volatile uint64_t *offsets = rows->offsets.bytes;

    for (ptrdiff_t i = 0; i < GK_TILE; i += 8, offsets += 8) {
        const double *fractions = rows->fractions + i, *weights = rows->weights + i;
        uint64_t ahead[8];
        EACH(u, 8) ahead[u] = offsets[u];
        EACH(u, 8) add_cubes(fractions[u], origins, weights[u], (double *)(bins + ahead[u]));
    }
}

static void binned_sums(const double *points, ptrdiff_t n_points, const double *tiles,
                        ptrdiff_t n_tiles, ptrdiff_t d, const gk_binning *binning, double *sums,
                        double *bins)
{
    const ptrdiff_t length = (ptrdiff_t)4 * binning->n_octaves << GK_BIN_BITS;
    const ptrdiff_t room = length + GK_MAX_LANES, chunk = 1 + CHUNK_VALUES / ((d + 1) * GK_TILE);
    const ptrdiff_t n_sums = binning->n_functions + 1;
    const double scale = binning->scale;
    binned_rows rows;
    double limit = 1; /* farther rows fall into one more bin, which nothing reads */
    const unsigned mode = begin_flush_to_zero();

    for (ptrdiff_t octave = 0; octave < binning->n_octaves; octave++) limit *= 2;
    memset(bins, 0, n_points * room * sizeof(double));
    memset(sums, 0, n_points * n_sums * sizeof(double));
    for (ptrdiff_t first = 0; first < n_tiles; first += chunk)
        for (ptrdiff_t p = 0; p < n_points; p++) {
            vec total = v_set(0.0), more;
            for (ptrdiff_t t = first; t < first + chunk && t < n_tiles; t++) {
                const double *tile = tiles + t * (d + 1) * GK_TILE;
                WITH_CONSTANT_D(d, more = find_bins(points + p * D, tile, D, scale, limit, &rows))
                fill_bins(&rows, (char *)(bins + p * room));
                total = v_add(total, more);
            }
            sums[(p + 1) * n_sums - 1] += v_sum(total);
        }
    for (ptrdiff_t f = 0; f < binning->n_functions; f++)
        for (ptrdiff_t p = 0; p < n_points; p++) {
            const double *a = bins + p * room, *b = binning->coefficients + f * length;
            vec sum[UNROLL];
            EACH(u, UNROLL) sum[u] = v_set(0.0);
            for (ptrdiff_t i = 0; i < length; i += BLOCK)
                EACH(u, UNROLL) sum[u] = v_fma(COLUMN(a + i, 0, u), COLUMN(b + i, 0, u), sum[u]);
            sums[p * n_sums + f] = add_up(sum);
        }
    end_flush_to_zero(mode);
}
