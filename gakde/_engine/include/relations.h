/* Linear equations that fields with a step obey exactly, as parts and their total do.
 *
 * No Gaussian is that narrow. So in a row that has all the members, the derived one is checked against
 * the others and then left out. A missing member that the others determine is solved for. Which those
 * are follows from Gaussian elimination, in whole numbers. The functions work on one row of cells.
 */
#ifndef GAKDE_RELATIONS_H
#define GAKDE_RELATIONS_H

#include <string.h>

#include "encode.h"

/* A missing member with at most this many possible values is summed over. */
#define MOST_VALUES 64

/* The relations in reduced row echelon form, with the missing members as the first pivots. */
typedef struct {
    const gk_relations *relations;
    const gk_field *fields;
    ptrdiff_t n_fields, width;
    int count;       /* of equations; -1 before the first elimination */
    double *factors; /* for each equation, one for each member, and then the total */
    int *pivots, *n_missing;
    int *is_missing; /* for each member */
    double *steps;
    double *spare; /* a row of cells */
} equations;

static void open_equations(equations *e, const gk_encoder *encoder, const gk_relations *relations, gk_arena *arena)
{
    e->relations = relations, e->fields = encoder->fields, e->n_fields = encoder->n_fields;
    e->width = relations->n_members + 1, e->count = -1;
    e->factors = GK_TAKE(arena, double, relations->n_relations * e->width);
    e->pivots = GK_TAKE(arena, int, relations->n_relations);
    e->n_missing = GK_TAKE(arena, int, relations->n_relations);
    e->is_missing = GK_TAKE(arena, int, relations->n_members);
    e->steps = GK_TAKE(arena, double, relations->n_members);
    e->spare = GK_TAKE(arena, double, encoder->n_fields);
}

INLINE const gk_field *field_of(const equations *e, int member) { return e->fields + e->relations->members[member]; }

/* So many steps, as the double that their decimal would be read as. */
INLINE double from_steps(const gk_field *field, double steps)
{
    const double x = steps * field->step + 0.0;
    return field->tens > 0 ? rint(x * field->tens) / field->tens : x;
}

static double common_divisor(double a, double b)
{
    while (b > 0) {
        const double rest = fmod(a, b);
        a = b, b = rest;
    }
    return a;
}

/* Takes a multiple of the pivot's equation from another, so that the pivot drops out of that. */
static void cancel(double *other, const double *equation, int pivot, ptrdiff_t width)
{
    const double ratio = other[pivot];
    double divisor = 0;

    EACH(m, width) other[m] = other[m] * equation[pivot] - equation[m] * ratio;
    EACH(m, width) divisor = common_divisor(fabs(other[m]), divisor);
    EACH(m, divisor > 1 ? width : 0) other[m] /= divisor;
}

static void bring_to_echelon(equations *e)
{
    const ptrdiff_t n = e->relations->n_relations, n_members = e->relations->n_members, width = e->width;

    memcpy(e->factors, e->relations->factors, (size_t)(n * width) * sizeof(double));
    e->count = 0;
    EACH(turn, 2 * n_members) {
        const int pivot = (int)(turn % n_members);
        double *equation = e->factors + e->count * width;
        int found = e->count;
        if (e->is_missing[pivot] != (turn < n_members)) continue;
        while (found < n && e->factors[found * width + pivot] == 0) found++;
        if (found == n) continue;
        EACH(m, width) {
            const double swapped = equation[m];
            equation[m] = e->factors[found * width + m], e->factors[found * width + m] = swapped;
        }
        EACH(r, n)
            if (r != e->count && e->factors[r * width + pivot] != 0) cancel(e->factors + r * width, equation, pivot, width);
        e->pivots[e->count++] = pivot;
    }
    EACH(q, e->count) {
        e->n_missing[q] = 0;
        EACH(m, n_members) e->n_missing[q] += e->is_missing[m] && e->factors[q * width + m] != 0;
    }
}

static void count_steps(equations *e, const double *cells)
{
    EACH(m, e->relations->n_members) e->steps[m] = rint(cells[e->relations->members[m]] / field_of(e, m)->step);
}

/* Prepares the equations for a row. Returns whether it lacks any member. */
static int read_members(equations *e, const double *cells)
{
    int is_same = e->count >= 0, lacks_any = 0;

    count_steps(e, cells);
    EACH(m, e->relations->n_members) {
        const int is_missing = e->steps[m] != e->steps[m];
        is_same = is_same && e->is_missing[m] == is_missing;
        e->is_missing[m] = is_missing, lacks_any |= is_missing;
    }
    if (!is_same) bring_to_echelon(e);
    return lacks_any;
}

/* What an equation's total leaves for the pivot's term. */
INLINE double remainder_of(const equations *e, int q)
{
    const double *factors = e->factors + q * e->width;
    double rest = factors[e->width - 1];
    EACH(m, e->width - 1)
        if (factors[m] != 0 && m != e->pivots[q]) rest -= factors[m] * e->steps[m];
    return rest;
}

INLINE double pivot_factor(const equations *e, int q) { return e->factors[q * e->width + e->pivots[q]]; }

