/* The density of one row of a table under every kernel. A vector's lanes are kernels.
 *
 * Numbers. The covariance of a row's exact numbers is factored by Cholesky's method, a line at a
 * time, so a row reuses the lines that it has in common with the row before. The numbers that are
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

/* The working memory of one vector of kernels. Each triangle is followed by a vector. */
typedef struct {
    vec *factor, *log_volumes;  /* 1 / L_ii on the diagonal; beyond the exact numbers, covariances */
    vec *added, *added_means;   /* what the codes that are not summed add */
    vec *covariance, *means;    /* of the inexact numbers, given those before them */
} workspace;

typedef struct {
    const gk_table *table;
    forest forest;
    ptrdiff_t n_vectors, n_terms;
    /* The row's numbers: the exact ones, then the other present ones, and last any target. */
    int *numbers, n_exact, n_present, n_numbers;
    int *row_codes, *summed, n_summed, n_matched; /* the matched codes follow the summed ones */
    int *spare, *order;
    double *shift, *sizes, *rest;
    vec *memory, *log_priors, *terms, *whitened;
} scorer;

static void open_scorer(scorer *s, const gk_table *table, double *scratch)
{
    const ptrdiff_t d = table->n_numbers, m = table->n_codes;
    s->table = s->forest.table = table, s->n_vectors = (table->n_kernels + LANES - 1) / LANES;
    s->memory = (vec *)scratch, s->log_priors = s->memory + s->n_vectors * 3 * line_start(d + 1);
    s->terms = s->log_priors + s->n_vectors * table->most_terms;
    s->forest.evidence = s->terms + s->n_vectors * table->most_terms;
    s->forest.posterior = s->forest.evidence + table->n_levels;
    s->whitened = s->forest.posterior + table->n_levels;
    s->shift = (double *)(s->whitened + d), s->sizes = s->shift + d, s->rest = s->sizes + m;
    s->numbers = (int *)(s->rest + d * d + 8 * d), s->row_codes = s->numbers + d;
    s->summed = s->row_codes + m, s->forest.codes = s->summed + m;
    s->forest.has_evidence = s->forest.codes + m, s->forest.entries = s->forest.has_evidence + m;
    s->order = s->forest.entries + m, s->spare = s->order + GK_TABLE_ROWS;
    s->n_exact = s->n_numbers = -1, s->n_matched = 0;
}

INLINE workspace workspace_of(const scorer *s, ptrdiff_t k)
{
    const ptrdiff_t size = line_start(s->table->n_numbers + 1), triangle = line_start(s->table->n_numbers);
    vec *first = s->memory + k / LANES * 3 * size;
    const workspace w = {first,           first + triangle,
                         first + size,    first + size + triangle,
                         first + 2 * size, first + 2 * size + triangle};
    return w;
}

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

/* Lists the row's numbers. Returns how many lines of the last row's factor still hold. */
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
        if (i > 0 && s->n_terms * table->nodes[j].n_levels > table->most_combinations) continue;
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
    const workspace w = workspace_of(s, k);
    const int n = s->n_numbers;
    vec *mean = s->whitened, *offsets = w.means;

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

static void factor_line(scorer *s, ptrdiff_t k, int i)
{
    const workspace w = workspace_of(s, k);
    const double *gaussian = gaussian_of(s->table, k);
    vec *line = w.factor + line_start(i);

    EACH(j, i + 1) {
        const vec *above = w.factor + line_start(j);
        vec entry = ENTRY(gaussian, covariance_entry(s->table->n_numbers, s->numbers[i], s->numbers[j]));
        if (s->n_matched) entry = v_add(entry, w.added[line_start(i) + j]);
        const vec rest = subtract_dot(entry, line, above, j < s->n_exact ? j : s->n_exact);
        if (j == i) line[j] = v_max(rest, v_mul(entry, v_set(LEAST_VARIANCE)));
        else line[j] = j < s->n_exact ? v_mul(rest, above[j]) : rest;
    }
    if (i >= s->n_exact) return;
    const vec log_width = v_fma(v_log(line[i]), v_set(0.5), v_set(LOG_ROOT_TWO_PI));
    w.log_volumes[i] = i ? v_add(w.log_volumes[i - 1], log_width) : log_width;
    line[i] = v_div(v_set(1.0), v_sqrt(line[i]));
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
    int is_same = same_lines == s->n_numbers && last_count == s->n_numbers;

    EACH(j, table->n_codes) {
        const double code = row[3 * table->n_numbers + j];
        const int level = code >= 0 && code < (double)table->nodes[j].n_levels ? (int)code : -1;
        is_same = is_same && s->row_codes[j] == level, s->row_codes[j] = level;
    }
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
    for (int i = same_lines; i < s->n_numbers; i++) EACH_KERNEL(k, table) factor_line(s, k, i);
}

/* Returns the log-density of the exact numbers, and conditions the others on them. */
INLINE vec condition_on_exact(scorer *s, const double *row, ptrdiff_t k)
{
    const workspace w = workspace_of(s, k);
    const double *gaussian = gaussian_of(s->table, k);
    const int n_exact = s->n_exact;
    vec squares = v_set(0.0), *whitened = s->whitened;

    EACH(i, s->n_numbers) {
        const int j = s->numbers[i];
        const vec *line = w.factor + line_start(i);
        vec center = ENTRY(gaussian, 1 + j);
        if (s->n_matched) center = v_add(center, w.added_means[i]);
        if (i < n_exact) {
            const vec offset = v_sub(v_set(row[j] - s->shift[j]), center);
            whitened[i] = v_mul(subtract_dot(offset, line, whitened, i), line[i]);
            squares = v_fma(whitened[i], whitened[i], squares);
        } else {
            w.means[i] = v_sub(center, subtract_dot(v_set(-s->shift[j]), line, whitened, n_exact));
            for (int t = n_exact; t <= i; t++) w.covariance[line_start(i) + t] = line[t];
        }
    }
    return n_exact ? v_fnma(squares, v_set(0.5), v_negate(w.log_volumes[n_exact - 1])) : squares;
}

