/* The distribution of each number and each code of a row, given all its others.
 *
 * Under one kernel, let P be the precision of the present numbers, and u be P times their residuals.
 * Without number j the kernel's log-density gains u_j^2 / 2 P_jj, and predicts x_j - u_j / P_jj with
 * the variance 1 / P_jj. Another level that moves the centre by s makes it gain u's - s'Ps / 2. So one
 * pass over the factor of factor.h serves all cells. An inexact number takes part as the noisy
 * measurement that has its truncated moments, as in expectation propagation.
 */
#ifndef GAKDE_LEAVE_OUT_H
#define GAKDE_LEAVE_OUT_H

#include "capped_mass.h"
#include "table.h"

/* Where missing codes make a row a sum of terms, the numbers' distributions take in every term. The codes'
 * take only the largest: so many, and as many more as give this number of levels to try. */
#define FEWEST_TERMS 4
#define MOST_TRIED_LEVELS 4096
/* An inexact number explains at least this share of its own variance, so that its noise is finite. */
#define LEAST_EXPLAINED 1e-6
/* The gains of this many levels are found together. */
#define TRIALS 8

typedef struct {
    const gk_encoder *encoder;
    scorer *scorer;
    normals numbers;       /* for each position, a vector for each term and vector of kernels */
    double *masses, *tops; /* the probability of a level, with the rest of the row, is its mass times exp(its code's top) */
    double *own_tops;      /* the log of the greatest part of the mass of a code's own level, in case that underflows */
    double *term_tops;     /* the log of each term's greatest kernel */
    int n_gathered;        /* the terms that the masses hold */
    int *positions;        /* for each code, the position of its own field's number, or -1 */
    /* A trial is another level of a code that shifts: its index, its code, and how it moves each number. */
    int *trial_levels, *trial_codes, n_trials;
    double *moves;
    vec *precision, *gradient, *column, *diagonals, *with_pattern;
    vec *logs; /* for each level and vector of kernels */
} left_out;

static void open_left_out(left_out *l, const gk_density *density, scorer *s, gk_arena *arena)
{
    const gk_table *table = density->table;
    const ptrdiff_t d = table->n_numbers, n_trials = table->most_terms > 1 ? table->n_levels + TRIALS : 0;

    l->encoder = density->encoder, l->scorer = s;
    const ptrdiff_t n_vectors = l->scorer->n_vectors, n_normals = d * table->most_terms * n_vectors;
    l->masses = GK_TAKE(arena, double, table->n_levels), l->tops = GK_TAKE(arena, double, table->n_codes);
    l->own_tops = GK_TAKE(arena, double, table->n_codes), l->term_tops = GK_TAKE(arena, double, table->most_terms);
    l->positions = GK_TAKE(arena, int, table->n_codes);
    l->trial_levels = GK_TAKE(arena, int, n_trials), l->trial_codes = GK_TAKE(arena, int, n_trials);
    l->moves = GK_TAKE(arena, double, n_trials * d);
    l->precision = GK_TAKE(arena, vec, d * d), l->diagonals = GK_TAKE(arena, vec, d * n_vectors);
    l->gradient = GK_TAKE(arena, vec, d), l->column = GK_TAKE(arena, vec, d);
    l->with_pattern = GK_TAKE(arena, vec, n_vectors), l->logs = GK_TAKE(arena, vec, table->n_levels * n_vectors);
    l->numbers.peaks = GK_TAKE(arena, vec, n_normals), l->numbers.means = GK_TAKE(arena, vec, n_normals);
    l->numbers.deviations = GK_TAKE(arena, vec, n_normals);
}

/* The normals of the number at position i, from one term on. */
INLINE normals normals_of(const left_out *l, int i, ptrdiff_t term)
{
    const ptrdiff_t at = (i * l->scorer->n_terms + term) * l->scorer->n_vectors;
    const normals own = {l->numbers.peaks + at, l->numbers.means + at, l->numbers.deviations + at};
    return own;
}

