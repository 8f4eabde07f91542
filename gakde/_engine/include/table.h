/* The density of one row of a table under every kernel. A vector's lanes are kernels.
 *
 * Numbers. The covariance of a row's exact numbers is factored by Cholesky's method, and a row
 * reuses the columns of the factor that it has in common with the row before. The numbers that are
 * only known to lie in an interval follow one by one: each contributes its interval's probability,
 * and the rest are updated by its truncated moments (Mendell and Elston, 1974). Every step is a
 * proper conditional distribution, so the probabilities of all cells sum to 1.
 *
 * Codes. A missing code that shifts a present number makes the row a sum of *terms*, one for each
 * level. The codes with the largest shifts are summed so while their combinations are few. Any
 * others add the mean and the covariance of their shifts to each kernel's own.
 */
#ifndef GAKDE_TABLE_H
#define GAKDE_TABLE_H

#include <string.h>

#include "forest.h"

/* A conditional variance under this fraction of the variance is rounding error. */
#define LEAST_VARIANCE 1e-16

INLINE ptrdiff_t line_start(ptrdiff_t i) { return i * (i + 1) / 2; }

typedef struct {
    const gk_table *table;
    forest forest;
    ptrdiff_t n_vectors, n_terms;
    /* The row's numbers: the exact ones, then the other present ones, and last any target. */
    int *numbers, n_exact, n_present, n_numbers;
    int *n_valid, is_new_factor; /* the entries of each line that still hold; whether any line has changed */
    int *row_codes, *summed, n_summed, n_matched; /* the matched codes follow the summed ones */
    int *listed, *spare, *order;
    double *shift, *sizes;
    interval *intervals;
    vec *products, *offsets;
    /* Each entry of the rest has a vector for every vector of kernels. Most have an entry for each
     * position in the list of numbers. */
    vec *factor;            /* Cholesky's L below its diagonal: a line of d entries for each number itself */
    vec *inverses;          /* 1 / L_ii: over the deviation of a number, given those before it */
    vec *means, *whitened;  /* its mean, given those before it; and how many deviations out it is */
    vec *log_volumes;       /* of the exact numbers up to each */
    vec *given_exact;       /* the triangle of the other numbers' covariances, given the exact ones */
    vec *weighted;          /* the present line of L, times the share of its variance that each number explains */
    truncation *sets;       /* of the inexact numbers */
    vec *added, *added_means; /* a triangle and a vector: what the codes that are not summed add */
    vec *log_priors, *terms;  /* for each term */
} scorer;

/* Prepares for n rows at a time. */
static void open_scorer(scorer *s, const gk_table *table, ptrdiff_t n, gk_arena *arena)
{
    const ptrdiff_t d = table->n_numbers, m = table->n_codes, n_shifted = table->most_terms > 1 ? d : 0;

    s->table = table, s->n_vectors = (table->n_kernels + LANES - 1) / LANES;
    s->n_exact = s->n_numbers = -1, s->n_matched = 0;
    open_forest(&s->forest, table, arena);
    s->numbers = GK_TAKE(arena, int, d), s->n_valid = GK_TAKE(arena, int, d);
    s->listed = GK_TAKE(arena, int, 2 * d + 2);
    s->row_codes = GK_TAKE(arena, int, m), s->summed = GK_TAKE(arena, int, m);
    s->order = GK_TAKE(arena, int, n), s->spare = GK_TAKE(arena, int, n);
    s->shift = GK_TAKE(arena, double, d + LANES), s->sizes = GK_TAKE(arena, double, m);
    s->intervals = GK_TAKE(arena, interval, s->n_vectors);
    s->products = GK_TAKE(arena, vec, s->n_vectors), s->offsets = GK_TAKE(arena, vec, 3 * d + line_start(n_shifted));
    vec **by_position[] = {&s->inverses, &s->means, &s->whitened, &s->log_volumes, &s->weighted, &s->added_means};
    EACH(i, 6) *by_position[i] = GK_TAKE(arena, vec, d * s->n_vectors);
    s->sets = GK_TAKE(arena, truncation, d * s->n_vectors), s->factor = GK_TAKE(arena, vec, d * d * s->n_vectors);
    s->given_exact = GK_TAKE(arena, vec, line_start(d) * s->n_vectors);
    s->added = GK_TAKE(arena, vec, line_start(n_shifted) * s->n_vectors);
    s->log_priors = GK_TAKE(arena, vec, table->most_terms * s->n_vectors);
    s->terms = GK_TAKE(arena, vec, table->most_terms * s->n_vectors);
    EACH(j, arena->memory ? d : 0) s->n_valid[j] = 0;
}

