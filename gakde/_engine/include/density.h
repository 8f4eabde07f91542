/* The log-density of rows of cells: the relations, then the encoder, then the kernels. */
#ifndef GAKDE_DENSITY_H
#define GAKDE_DENSITY_H

#include "relations.h"
#include "table.h"

/* All that it takes to score n rows at a time. */
typedef struct {
    const gk_density *density;
    scorer scorer;
    equations equations;
    double *cells, *completions, *reduced, *rows;
    int *lacks_member; /* whether a row lacks a member, and so may need completing */
} evaluator;

static void open_evaluator(evaluator *e, const gk_density *density, ptrdiff_t n, gk_arena *arena)
{
    const ptrdiff_t n_copied = density->relations->n_relations ? density->encoder->n_fields : 0;

    e->density = density;
    open_scorer(&e->scorer, density->table, n, arena);
    open_equations(&e->equations, density->encoder, density->relations, arena);
    e->rows = GK_TAKE(arena, double, n * row_length(density->table));
    e->cells = GK_TAKE(arena, double, n * n_copied), e->reduced = GK_TAKE(arena, double, n);
    e->lacks_member = GK_TAKE(arena, int, n);
    e->completions = GK_TAKE(arena, double, GK_MOST_COMPLETIONS * n_copied);
}

INLINE gk_cells in_rows(const double *cells, ptrdiff_t n_fields)
{
    const gk_cells rows = {cells, n_fields, 1};
    return rows;
}

INLINE void copy_row(gk_cells cells, ptrdiff_t i, ptrdiff_t n_fields, double *row)
{
    EACH(j, n_fields) row[j] = cells.data[i * cells.row_step + j * cells.column_step];
}

/* Scores cells that no relation concerns any longer. `patterns` holds their indicators, or is NULL. */
static void score_free_cells(evaluator *e, gk_cells cells, const double *patterns, ptrdiff_t n, double *logs)
{
    const ptrdiff_t width = row_length(e->density->table), m = e->density->encoder->n_indicators;

    encode_rows(e->density->encoder, cells, n, e->rows, logs);
    EACH(i, patterns ? n : 0) EACH(j, m) e->rows[(i + 1) * width - m + j] = patterns[i * m + j];
    score_rows(&e->scorer, e->rows, n, logs);
}

INLINE double log_add(double a, double b)
{
    return a > -HUGE_VAL ? fmax(a, b) + log1p(exp(-fabs(a - b))) : b;
}

/* The log-density of the first row of `completions`, summed over the values of its missing members. */
static double score_completions(evaluator *e, const double *pattern)
{
    const ptrdiff_t n_fields = e->density->encoder->n_fields;
    const int count = complete_members(&e->equations, e->completions);
    double total = -HUGE_VAL;

    EACH(i, count) {
        double *row = e->completions + i * n_fields, own;
        const double reduced = reduce_members(&e->equations, row);
        score_free_cells(e, in_rows(row, n_fields), pattern, 1, &own);
        total = log_add(total, reduced + own);
    }
    return total;
}

/* Writes the log-density of each row, and of its pattern of missing values if there are `patterns`. */
static void score_cells(evaluator *e, gk_cells cells, const double *patterns, ptrdiff_t n, double *logs)
{
    const ptrdiff_t n_fields = e->density->encoder->n_fields, m = e->density->encoder->n_indicators;

    if (e->density->relations->n_relations == 0) {
        score_free_cells(e, cells, patterns, n, logs);
        return;
    }
    EACH(i, n) {
        double *row = e->cells + i * n_fields;
        copy_row(cells, i, n_fields, row);
        e->lacks_member[i] = read_members(&e->equations, row);
        if (e->lacks_member[i]) EACH(j, n_fields) row[j] = NAN; /* which costs little to score */
        e->reduced[i] = e->lacks_member[i] ? 0 : reduce_members(&e->equations, row);
    }
    score_free_cells(e, in_rows(e->cells, n_fields), patterns, n, logs);
    EACH(i, n) {
        logs[i] += e->reduced[i];
        if (!e->lacks_member[i]) continue;
        copy_row(cells, i, n_fields, e->completions);
        logs[i] = score_completions(e, patterns ? patterns + i * m : NULL);
    }
}

#endif