/* The share of a number's variance that its measurement takes away. Far out, rounding spoils the
 * variance within an interval, which is truly at most 1 / mean^2. No measurement is like a number with
 * an image, so that counts as exact. */
INLINE vec explained_share(const scorer *s, const double *row, int i, ptrdiff_t v)
{
    const vec one = v_set(1.0);
    if (i < s->n_exact || row[2 * s->table->n_numbers + s->numbers[i]] != 0) return one;
    const truncation *set = AT(s, sets, i) + v;
    const vec most = v_div(one, v_max(v_mul(set->mean, set->mean), one));
    return v_max(v_sub(one, v_min(set->variance, most)), v_set(LEAST_EXPLAINED));
}

/* start - a . b */
INLINE vec subtract_dot(vec start, const vec *a, const vec *b, int n)
{
    vec odd = n % 2 ? v_mul(a[0], b[0]) : v_set(0.0);
    for (int i = n % 2; i < n; i += 2) odd = v_fma(a[i], b[i], odd), start = v_fnma(a[i + 1], b[i + 1], start);
    return v_sub(start, odd);
}

/* Finds u, and P if it is wanted, from the last number to the first (Takahashi's equations). */
static void substitute_back(left_out *l, const double *row, ptrdiff_t v, int wants_precision)
{
    const scorer *s = l->scorer;
    const int n = s->n_present, *numbers = s->numbers;
    const ptrdiff_t line_length = s->table->n_numbers * s->n_vectors;
    vec *column = l->column, *gradient = l->gradient;

    for (int i = n - 1; i >= 0; i--) {
        const int n_later = n - 1 - i;
        const vec inverse = AT(s, inverses, i)[v], rate = v_mul(inverse, explained_share(s, row, i, v));
        const vec *entries = AT(s, factor, i) + v;
        vec *line = l->precision + i * n + i + 1;
        EACH(a, n_later) column[a] = v_mul(entries[numbers[i + 1 + a] * line_length], rate);
        gradient[i] = subtract_dot(v_mul(AT(s, whitened, i)[v], inverse), column, gradient + i + 1, n_later);
        if (!wants_precision) continue;
        for (int first = 0; first < n_later; first += UNROLL) {
            const vec *later[UNROLL];
            vec sums[UNROLL];
            EACH(u, UNROLL) later[u] = line + (first + u < n_later ? first + u + 1 : n_later) * n, sums[u] = v_set(0.0);
            EACH(a, n_later) EACH(u, UNROLL) sums[u] = v_fnma(column[a], later[u][a], sums[u]);
            EACH(u, UNROLL)
                if (first + u < n_later) line[first + u] = line[(first + u + 1) * n - 1] = sums[u];
        }
        l->diagonals[v * n + i] = line[-1] = subtract_dot(v_mul(inverse, rate), column, line, n_later);
    }
}

/* Writes what one vector of kernels predicts of each number without it. */
static void leave_out_numbers(left_out *l, const double *row, ptrdiff_t term, ptrdiff_t v)
{
    const scorer *s = l->scorer;

    EACH(i, s->n_present) {
        const normals own = normals_of(l, i, term);
        const vec precision = l->diagonals[v * s->n_present + i], variance = v_div(v_set(1.0), precision);
        const vec residual = v_mul(l->gradient[i], variance);
        vec peak = v_fma(v_mul(residual, v_set(0.5)), l->gradient[i], s->terms[term * s->n_vectors + v]);
        if (i < s->n_exact) {
            own.means[v] = v_sub(v_set(row[s->numbers[i]]), residual), own.deviations[v] = v_sqrt(variance);
        } else { /* take the measurement's noise out of the variance, and its scale out of the peak */
            const truncation set = AT(s, sets, i)[v];
            const vec inverse = AT(s, inverses, i)[v], explained = explained_share(s, row, i, v), rate = v_mul(inverse, explained);
            const vec total = v_div(v_set(1.0), v_mul(rate, inverse)), offset = v_div(set.mean, rate);
            const vec rest = v_fnma(total, v_sub(v_set(1.0), explained), variance);
            own.means[v] = v_add(AT(s, means, i)[v], v_sub(offset, residual));
            own.deviations[v] = v_sqrt(v_max(rest, v_mul(variance, v_set(LEAST_VARIANCE))));
            const vec scale = v_mul(v_mul(v_sqrt(v_mul(total, precision)), own.deviations[v]), set.factor);
            const vec log_scale = v_add(v_add(v_log(scale), set.exponent), v_set(LOG_ROOT_TWO_PI));
            peak = v_sub(v_fnma(v_mul(set.mean, v_set(0.5)), v_mul(offset, inverse), peak), log_scale);
        }
        own.peaks[v] = v_max(peak, v_set(-DBL_MAX));
    }
}

