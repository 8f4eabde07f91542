/* Every kernel's exponent on a tile whose rows may have missing values and categories.
 *
 * Let P be the precision matrix, r the residual with 0 in the missing columns M, and u = (P r)_M.
 * The missing values have the conditional mean center_M - P_MM^-1 u and the covariance P_MM^-1. The
 * density of the observed cells is that of the row so filled, times |P_MM / 2 pi|^(-1/2).
 *
 * The missing columns differ between rows, but not between kernels. So here a vector's lanes are a
 * *group* of kernels, and many patterns of missing values cost little more than one.
 */
#ifndef GAKDE_CELLS_H
#define GAKDE_CELLS_H

#include <float.h>
#include <math.h>
#include <string.h>

#include "gaussian.h"

/* A pivot of a matrix with a unit diagonal is rounding error below this. */
#define LEAST_PIVOT 1e-15

typedef struct {
    const gk_mixture *mixture;
    ptrdiff_t n_rows, n_incomplete;
    const double *tile, *x; /* x is the tile, or `filled` if it has missing values */
    double *filled, *extras;
    int *levels;             /* each code's index among a kernel's probabilities */
    int *counts, *needed;    /* of missing values, by row and by column */
    int *incomplete, *columns;    /* incomplete rows, fewest missing first, and the missing columns */
    ptrdiff_t group[LANES], group_size;
    vec *table, *fills, *log_ratios, *factor, *inverse, *y, *z, *scratch;
} cells;

INLINE ptrdiff_t triangle(ptrdiff_t n) { return n * (n + 1) / 2; }

INLINE const double *kernel_at(const gk_mixture *mixture, ptrdiff_t k)
{
    return mixture->packed + k * gk_kernel_length(mixture);
}

static void find_missing(cells *c)
{
    const ptrdiff_t d = c->mixture->n_features;
    int most = 0, *column = c->columns;

    for (ptrdiff_t j = 0; j < d; j++) {
        int found = 0;
        for (ptrdiff_t i = 0; i < c->n_rows; i++) {
            const int is_missing = c->tile[j * GK_TILE + i] != c->tile[j * GK_TILE + i];
            c->counts[i] += is_missing, found += is_missing;
        }
        c->needed[j] = found;
    }
    for (ptrdiff_t i = 0; i < c->n_rows; i++) most = c->counts[i] > most ? c->counts[i] : most;
    for (int m = 1; m <= most; m++)
        for (int i = 0; i < c->n_rows; i++) {
            if (c->counts[i] != m) continue;
            c->incomplete[c->n_incomplete++] = i;
            for (int j = 0; j < d; j++)
                if (c->tile[j * GK_TILE + i] != c->tile[j * GK_TILE + i]) *column++ = j;
        }
    if (most) c->x = memcpy(c->filled, c->tile, (size_t)d * GK_TILE * sizeof(double));
}

/* Lays out the end of gk_em_scratch. The tile is readable up to a whole BLOCK. */
static void open_cells(cells *c, const gk_mixture *mixture, const double *tile, ptrdiff_t n_rows,
                       double *memory)
{
    const ptrdiff_t d = mixture->n_features, n_categories = mixture->n_categories;

    c->mixture = mixture, c->n_rows = n_rows, c->n_incomplete = 0, c->x = c->tile = tile;
    c->extras = memory, c->scratch = (vec *)(memory + GK_TILE);
    c->counts = (int *)(memory + (d + 1) * GK_TILE), c->incomplete = c->counts + GK_TILE;
    c->levels = c->incomplete + GK_TILE;
    memset(c->counts, 0, GK_TILE * sizeof(int));
    for (ptrdiff_t j = 0; j < n_categories; j++)
        for (ptrdiff_t i = 0; i < GK_TILE; i++) {
            const double code = i < n_rows ? tile[(d + j) * GK_TILE + i] : -1;
            const ptrdiff_t *first = mixture->first_levels;
            const int known = code >= 0 && code < (double)(first[j + 1] - first[j]);
            c->levels[j * GK_TILE + i] = known ? (int)first[j] + (int)code : (int)first[n_categories];
        }
    if (!mixture->has_missing) return;
    c->filled = memory + (d + 2 + n_categories) * GK_TILE;
    c->columns = (int *)(c->filled + d * GK_TILE), c->needed = c->columns + d * GK_TILE;
    c->fills = (vec *)(c->filled + 2 * d * GK_TILE), c->log_ratios = c->fills + d * GK_TILE;
    c->table = c->log_ratios + GK_TILE, c->y = c->table + (d + GK_MISSING_ROWS + 1) * d;
    c->z = c->y + d, c->factor = c->z + d, c->inverse = c->factor + triangle(d);
    find_missing(c);
}

/* The rows of a group's table that follow its scaled precision matrix. */
enum { ROOTS, INVERSE_ROOTS, LOG_VOLUMES, ROUNDING, CENTERS };
#define TABLE_ROW(c, name) ((c)->table + ((c)->mixture->n_features + (name)) * (c)->mixture->n_features)

