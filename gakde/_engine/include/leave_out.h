/* The distribution of each number and each code of a row, given all its others.
 *
 * Under one kernel, let P be the precision of the present numbers, and u be P times their residuals.
 * Without number j the kernel's log-density gains u_j^2 / 2 P_jj, and predicts x_j - u_j / P_jj with
 * the variance 1 / P_jj. Another level that moves the centre by s makes it gain u's - s'Ps / 2. So one
 * pass over the factor of table.h serves all cells. An inexact number takes part as the noisy
 * measurement that has its truncated moments, as in expectation propagation.
 */
#ifndef GAKDE_LEAVE_OUT_H
#define GAKDE_LEAVE_OUT_H

#include "capped_mass.h"
#include "table.h"

/* Missing codes that shift numbers are summed over this many combinations, and beyond that matched. */
#define MOST_LEFT_OUT_TERMS 16
/* An inexact number explains at least this share of its own variance, so that its noise is finite. */
#define LEAST_EXPLAINED 1e-6
/* The gains of this many levels are found together. */
#define TRIALS 8

typedef struct {
    const gk_encoder *encoder;
    scorer scorer;
    normals numbers;       /* for each position, a vector for each term and vector of kernels */
    double *masses, *tops; /* the probability of a level, with the rest of the row, is its mass times exp(its code's top) */
    int *positions;        /* for each code, the position of its own field's number, or -1 */
    /* A trial is another level of a code that shifts: its index, its code, and how it moves each number. */
    int *trial_levels, *trial_codes, n_trials;
    double *moves;
    vec *precision, *gradient, *column, *diagonals;
    vec *logs; /* for each level and vector of kernels */
} leaver;

static void open_leaver(leaver *l, const gk_density *density, ptrdiff_t n, gk_arena *arena)
{
    const gk_table *table = density->table;
    const ptrdiff_t d = table->n_numbers, n_trials = table->most_terms > 1 ? table->n_levels + TRIALS : 0;

    l->encoder = density->encoder, open_scorer(&l->scorer, table, n, MOST_LEFT_OUT_TERMS, arena);
    const ptrdiff_t n_vectors = l->scorer.n_vectors, n_normals = d * l->scorer.most_terms * n_vectors;
    l->masses = GK_TAKE(arena, double, table->n_levels), l->tops = GK_TAKE(arena, double, table->n_codes);
    l->positions = GK_TAKE(arena, int, table->n_codes);
    l->trial_levels = GK_TAKE(arena, int, n_trials), l->trial_codes = GK_TAKE(arena, int, n_trials);
    l->moves = GK_TAKE(arena, double, n_trials * d);
    l->precision = GK_TAKE(arena, vec, d * d), l->diagonals = GK_TAKE(arena, vec, d * n_vectors);
    l->gradient = GK_TAKE(arena, vec, d), l->column = GK_TAKE(arena, vec, d);
    l->logs = GK_TAKE(arena, vec, table->n_levels * n_vectors);
    l->numbers.peaks = GK_TAKE(arena, vec, n_normals), l->numbers.means = GK_TAKE(arena, vec, n_normals);
    l->numbers.deviations = GK_TAKE(arena, vec, n_normals);
}

/* The normals of the number at position i, from one term on. */
INLINE normals normals_of(const leaver *l, int i, ptrdiff_t term)
{
    const ptrdiff_t at = (i * l->scorer.n_terms + term) * l->scorer.n_vectors;
    const normals own = {l->numbers.peaks + at, l->numbers.means + at, l->numbers.deviations + at};
    return own;
}

/* The share of a number's variance that its measurement takes away. Far out, rounding spoils the
 * variance within an interval, which is truly at most 1 / mean^2. No measurement is like a number with
 * an image, so that counts as exact. */
INLINE vec explained_share(const scorer *s, const workspace *w, const double *row, int i)
{
    const vec one = v_set(1.0);
    if (i < s->n_exact || row[2 * s->table->n_numbers + s->numbers[i]] != 0) return one;
    const vec most = v_div(one, v_max(v_mul(w->sets[i].mean, w->sets[i].mean), one));
    return v_max(v_sub(one, v_min(w->sets[i].variance, most)), v_set(LEAST_EXPLAINED));
}