/* The vectors of entry i of one of a scorer's arrays. */
#define AT(s, array, i) ((s)->array + (i) * (s)->n_vectors)

/* The line of the factor for the number at position i, from column j on. */
INLINE vec *line_of(const scorer *s, int i, int j) { return AT(s, factor, s->numbers[i] * s->table->n_numbers + j); }

/* Where the covariance of two numbers stands among a Gaussian's entries. */
INLINE ptrdiff_t covariance_entry(ptrdiff_t d, ptrdiff_t i, ptrdiff_t j)
{
    return 1 + d + (i > j ? line_start(i) + j : line_start(j) + i);
}

INLINE ptrdiff_t row_length(const gk_table *table) { return 3 * table->n_numbers + table->n_codes; }

enum { EXACT, INEXACT, MISSING };

INLINE int state_of(const double *row, ptrdiff_t d, ptrdiff_t j)
{
    const int is_missing = row[j] != row[j];
    return is_missing + ((row[j] != row[d + j]) | (row[2 * d + j] != 0)); /* without a branch */
}

/* Orders the rows so that those with the same exact numbers stand together: a radix sort. */
static void sort_rows(scorer *s, const double *rows, ptrdiff_t n)
{
    const ptrdiff_t d = s->table->n_numbers, length = row_length(s->table);
    EACH(i, n) s->order[i] = i;
    for (ptrdiff_t o = d - 1; o >= 0 && n > 2; o--) {
        int n_exact = 0, n_others = 0;
        EACH(i, n) {
            const int row = s->order[i], is_exact = state_of(rows + row * length, d, s->table->number_order[o]) == EXACT;
            s->order[n_exact] = s->spare[n_others] = row;
            n_exact += is_exact, n_others += !is_exact;
        }
        memcpy(s->order + n_exact, s->spare, (size_t)n_others * sizeof(int));
    }
}

/* Lists the row's numbers. Returns how many of the first ones are those of the last row, and as exact. */
static int list_numbers(scorer *s, const double *row, ptrdiff_t target)
{
    const ptrdiff_t d = s->table->n_numbers;
    int *listed = s->listed, *inexact = listed + d + 1, n_exact = 0, n_inexact = 0, same = 0;

    EACH(o, d) {
        const int j = (int)s->table->number_order[o], state = state_of(row, d, j);
        listed[n_exact] = inexact[n_inexact] = j;
        n_exact += state == EXACT, n_inexact += state == INEXACT;
    }
    EACH(i, n_inexact) listed[n_exact + i] = inexact[i];
    int n = s->n_present = n_exact + n_inexact;
    if (target >= 0) listed[n++] = (int)target;
    const int most = n_exact == s->n_exact ? (n < s->n_numbers ? n : s->n_numbers) : n_exact < s->n_exact ? n_exact : s->n_exact;
    while (same < most && listed[same] == s->numbers[same]) same++;
    EACH(i, n) s->numbers[i] = listed[i];
    s->n_exact = n_exact, s->n_numbers = n;
    return same;
}