/* An interval of no width has a density in place of a probability. */
INLINE truncation truncate_to(double low, double high, vec mean, vec inverse)
{
    const vec a = v_mul(v_sub(v_set(low), mean), inverse);
    if (low != high) return truncate_normal(a, v_mul(v_sub(v_set(high), mean), inverse));
    const vec log_height = v_sub(v_log(inverse), v_set(LOG_ROOT_TWO_PI));
    const truncation point = {v_fnma(v_mul(a, v_set(0.5)), a, log_height), a, v_set(0.0)};
    return point;
}

/* Returns the log-probability of inexact number i, and conditions the later numbers on it. */
INLINE vec condition_on_inexact(scorer *s, const double *row, ptrdiff_t k, int i)
{
    const workspace w = workspace_of(s, k);
    const ptrdiff_t d = s->table->n_numbers, j = s->numbers[i];
    const double low = row[j], high = row[d + j], image = row[2 * d + j];
    const vec inverse = v_div(v_set(1.0), v_sqrt(w.covariance[line_start(i) + i]));
    truncation cell = truncate_to(low, high, w.means[i], inverse);
    vec *slopes = s->whitened;

    if (image != 0) cell = unite(cell, truncate_to(low + image, high + image, w.means[i], inverse));
    for (int a = i + 1; a < s->n_numbers; a++) {
        vec *line = w.covariance + line_start(a);
        const vec least = v_mul(line[a], v_set(LEAST_VARIANCE));
        slopes[a] = v_mul(line[i], inverse);
        w.means[a] = v_fma(slopes[a], cell.mean, w.means[a]);
        const vec explained = v_mul(slopes[a], v_sub(v_set(1.0), cell.variance));
        for (int b = i + 1; b <= a; b++) line[b] = v_fnma(explained, slopes[b], line[b]);
        line[a] = v_max(line[a], least);
    }
    return cell.log_mass;
}

/* Writes one term's logarithm under every kernel. One that overflows is -DBL_MAX. */
static void find_term(scorer *s, const double *row, ptrdiff_t term)
{
    const vec *log_priors = s->log_priors + term * s->n_vectors;
    vec *out = s->terms + term * s->n_vectors;

    set_codes(s, term), add_up_shifts(s->table, s->forest.codes, s->shift);
    EACH_KERNEL(k, s->table) out[k / LANES] = v_add(log_priors[k / LANES], condition_on_exact(s, row, k));
    for (int i = s->n_exact; i < s->n_present; i++)
        EACH_KERNEL(k, s->table) out[k / LANES] = v_add(out[k / LANES], condition_on_inexact(s, row, k, i));
    EACH(v, s->n_vectors) out[v] = v_max(out[v], v_set(-DBL_MAX));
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

static void table_logpdf(const gk_table *table, const double *rows, ptrdiff_t n, double *out,
                         double *scratch)
{
    const unsigned mode = begin_flush_to_zero();
    scorer s;

    open_scorer(&s, table, scratch), sort_rows(&s, rows, n);
    EACH(i, n) {
        const double *row = rows + s.order[i] * row_length(table);
        double sum;
        open_row(&s, row, -1);
        for (ptrdiff_t term = 0; term < s.n_terms; term++) find_term(&s, row, term);
        const double top = exponentiate(s.terms, s.n_terms * s.n_vectors, &sum);
        out[s.order[i]] = top > -FARTHEST * FARTHEST / 4 ? top + log(sum) : -HUGE_VAL;
    }
    end_flush_to_zero(mode);
}

INLINE int level_of(double code) { return code >= 0 ? 0 : -1; }

static void table_conditionals(const gk_table *table, const double *rows, ptrdiff_t n, ptrdiff_t target,
                               ptrdiff_t width, double *logs, double *means, double *deviations,
                               double *scratch)
{
    const unsigned mode = begin_flush_to_zero();
    scorer s;

    open_scorer(&s, table, scratch), sort_rows(&s, rows, n);
    EACH(i, n) {
        const double *row = rows + s.order[i] * row_length(table);
        if (width == 0) {
            EACH(j, table->n_codes) s.row_codes[j] = level_of(row[3 * table->n_numbers + j]);
            list_numbers(&s, row, target), list_codes(&s);
            logs[s.order[i]] = (double)(s.n_terms * table->n_kernels);
            continue;
        }
        open_row(&s, row, target);
        for (ptrdiff_t term = 0; term < s.n_terms && (term + 1) * table->n_kernels <= width; term++) {
            find_term(&s, row, term);
            EACH_KERNEL(k, table) {
                const workspace w = workspace_of(&s, k);
                const ptrdiff_t at = s.order[i] * width + term * table->n_kernels + k;
                const ptrdiff_t count = table->n_kernels - k < LANES ? table->n_kernels - k : LANES;
                const vec own = s.terms[term * s.n_vectors + k / LANES];
                const vec log = v_where_gt(own, v_set(-FARTHEST * FARTHEST / 4), own, v_set(-HUGE_VAL));
                const vec deviation = v_sqrt(w.covariance[line_start(s.n_numbers) - 1]);
                memcpy(logs + at, &log, (size_t)count * sizeof(double));
                memcpy(means + at, w.means + s.n_present, (size_t)count * sizeof(double));
                memcpy(deviations + at, &deviation, (size_t)count * sizeof(double));
            }
        }
    }
    end_flush_to_zero(mode);
}

#endif