/* Finds u, and P if it is wanted, from the last number to the first (Takahashi's equations). */
static void substitute_back(leaver *l, const double *row, ptrdiff_t v, int wants_precision)
{
    const scorer *s = &l->scorer;
    const workspace *w = s->workspaces + v;
    const int n = s->n_present;

    for (int i = n - 1; i >= 0; i--) {
        const int n_later = n - 1 - i;
        const vec inverse = w->inverses[i], rate = v_mul(inverse, explained_share(s, w, row, i));
        vec *line = l->precision + i * n + i + 1;
        EACH(a, n_later) l->column[a] = v_mul(line_of(s, w, i + 1 + a)[i], rate);
        l->gradient[i] = subtract_dot(v_mul(w->whitened[i], inverse), l->column, l->gradient + i + 1, n_later);
        if (!wants_precision) continue;
        for (int first = 0; first < n_later; first += UNROLL) {
            const vec *later[UNROLL];
            vec sums[UNROLL];
            EACH(u, UNROLL) later[u] = line + (first + u < n_later ? first + u + 1 : n_later) * n, sums[u] = v_set(0.0);
            EACH(a, n_later) EACH(u, UNROLL) sums[u] = v_fnma(l->column[a], later[u][a], sums[u]);
            EACH(u, UNROLL)
                if (first + u < n_later) line[first + u] = line[(first + u + 1) * n - 1] = sums[u];
        }
        l->diagonals[v * n + i] = line[-1] = subtract_dot(v_mul(inverse, rate), l->column, line, n_later);
    }
}

/* Writes what one vector of kernels predicts of each number without it. */
static void leave_out_numbers(leaver *l, const double *row, ptrdiff_t term, ptrdiff_t v)
{
    const scorer *s = &l->scorer;
    const workspace *w = s->workspaces + v;

    EACH(i, s->n_present) {
        const normals own = normals_of(l, i, term);
        const vec precision = l->diagonals[v * s->n_present + i], variance = v_div(v_set(1.0), precision);
        const vec residual = v_mul(l->gradient[i], variance);
        vec peak = v_fma(v_mul(residual, v_set(0.5)), l->gradient[i], s->terms[term * s->n_vectors + v]);
        if (i < s->n_exact) {
            own.means[v] = v_sub(v_set(row[s->numbers[i]]), residual), own.deviations[v] = v_sqrt(variance);
        } else { /* take the measurement's noise out of the variance, and its scale out of the peak */
            const truncation set = w->sets[i];
            const vec explained = explained_share(s, w, row, i), rate = v_mul(w->inverses[i], explained);
            const vec total = v_div(v_set(1.0), v_mul(rate, w->inverses[i])), offset = v_div(set.mean, rate);
            const vec rest = v_fnma(total, v_sub(v_set(1.0), explained), variance);
            own.means[v] = v_add(w->means[i], v_sub(offset, residual));
            own.deviations[v] = v_sqrt(v_max(rest, v_mul(variance, v_set(LEAST_VARIANCE))));
            const vec scale = v_mul(v_mul(v_sqrt(v_mul(total, precision)), own.deviations[v]), set.factor);
            const vec log_scale = v_add(v_add(v_log(scale), set.exponent), v_set(LOG_ROOT_TWO_PI));
            peak = v_sub(v_fnma(v_mul(set.mean, v_set(0.5)), v_mul(offset, w->inverses[i]), peak), log_scale);
        }
        own.peaks[v] = v_max(peak, v_set(-DBL_MAX));
    }
}

#define LEVEL_LOG(l, node, level, v) (l)->logs[((node)->first_level + (level)) * (l)->scorer.n_vectors + (v)]

/* The log-probability of a level of the known code j, given all the codes that are not below it. */
INLINE vec log_from_above(const forest *f, ptrdiff_t j, ptrdiff_t k, ptrdiff_t level)
{
    const gk_node *node = f->table->nodes + j;
    const int above = parent_level(f, node);
    if (above >= 0) return table_entry(f->table, node, k, above, level, 1);

    const gk_node *parent = f->table->nodes + node->parent;
    vec total = v_set(0.0);
    EACH(p, parent->n_levels) {
        const vec without = v_div(f->posterior[parent->first_level + p], table_entry(f->table, node, k, p, f->codes[j], 0));
        total = v_fma(without, table_entry(f->table, node, k, p, level, 0), total);
    }
    return v_log(total);
}

