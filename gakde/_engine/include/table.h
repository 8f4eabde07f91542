/* The density of one row of a table under every kernel. A vector's lanes are kernels.
 *
 * Numbers. The exact ones have a Gaussian density, by the factor of factor.h. Those that are only
 * known to lie in an interval follow one by one: each contributes its interval's probability, and the
 * rest are updated by its truncated moments (Mendell and Elston, 1974). Every step is a proper
 * conditional distribution, so the probabilities of all cells sum to 1.
 *
 * Codes. A missing code that shifts a present number makes the row a sum of *terms*, one for each
 * level. The codes with the largest shifts are summed so while their combinations are few. Any
 * others add the mean and the covariance of their shifts to each kernel's own.
 */
#ifndef GAKDE_TABLE_H
#define GAKDE_TABLE_H

#include "factor.h"

/* Writes the log of each kernel's weight, times the probability of the forest's codes. */
static void find_priors(scorer *s, vec *logs)
{
    const gk_table *table = s->table;
    EACH(v, s->n_vectors) logs[v] = ENTRY(table, gaussians, 0, v * LANES);
    EACH(i, table->log_masses ? s->n_numbers : 0)
        EACH(v, s->n_vectors) logs[v] = v_sub(logs[v], ENTRY(table, log_masses, s->numbers[i], v * LANES));
    read_codes(&s->forest), add_log_probability(&s->forest, s->n_vectors, logs);
}

/* Leaves a scorer as a complete row would have, which spares the next such row its factorisation. It
 * serves an exported table without codes, whose `factors` export.h describes. */
INLINE void start_from_factors(scorer *s, const double *factors)
{
    const int d = s->n_exact = s->n_numbers = (int)s->table->n_numbers;
    EACH(i, d) s->numbers[i] = s->n_valid[i] = i;
    EACH(i, d) {
        const size_t size = (size_t)s->n_vectors * sizeof(vec);
        EACH(j, i + 2) {
            memcpy(j < i ? line_of(s, i, j) : j == i ? AT(s, inverses, i) : AT(s, log_volumes, i), factors, size);
            factors += s->table->n_padded;
        }
    }
    find_priors(s, s->log_priors);
    s->n_terms = 1, s->n_summed = 0;
}

/* Prepares all that depends only on the row's codes, and on which numbers it has. */
static void begin_row(scorer *s, const double *row, ptrdiff_t target)
{
    const gk_table *table = s->table;
    const int last_count = s->n_numbers, had_matched = s->n_matched;
    int same_lines = list_numbers(s, row, target);
    const int same_numbers = same_lines == s->n_numbers && last_count == s->n_numbers;
    int is_same = same_numbers;

    EACH(j, table->n_codes) {
        const double code = row[3 * table->n_numbers + j];
        const int level = code >= 0 && code < (double)table->nodes[j].n_levels ? (int)code : -1;
        is_same = is_same && s->row_codes[j] == level, s->row_codes[j] = level;
    }
    s->is_new_factor = 0;
    if (is_same) return;
    list_codes(s);
    EACH(term, s->n_terms) set_codes(s, term), find_priors(s, AT(s, log_priors, term));
    if (s->n_matched) {
        set_codes(s, -1), read_codes(&s->forest);
        EACH_KERNEL(k, table) match_moments(s, k);
    }
    if (s->n_matched || had_matched) same_lines = 0;
    s->is_new_factor = !same_numbers || same_lines < s->n_numbers;
    if (s->is_new_factor) factor_lines(s, same_lines);
}

/* Writes how far x lies above each kernel's mean of the number at position i, given those before it,
 * times any `scale`. */
INLINE void find_offsets(const scorer *s, int i, double x, vec *out, const vec *scale)
{
    const ptrdiff_t n_vectors = s->n_vectors, j = s->numbers[i];
    const double *centers = s->table->gaussians + (1 + j) * s->table->n_padded;
    const vec start = v_set(x - s->shift[j]);

    EACH(v, n_vectors) out[v] = v_sub(start, v_load(centers + v * LANES));
    if (s->n_matched) EACH(v, n_vectors) out[v] = v_sub(out[v], AT(s, added_means, i)[v]);
    subtract_dots(n_vectors, out, out, line_of(s, i, 0), s->whitened, i, scale);
}

/* Adds the log-density of the exact numbers to the terms. */
static void condition_on_exact(const scorer *s, const double *row, vec *terms)
{
    const ptrdiff_t n_vectors = s->n_vectors;
    const vec *whitened = s->whitened, *log_volumes = AT(s, log_volumes, s->n_exact - 1);
    vec *squares = s->products;

    EACH(i, s->n_exact) find_offsets(s, i, row[s->numbers[i]], AT(s, whitened, i), AT(s, inverses, i));
    EACH(v, n_vectors) squares[v] = v_set(0.0);
    subtract_dots(n_vectors, squares, squares, whitened, whitened, s->n_exact, NULL);
    EACH(v, n_vectors) terms[v] = v_add(terms[v], v_sub(v_mul(squares[v], v_set(0.5)), log_volumes[v]));
}

/* Finds the mean and the inverse deviation of the inexact number at position i, given all before it,
 * and its column of the factor. */
