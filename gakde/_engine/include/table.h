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

/* The working memory of one vector of kernels. An index is a number's position in the row's list,
 * except that of a line of the factor, which is the number itself. */
typedef struct {
    vec *factor;                /* d lines of d: Cholesky's factor L, below its diagonal */
    vec *inverses;              /* 1 / L_ii: over the deviation of each number, given those before it */
    vec *means, *whitened;      /* its mean, given those before it; and how many deviations out it is */
    vec *log_volumes;           /* of the exact numbers up to each */
    vec *given_exact, *covariance; /* triangles for the other numbers: given the exact ones, and given all so far */
    truncation *sets;           /* of each inexact number */
    vec *added, *added_means;   /* what the codes that are not summed add */
} workspace;

typedef struct {
    const gk_table *table;
    forest forest;
    ptrdiff_t n_vectors, n_terms, most_combinations, most_terms;
    /* The row's numbers: the exact ones, then the other present ones, and last any target. */
    int *numbers, n_exact, n_present, n_numbers;
    int *n_valid, is_new_factor; /* the entries of each line that still hold; whether any line has changed */
    int *row_codes, *summed, n_summed, n_matched; /* the matched codes follow the summed ones */
    int *spare, *order;
    double *shift, *sizes;
    workspace *workspaces;
    interval *intervals;
    vec *log_priors, *terms, *products, *offsets;
} scorer;

/* Prepares for n rows, in which at most `most_terms` combinations of levels are summed. */
static void open_scorer(scorer *s, const gk_table *table, ptrdiff_t n, ptrdiff_t most_terms, gk_arena *arena)
{
    const ptrdiff_t d = table->n_numbers, m = table->n_codes, n_shifted = table->most_terms > 1 ? d : 0;

    s->table = table, s->n_vectors = (table->n_kernels + LANES - 1) / LANES;
    s->most_terms = most_terms < table->most_terms ? most_terms : table->most_terms;
    s->most_combinations = most_terms < table->most_combinations ? most_terms : table->most_combinations;
    s->n_exact = s->n_numbers = -1, s->n_matched = 0;
    take_forest(&s->forest, table, arena);
    s->numbers = GK_TAKE(arena, int, d), s->n_valid = GK_TAKE(arena, int, d);
    s->row_codes = GK_TAKE(arena, int, m), s->summed = GK_TAKE(arena, int, m);
    s->order = GK_TAKE(arena, int, n), s->spare = GK_TAKE(arena, int, n);
    s->shift = GK_TAKE(arena, double, d), s->sizes = GK_TAKE(arena, double, m);
    s->intervals = GK_TAKE(arena, interval, s->n_vectors);
    s->products = GK_TAKE(arena, vec, s->n_vectors), s->offsets = GK_TAKE(arena, vec, 2 * d);
    s->workspaces = GK_TAKE(arena, workspace, s->n_vectors);
    EACH(v, s->n_vectors) {
        workspace w;
        w.factor = GK_TAKE(arena, vec, d * d), w.inverses = GK_TAKE(arena, vec, d);
        w.means = GK_TAKE(arena, vec, d), w.whitened = GK_TAKE(arena, vec, d);
        w.log_volumes = GK_TAKE(arena, vec, d), w.sets = GK_TAKE(arena, truncation, d);
        w.given_exact = GK_TAKE(arena, vec, line_start(d)), w.covariance = GK_TAKE(arena, vec, line_start(d));
        w.added = GK_TAKE(arena, vec, line_start(n_shifted)), w.added_means = GK_TAKE(arena, vec, n_shifted);
        if (arena->memory) s->workspaces[v] = w;
    }
    s->log_priors = GK_TAKE(arena, vec, s->n_vectors * s->most_terms);
    s->terms = GK_TAKE(arena, vec, s->n_vectors * s->most_terms);
    EACH(j, arena->memory ? d : 0) s->n_valid[j] = 0;
}

/* The inner loops go over the vectors of kernels, whose sums are independent and so overlap in time. */
#define EACH_WORKSPACE(w, v, s) \
    for (ptrdiff_t v = 0; v < (s)->n_vectors; v++) \
        for (const workspace *w = (s)->workspaces + v; w; w = NULL)

/* The line of the factor for the number at position i. */
INLINE vec *line_of(const scorer *s, const workspace *w, int i) { return w->factor + s->numbers[i] * s->table->n_numbers; }

INLINE const double *gaussian_of(const gk_table *table, ptrdiff_t k)
{
    return in_group(table->gaussians, line_start(table->n_numbers + 1), k);
}

