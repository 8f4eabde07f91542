/* A row's p-value and its most suspect field, by the tests of gakde/_alarms/oddness.py. */
#ifndef GAKDE_ALARM_H
#define GAKDE_ALARM_H

#include "surprise.h"

/* Real tails are heavier than a density's. Past this many nats, evidence grows as a logarithm. */
#define KNEE 5.0
#define SLOPE 3.0

/* Whether a cell is a new level, or breaks a bound, or lies between a whole number's steps. */
INLINE int is_novel(const gk_field *field, double cell)
{
    const double x = tidy(field, cell);
    if (cell != cell) return 0;
    return !is_possible(field, x) || (field->is_whole && (fabs(cell - x) > 1e-6 || is_off_step(field, x)));
}

/* What the density says of one row. In `cells`, a new level is missing: it tells nothing of the others. */
typedef struct {
    const double *cells;
    const unsigned char *is_novel, *is_missing;
    const double *of_values, *of_missing;
    double log_density;
} findings;

/* How far a log-density lies below that of normal rows with the same cells missing, and on points. */
static double deficit(const gk_encoder *encoder, const gk_tests *tests, const double *cells, double log_density)
{
    const ptrdiff_t d = encoder->n_fields;
    const double *means = tests->baseline, *spreads = means + 1 + 2 * d;
    double mean = means[0], spread = spreads[0];

    EACH(j, d) {
        const gk_field *field = encoder->fields + j;
        const ptrdiff_t state = 1 + j + (field->n_pieces && !is_point(field, cells[j]) ? d : 0);
        if (cells[j] == cells[j]) mean += means[state], spread += spreads[state];
    }
    return (mean - log_density) / fmax(spread, tests->least_spread);
}

/* Writes the evidence of the 2d + 2 tests: of each value, of each cell's presence, of the row's
 * log-density and of its pattern. Returns the row's score, without its offset. `evidence` has room for
 * whole vectors. */
static double weigh(const gk_encoder *encoder, const gk_tests *tests, const double *rarities, const findings *row,
                    double *evidence)
{
    const ptrdiff_t d = encoder->n_fields, count = 2 * d + 2;
    double top = -HUGE_VAL;

    evidence[2 * d] = deficit(encoder, tests, row->cells, row->log_density), evidence[2 * d + 1] = 0;
    EACH(j, d) evidence[j] = row->of_values[j], evidence[2 * d + 1] += evidence[d + j] = row->of_missing[j];
    EACH(t, count) {
        evidence[t] /= tests->scales[t];
        if (evidence[t] > KNEE) evidence[t] = KNEE + SLOPE * log(evidence[t] / KNEE);
        const int is_event = t < d ? row->is_novel[t] : t < 2 * d && row->is_missing[t - d];
        if (is_event && rarities[t] > evidence[t]) evidence[t] = rarities[t];
        top = evidence[t] > top ? evidence[t] : top;
    }
    if (top > DBL_MAX) return -top;
    vec sums = v_set(0.0);
    for (ptrdiff_t t = count; t % LANES; t++) evidence[t] = -HUGE_VAL;
    for (ptrdiff_t t = 0; t < count; t += LANES) sums = v_add(sums, v_exp(v_sub(v_load(evidence + t), v_set(top))));
    return -top - log(v_sum(sums));
}

/* The probability that a normal row scores as low: see gakde/_alarms/tail_curve.py. */
static double probability_of(const gk_tests *tests, double score)
{
    const double *scores = tests->scores, *probabilities = tests->probabilities;
    int below;

    /* A held-out row's own score must count as reached, whatever the processor's rounding. */
    score += 1e-10;
    count_up_to(scores, tests->n_scores, &score, 1, &below);
    if (below == 0)
        return probabilities[0] * exp(-tests->tail_points * log1p((scores[0] - score) / (tests->tail_points * tests->tail_scale)));
    const double beyond = fmax(score - scores[below - 1] - 2e-10, 0);
    if (below == tests->n_scores) return beyond > 0 ? 1 : probabilities[below - 1];
    const double share = beyond / (scores[below] - scores[below - 1]);
    return probabilities[below - 1] + share * (probabilities[below] - probabilities[below - 1]);
}

typedef struct {
    explainer explainer;
    const gk_tests *tests;
    unsigned char *is_novel, *is_missing;
    double *cells, *of_values, *of_missing, *evidence;
} judge;