static void condition_inexact(const scorer *s, int i)
{
    const int n_exact = s->n_exact, at = i - n_exact;
    const ptrdiff_t n_vectors = s->n_vectors;
    const vec *line = line_of(s, i, n_exact);
    const truncation *sets = AT(s, sets, n_exact);
    vec *weighted = s->weighted, *inverses = AT(s, inverses, i), *means = AT(s, means, i);

    EACH(t, at * n_vectors) weighted[t] = v_fnma(line[t], sets[t].variance, line[t]);
    reduce_variances(n_vectors, inverses, (const double *)AT(s, given_exact, line_start(at) + at), line, weighted, at);
    EACH(v, n_vectors) inverses[v] = v_div(v_set(1.0), v_sqrt(inverses[v]));
    find_offsets(s, i, 0, means, NULL);
    EACH(v, n_vectors) means[v] = v_negate(means[v]);
    for (int a = i + 1; a < s->n_numbers; a++)
        subtract_dots(n_vectors, line_of(s, a, i), AT(s, given_exact, line_start(a - n_exact) + at), line_of(s, a, n_exact),
                      weighted, at, inverses);
}

/* An interval of no width has a density in place of a probability. */
INLINE truncation truncate_to(double low, double high, vec mean, vec inverse)
{
    const vec a = v_mul(v_sub(v_set(low), mean), inverse);
    if (low == high) {
        const truncation point = {v_fnma(v_mul(a, v_set(0.5)), a, v_set(-LOG_ROOT_TWO_PI)), inverse, a, v_set(0.0)};
        return point;
    }
    const interval cell = mirror_interval(a, v_mul(v_sub(v_set(high), mean), inverse));
    return interval_moments(&cell, interval_area(&cell));
}

/* Multiplies the terms by the probability of the inexact number at position i. Factors gather in
 * `products`, and move into the logarithms before they could overflow. */
static void truncate_number(const scorer *s, const double *row, int i, vec *terms)
{
    const ptrdiff_t d = s->table->n_numbers, j = s->numbers[i], n_vectors = s->n_vectors;
    const double low = row[j], high = row[d + j], image = row[2 * d + j];
    const vec *means = AT(s, means, i), *inverses = AT(s, inverses, i);
    vec *whitened = AT(s, whitened, i), *products = s->products;
    truncation *sets = AT(s, sets, i);
    interval *cells = s->intervals;

    if (image != 0) {
        EACH(v, n_vectors) sets[v] = truncate_to(low, high, means[v], inverses[v]);
        EACH(v, n_vectors) sets[v] = unite(sets[v], truncate_to(low + image, high + image, means[v], inverses[v]));
    } else { /* short loops, whose turns overlap */
        EACH(v, n_vectors)
            cells[v] = mirror_interval(v_mul(v_sub(v_set(low), means[v]), inverses[v]), v_mul(v_sub(v_set(high), means[v]), inverses[v]));
        EACH(v, n_vectors) sets[v].factor = interval_area(cells + v);
        EACH(v, n_vectors) sets[v] = interval_moments(cells + v, sets[v].factor);
    }
    EACH(v, n_vectors) {
        vec product = v_mul(products[v], sets[v].factor);
        terms[v] = v_add(terms[v], sets[v].exponent), whitened[v] = sets[v].mean;
        if (v_any_gt(product, v_set(1e100)) || v_any_gt(v_set(1e-100), product))
            terms[v] = v_add(terms[v], v_log(product)), product = v_set(1.0);
        products[v] = product;
    }
}

/* Writes one term's logarithm under every kernel. One that overflows is -DBL_MAX. */
static void find_term(scorer *s, const double *row, ptrdiff_t term)
{
    const ptrdiff_t n_vectors = s->n_vectors;
    const vec *log_priors = AT(s, log_priors, term);
    vec *terms = AT(s, terms, term), *products = s->products;

    set_codes(s, term), add_up_shifts(s->table, s->forest.codes, s->shift);
    EACH(v, n_vectors) terms[v] = log_priors[v];
    if (s->n_exact) condition_on_exact(s, row, terms);
    if (s->n_exact < s->n_present) {
        EACH(v, n_vectors) products[v] = v_set(1.0);
        for (int i = s->n_exact; i < s->n_present; i++) condition_inexact(s, i), truncate_number(s, row, i, terms);
        EACH(v, n_vectors) terms[v] = v_add(terms[v], v_log(products[v]));
    }
    EACH(v, n_vectors) terms[v] = v_max(terms[v], v_set(-DBL_MAX));
}

/* Replaces logarithms by their exponentials over the highest. Returns that and their sum. */
INLINE double exponentiate(vec *logs, ptrdiff_t count, double *sum)
{
    vec tops = logs[0], sums = v_set(0.0);
    for (ptrdiff_t i = 1; i < count; i++) tops = v_max(logs[i], tops);
    const double top = v_highest(tops);
    for (ptrdiff_t i = 0; i < count; i++) logs[i] = v_exp(v_sub(logs[i], v_set(top))), sums = v_add(sums, logs[i]);
    *sum = v_sum(sums);
    return top;
}

/* Uses up the terms. */
static double log_sum_of_terms(scorer *s)
{
    double sum;
    const double top = exponentiate(s->terms, s->n_terms * s->n_vectors, &sum);
    return top > -FARTHEST * FARTHEST / 4 ? top + log(sum) : -HUGE_VAL;
}

/* Adds each row's log-density to its entry of `logs`. */
static void score_rows(scorer *s, const double *rows, ptrdiff_t n, double *logs)
{
    const unsigned mode = begin_flush_to_zero();

    sort_rows(s, rows, n);
    EACH(i, n) {
        const double *row = rows + s->order[i] * row_length(s->table);
        begin_row(s, row, -1);
        for (ptrdiff_t term = 0; term < s->n_terms; term++) find_term(s, row, term);
        logs[s->order[i]] += log_sum_of_terms(s);
    }
    end_flush_to_zero(mode);
}

#endif