/* Where the covariance of two numbers stands among a Gaussian's entries. */
INLINE ptrdiff_t covariance_entry(ptrdiff_t d, ptrdiff_t i, ptrdiff_t j)
{
    return 1 + d + (i > j ? line_start(i) + j : line_start(j) + i);
}

INLINE ptrdiff_t row_length(const gk_table *table) { return 3 * table->n_numbers + table->n_codes; }

enum { EXACT, INEXACT, MISSING };

INLINE int state_of(const double *row, ptrdiff_t d, ptrdiff_t j)
{
    return row[j] != row[j] ? MISSING : row[j] != row[d + j] || row[2 * d + j] != 0;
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
    int n = 0, same = 0, n_exact = 0;
    for (int state = EXACT; state <= MISSING; state++) {
        for (ptrdiff_t o = 0; o < d && (state < MISSING || target >= 0); o++) {
            const int j = (int)s->table->number_order[o];
            if (state == MISSING ? j != target : state_of(row, d, j) != state) continue;
            same += same == n && n < s->n_numbers && s->numbers[n] == j;
            s->numbers[n++] = j;
        }
        if (state == EXACT) n_exact = n;
        if (state == INEXACT) s->n_present = n;
    }
    const int both_exact = n_exact < s->n_exact ? n_exact : s->n_exact;
    if (n_exact != s->n_exact && same > both_exact) same = both_exact < 0 ? 0 : both_exact;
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
        if (s->n_terms * table->nodes[j].n_levels > (i > 0 ? s->most_combinations : s->most_terms)) continue;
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
    EACH(i, d) shift[i] = 0;
    EACH(j, table->n_codes)
        if (codes[j] >= 0 && table->nodes[j].has_shifts) {
            const double *own = table->shifts + (table->nodes[j].first_level + codes[j]) * d;
            EACH(i, d) shift[i] += own[i];
        }
}

/* Finds the mean and the covariance of the matched codes' shifts, as if they were independent. */
static void match_moments(scorer *s, ptrdiff_t k)
{
    const workspace w = s->workspaces[k / LANES];
    const int n = s->n_numbers;
    vec *mean = s->offsets, *offsets = s->offsets + n;

    find_posteriors(&s->forest, k);
    EACH(i, n) w.added_means[i] = v_set(0.0);
    EACH(i, line_start(n)) w.added[i] = v_set(0.0);
    EACH(c, s->n_matched) {
        const gk_node *node = s->table->nodes + s->summed[s->n_summed + c];
        const double *shifts = s->table->shifts + node->first_level * s->table->n_numbers;
        const vec *posterior = s->forest.posterior + node->first_level;
#define SHIFT(level, i) v_set(shifts[(level) * s->table->n_numbers + s->numbers[i]])
        EACH(i, n) {
            mean[i] = v_set(0.0);
            EACH(level, node->n_levels) mean[i] = v_fma(posterior[level], SHIFT(level, i), mean[i]);
            w.added_means[i] = v_add(w.added_means[i], mean[i]);
        }
        EACH(level, node->n_levels) EACH(i, n) {
            vec *line = w.added + line_start(i);
            offsets[i] = v_sub(SHIFT(level, i), mean[i]);
            const vec weighted = v_mul(posterior[level], offsets[i]);
            EACH(j, i + 1) line[j] = v_fma(weighted, offsets[j], line[j]);
        }
    }
}

/* start - a . b */
INLINE vec subtract_dot(vec start, const vec *a, const vec *b, int n)
{
    vec odd = n % 2 ? v_mul(a[0], b[0]) : v_set(0.0);
    for (int i = n % 2; i < n; i += 2) odd = v_fma(a[i], b[i], odd), start = v_fnma(a[i + 1], b[i + 1], start);
    return v_sub(start, odd);
}

/* The covariance of the numbers at positions i and j <= i, given the first n. */
INLINE vec covariance_given(const scorer *s, const workspace *w, ptrdiff_t v, int i, int j, int n)
{
    const ptrdiff_t at = covariance_entry(s->table->n_numbers, s->numbers[i], s->numbers[j]);
    vec entry = ENTRY(gaussian_of(s->table, v * LANES), at);
    if (s->n_matched) entry = v_add(entry, w->added[line_start(i) + j]);
    const vec rest = subtract_dot(entry, line_of(s, w, i), line_of(s, w, j), n);
    return i == j ? v_max(rest, v_mul(entry, v_set(LEAST_VARIANCE))) : rest;
}

