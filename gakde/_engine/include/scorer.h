/* A scorer's working memory, and how it sorts a row's numbers and codes by what is known of them. */
#ifndef GAKDE_SCORER_H
#define GAKDE_SCORER_H

#include <string.h>

#include "forest.h"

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

#endif