/* Chooses which missing codes to sum over, and which to match by their moments. */
static void list_codes(scorer *s)
{
    const gk_table *table = s->table;
    int count = 0;
    EACH(j, table->n_codes) {
        double size = 0;
        if (s->row_codes[j] >= 0 || !table->nodes[j].has_shifts) continue;
        EACH(i, s->n_numbers) size += table->shift_sizes[j * table->n_numbers + s->numbers[i]];
        if (size == 0) continue;
        int at = count++; /* an insertion sort, largest first */
        for (; at > 0 && s->sizes[at - 1] < size; at--) s->sizes[at] = s->sizes[at - 1], s->summed[at] = s->summed[at - 1];
        s->sizes[at] = size, s->summed[at] = j;
    }
    s->n_summed = 0, s->n_terms = 1;
    EACH(i, count) {
        const int j = s->summed[i];
        if (s->n_terms * table->nodes[j].n_levels > (i > 0 ? table->most_combinations : table->most_terms)) continue;
        s->summed[i] = s->summed[s->n_summed], s->summed[s->n_summed++] = j;
        s->n_terms *= table->nodes[j].n_levels;
    }
    s->n_matched = count - s->n_summed;
}

/* Gives the summed codes the levels of one term; with a term of -1, leaves them missing. */
static void set_codes(scorer *s, ptrdiff_t term)
{
    memcpy(s->forest.codes, s->row_codes, (size_t)s->table->n_codes * sizeof(int));
    for (int i = 0; i < s->n_summed && term >= 0; i++) {
        const ptrdiff_t n_levels = s->table->nodes[s->summed[i]].n_levels;
        s->forest.codes[s->summed[i]] = (int)(term % n_levels), term /= n_levels;
    }
}

static void add_up_shifts(const gk_table *table, const int *codes, double *shift)
{
    const ptrdiff_t d = table->n_numbers;
    for (ptrdiff_t i = 0; i < d; i += LANES) {
        vec sum = v_set(0.0);
        EACH(j, table->n_codes)
            if (table->nodes[j].has_shifts && codes[j] >= 0)
                sum = v_add(sum, v_load(table->shifts + (table->nodes[j].first_level + codes[j]) * d + i));
        v_store(shift + i, sum);
    }
}

/* Finds the mean and the covariance of the matched codes' shifts, as if they were independent. */
static void match_moments(scorer *s, ptrdiff_t k)
{
    const int n = s->n_numbers;
    vec *mean = s->offsets, *offsets = mean + n, *means = offsets + n, *covariance = means + n;

    find_posteriors(&s->forest, k);
    EACH(i, n) means[i] = v_set(0.0);
    EACH(i, line_start(n)) covariance[i] = v_set(0.0);
    EACH(c, s->n_matched) {
        const gk_node *node = s->table->nodes + s->summed[s->n_summed + c];
        const double *shifts = s->table->shifts + node->first_level * s->table->n_numbers;
        const vec *posterior = s->forest.posterior + node->first_level;
#define SHIFT(level, i) v_set(shifts[(level) * s->table->n_numbers + s->numbers[i]])
        EACH(i, n) {
            mean[i] = v_set(0.0);
            EACH(level, node->n_levels) mean[i] = v_fma(posterior[level], SHIFT(level, i), mean[i]);
            means[i] = v_add(means[i], mean[i]);
        }
        EACH(level, node->n_levels) EACH(i, n) {
            vec *line = covariance + line_start(i);
            offsets[i] = v_sub(SHIFT(level, i), mean[i]);
            const vec weighted = v_mul(posterior[level], offsets[i]);
            EACH(j, i + 1) line[j] = v_fma(weighted, offsets[j], line[j]);
        }
    }
    EACH(i, n) AT(s, added_means, i)[k / LANES] = means[i];
    EACH(i, line_start(n)) AT(s, added, i)[k / LANES] = covariance[i];
}