/* Brings the factor up to date, where the first `same` numbers are those of the last row. */
static void factor_lines(scorer *s, int same)
{
    const int n_exact = s->n_exact, n_kept = same < n_exact ? same : n_exact;

    EACH(j, s->table->n_numbers) s->n_valid[j] = s->n_valid[j] < n_kept ? s->n_valid[j] : n_kept;
    for (int i = same; i < s->n_numbers; i++) {
        for (int j = s->n_valid[s->numbers[i]]; j < i && j < n_exact; j++)
            EACH_WORKSPACE(w, v, s) line_of(s, w, i)[j] = v_mul(covariance_given(s, w, v, i, j, j), w->inverses[j]);
        s->n_valid[s->numbers[i]] = i < n_exact ? i : n_exact;
        for (int j = n_exact; j <= i; j++)
            EACH_WORKSPACE(w, v, s)
                w->given_exact[line_start(i - n_exact) + j - n_exact] = covariance_given(s, w, v, i, j, n_exact);
        if (i >= n_exact) continue;
        EACH_WORKSPACE(w, v, s) {
            const vec variance = covariance_given(s, w, v, i, i, i);
            const vec log_width = v_fma(v_log(variance), v_set(0.5), v_set(LOG_ROOT_TWO_PI));
            w->log_volumes[i] = i ? v_add(w->log_volumes[i - 1], log_width) : log_width;
            w->inverses[i] = v_div(v_set(1.0), v_sqrt(variance));
        }
    }
}

INLINE vec log_weight(const scorer *s, ptrdiff_t k)
{
    const gk_table *table = s->table;
    vec total = ENTRY(gaussian_of(table, k), 0);
    for (int i = 0; table->log_masses && i < s->n_numbers; i++)
        total = v_sub(total, ENTRY(in_group(table->log_masses, table->n_numbers, k), s->numbers[i]));
    return total;
}

/* Prepares all that depends only on the row's codes, and on which numbers it has. */
static void open_row(scorer *s, const double *row, ptrdiff_t target)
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
    for (ptrdiff_t term = 0; term < s->n_terms; term++) {
        set_codes(s, term), open_forest(&s->forest);
        EACH_KERNEL(k, table)
            s->log_priors[term * s->n_vectors + k / LANES] = v_add(log_weight(s, k), log_probability(&s->forest, k));
    }
    if (s->n_matched) {
        set_codes(s, -1), open_forest(&s->forest);
        EACH_KERNEL(k, table) match_moments(s, k);
    }
    if (s->n_matched || had_matched) same_lines = 0;
    s->is_new_factor = !same_numbers || same_lines < s->n_numbers;
    if (s->is_new_factor) factor_lines(s, same_lines);
}

/* Adds the log-density of the exact numbers to the terms, and conditions the others on them. */
static void condition_on_exact(scorer *s, const double *row, vec *terms)
{
    const int n_exact = s->n_exact;

    EACH(i, s->n_numbers) {
        const int j = s->numbers[i];
        const vec start = v_set((i < n_exact ? row[j] : 0) - s->shift[j]);
        EACH_WORKSPACE(w, v, s) {
            vec center = ENTRY(gaussian_of(s->table, v * LANES), 1 + j);
            if (s->n_matched) center = v_add(center, w->added_means[i]);
            const vec offset = subtract_dot(v_sub(start, center), line_of(s, w, i), w->whitened, i < n_exact ? i : n_exact);
            if (i >= n_exact) {
                w->means[i] = v_negate(offset);
                continue;
            }
            const vec z = w->whitened[i] = v_mul(offset, w->inverses[i]);
            terms[v] = v_fnma(v_mul(z, v_set(0.5)), z, terms[v]);
        }
    }
    if (n_exact) EACH_WORKSPACE(w, v, s) terms[v] = v_sub(terms[v], w->log_volumes[n_exact - 1]);
}

/* An interval of no width has a density in place of a probability. */
INLINE truncation truncate_to(double low, double high, vec mean, vec inverse)
{
    const vec a = v_mul(v_sub(v_set(low), mean), inverse);
    if (low == high) {
        const truncation point = {v_fnma(v_mul(a, v_set(0.5)), a, v_set(-LOG_ROOT_TWO_PI)), inverse, a, v_set(0.0)};
        return point;
    }
    const interval cell = open_interval(a, v_mul(v_sub(v_set(high), mean), inverse));
    return interval_moments(&cell, interval_area(&cell));
}

/* The covariances of the inexact numbers, given all those before position i. */
INLINE const vec *covariance_before(const scorer *s, const workspace *w, int i)
{
    return i == s->n_exact ? w->given_exact : w->covariance;
}