/* Takes the next active kernels from *next on, and returns whether there were any. */
static int next_group(cells *c, const unsigned char *active, ptrdiff_t *next)
{
    const ptrdiff_t d = c->mixture->n_features;

    for (c->group_size = 0; c->group_size < LANES && *next < c->mixture->n_kernels; ++*next)
        if (!active || active[*next]) c->group[c->group_size++] = *next;
    if (c->group_size == 0 || c->n_incomplete == 0) return c->group_size > 0;
    EACH(lane, LANES) {
        const double *kernel = kernel_at(c->mixture, c->group[lane < c->group_size ? lane : 0]);
        for (ptrdiff_t i = 0; i <= d + CENTERS; i++) {
            const double *row = i == d + CENTERS ? kernel + 1 : kernel + packed_length(d) + i * d;
            if (i < d && !c->needed[i]) continue;
            for (ptrdiff_t j = 0; j < d; j++) ((double *)(c->table + i * d + j))[lane] = row[j];
        }
    }
    return 1;
}

/* Factors the missing columns' scaled precision as L D L', keeping 1 / D on the diagonal. Returns
 * the log of the observed cells' density over the filled row's. */
INLINE vec factor_missing(cells *c, const int *missing, ptrdiff_t m)
{
    const ptrdiff_t d = c->mixture->n_features;
    vec log_ratio = v_set(0.0), product = v_set(1.0), *row = c->factor, *scaled = c->z;

    for (ptrdiff_t a = 0; a < m; row += ++a) {
        vec pivot = v_set(1.0);
        const vec *above = c->factor;
        for (ptrdiff_t b = 0; b < a; above += ++b) {
            vec value = c->table[missing[a] * d + missing[b]];
            for (ptrdiff_t t = 0; t < b; t++) value = v_fnma(scaled[t], above[t], value);
            scaled[b] = value, row[b] = v_mul(value, above[b]);
            pivot = v_fnma(value, row[b], pivot);
        }
        pivot = v_max(pivot, v_set(LEAST_PIVOT));
        row[a] = a ? v_div(v_set(1.0), pivot) : pivot, product = v_mul(product, pivot);
        log_ratio = v_add(log_ratio, TABLE_ROW(c, LOG_VOLUMES)[missing[a]]);
        if (a && (a == m - 1 || a % 16 == 0)) /* before the product can underflow */
            log_ratio = v_fma(v_log2(product), v_set(-0.5), log_ratio), product = v_set(1.0);
    }
    return log_ratio;
}

/* z = (L D L')^-1 z */
INLINE void solve(const vec *factor, ptrdiff_t m, vec *z)
{
    for (ptrdiff_t a = 1; a < m; a++)
        for (ptrdiff_t b = 0; b < a; b++) z[a] = v_fnma(factor[triangle(a) + b], z[b], z[a]);
    for (ptrdiff_t a = 0; a < m; a++) z[a] = v_mul(z[a], factor[triangle(a) + a]);
    for (ptrdiff_t a = m - 1; a > 0; a--)
        for (ptrdiff_t b = 0; b < a; b++) z[b] = v_fnma(factor[triangle(a) + b], z[a], z[b]);
}

/* Leaves the lower triangle of the missing values' conditional covariance in `inverse`. */
INLINE void invert_missing(cells *c, const int *missing, ptrdiff_t m)
{
    const vec *units = TABLE_ROW(c, INVERSE_ROOTS);
    for (ptrdiff_t a = 0; a < m; a++) {
        for (ptrdiff_t b = 0; b < m; b++) c->z[b] = v_set(0.0);
        c->z[a] = v_mul(units[missing[a]], v_set(0.5 / LN2));
        solve(c->factor, m, c->z);
        for (ptrdiff_t b = 0; b <= a; b++)
            c->inverse[triangle(a) + b] = v_mul(c->z[b], units[missing[b]]);
    }
}

INLINE void fill_row(cells *c, ptrdiff_t row, const int *missing, ptrdiff_t m, vec *fills)
{
    const ptrdiff_t d = c->mixture->n_features;
    const vec *centers = TABLE_ROW(c, CENTERS), *roots = TABLE_ROW(c, ROOTS);
    vec *y = c->y, *z = c->z;

    for (ptrdiff_t j = 0; j < d; j++)
        y[j] = v_mul(v_sub(v_set(c->tile[j * GK_TILE + row]), centers[j]), roots[j]);
    for (ptrdiff_t a = 0; a < m; a++) y[missing[a]] = v_set(0.0);
    for (ptrdiff_t a = 0; a < m; a++) {
        const vec *precision = c->table + missing[a] * d;
        vec even = d % 2 ? v_mul(precision[d - 1], y[d - 1]) : v_set(0.0), odd = v_set(0.0);
        for (ptrdiff_t j = 0; j + 1 < d; j += 2) {
            even = v_fma(precision[j], y[j], even);
            odd = v_fma(precision[j + 1], y[j + 1], odd);
        }
        z[a] = v_add(even, odd);
    }
    solve(c->factor, m, z);
    for (ptrdiff_t a = 0; a < m; a++)
        fills[a] = v_fnma(z[a], TABLE_ROW(c, INVERSE_ROOTS)[missing[a]], centers[missing[a]]);
}