INLINE void subtract_some_dots(const int count, ptrdiff_t v, ptrdiff_t n_vectors, vec *out, const double *start,
                               const vec *a, const vec *b, int n, const vec *scale)
{
    vec sums[UNROLL];
    EACH(u, count) sums[u] = v_load(start + (v + u) * LANES);
    for (ptrdiff_t at = v; at < n * n_vectors; at += n_vectors) EACH(u, count) sums[u] = v_fnma(a[at + u], b[at + u], sums[u]);
    EACH(u, count) out[v + u] = scale ? v_mul(sums[u], scale[v + u]) : sums[u];
}

/* out = start - a . b for every kernel, times any `scale`. a and b have n entries. */
INLINE void subtract_dots(ptrdiff_t n_vectors, vec *out, const void *start, const vec *a, const vec *b, int n,
                          const vec *scale)
{
    IN_BLOCKS(v, n_vectors, subtract_some_dots, v, n_vectors, out, (const double *)start, a, b, n, scale);
}

/* Every kernel's covariance of the numbers at positions i and j <= i. */
INLINE const double *covariances_of(const scorer *s, int i, int j)
{
    const gk_table *table = s->table;
    const double *own = table->gaussians + covariance_entry(table->n_numbers, s->numbers[i], s->numbers[j]) * table->n_padded;
    if (!s->n_matched) return own;
    EACH(v, s->n_vectors) s->products[v] = v_add(v_load(own + v * LANES), AT(s, added, line_start(i) + j)[v]);
    return (const double *)s->products;
}

/* Writes a variance less a . b, which rounding must not make 0 or less. */
INLINE void reduce_variances(ptrdiff_t n_vectors, vec *out, const double *variances, const vec *a, const vec *b, int n)
{
    subtract_dots(n_vectors, out, variances, a, b, n, NULL);
    EACH(v, n_vectors) out[v] = v_max(out[v], v_mul(v_load(variances + v * LANES), v_set(LEAST_VARIANCE)));
}

/* Brings the factor up to date, where the first `same` numbers are those of the last row. */
static void factor_lines(scorer *s, int same)
{
    const int n_exact = s->n_exact, n_kept = same < n_exact ? same : n_exact;
    const ptrdiff_t n_vectors = s->n_vectors;

    EACH(j, s->table->n_numbers) s->n_valid[j] = s->n_valid[j] < n_kept ? s->n_valid[j] : n_kept;
    /* A column at a time, as its entries do not wait for each other. */
    for (int j = 0; j < n_exact; j++) {
        vec *inverses = AT(s, inverses, j), *log_volumes = AT(s, log_volumes, j);
        const vec *above = line_of(s, j, 0);
        if (j >= same) {
            reduce_variances(n_vectors, inverses, covariances_of(s, j, j), above, above, j);
            EACH(v, n_vectors) {
                const vec log_width = v_fma(v_log(inverses[v]), v_set(0.5), v_set(LOG_ROOT_TWO_PI));
                log_volumes[v] = j ? v_add(log_volumes[v - n_vectors], log_width) : log_width;
                inverses[v] = v_div(v_set(1.0), v_sqrt(inverses[v]));
            }
        }
        for (int i = j < same ? same : j + 1; i < s->n_numbers; i++) {
            if (s->n_valid[s->numbers[i]] > j) continue;
            subtract_dots(n_vectors, line_of(s, i, j), covariances_of(s, i, j), line_of(s, i, 0), above, j, inverses);
            s->n_valid[s->numbers[i]] = j + 1;
        }
    }
    for (int i = same > n_exact ? same : n_exact; i < s->n_numbers; i++) {
        vec *out = AT(s, given_exact, line_start(i - n_exact));
        const vec *line = line_of(s, i, 0);
        for (int j = n_exact; j < i; j++, out += n_vectors)
            subtract_dots(n_vectors, out, covariances_of(s, i, j), line, line_of(s, j, 0), n_exact, NULL);
        reduce_variances(n_vectors, out, covariances_of(s, i, i), line, line, n_exact);
    }
}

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
