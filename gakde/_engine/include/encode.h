/* From a table's cells to the engine's rows of numbers and codes.
 *
 * The work goes a field at a time, so that branches are predictable. A vector's lanes are rows.
 */
#ifndef GAKDE_ENCODE_H
#define GAKDE_ENCODE_H

#include "model.h"
#include "normal.h"

#define ENCODED_ROWS 64

/* Counts the values that are at most each of `count` numbers. The searches go in step, and never branch. */
INLINE void search_together(const int count, const double *rising, ptrdiff_t length, const double *x, int *counts)
{
    ptrdiff_t passed[UNROLL] = {0};
    for (ptrdiff_t half; length > 0; length -= half) {
        half = (length + 1) >> 1;
        EACH(u, count) passed[u] += half & -(ptrdiff_t)(rising[passed[u] + half - 1] <= x[u]);
    }
    EACH(u, count) counts[u] = (int)passed[u];
}

INLINE void count_up_to(const double *rising, ptrdiff_t length, const double *x, int n, int *counts)
{
    int i = 0;
    for (; i + UNROLL <= n; i += UNROLL) search_together(UNROLL, rising, length, x + i, counts + i);
    for (; i < n; i++) search_together(1, rising, length, x + i, counts + i);
}

INLINE int is_point(const gk_field *field, double x)
{
    int below;
    if (field->is_label) return x >= 0;
    count_up_to(field->points, field->n_points, &x, 1, &below);
    return below > 0 && field->points[below - 1] == x;
}

/* Whether x is a point, or lies in bounds and has a number. */
INLINE int is_possible(const gk_field *field, double x)
{
    return (field->n_pieces && field->lower <= x && x <= field->upper) || is_point(field, x);
}

/* Whether a whole number lies between its field's steps, and on no point. */
INLINE int is_off_step(const gk_field *field, double x)
{
    return field->is_whole && field->step > 1 && rint(x / field->step) * field->step != x && !is_point(field, x);
}

/* Rounds a whole number, and wraps a periodic one. */
INLINE double tidy(const gk_field *field, double x)
{
    if (field->is_whole) return rint(x);
    if (field->period == 0 || !(x < field->low_edge || x >= field->high_edge)) return x;
    x -= field->period * floor((x - field->low_edge) / field->period);
    return x < field->low_edge ? field->low_edge : x > field->high_edge ? field->high_edge : x;
}

/* The log-probability of a value that is none of the points of a field that has only those. It falls
 * off with the distance from the nearest. */
static double log_off_points(const gk_encoder *encoder, const gk_field *field, double x)
{
    double distance = HUGE_VAL;
    int below;

    count_up_to(field->points, field->n_points, &x, 1, &below);
    if (below > 0) distance = x - field->points[below - 1];
    if (below < field->n_points) distance = fmin(distance, field->points[below] - x);
    return encoder->log_unseen - 2 * log(fmax(distance / field->spacing, 1));
}

/* The log of the factor on a value that is no point: 0 unless it lies beyond a bound. */
INLINE double log_outside(const gk_encoder *encoder, const gk_field *field, double x)
{
    if (!(x < field->lower || x > field->upper)) return 0;
    return field->is_declared ? -HUGE_VAL : encoder->log_unseen;
}

/* Writes z(x), and the scale dx / dz there. The arrays have room for whole vectors. */
static void warp(const gk_field *field, double *x, int n, double *z, double *scales)
{
    const ptrdiff_t length = field->n_pieces;
    const double *pieces = field->pieces;
    const vec one = v_set(1.0);
    double starts[ENCODED_ROWS], growths[ENCODED_ROWS];
    int at[ENCODED_ROWS];

    for (; n % LANES; n++) x[n] = x[0];
    count_up_to(pieces + 1, length - 1, x, n, at);
    EACH(i, n) {
        const double *piece = pieces + at[i];
        starts[i] = piece[0], z[i] = piece[length], scales[i] = piece[2 * length], growths[i] = piece[3 * length];
    }
    for (int i = 0; i < n; i += LANES) {
        const vec scale = v_load(scales + i), run = v_div(v_sub(v_load(x + i), v_load(starts + i)), scale);
        const vec ratio = v_add(v_mul(v_load(growths + i), run), one);
        const vec change = v_sub(ratio, one), size = v_max(change, v_negate(change));
        /* This is log1p(u) / u to full precision (Kahan). */
        const vec bent = v_where_gt(size, v_set(0.0), v_mul(run, v_div(v_log(ratio), change)), run);
        v_store(z + i, v_add(v_load(z + i), bent));
        v_store(scales + i, v_where_gt(size, v_set(0.0), v_mul(scale, ratio), scale));
    }
}

/* The way to the nearest other number that gives the same value, or 0 for none. The tiny terms keep
 * a number on the edge, which is its own image, from giving 0. */
INLINE double image_offset(const gk_field *field, double z)
{
    if (z < field->reflect_below && field->low_edge <= z)
        return field->period > 0 ? field->period : 2 * (field->low_edge - z) - 1e-300;
    if (field->reflect_above <= z && z <= field->high_edge)
        return field->period > 0 ? -field->period : 2 * (field->high_edge - z) + 1e-300;
    return 0;
}

/* Some rows on their way through the fields. */
typedef struct {
    const gk_encoder *encoder;
    ptrdiff_t width;
    double *rows, *logs;
    double divisors[ENCODED_ROWS]; /* of each row's density */
    /* One field's cells that are present and no points, and their rows. */
    double x[ENCODED_ROWS];
    int at[ENCODED_ROWS], n;
} encoding;

/* Writes a field's codes, and lists the cells that need a number. An infinite cell is missing, and
 * makes its row impossible. */
