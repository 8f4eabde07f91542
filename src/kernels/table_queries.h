/* The table's entries in gk_kernels, but for the draws. Each opens its working memory first. */
#include "alarm.h"

static void table_logpdf(const gk_table *table, const double *rows, ptrdiff_t n, double *out, gk_arena *arena)
{
    scorer s;
    open_scorer(&s, table, n, arena);
    if (!arena->memory) return;
    EACH(i, n) out[i] = 0;
    score_rows(&s, rows, n, out);
}

static void cells_logpdf(const gk_density *density, gk_cells cells, const double *patterns, ptrdiff_t n,
                         double *out, gk_arena *arena)
{
    evaluator e;
    open_evaluator(&e, density, n, arena);
    if (arena->memory) score_cells(&e, cells, patterns, n, out);
}

static void cells_explain(const gk_density *density, gk_cells cells, const unsigned char *is_missing, ptrdiff_t n,
                          double *of_values, double *of_missing, gk_arena *arena)
{
    explainer x;
    open_explainer(&x, density, n, arena);
    if (arena->memory) explain_cells(&x, cells, is_missing, n, of_values, of_missing);
}

static void cells_judge(const gk_density *density, const gk_tests *tests, gk_cells cells, ptrdiff_t n,
                        double *p_values, ptrdiff_t *suspects, gk_arena *arena)
{
    judge g;
    open_judge(&g, density, tests, n, arena);
    if (arena->memory) judge_cells(&g, cells, n, p_values, suspects);
}

/* Writes the normals that one term leaves of the target, which is the row's last number. */
static void write_normals(const scorer *s, ptrdiff_t term, double *logs, double *means, double *deviations)
{
    condition_inexact(s, s->n_present);
    EACH(v, s->n_vectors) {
        const ptrdiff_t k = v * LANES, count = s->table->n_kernels - k < LANES ? s->table->n_kernels - k : LANES;
        const vec own = AT(s, terms, term)[v], deviation = v_div(v_set(1.0), AT(s, inverses, s->n_present)[v]);
        const vec log = v_where_gt(own, v_set(-FARTHEST * FARTHEST / 4), own, v_set(-HUGE_VAL));
        memcpy(logs + k, &log, (size_t)count * sizeof(double));
        memcpy(means + k, AT(s, means, s->n_present) + v, (size_t)count * sizeof(double));
        memcpy(deviations + k, &deviation, (size_t)count * sizeof(double));
    }
}

static void table_conditionals(const gk_table *table, const double *rows, ptrdiff_t n, ptrdiff_t target,
                               ptrdiff_t width, double *logs, double *means, double *deviations, gk_arena *arena)
{
    scorer s;

    open_scorer(&s, table, n, arena);
    if (!arena->memory) return;
    const unsigned mode = begin_flush_to_zero();
    sort_rows(&s, rows, n);
    EACH(i, n) {
        const double *row = rows + s.order[i] * row_length(table);
        if (width == 0) {
            EACH(j, table->n_codes) s.row_codes[j] = row[3 * table->n_numbers + j] >= 0 ? 0 : -1;
            list_numbers(&s, row, target), list_codes(&s);
            logs[s.order[i]] = (double)(s.n_terms * table->n_kernels);
            continue;
        }
        begin_row(&s, row, target);
        for (ptrdiff_t term = 0; term < s.n_terms && (term + 1) * table->n_kernels <= width; term++) {
            const ptrdiff_t at = s.order[i] * width + term * table->n_kernels;
            find_term(&s, row, term), write_normals(&s, term, logs + at, means + at, deviations + at);
        }
    }
    end_flush_to_zero(mode);
}