/* The vectors of the first level of a code, in `logs`. */
INLINE vec *logs_of_code(const left_out *l, const gk_node *node) { return l->logs + node->first_level * l->scorer->n_vectors; }

/* Adds to each level of the `code` an entry of a node's table: from `entry` on, and `step` apart. */
static void add_table_logs(const left_out *l, const gk_node *code, const gk_node *node, ptrdiff_t entry, ptrdiff_t step)
{
    const gk_table *table = l->scorer->table;
    const ptrdiff_t n_vectors = l->scorer->n_vectors, n_padded = table->n_padded;
    vec *logs = logs_of_code(l, code), *end = logs + code->n_levels * n_vectors;

    if (node->is_shared)
        for (const double *own = table->log_shared_tables + node->first_entry + entry; logs < end; logs += n_vectors, own += step) {
            const vec shared = v_set(*own);
            EACH(v, n_vectors) logs[v] = v_add(logs[v], shared);
        }
    else
        for (ptrdiff_t at = (node->first_entry + entry) * n_padded; logs < end; logs += n_vectors, at += step * n_padded) {
            const double *own = table->log_tables + at;
            EACH(v, n_vectors) logs[v] = v_add(logs[v], v_load(own + v * LANES));
        }
}

/* The probability of a level of the known code j, whose parent is missing, given all codes not below j. */
INLINE vec from_missing_parent(const forest *f, ptrdiff_t j, ptrdiff_t k, ptrdiff_t level)
{
    const gk_node *node = f->table->nodes + j, *parent = f->table->nodes + node->parent;
    vec total = v_set(0.0);
    EACH(p, parent->n_levels) {
        const vec without = v_div(f->posterior[parent->first_level + p], table_entry(f->table, node, k, p, f->codes[j], 0));
        total = v_fma(without, table_entry(f->table, node, k, p, level, 0), total);
    }
    return total;
}

/* Adds to each level of the known codes from `first` up to `end` the log-probability that the forest
 * gives it, and with it the codes below. */
static void vary_codes(left_out *l, ptrdiff_t first, ptrdiff_t end)
{
    forest *f = &l->scorer->forest;
    const gk_node *nodes = f->table->nodes;
    const ptrdiff_t n_vectors = l->scorer->n_vectors;
#define IS_VARIED(j) (first <= (j) && (j) < end && l->scorer->row_codes[j] >= 0)

    EACH(j, f->table->n_codes) {
        const gk_node *node = nodes + j;
        const int above = parent_level(f, node);
        if (above < 0 || f->codes[j] < 0) continue;
        if (IS_VARIED(j)) add_table_logs(l, node, node, above * node->n_levels, 1);
        if (IS_VARIED(node->parent)) add_table_logs(l, nodes + node->parent, node, f->codes[j], node->n_levels);
    }
    EACH(v, f->needs_messages ? n_vectors : 0) { /* the edges between a known code and a missing one */
        find_posteriors(f, v * LANES);
        EACH(j, f->table->n_codes) {
            const gk_node *node = nodes + j;
            const int from_above = IS_VARIED(j) && parent_level(f, node) < 0;
            if (!from_above && !(f->has_evidence[j] && IS_VARIED(node->parent))) continue;
            const gk_node *code = from_above ? node : nodes + node->parent;
            vec *logs = logs_of_code(l, code) + v;
            EACH(level, code->n_levels) {
                const vec message = from_above ? from_missing_parent(f, j, v * LANES, level) : total_weight(f, j, v * LANES, level);
                logs[level * n_vectors] = v_add(logs[level * n_vectors], v_log(message));
            }
        }
    }
}

