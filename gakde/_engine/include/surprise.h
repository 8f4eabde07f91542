/* How surprising each cell is, given the rest of its row.
 *
 * The surprise of a value y is -log of the integral of min(f, f(y)), where f is the field's
 * distribution given the other cells, and the integral is a sum for a category. That is the mass that
 * is left when f is cut off at y's height: 1 at the mode, and never less than the probability of a
 * value as unlikely as y. So it has no unit, and a surprise above s has a probability of at most
 * exp(-s) in any kind of field.
 *
 * A cell that may be a point or a number is first a code. The number then counts as a code whose
 * probability is that of its own code, times the mass that it leaves of the numbers' distribution.
 */
#ifndef GAKDE_SURPRISE_H
#define GAKDE_SURPRISE_H

#include "density.h"
#include "leave_out.h"

/* A number this many deviations out counts as infinite, before its square can overflow. */
#define AS_INFINITE 1e100

typedef struct {
    evaluator evaluator;
    left_out left_out;
    capped capped;
    double *cells, *rows, *logs; /* of n rows, without infinite cells and the redundant members of relations */
    double *whole_row, *pattern;
    int *is_broken; /* whether a row breaks a relation */
} explainer;

static void open_explainer(explainer *x, const gk_density *density, ptrdiff_t n, gk_arena *arena)
{
    const gk_encoder *encoder = density->encoder;

    open_evaluator(&x->evaluator, density, n, arena), open_left_out(&x->left_out, density, &x->evaluator.scorer, arena);
    open_capped(&x->capped, density->table->most_terms * x->left_out.scorer->n_vectors, arena);
    x->cells = GK_TAKE(arena, double, n * encoder->n_fields), x->logs = GK_TAKE(arena, double, n);
    x->rows = GK_TAKE(arena, double, n * row_length(density->table)), x->is_broken = GK_TAKE(arena, int, n);
    x->whole_row = GK_TAKE(arena, double, encoder->n_fields), x->pattern = GK_TAKE(arena, double, encoder->n_indicators);
}

INLINE double total_mass(const left_out *l, const gk_node *node, double cap)
{
    const double *masses = l->masses + node->first_level;
    double total = 0;
    EACH(level, node->n_levels) total += masses[level] < cap ? masses[level] : cap;
    return total;
}

/* The surprise of something whose probability is exp(log_factor) times a `mass` of this code's levels:
 * that of the row's own level, or of all. */
static double surprise_among(const left_out *l, ptrdiff_t code, double mass, double log_factor)
{
    const gk_node *node = l->scorer->table->nodes + code;
    const double total = total_mass(l, node, HUGE_VAL), cap = log_factor == 0 ? mass : mass * exp(log_factor);
    if (cap > 1e-290) return log(total / total_mass(l, node, cap));
    return log(total) - log_factor - (mass > 1e-290 ? log(mass) : l->own_tops[code] - l->tops[code]);
}

/* The log of the mass that the number of this field leaves, times any rare probability of its cell. */
static double log_number_mass(explainer *x, const gk_field *field, const double *row, double cell)
{
    const scorer *s = x->left_out.scorer;
    const gk_encoder *encoder = x->left_out.encoder;
    const ptrdiff_t d = encoder->n_numbers, j = field->number;
    int i = 0;

    while (s->numbers[i] != j) i++;
    return log_outside(encoder, field, cell) + (is_off_step(field, cell) ? encoder->log_unseen : 0) +
           log_capped_mass(&x->capped, normals_of(&x->left_out, i, 0), s->n_terms * s->n_vectors,
                           s->n_terms * s->table->n_kernels, row[j], row[d + j], row[2 * d + j]);
}

/* The surprise of a value that is none of the points of a field with only those. */
static double unseen_surprise(explainer *x, const gk_field *field, double *row, double cell)
{
    const gk_encoder *encoder = x->left_out.encoder;
    const double log_own = log_outside(encoder, field, cell) + log_off_points(encoder, field, cell);
    if (field->code < 0) return -log_own;

    const gk_node *node = x->left_out.scorer->table->nodes + field->code;
    double *code = row + 3 * encoder->n_numbers + field->code;
    *code = 0, leave_out(&x->left_out, row, NULL), *code = NAN; /* any level gives the masses of all */
    return surprise_among(&x->left_out, field->code, total_mass(&x->left_out, node, HUGE_VAL), log_own);
}

/* Writes the surprise of each present cell of one encoded row, and with `of_missing` that of each
 * indicator in the `pattern`. Returns the log-density of the numbers and codes. */
static double explain_row(explainer *x, const double *cells, double *row, double *of_values, double *of_missing)
{
    left_out *l = &x->left_out;
    const gk_encoder *encoder = l->encoder;
    const gk_node *nodes = l->scorer->table->nodes;

    const double log_density = leave_out(l, row, of_missing ? x->pattern : NULL);
    EACH(j, encoder->n_fields) {
        const gk_field *field = encoder->fields + j;
        const int level = field->code < 0 ? -1 : l->scorer->row_codes[field->code];
        double log_factor = 0;
        if (field->number >= 0 && row[field->number] == row[field->number])
            log_factor = log_number_mass(x, field, row, tidy(field, cells[j]));
        if (level >= 0)
            of_values[j] = surprise_among(l, field->code, l->masses[nodes[field->code].first_level + level], log_factor);
        else if (log_factor < 0) of_values[j] = -log_factor;
        if (of_missing && field->indicator >= 0) {
            const double *masses = l->masses + nodes[field->indicator].first_level;
            const int is_missing = x->pattern[field->indicator - (encoder->n_codes - encoder->n_indicators)] > 0;
            of_missing[j] = log1p(masses[!is_missing] / masses[is_missing]);
        }
    }
    EACH(j, encoder->n_fields) {
        const gk_field *field = encoder->fields + j;
        if (field->number >= 0 || !field->n_points || cells[j] != cells[j]) continue;
        const int is_coded = field->code >= 0 && row[3 * encoder->n_numbers + field->code] >= 0;
        if (!is_coded && !is_point(field, tidy(field, cells[j]))) of_values[j] = unseen_surprise(x, field, row, tidy(field, cells[j]));
    }
    return log_density;
}

