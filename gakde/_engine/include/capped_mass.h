/* The integral of min(f, f(y)) for a mixture of normals f on a line. A vector's lanes are normals.
 *
 * Each normal, cut off at the level f(y), has the mass of a box whose length has a closed form. Only
 * the correction for their overlap is a quadrature, which is right to about 0.1 in the logarithm.
 */
#ifndef GAKDE_CAPPED_MASS_H
#define GAKDE_CAPPED_MASS_H

#include "model.h"
#include "normal.h"

/* The quadrature has this many pairs of nodes. Each pair lies on the two sides of one normal. */
#define N_PAIRS 16

/* `peaks` are the logs of the normals' greatest heights, up to a common term. */
typedef struct {
    vec *peaks, *means, *deviations;
} normals;

typedef struct {
    vec *inverses, *excesses, *lengths; /* the excess is the log of a peak over the level */
    int *kept;
} capped;

static void open_capped(capped *c, ptrdiff_t n_vectors, gk_arena *arena)
{
    c->inverses = GK_TAKE(arena, vec, n_vectors), c->excesses = GK_TAKE(arena, vec, n_vectors);
    c->lengths = GK_TAKE(arena, vec, n_vectors), c->kept = GK_TAKE(arena, int, n_vectors * LANES);
}

/* For so many deviations on each side, a normal with this excess is above the level. */
INLINE vec reach_of(vec excess) { return v_sqrt(v_max(v_add(excess, excess), v_set(0.0))); }

/* Half of the length of a capped normal's box, in deviations, if its peak is at the level or above. */
INLINE vec half_box(vec reach) { return v_add(reach, v_mills(reach)); }

/* Returns the mean of 1 / max(g, 1) under g, the sum of the kept normals, each over the level and cut
 * off at 1. The nodes' normals are a systematic sample, in proportion to their lengths. */
static double unshared_part(const capped *c, normals f, int n_kept, double total)
{
    /* How far out each pair lies, as a share of its normal's span. Neighbours lie far apart. */
    static const double positions[N_PAIRS] = {
        0.46875, 0.84375, 0.21875, 0.59375, 0.96875, 0.34375, 0.71875, 0.09375,
        0.53125, 0.15625, 0.78125, 0.40625, 0.03125, 0.65625, 0.28125, 0.90625};
    const double *means = (const double *)f.means, *inverses = (const double *)c->inverses;
    const double *excesses = (const double *)c->excesses, *lengths = (const double *)c->lengths;
    vec weights = v_set(0.0), parts = weights;
    int owners[N_PAIRS + 2] = {0};
    double passed = 0.49; /* not 0.5, where equal lengths would leave the choice to rounding */

    EACH(i, n_kept) owners[(int)passed] = c->kept[i], passed += lengths[c->kept[i]] * (N_PAIRS / total);
    for (int i = 1; i < N_PAIRS; i++) owners[i] = owners[i] > owners[i - 1] ? owners[i] : owners[i - 1];
    for (int i = 0; i < N_PAIRS; i += LANES) {
        const vec reach = reach_of(v_look_up(excesses, owners + i)), center = v_look_up(means, owners + i);
        const vec span = v_sqrt(v_fma(reach, reach, v_set(10.0))), z = v_mul(span, v_load(positions + i));
        const vec height = v_exp(v_min(v_mul(v_mul(v_sub(reach, z), v_set(0.5)), v_add(reach, z)), v_set(0.0)));
        const vec weight = v_div(v_mul(height, span), half_box(reach));
        const vec offset = v_mul(z, v_look_up((const double *)f.deviations, owners + i));
        vec sums[2] = {v_set(0.0), v_set(0.0)};
        EACH(k, n_kept) {
            const int own = c->kept[k];
            const vec distance = v_sub(center, v_set(means[own])), scale = v_set(inverses[own] * 0.8493218002880191);
            const vec sides[2] = {v_mul(v_sub(distance, offset), scale), v_mul(v_add(distance, offset), scale)};
            const vec excess = v_set(excesses[own] * (1 / LN2)); /* the scale has the root of 1 / (2 ln 2) */
            EACH(side, 2) sums[side] = v_add_exp2(v_min(v_fnma(sides[side], sides[side], excess), v_set(0.0)), sums[side]);
        }
        EACH(side, 2) weights = v_add(weights, weight), parts = v_add(parts, v_div(weight, v_max(sums[side], v_set(1.0))));
    }
    return v_sum(parts) / v_sum(weights);
}

INLINE vec distance_to(vec x, double low, double high)
{
    return v_max(v_max(v_sub(v_set(low), x), v_sub(x, v_set(high))), v_set(0.0));
}

/* Returns the log of the integral. y lies between low and high, or so much further on if `image` is
 * not 0. Each normal then counts with its greatest height there. The vectors hold `n_normals`. */
static double log_capped_mass(const capped *c, normals f, ptrdiff_t n_vectors, ptrdiff_t n_normals,
                              double low, double high, double image)
{
    vec peaks = v_set(-DBL_MAX), heights = peaks, areas = v_set(0.0), sums = areas;

    EACH(v, n_vectors) {
        const vec distance = v_min(distance_to(f.means[v], low, high), distance_to(f.means[v], low + image, high + image));
        const vec inverse = c->inverses[v] = v_div(v_set(1.0), f.deviations[v]), z = v_mul(distance, inverse);
        c->excesses[v] = v_max(v_fnma(v_mul(z, v_set(0.5)), z, f.peaks[v]), v_set(-DBL_MAX));
        peaks = v_max(f.peaks[v], peaks), heights = v_max(c->excesses[v], heights);
    }
    const double peak = v_highest(peaks), height = v_highest(heights);
    EACH(v, n_vectors) {
        areas = v_fma(v_exp(v_sub(f.peaks[v], v_set(peak))), f.deviations[v], areas);
        sums = v_add(sums, v_exp(v_sub(c->excesses[v], v_set(height))));
    }
    const double level = height + log(v_sum(sums));
    EACH(v, n_vectors) {
        const vec excess = c->excesses[v] = v_sub(f.peaks[v], v_set(level));
        const vec half = v_mul(half_box(reach_of(excess)), v_exp(v_min(excess, v_set(0.0))));
        c->lengths[v] = v_mul(v_add(half, half), f.deviations[v]);
    }
    /* Normals whose peaks together are under a hundredth of the level are left out. */
    const double *lengths = (const double *)c->lengths, *inverses = (const double *)c->inverses;
    const double least = ROOT_TWO_PI / 100 / (double)n_normals;
    double total = 0;
    int n_kept = 0;
    EACH(k, n_vectors * LANES) {
        const int is_kept = lengths[k] * inverses[k] > least;
        c->kept[n_kept] = k, n_kept += is_kept, total += is_kept * lengths[k];
    }
    if (!(0 < total && total <= DBL_MAX)) return -HUGE_VAL;
    if (n_kept > 1) total *= unshared_part(c, f, n_kept, total);
    return fmin(level - peak + log(total / (ROOT_TWO_PI * v_sum(areas))), 0);
}

#endif