/* Lists the trials. Their moves lie in blocks of TRIALS, by number. */
static void list_trials(left_out *l)
{
    const scorer *s = l->scorer;
    const gk_table *table = s->table;
    const int n = s->n_present, *numbers = s->numbers;
    int t = 0;

    EACH(j, n ? table->n_codes : 0) {
        const gk_node *node = table->nodes + j;
        if (s->row_codes[j] < 0 || !node->has_shifts) continue;
        const double *own = table->shifts + (node->first_level + s->row_codes[j]) * table->n_numbers;
        EACH(level, node->n_levels) {
            const double *other = table->shifts + (node->first_level + level) * table->n_numbers;
            double *moves = l->moves + (t - t % TRIALS) * n + t % TRIALS;
            if (level == s->row_codes[j]) continue;
            EACH(i, n) moves[i * TRIALS] = other[numbers[i]] - own[numbers[i]];
            l->trial_levels[t] = (int)node->first_level + level, l->trial_codes[t++] = j;
        }
    }
    for (l->n_trials = t; t % TRIALS; t++) EACH(i, n) l->moves[(t - t % TRIALS) * n + t % TRIALS + i * TRIALS] = 0;
}

/* Writes for each trial's level what its shift gains under one vector of kernels. */
static void find_gains(const left_out *l, ptrdiff_t v)
{
    const int n = l->scorer->n_present;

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
            vec *out = l->logs + l->trial_levels[first + t] * l->scorer->n_vectors + v, gain = gains[t];
            if (own >= 0) { /* the field's own number is left out, and its u has changed */
                const vec *line = l->precision + own * n;
                vec change = v_set(0.0);
                EACH(j, n) change = v_fnma(line[j], v_set(moves[j * TRIALS + t]), change);
                gain = v_fma(v_div(change, line[own]), v_fma(change, v_set(0.5), l->gradient[own]), gain);
            }
            *out = gain;
        }
    }
}

/* Adds one term to the masses of the known code j. Its `logs` lack only a constant for each kernel,
 * which follows from the kernel's term with the row's own level. */
static void gather_masses(left_out *l, ptrdiff_t j, ptrdiff_t term, const vec *own_terms)
{
    const gk_node *node = l->scorer->table->nodes + j;
    const ptrdiff_t n_vectors = l->scorer->n_vectors, n_levels = node->n_levels;
    const vec *logs = logs_of_code(l, node), *own_logs = logs + l->scorer->row_codes[j] * n_vectors;
    double *masses = l->masses + node->first_level;
    vec *constants = l->scorer->products, tops = v_set(l->n_gathered ? l->tops[j] : -DBL_MAX);
    vec own_tops = v_set(l->n_gathered ? l->own_tops[j] : -DBL_MAX);

    EACH(v, n_vectors) {
        vec own = own_terms[v], highest = logs[v];
        if (l->positions[j] >= 0) { /* the field's number is left out with its code */
            const normals number = normals_of(l, l->positions[j], term);
            own = v_add(number.peaks[v], v_log(v_mul(number.deviations[v], v_set(ROOT_TWO_PI))));
        }
        for (ptrdiff_t level = 1; level < n_levels; level++) highest = v_max(logs[level * n_vectors + v], highest);
        constants[v] = v_sub(own, own_logs[v]), tops = v_max(v_add(highest, constants[v]), tops);
        own_tops = v_max(own, own_tops);
    }
    const double top = v_highest(tops), scale = l->n_gathered ? exp(l->tops[j] - top) : 0;
    EACH(level, n_levels) {
        vec sums = v_set(0.0);
        EACH(v, n_vectors) {
            const vec excess = v_sub(v_add(logs[level * n_vectors + v], constants[v]), v_set(top));
            sums = v_add_exp2(v_mul(excess, v_set(1 / LN2)), sums);
        }
        masses[level] = v_sum(sums) + (l->n_gathered ? scale * masses[level] : 0);
    }
    l->tops[j] = top, l->own_tops[j] = v_highest(own_tops);
}