/* Makes missing each number that is as good as infinite, and gives it an infinite surprise. */
static void drop_infinite(const gk_density *density, double *cells, double *row, double *of_values)
{
    const ptrdiff_t d = density->table->n_numbers;

    EACH(j, density->encoder->n_fields) {
        const gk_field *field = density->encoder->fields + j;
        const ptrdiff_t i = field->number;
        if (i < 0) continue;
        const double center = density->table->gaussians[(1 + i) * density->table->n_padded];
        const double distance = (row[i] > center ? row[i] - center : row[d + i] < center ? center - row[d + i] : 0) / AS_INFINITE;
        if (!(distance * distance > density->table->gaussians[covariance_entry(d, i, i) * density->table->n_padded])) continue;
        row[i] = cells[j] = NAN, of_values[j] = HUGE_VAL;
        if (field->code >= 0) row[3 * d + field->code] = NAN;
    }
}

/* A member that the others determine tells no more than they do, so it is made missing. Returns
 * whether the row breaks a relation. */
static int drop_redundant(equations *e, double *cells)
{
    int is_broken = 0;

    read_members(e, cells);
    EACH(q, e->count)
        if (!e->n_missing[q]) cells[e->relations->members[e->pivots[q]]] = NAN, is_broken |= miss_of(e, q) > 0;
    return is_broken;
}

/* Where a relation fails, a member is as surprising as the row would gain if it were mended. */
static void blame_members(explainer *x, double *cells, double *of_values)
{
    equations *e = &x->evaluator.equations;
    const gk_cells row = in_rows(cells, e->n_fields);
    double broken, mended;

    score_cells(&x->evaluator, row, NULL, 1, &broken);
    EACH(m, e->relations->n_members) {
        const ptrdiff_t j = e->relations->members[m];
        const double cell = cells[j];
        int is_suspect = 0;
        read_members(e, cells);
        EACH(q, e->count) is_suspect |= !e->n_missing[q] && e->factors[q * e->width + m] != 0 && miss_of(e, q) > 0;
        if (!is_suspect) continue;
        cells[j] = NAN, score_cells(&x->evaluator, row, NULL, 1, &mended), cells[j] = cell;
        of_values[j] = fmax(of_values[j], mended - broken - (e->fields[j].is_whole ? 0 : log(e->fields[j].step)));
    }
}

/* Writes n rows of each cell's surprise, which is 0 if it is missing. If `is_missing` marks the cells
 * that the user left empty, also writes -log of the probability that each is so, or is not, given the
 * row and its other marks. That is 0 in a field that the fit never saw missing. */
static void explain_cells(explainer *x, gk_cells cells, const unsigned char *is_missing, ptrdiff_t n,
                          double *of_values, double *of_missing)
{
    const gk_density *density = x->evaluator.density;
    const gk_encoder *encoder = density->encoder;
    const ptrdiff_t d = encoder->n_fields, width = row_length(density->table);

    EACH(i, n) {
        double *own = x->cells + i * d;
        copy_row(cells, i, d, own);
        EACH(j, d) {
            of_values[i * d + j] = 0;
            if (is_missing) of_missing[i * d + j] = 0;
            if (fabs(own[j]) > DBL_MAX) of_values[i * d + j] = HUGE_VAL, own[j] = NAN;
        }
        x->is_broken[i] = density->relations->n_relations && drop_redundant(&x->evaluator.equations, own);
    }
    encode_rows(encoder, in_rows(x->cells, d), n, x->rows, x->logs);
    EACH(i, n) drop_infinite(density, x->cells + i * d, x->rows + i * width, of_values + i * d);

    const unsigned mode = begin_flush_to_zero();
    sort_rows(x->left_out.scorer, x->rows, n);
    EACH(o, n) {
        const ptrdiff_t i = x->left_out.scorer->order[o], first = encoder->n_codes - encoder->n_indicators;
        EACH(j, is_missing ? d : 0)
            if (encoder->fields[j].indicator >= 0) x->pattern[encoder->fields[j].indicator - first] = is_missing[i * d + j];
        x->logs[i] += explain_row(x, x->cells + i * d, x->rows + i * width, of_values + i * d, is_missing ? of_missing + i * d : NULL);
    }
    end_flush_to_zero(mode);

    EACH(i, n) {
        if (!x->is_broken[i]) continue;
        copy_row(cells, i, d, x->whole_row);
        EACH(j, d)
            if (of_values[i * d + j] > DBL_MAX) x->whole_row[j] = NAN;
        blame_members(x, x->whole_row, of_values + i * d);
    }
}

#endif