/* For the known codes from `first` up to `end`, writes one vector's term with each level in place of
 * the row's, as far as the forest goes. `term` is that with the row's own. */
static void vary_codes(leaver *l, ptrdiff_t first, ptrdiff_t end, ptrdiff_t term, ptrdiff_t v, vec own_term)
{
    forest *f = &l->scorer.forest;
    const gk_table *table = f->table;
    const int *known = l->scorer.row_codes;
    const ptrdiff_t k = v * LANES;

    if (f->needs_messages) find_posteriors(f, k);
    for (ptrdiff_t j = first; j < end; j++)
        EACH(level, known[j] >= 0 ? table->nodes[j].n_levels : 0)
            LEVEL_LOG(l, table->nodes + j, level, v) = log_from_above(f, j, k, level);
    EACH(child, table->n_codes) {
        const gk_node *node = table->nodes + child;
        const ptrdiff_t j = node->parent;
        if (j < first || j >= end || known[j] < 0 || (f->codes[child] < 0 && !f->has_evidence[child])) continue;
        EACH(level, table->nodes[j].n_levels) {
            const vec below = f->codes[child] >= 0 ? table_entry(table, node, k, level, f->codes[child], 1)
                                                   : v_log(total_weight(f, child, k, level));
            LEVEL_LOG(l, table->nodes + j, level, v) = v_add(LEVEL_LOG(l, table->nodes + j, level, v), below);
        }
    }
    for (ptrdiff_t j = first; j < end; j++) {
        if (known[j] < 0) continue;
        vec base = own_term;
        if (l->positions[j] >= 0) { /* the field's number is left out with its code */
            const normals own = normals_of(l, l->positions[j], term);
            base = v_add(own.peaks[v], v_log(v_mul(own.deviations[v], v_set(ROOT_TWO_PI))));
        }
        base = v_sub(base, LEVEL_LOG(l, table->nodes + j, known[j], v));
        EACH(level, table->nodes[j].n_levels)
            LEVEL_LOG(l, table->nodes + j, level, v) = v_add(LEVEL_LOG(l, table->nodes + j, level, v), base);
    }
}

/* Lists the trials. Their moves lie in blocks of TRIALS, by number. */
static void list_trials(leaver *l)
{
    const scorer *s = &l->scorer;
    const gk_table *table = s->table;
    const int n = s->n_present;
    int t = 0;

    EACH(j, n ? table->n_codes : 0) {
        const gk_node *node = table->nodes + j;
        if (s->row_codes[j] < 0 || !node->has_shifts) continue;
        const double *own = table->shifts + (node->first_level + s->row_codes[j]) * table->n_numbers;
        EACH(level, node->n_levels) {
            const double *other = table->shifts + (node->first_level + level) * table->n_numbers;
            double *moves = l->moves + (t - t % TRIALS) * n + t % TRIALS;
            if (level == s->row_codes[j]) continue;
            EACH(i, n) moves[i * TRIALS] = other[s->numbers[i]] - own[s->numbers[i]];
            l->trial_levels[t] = (int)node->first_level + level, l->trial_codes[t++] = j;
        }
    }
    for (l->n_trials = t; t % TRIALS; t++) EACH(i, n) l->moves[(t - t % TRIALS) * n + t % TRIALS + i * TRIALS] = 0;
}

/* Adds to each trial's level what its shift gains under one vector of kernels. */
static void add_gains(leaver *l, ptrdiff_t v)
{
    const int n = l->scorer.n_present;

    for (int first = 0; first < l->n_trials; first += TRIALS) {
        const double *moves = l->moves + first * n;
        vec gains[TRIALS], slopes[TRIALS];
        EACH(t, TRIALS) gains[t] = v_set(0.0);
        EACH(i, n) {
            const vec *line = l->precision + i * n, half = v_mul(line[i], v_set(0.5));
            EACH(t, TRIALS) slopes[t] = v_fnma(half, v_set(moves[i * TRIALS + t]), l->gradient[i]);
            EACH(j, i) EACH(t, TRIALS) slopes[t] = v_fnma(line[j], v_set(moves[j * TRIALS + t]), slopes[t]);
            EACH(t, TRIALS) gains[t] = v_fma(slopes[t], v_set(moves[i * TRIALS + t]), gains[t]);
        }
        for (int t = 0; t < TRIALS && first + t < l->n_trials; t++) {
            const int own = l->positions[l->trial_codes[first + t]];
            vec *out = l->logs + l->trial_levels[first + t] * l->scorer.n_vectors + v, gain = gains[t];
            if (own >= 0) { /* the field's own number is left out, and its u has changed */
                const vec *line = l->precision + own * n;
                vec change = v_set(0.0);
                EACH(j, n) change = v_fnma(line[j], v_set(moves[j * TRIALS + t]), change);
                gain = v_fma(v_div(change, line[own]), v_fma(change, v_set(0.5), l->gradient[own]), gain);
            }
            *out = v_add(*out, gain);
        }
    }
}