/* Finds the set of values of the inexact number i. Each step has its own short loop, for speed. */
static void truncate_number(scorer *s, const double *row, int i)
{
    const ptrdiff_t d = s->table->n_numbers, j = s->numbers[i], diagonal = line_start(i - s->n_exact + 1) - 1;
    const double low = row[j], high = row[d + j], image = row[2 * d + j];

    EACH_WORKSPACE(w, v, s) w->inverses[i] = v_div(v_set(1.0), v_sqrt(covariance_before(s, w, i)[diagonal]));
    if (image != 0) {
        EACH_WORKSPACE(w, v, s) w->sets[i] = truncate_to(low, high, w->means[i], w->inverses[i]);
        EACH_WORKSPACE(w, v, s)
            w->sets[i] = unite(w->sets[i], truncate_to(low + image, high + image, w->means[i], w->inverses[i]));
        return;
    }
    EACH_WORKSPACE(w, v, s)
        s->intervals[v] = open_interval(v_mul(v_sub(v_set(low), w->means[i]), w->inverses[i]),
                                        v_mul(v_sub(v_set(high), w->means[i]), w->inverses[i]));
    EACH_WORKSPACE(w, v, s) w->sets[i].factor = interval_area(s->intervals + v);
    EACH_WORKSPACE(w, v, s) w->sets[i] = interval_moments(s->intervals + v, w->sets[i].factor);
}

/* Multiplies the terms by the probability of the inexact number i, and conditions the later numbers
 * on it. Factors gather in `products`, and move into the logarithms before they could overflow. */
static void condition_on_inexact(scorer *s, int i, vec *terms)
{
    const int n_exact = s->n_exact, at = i - n_exact, n = s->n_numbers - n_exact;

    EACH_WORKSPACE(w, v, s) {
        const truncation set = w->sets[i];
        const vec *before = covariance_before(s, w, i), explained = v_sub(v_set(1.0), set.variance);
        vec *slopes = s->offsets, product = v_mul(s->products[v], set.factor);
        terms[v] = v_add(terms[v], set.exponent), w->whitened[i] = set.mean;
        if (v_any_gt(product, v_set(1e100)) || v_any_gt(v_set(1e-100), product))
            terms[v] = v_add(terms[v], v_log(product)), product = v_set(1.0);
        s->products[v] = product;
        for (int a = at + 1; a < n; a++) {
            const vec *old = before + line_start(a), least = v_mul(old[a], v_set(LEAST_VARIANCE));
            vec *line = w->covariance + line_start(a);
            line_of(s, w, n_exact + a)[i] = slopes[a] = v_mul(old[at], w->inverses[i]);
            w->means[n_exact + a] = v_fma(slopes[a], set.mean, w->means[n_exact + a]);
            const vec share = v_mul(slopes[a], explained);
            for (int b = at + 1; b < a; b++) line[b] = v_fnma(share, slopes[b], old[b]);
            line[a] = v_max(v_fnma(share, slopes[a], old[a]), least);
        }
    }
}

/* Writes one term's logarithm under every kernel. One that overflows is -DBL_MAX. */
static void find_term(scorer *s, const double *row, ptrdiff_t term)
{
    vec *terms = s->terms + term * s->n_vectors;

    set_codes(s, term), add_up_shifts(s->table, s->forest.codes, s->shift);
    EACH(v, s->n_vectors) terms[v] = s->log_priors[term * s->n_vectors + v], s->products[v] = v_set(1.0);
    condition_on_exact(s, row, terms);
    for (int i = s->n_exact; i < s->n_present; i++) truncate_number(s, row, i), condition_on_inexact(s, i, terms);
    if (s->n_exact < s->n_present) EACH(v, s->n_vectors) terms[v] = v_add(terms[v], v_log(s->products[v]));
    EACH(v, s->n_vectors) terms[v] = v_max(terms[v], v_set(-DBL_MAX));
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

/* Adds each row's log-density to its entry of `logs`. */
static void score_rows(scorer *s, const double *rows, ptrdiff_t n, double *logs)
{
    const unsigned mode = begin_flush_to_zero();

    sort_rows(s, rows, n);
    EACH(i, n) {
        const double *row = rows + s->order[i] * row_length(s->table);
        double sum;
        open_row(s, row, -1);
        for (ptrdiff_t term = 0; term < s->n_terms; term++) find_term(s, row, term);
        const double top = exponentiate(s->terms, s->n_terms * s->n_vectors, &sum);
        logs[s->order[i]] += top > -FARTHEST * FARTHEST / 4 ? top + log(sum) : -HUGE_VAL;
    }
    end_flush_to_zero(mode);
}

#endif