static void open_judge(judge *g, const gk_density *density, const gk_tests *tests, ptrdiff_t n, gk_arena *arena)
{
    const ptrdiff_t d = density->encoder->n_fields;

    g->tests = tests;
    g->is_novel = GK_TAKE(arena, unsigned char, n * d), g->is_missing = GK_TAKE(arena, unsigned char, n * d);
    g->cells = GK_TAKE(arena, double, n * d);
    g->of_values = GK_TAKE(arena, double, n * d), g->of_missing = GK_TAKE(arena, double, n * d);
    g->evidence = GK_TAKE(arena, double, 2 * d + 2 + LANES);
    open_explainer(&g->explainer, density, n, arena);
}

/* Explaining row i has found its log-density but for the relations, unless a member is missing. */
static double log_density_of(judge *g, ptrdiff_t i)
{
    explainer *x = &g->explainer;
    equations *e = &x->evaluator.equations;
    const double *cells = g->cells + i * e->n_fields;
    double log_density = x->logs[i];

    EACH(j, e->n_fields) log_density = g->of_values[i * e->n_fields + j] > DBL_MAX ? -HUGE_VAL : log_density;
    if (e->relations->n_relations == 0 || log_density < -DBL_MAX) return log_density;
    if (!read_members(e, cells)) return log_density + reduce_members(e, memcpy(x->whole_row, cells, (size_t)e->n_fields * sizeof(double)));
    score_cells(&x->evaluator, in_rows(cells, e->n_fields), NULL, 1, &log_density);
    return log_density;
}

/* The field without which a row's log-density is most usual. */
static int least_likely(judge *g, double *cells)
{
    evaluator *e = &g->explainer.evaluator;
    const ptrdiff_t d = e->density->encoder->n_fields;

    EACH(j, d) {
        const double cell = cells[j];
        double log_density;
        g->evidence[j] = -HUGE_VAL;
        if (cell != cell) continue;
        cells[j] = NAN, score_cells(e, in_rows(cells, d), NULL, 1, &log_density);
        g->evidence[j] = -deficit(e->density->encoder, g->tests, cells, log_density), cells[j] = cell;
    }
    return highest_of(g->evidence, d);
}

/* Returns the most suspect field of row i, whose evidence has just been weighed, and writes why. */
static int blame(judge *g, ptrdiff_t i, ptrdiff_t n_missing, gk_cause *cause)
{
    const ptrdiff_t d = g->explainer.left_out.encoder->n_fields;
    const int strongest = highest_of(g->evidence, 2 * d + 2);
    double *of_values = g->of_values + i * d;

    if ((strongest >= d && strongest != 2 * d) || n_missing == d) return *cause = GK_PATTERN, highest_of(g->evidence + d, d);
    if (strongest < d && g->is_novel[i * d + strongest]) return *cause = GK_NOVEL, strongest;
    /* A wrong value makes its neighbours surprising too, but most of all itself. */
    EACH(j, d) of_values[j] -= g->is_missing[i * d + j];
    const int field = highest_of(of_values, d);
    *cause = strongest == 2 * d && of_values[field] < KNEE ? GK_ROW : GK_VALUE;
    return *cause == GK_ROW && g->evidence[2 * d] > KNEE ? least_likely(g, g->cells + i * d) : field;
}

/* Writes each row's p-value, and two integers: its most suspect field, and the gk_cause. */
static void judge_cells(judge *g, gk_cells cells, ptrdiff_t n, double *p_values, ptrdiff_t *suspects)
{
    const gk_encoder *encoder = g->explainer.left_out.encoder;
    const ptrdiff_t d = encoder->n_fields;

    EACH(j, d) EACH(i, n) {
        const double cell = cells.data[i * cells.row_step + j * cells.column_step];
        const ptrdiff_t at = i * d + j;
        g->is_missing[at] = cell != cell, g->is_novel[at] = (unsigned char)is_novel(encoder->fields + j, cell);
        g->cells[at] = g->is_novel[at] && encoder->fields[j].is_label ? (double)NAN : cell;
    }
    explain_cells(&g->explainer, in_rows(g->cells, d), g->is_missing, n, g->of_values, g->of_missing);
    EACH(i, n) {
        const ptrdiff_t at = i * d;
        const findings row = {g->cells + at, g->is_novel + at, g->is_missing + at, g->of_values + at, g->of_missing + at, log_density_of(g, i)};
        const double score = weigh(encoder, g->tests, g->tests->rarities, &row, g->evidence);
        ptrdiff_t n_missing = 0;
        gk_cause cause;
        EACH(j, d) n_missing += row.is_missing[j];
        p_values[i] = probability_of(g->tests, score + g->tests->offsets[n_missing]);
        suspects[2 * i] = blame(g, i, n_missing, &cause), suspects[2 * i + 1] = cause;
    }
}

#endif
