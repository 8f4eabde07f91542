/* A model as C sees it, from the fields of a row to a monitor's tests.
 *
 * The headers of this folder hold a row's whole way from its values to its log-density and its
 * p-value. The compiled core runs them, and `export_c` writes them out beside a model's arrays.
 * They allocate nothing and keep no state. Logarithms are natural, and NaN is a missing value.
 *
 * Each member of a record is 8 bytes wide, and gakde/_engine/record.py lays them out in this order.
 */
#ifndef GAKDE_MODEL_H
#define GAKDE_MODEL_H

#include <stddef.h>

#define GK_MAX_LANES 8
/* A function that takes n rows takes at most this many. */
#define GK_TABLE_ROWS 512
/* Missing members of relations make at most this many rows of one. */
#define GK_MOST_COMPLETIONS 1024

/* Rows of cells where the caller keeps them. The steps count doubles. */
typedef struct {
    const double *data;
    ptrdiff_t row_step, column_step;
} gk_cells;

/* How a cell becomes a code, or a number. gakde/_schema/field.py describes it. */
typedef struct {
    ptrdiff_t number, code, indicator; /* indices among the row's numbers and codes, or -1 */
    ptrdiff_t is_whole, is_censored, is_declared, is_label;
    ptrdiff_t n_points, n_pieces;
    const double *points;
    const double *pieces; /* the warp, in four rows: each piece's first x, z and scale, and the scale's growth */
    double step, period;
    double tens;                         /* the power of ten that makes the step whole, or 0 */
    double lower, upper;                 /* the bounds */
    double spacing;                      /* the unit of the distance from a value to the nearest point */
    double first, last;                  /* the least and the greatest value that is no point */
    double low_edge, high_edge;          /* where the warped number is reflected, or wrapped */
    double reflect_below, reflect_above; /* a number beyond these has an image */
    double widest_exact;                 /* a step that is wider once warped is an interval */
} gk_field;

typedef struct {
    ptrdiff_t n_fields, n_numbers, n_codes;
    ptrdiff_t n_indicators;      /* the last codes, which say whether a field is missing */
    double log_unseen, log_seen; /* of what the fit has not seen, and of all else */
    const gk_field *fields;
} gk_encoder;

/* Linear equations among the steps of some fields, their members. Each has a derived member. */
typedef struct {
    ptrdiff_t n_relations, n_members;
    const ptrdiff_t *members; /* their fields, in the order in which they become pivots */
    const ptrdiff_t *derived; /* for each relation, an index into the members */
    const double *factors;    /* for each relation, one for each member, and then the total */
    const double *extents;    /* for each relation and member, the fewest and the most steps, or NaN */
    const double *log_holds, *log_slips;
} gk_relations;

/* One code of a table's rows. Its probabilities depend on the kernel unless they are shared, and on
 * the level of its parent, if that is not -1. They start at `first_entry`, with the levels of each
 * parent's level in turn. `first_level` is its first row in the shifts. */
typedef struct {
    ptrdiff_t parent, n_levels, first_level, first_entry, is_shared, has_shifts;
} gk_node;

/* Kernels for rows of d numbers and m codes: a forest over the codes, times a Gaussian whose centre
 * each level shifts.
 *
 * A row is d lows, d highs, d image offsets, and the m codes. A number lies between its low and its
 * high, which are equal if it is known exactly; or, unless the offset is 0, so much further on.
 * A low or a code of NaN is missing.
 *
 * An array *by kernel* has one line for each entry, which holds that entry of all kernels, padded to a
 * multiple of GK_MAX_LANES. In `gaussians` the entries are the log weight, the centre and the lower
 * triangle of the covariance.
 */
typedef struct {
    ptrdiff_t n_kernels, n_numbers, n_codes, n_levels;
    ptrdiff_t n_padded;            /* the length of a line of kernels */
    ptrdiff_t most_combinations;   /* of missing codes' levels, that are summed exactly */
    ptrdiff_t most_terms;          /* that, or the levels of one code if they are more; 1 without shifts */
    const ptrdiff_t *number_order; /* those that are most often exact come first */
    const ptrdiff_t *code_order;   /* parents come first */
    const gk_node *nodes;
    const double *gaussians, *tables, *log_tables; /* by kernel */
    const double *log_masses; /* by kernel, or NULL: what divides a kernel for each present number */
    const double *shared_tables, *log_shared_tables;
    const double *shifts;      /* n_levels by d, and GK_MAX_LANES more that a vector may read */
    const double *shift_sizes; /* m by d: how far each code moves each number */
} gk_table;

typedef struct {
    const gk_encoder *encoder;
    const gk_relations *relations;
    const gk_table *table;
} gk_density;

/* What held-out rows have taught a monitor of d fields. gakde/_alarms/oddness.py describes it. */
typedef struct {
    const double *baseline; /* 2 by 1 + 2d */
    const double *scales;   /* 2d + 2 */
    const double *rarities; /* 2 by d */
    const double *offsets;  /* d + 1 */
    ptrdiff_t n_scores;     /* of the curve of p-values */
    const double *scores, *probabilities;
    double tail_points, tail_scale;
    double least_spread;
} gk_tests;

/* The kind of evidence against a row. */
typedef enum { GK_VALUE, GK_NOVEL, GK_PATTERN, GK_ROW } gk_cause;

/* Working memory, aligned to 64 bytes, that a function cuts into arrays. Without any `memory` the
 * cutting only counts the bytes, which is how a caller learns how many to give. */
typedef struct {
    char *memory;
    size_t used;
} gk_arena;

static inline void *gk_take(gk_arena *arena, ptrdiff_t count, size_t size)
{
    const size_t start = arena->used;
    arena->used += ((size_t)count * size + 63) / 64 * 64;
    return arena->memory ? arena->memory + start : NULL;
}

#define GK_TAKE(arena, type, count) ((type *)gk_take(arena, count, sizeof(type)))

#endif