/* Adds one term to the masses of the levels of the known codes from `first` up to `end`. */
static void gather_masses(leaver *l, ptrdiff_t first, ptrdiff_t end, ptrdiff_t term)
{
    const ptrdiff_t n_vectors = l->scorer.n_vectors;

    for (ptrdiff_t j = first; j < end; j++) {
        const gk_node *node = l->scorer.table->nodes + j;
        const vec *logs = l->logs + node->first_level * n_vectors;
        double *masses = l->masses + node->first_level;
        vec tops = v_set(term ? l->tops[j] : -DBL_MAX);
        if (l->scorer.row_codes[j] < 0) continue;
        EACH(i, node->n_levels * n_vectors) tops = v_max(logs[i], tops);
        const double top = v_highest(tops), scale = term ? exp(l->tops[j] - top) : 0;
        EACH(level, node->n_levels) {
            vec sums = v_set(0.0);
            EACH(v, n_vectors) sums = v_add_exp2(v_mul(v_sub(logs[level * n_vectors + v], v_set(top)), v_set(1 / LN2)), sums);
            masses[level] = v_sum(sums) + (term ? scale * masses[level] : 0);
        }
        l->tops[j] = top;
    }
}

/* Finds the masses of the indicators' levels, given the row and the rest of its `pattern`. */
static void leave_out_indicators(leaver *l, const double *pattern, ptrdiff_t term)
{
    scorer *s = &l->scorer;
    const ptrdiff_t end = s->table->n_codes, first = end - l->encoder->n_indicators;

    for (ptrdiff_t j = first; j < end; j++) s->row_codes[j] = s->forest.codes[j] = (int)pattern[j - first];
    open_forest(&s->forest);
    EACH(v, s->n_vectors) {
        const ptrdiff_t at = term * s->n_vectors + v;
        const vec prior = v_add(log_weight(s, v * LANES), log_probability(&s->forest, v * LANES));
        vary_codes(l, first, end, term, v, v_max(v_add(s->terms[at], v_sub(prior, s->log_priors[at])), v_set(-DBL_MAX)));
    }
    gather_masses(l, first, end, term);
    for (ptrdiff_t j = first; j < end; j++) s->row_codes[j] = -1;
}

/* Finds the normals of each present number, and the masses of each present code. The row's own
 * indicators are missing. With a `pattern`, their masses are found too. */
static void leave_out(leaver *l, const double *row, const double *pattern)
{
    scorer *s = &l->scorer;
    const ptrdiff_t n_codes = s->table->n_codes - l->encoder->n_indicators;

    open_row(s, row, -1), list_trials(l);
    EACH(j, s->table->n_codes) l->positions[j] = -1;
    EACH(j, l->encoder->n_fields) {
        const gk_field *field = l->encoder->fields + j;
        EACH(i, field->code >= 0 && field->number >= 0 ? s->n_present : 0)
            if (s->numbers[i] == field->number) l->positions[field->code] = i;
    }
    EACH(term, s->n_terms) {
        find_term(s, row, term), open_forest(&s->forest);
        EACH(v, s->n_vectors) {
            substitute_back(l, row, v, s->is_new_factor || s->n_exact < s->n_present || l->n_trials);
            leave_out_numbers(l, row, term, v);
            vary_codes(l, 0, n_codes, term, v, s->terms[term * s->n_vectors + v]), add_gains(l, v);
        }
        gather_masses(l, 0, n_codes, term);
        if (pattern && l->encoder->n_indicators) leave_out_indicators(l, pattern, term);
    }
}

#endif