/* Called for each incomplete row, once its conditional covariance is in `inverse`. */
typedef void (*row_visitor)(cells *c, ptrdiff_t row, const int *missing, ptrdiff_t m, void *data);

/* Finds the group's `fills` and `log_ratios`. */
INLINE void solve_missing(cells *c, row_visitor visit, void *data)
{
    const int *missing = c->columns;
    for (ptrdiff_t g = 0, last_m = 0; g < c->n_incomplete; g++) {
        const ptrdiff_t row = c->incomplete[g], m = c->counts[row];
        int same_pattern = m == last_m;
        for (ptrdiff_t a = 0; same_pattern && a < m; a++) same_pattern = missing[a] == missing[a - m];
        c->log_ratios[g] = same_pattern ? c->log_ratios[g - 1] : factor_missing(c, missing, m);
        if (visit && !same_pattern) invert_missing(c, missing, m);
        if (visit) visit(c, row, missing, m, data);
        fill_row(c, row, missing, m, c->fills + (missing - c->columns));
        missing += m, last_m = m;
    }
}

/* Fills the missing values of x with their conditional means under one kernel of the group. */
static void put_fills(cells *c, ptrdiff_t lane)
{
    for (ptrdiff_t g = 0, cell = 0; g < c->n_incomplete; g++)
        for (ptrdiff_t row = c->incomplete[g], end = cell + c->counts[row]; cell < end; cell++)
            c->filled[c->columns[cell] * GK_TILE + row] = ((const double *)(c->fills + cell))[lane];
}

/* Returns what the categories and the missing values add to each row's exponent, or NULL. */
static const double *extra_exponents(cells *c, ptrdiff_t lane)
{
    const ptrdiff_t n_categories = c->mixture->n_categories;
    const double *kernel = kernel_at(c->mixture, c->group[lane]);
    const double *log_probabilities = kernel + gk_gaussian_length(c->mixture);

    if (n_categories == 0 && c->n_incomplete == 0) return NULL;
    for (ptrdiff_t i = 0; i < c->n_rows; i += BLOCK) {
        vec sum[UNROLL];
        EACH(u, UNROLL) sum[u] = v_set(0.0);
        for (ptrdiff_t j = 0; j < n_categories; j++)
            EACH(u, UNROLL) {
                const int *levels = c->levels + j * GK_TILE + i + u * LANES;
                sum[u] = v_add(sum[u], v_look_up(log_probabilities, levels));
            }
        EACH(u, UNROLL) v_store(c->extras + i + u * LANES, sum[u]);
    }
    for (ptrdiff_t g = 0; g < c->n_incomplete; g++)
        c->extras[c->incomplete[g]] += ((const double *)(c->log_ratios + g))[lane];
    return c->extras;
}

/* A row with an infinite value gets -DBL_MAX. */
INLINE void tile_exponents(const double *kernel, const double *x, ptrdiff_t n_rows, ptrdiff_t d,
                           const double *extras, double *out, double *top, vec *scratch)
{
    for (ptrdiff_t i = 0; i < n_rows; i += BLOCK) {
        vec exponent[UNROLL];
        kernel_exponent(kernel, 0, x + i, d, UNROLL, exponent, scratch);
        if (extras) EACH(u, UNROLL) exponent[u] = v_add(exponent[u], COLUMN(extras + i, 0, u));
        EACH(u, UNROLL) {
            exponent[u] = v_max(exponent[u], v_set(-DBL_MAX));
            v_store(out + i + u * LANES, exponent[u]);
            v_store(top + i + u * LANES, v_max(exponent[u], COLUMN(top + i, 0, u)));
        }
    }
}

/* Writes the exponents of one kernel of a solved group, and raises each row's `top` to them. */
static void lane_exponents(cells *c, ptrdiff_t lane, double *out, double *top)
{
    const double *kernel = kernel_at(c->mixture, c->group[lane]), *extras = extra_exponents(c, lane);
    put_fills(c, lane);
    WITH_CONSTANT_D(c->mixture->n_features,
                    tile_exponents(kernel, c->x, c->n_rows, D, extras, out, top, c->scratch))
}

/* Writes a column of exponents for each active kernel, and each row's highest. */
static void all_exponents(cells *c, const unsigned char *active, double *out, double *top)
{
    EACH(u, GK_TILE / LANES) v_store(top + u * LANES, v_set(-DBL_MAX));
    for (ptrdiff_t next = 0; next_group(c, active, &next);) {
        solve_missing(c, NULL, NULL);
        for (ptrdiff_t lane = 0; lane < c->group_size; lane++, out += GK_TILE) {
            lane_exponents(c, lane, out, top);
            for (ptrdiff_t i = c->n_rows; i < GK_TILE; i++) out[i] = -INFINITY, top[i] = 0;
        }
    }
}

#endif