/* Finds the masses of the indicators' levels, given the row and the rest of its `pattern`. */
static void leave_out_indicators(left_out *l, const double *pattern, ptrdiff_t term)
{
    scorer *s = l->scorer;
    const ptrdiff_t end = s->table->n_codes, first = end - l->encoder->n_indicators;
    vec *terms = l->with_pattern;

    for (ptrdiff_t j = first; j < end; j++) s->row_codes[j] = s->forest.codes[j] = (int)pattern[j - first];
    find_priors(s, terms), vary_codes(l, first, end);
    EACH(v, s->n_vectors) terms[v] = v_max(v_add(AT(s, terms, term)[v], v_sub(terms[v], AT(s, log_priors, term)[v])), v_set(-DBL_MAX));
    for (ptrdiff_t j = first; j < end; j++) gather_masses(l, j, term, terms), s->row_codes[j] = -1;
}

/* The index of the first value that is the highest, but for rounding. */
static int highest_of(const double *values, ptrdiff_t n)
{
    int best = 0;
    EACH(i, n) best = values[i] > values[best] + 1e-9 ? i : best;
    return best;
}

/* Writes one term's normals. If `with_codes`, also adds the term to the masses. */
static void leave_out_term(left_out *l, const double *row, const double *pattern, ptrdiff_t term, int with_codes)
{
    scorer *s = l->scorer;
    const ptrdiff_t n_codes = s->table->n_codes - l->encoder->n_indicators;

    find_term(s, row, term);
    if (with_codes) memset(l->logs, 0, (size_t)(s->table->n_levels * s->n_vectors) * sizeof(vec));
    EACH(v, s->n_vectors) {
        substitute_back(l, row, v, s->is_new_factor || s->n_exact < s->n_present || (with_codes && l->n_trials));
        leave_out_numbers(l, row, term, v);
        if (with_codes) find_gains(l, v);
    }
    s->is_new_factor = 0;
    if (!with_codes) return;
    read_codes(&s->forest), vary_codes(l, 0, n_codes);
    EACH(j, n_codes)
        if (s->row_codes[j] >= 0) gather_masses(l, j, term, AT(s, terms, term));
    if (pattern && l->encoder->n_indicators) leave_out_indicators(l, pattern, term);
    l->n_gathered++;
}

/* Finds the normals of each present number, and the masses of each present code. The row's own
 * indicators are missing. With a `pattern`, their masses are found too. Returns the row's log-density. */
static double leave_out(left_out *l, const double *row, const double *pattern)
{
    scorer *s = l->scorer;
    const ptrdiff_t most_gathered = FEWEST_TERMS + MOST_TRIED_LEVELS / (s->table->n_levels + 1);

    begin_row(s, row, -1), list_trials(l), l->n_gathered = 0;
    EACH(j, s->table->n_codes) l->positions[j] = -1;
    EACH(j, l->encoder->n_fields) {
        const gk_field *field = l->encoder->fields + j;
        EACH(i, field->code >= 0 && field->number >= 0 ? s->n_present : 0)
            if (s->numbers[i] == field->number) l->positions[field->code] = i;
    }
    EACH(term, s->n_terms) {
        vec tops = v_set(-DBL_MAX);
        leave_out_term(l, row, pattern, term, s->n_terms <= most_gathered);
        EACH(v, s->n_vectors) tops = v_max(AT(s, terms, term)[v], tops);
        l->term_tops[term] = v_highest(tops);
    }
    while (l->n_gathered < s->n_terms && l->n_gathered < most_gathered) {
        const int term = highest_of(l->term_tops, s->n_terms);
        leave_out_term(l, row, pattern, term, 1), l->term_tops[term] = -HUGE_VAL;
    }
    return log_sum_of_terms(s);
}

#endif