/* By how many steps an equation's pivot is off. */
INLINE double miss_of(const equations *e, int q)
{
    return fabs((pivot_factor(e, q) * e->steps[e->pivots[q]] - remainder_of(e, q)) / pivot_factor(e, q));
}

/* Gives an equation's pivot its nearest whole number of steps, and returns its cell. */
static double solve_for_pivot(equations *e, int q, double *cells)
{
    const int pivot = e->pivots[q];
    e->steps[pivot] = rint(remainder_of(e, q) / pivot_factor(e, q));
    return cells[e->relations->members[pivot]] = from_steps(field_of(e, pivot), e->steps[pivot]);
}

/* Fills each missing member that the present ones determine. Returns whether any was missing. */
static int solve_members(equations *e, double *cells)
{
    if (!read_members(e, cells)) return 0;
    EACH(q, e->count)
        if (e->n_missing[q] == 1 && e->is_missing[e->pivots[q]]) solve_for_pivot(e, q, cells);
    return 1;
}

/* Takes the redundant members out of a row, and returns their log-probability. */
static double reduce_members(equations *e, double *cells)
{
    const gk_relations *relations = e->relations;
    double total = 0, *given = e->spare;

    EACH(m, relations->n_members) given[m] = cells[relations->members[m]];
    if (solve_members(e, cells)) read_members(e, cells);
    EACH(q, e->count) {
        if (e->n_missing[q]) continue;
        const int pivot = e->pivots[q];
        const gk_field *field = field_of(e, pivot);
        const double miss = miss_of(e, q);
        int r = (int)relations->n_relations - 1;
        while (r > 0 && relations->derived[r] != pivot) r--;
        cells[relations->members[pivot]] = NAN;
        if (miss == 0 && given[pivot] != given[pivot]) continue; /* it was only solved for */
        const double distance = miss * fabs(relations->factors[r * e->width + relations->derived[r]]);
        total += miss == 0 ? relations->log_holds[r] : relations->log_slips[r] - 2 * log(fmax(distance, 1));
        total -= field->is_whole ? 0 : log(field->step); /* a step of a real number has a density */
        if (miss != miss || (field->is_declared && !is_possible(field, from_steps(field, e->steps[pivot]))))
            total = -HUGE_VAL;
    }
    return total;
}

/* Returns how many values a missing member can have, and writes the fewest steps. The count is 0 if
 * it is unknown, or over MOST_VALUES. */
static int count_values(equations *e, const double *cells, int member, double *fewest)
{
    const gk_relations *relations = e->relations;
    double low = -HUGE_VAL, high = HUGE_VAL;

    count_steps(e, cells);
    EACH(r, relations->n_relations) {
        const double *factors = relations->factors + r * e->width;
        const double *extents = relations->extents + 2 * r * relations->n_members;
        double least = factors[e->width - 1], most = least; /* what the others may leave of the total */
        if (factors[member] == 0 || extents[2 * member] != extents[2 * member]) continue;
        EACH(m, relations->n_members) {
            if (m == member || factors[m] == 0) continue;
            const int is_known = e->steps[m] == e->steps[m], rises = factors[m] > 0;
            least -= factors[m] * (is_known ? e->steps[m] : extents[2 * m + rises]);
            most -= factors[m] * (is_known ? e->steps[m] : extents[2 * m + !rises]);
        }
        if (!(least <= most)) return 0;
        least /= factors[member], most /= factors[member];
        low = fmax(low, ceil(fmax(fmin(least, most), extents[2 * member])));
        high = fmin(high, floor(fmin(fmax(least, most), extents[2 * member + 1])));
    }
    *fewest = low;
    return high >= low && high - low < MOST_VALUES ? (int)(high - low) + 1 : 0;
}

/* Repeats the first of the `rows` with each value of some missing members, so that the probabilities
 * of all sum to its own. Those are the members with few values that a present derived field ties
 * together. Returns the number of rows, which is at most GK_MOST_COMPLETIONS. */
static int complete_members(equations *e, double *rows)
{
    const gk_relations *relations = e->relations;
    const size_t size = (size_t)e->n_fields * sizeof(double);
    int n = 1;

    EACH(r, relations->n_relations) EACH(m, relations->n_members) {
        const ptrdiff_t j = relations->members[m], derived = relations->members[relations->derived[r]];
        const int n_before = n;
        if (relations->factors[r * e->width + m] == 0) continue;
        EACH(i, n_before) {
            double *row = rows + i * e->n_fields, fewest = 0;
            if (row[j] == row[j] || row[derived] != row[derived]) continue;
            memcpy(e->spare, row, size), solve_members(e, e->spare);
            const int count = e->spare[j] == e->spare[j] ? 0 : count_values(e, row, m, &fewest);
            if (count == 0 || n + count - 1 > GK_MOST_COMPLETIONS) continue;
            EACH(value, count) {
                double *copy = value ? memcpy(rows + n++ * e->n_fields, row, size) : row;
                copy[j] = from_steps(e->fields + j, fewest + value);
            }
        }
    }
    return n;
}

#endif