static void write_codes(encoding *e, const gk_field *field, const double *cells, ptrdiff_t row_step, int n)
{
    const double seen = field->number < 0 ? e->encoder->log_seen : 0;
    double *codes = e->rows + 3 * e->encoder->n_numbers + field->code;
    int below[ENCODED_ROWS], count = 0;

    EACH(i, n) {
        e->x[i] = tidy(field, cells[i * row_step]);
        if (fabs(cells[i * row_step]) > DBL_MAX) e->x[i] = NAN, e->logs[i] = -HUGE_VAL;
    }
    if (field->is_label) EACH(i, n) below[i] = e->x[i] >= 0 && e->x[i] < (double)field->n_points ? (int)e->x[i] + 1 : 0;
    else count_up_to(field->points, field->n_points, e->x, n, below);
    EACH(i, n) {
        const double x = e->x[i];
        const int on_point = field->n_points > 0 && field->points[below[i] - (below[i] > 0)] == x;
        if (field->code >= 0) codes[i * e->width] = below[i] - 1 + 0 * x; /* NaN if it is missing */
        e->logs[i] += on_point * seen;
        e->x[count] = x, e->at[count] = i;
        count += !on_point & (x == x);
    }
    EACH(i, count) {
        e->logs[e->at[i]] += log_outside(e->encoder, field, e->x[i]);
        if (field->code >= 0) codes[e->at[i] * e->width] = field->number >= 0 ? (double)field->n_points : (double)NAN;
        if (field->number < 0 && field->n_points) e->logs[e->at[i]] += log_off_points(e->encoder, field, e->x[i]);
    }
    e->n = count;
}

/* One logarithm serves a row, unless the product nears the limits of a double. */
INLINE void divide_density(encoding *e, int row, double divisor)
{
    const double product = e->divisors[row] * divisor;
    if (1e-100 < product && product < 1e100) e->divisors[row] = product;
    else e->logs[row] -= log(divisor);
}

/* Writes each listed cell's number as exact, and keeps in the list those whose step is an interval. */
static void write_exact(encoding *e, const gk_field *field)
{
    const ptrdiff_t d = e->encoder->n_numbers;
    const double step = field->step, unit = field->is_whole ? 1 / step : 1;
    double z[ENCODED_ROWS], scales[ENCODED_ROWS];
    int count = 0;

    EACH(i, step > 0 && !(field->is_whole && step == 1) ? e->n : 0) {
        const double nearest = rint(e->x[i] / step) * step;
        if (field->is_whole && nearest != e->x[i]) e->logs[e->at[i]] += e->encoder->log_unseen - log(step);
        if (fabs(nearest) <= DBL_MAX) e->x[i] = nearest;
    }
    warp(field, e->x, e->n, z, scales);
    EACH(i, e->n) {
        const double x = e->x[i];
        double *out = e->rows + e->at[i] * e->width + field->number;
        const int is_end = field->is_censored && (fabs(x - field->first) < step / 2 || fabs(x - field->last) < step / 2);
        const int is_interval = is_end | (step > field->widest_exact * scales[i]);
        const double divisors[2] = {scales[i] * unit, field->is_whole ? 1 : step};
        out[0] = out[d] = z[i], out[2 * d] = image_offset(field, z[i]);
        divide_density(e, e->at[i], divisors[is_interval]);
        e->x[count] = x, e->at[count] = e->at[i], count += is_interval;
    }
    e->n = count;
}

/* A censored field's first and last steps reach to infinity. */
static void write_intervals(encoding *e, const gk_field *field)
{
    const ptrdiff_t d = e->encoder->n_numbers;
    const double half = field->step / 2;
    double edges[ENCODED_ROWS], lows[ENCODED_ROWS], highs[ENCODED_ROWS], scales[ENCODED_ROWS];

    EACH(i, e->n) edges[i] = e->x[i] - half;
    warp(field, edges, e->n, lows, scales);
    EACH(i, e->n) edges[i] = e->x[i] + half;
    warp(field, edges, e->n, highs, scales);
    EACH(i, e->n) {
        double *out = e->rows + e->at[i] * e->width + field->number;
        out[0] = field->is_censored && fabs(e->x[i] - field->first) < half ? -HUGE_VAL : lows[i];
        out[d] = field->is_censored && fabs(e->x[i] - field->last) < half ? HUGE_VAL : highs[i];
        out[2 * d] = image_offset(field, (out[0] + out[d]) / 2);
    }
}

/* Writes the engine's rows, and what must be added to the log-density of each: the log of its
 * Jacobian and of any rare probability. Hidden codes and indicators are left missing. */
static void encode_rows(const gk_encoder *encoder, gk_cells cells, ptrdiff_t n, double *rows, double *logs)
{
    encoding e;

    e.encoder = encoder, e.width = 3 * encoder->n_numbers + encoder->n_codes;
    for (ptrdiff_t start = 0; start < n; start += ENCODED_ROWS) {
        const int count = (int)(n - start < ENCODED_ROWS ? n - start : ENCODED_ROWS);
        e.rows = rows + start * e.width, e.logs = logs + start;
        EACH(i, count * e.width) e.rows[i] = NAN;
        EACH(i, count) e.logs[i] = 0, e.divisors[i] = 1;
        EACH(j, encoder->n_fields) {
            const gk_field *field = encoder->fields + j;
            write_codes(&e, field, cells.data + start * cells.row_step + j * cells.column_step, cells.row_step, count);
            if (field->number >= 0 && e.n) write_exact(&e, field);
            if (field->number >= 0 && e.n) write_intervals(&e, field);
        }
        EACH(i, count) e.logs[i] -= log(e.divisors[i]);
    }
}

#endif
