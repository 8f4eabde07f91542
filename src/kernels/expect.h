/* The E-step: each kernel's responsibility for each row, and the loss if it were dropped.
 *
 * A tile's rows are neighbours, so most kernels are responsible for none of them and are skipped.
 */
#include "cells.h"
#include "scatter.h"

/* Leaves a column of `terms` for each kernel still active. A responsibility is term / total, and a
 * row's log-density is top + log2(total). Terms below the cutoff are zero. */
static void find_responsibilities(cells *c, unsigned char *active, double cutoff, double *top,
                                  double *total, double *terms)
{
    const vec lowest = v_set(-cutoff), zero = v_set(0.0);
    const double *exponents = terms;

    all_exponents(c, active, terms, top);
    EACH(u, GK_TILE / LANES) v_store(total + u * LANES, v_set(DBL_MIN));
    for (ptrdiff_t k = 0; k < c->mixture->n_kernels; k++) {
        vec highest = lowest;
        if (!active[k]) continue;
        EACH(u, GK_TILE / LANES)
            highest = v_max(v_sub(COLUMN(exponents, 0, u), COLUMN(top, 0, u)), highest);
        active[k] = v_any_gt(highest, lowest);
        if (active[k]) {
            EACH(u, GK_TILE / LANES) {
                const vec exponent = v_sub(COLUMN(exponents, 0, u), COLUMN(top, 0, u));
                const vec term = v_where_gt(exponent, lowest, v_exp2(exponent), zero);
                v_store(terms + u * LANES, term);
                v_store(total + u * LANES, v_add(COLUMN(total, 0, u), term));
            }
            terms += GK_TILE;
        }
        exponents += GK_TILE;
    }
}

typedef struct {
    const double *masses; /* a column for each kernel of the group */
    int lanes[LANES];     /* where those columns start */
    vec *seconds;
} missing_sums;

/* Missing values add their conditional covariance to the second moments. They were not rounded, so
 * the rounding variance that the M-step will add is subtracted here. */
static void add_missing_covariance(cells *c, ptrdiff_t row, const int *missing, ptrdiff_t m,
                                   void *data)
{
    const missing_sums *sums = data;
    const vec mass = v_look_up(sums->masses + row, sums->lanes), *inverse = c->inverse;
    for (ptrdiff_t a = 0; a < m; a++) {
        vec *seconds = sums->seconds + triangle(missing[a]);
        for (ptrdiff_t b = 0; b <= a; b++)
            seconds[missing[b]] = v_fma(mass, *inverse++, seconds[missing[b]]);
        seconds[missing[a]] = v_fnma(mass, TABLE_ROW(c, ROUNDING)[missing[a]], seconds[missing[a]]);
    }
}

static void add_group(cells *c, const double *masses, double *sums, double *scratch)
{
    const gk_mixture *mixture = c->mixture;
    const ptrdiff_t d = mixture->n_features, n_seconds = c->n_incomplete ? triangle(d) : 0;
    missing_sums extra = {masses, {0}, c->n_incomplete ? c->inverse + triangle(d) : NULL};

    EACH(lane, c->group_size) extra.lanes[lane] = lane * GK_TILE;
    for (ptrdiff_t m = 0; m < n_seconds; m++) extra.seconds[m] = v_set(0.0);
    solve_missing(c, add_missing_covariance, &extra);
    for (ptrdiff_t lane = 0; lane < c->group_size; lane++, masses += GK_TILE) {
        double *own = sums + c->group[lane] * gk_sums_length(mixture);
        put_fills(c, lane);
        add_scatter(kernel_at(mixture, c->group[lane]) + 1, c->x, d, masses, own, scratch);
        for (ptrdiff_t m = 0; m < n_seconds; m++)
            own[1 + d + m] += ((const double *)(extra.seconds + m))[lane];
        for (ptrdiff_t i = 0; mixture->n_categories && i < GK_TILE; i++)
            for (ptrdiff_t j = 0; masses[i] > 0 && j < mixture->n_categories; j++)
                own[packed_length(d) + c->levels[j * GK_TILE + i]] += masses[i];
    }
}

static double expect(const gk_mixture *mixture, const double *tile, unsigned char *active,
                     double cutoff, double *sums, double *scratch)
{
    const ptrdiff_t d = mixture->n_features;
    const double *weights = tile + (d + mixture->n_categories) * GK_TILE;
    double *top = scratch, *scale = top + GK_TILE, *terms = scale + GK_TILE;
    double *rest = terms + mixture->n_kernels * GK_TILE;
    const unsigned mode = begin_flush_to_zero();
    vec log_density = v_set(0.0);
    ptrdiff_t n_rows = GK_TILE;
    cells c;

    /* Padding is skipped, unless it may have missing values, which must be filled. */
    while (!mixture->has_missing && n_rows > 1 && weights[n_rows - 1] == 0) n_rows--;
    open_cells(&c, mixture, tile, n_rows, rest + (d + 3) * GK_TILE);
    find_responsibilities(&c, active, cutoff, top, scale, terms);
    EACH(u, GK_TILE / LANES) {
        const vec total = COLUMN(scale, 0, u), weight = COLUMN(weights, 0, u);
        log_density = v_fma(weight, v_add(COLUMN(top, 0, u), v_log2(total)), log_density);
        v_store(scale + u * LANES, v_div(weight, total));
    }
    for (ptrdiff_t next = 0; sums && next_group(&c, active, &next);) {
        EACH(lane, c.group_size) EACH(u, GK_TILE / LANES)
            v_store(terms + lane * GK_TILE + u * LANES,
                    v_mul(COLUMN(terms, lane, u), COLUMN(scale, 0, u)));
        add_group(&c, terms, sums, rest);
        terms += c.group_size * GK_TILE;
    }
    end_flush_to_zero(mode);
    return v_sum(log_density);
}

static void assign(const gk_mixture *mixture, const double *tile, unsigned char *active,
                   double cutoff, double *draws, double *scores, double *losses, double *scratch)
{
    const double *weights = tile + (mixture->n_features + mixture->n_categories) * GK_TILE;
    double *left = scratch, *total = left + GK_TILE, *terms = total + GK_TILE;
    const vec zero = v_set(0.0), one = v_set(1.0), least = v_exp2(v_set(-cutoff));
    const unsigned mode = begin_flush_to_zero();
    cells c;

    open_cells(&c, mixture, tile, GK_TILE, terms + mixture->n_kernels * GK_TILE);
    find_responsibilities(&c, active, cutoff, left, total, terms);
    EACH(u, GK_TILE / LANES) {
        const vec log_density = v_add(COLUMN(left, 0, u), v_log2(COLUMN(total, 0, u)));
        v_store(scores + u * LANES, v_mul(log_density, v_set(LN2)));
        if (!draws) continue;
        v_store(left + u * LANES, v_sub(one, COLUMN(draws, 0, u)));
        v_store(total + u * LANES, v_div(one, COLUMN(total, 0, u)));
        v_store(draws + u * LANES, zero);
    }
    for (ptrdiff_t k = 0; draws && k < mixture->n_kernels; k++) {
        vec loss = zero;
        if (!active[k]) continue;
        EACH(u, GK_TILE / LANES) {
            const vec responsibility = v_mul(COLUMN(terms, 0, u), COLUMN(total, 0, u));
            const vec remaining = COLUMN(left, 0, u), owner = COLUMN(draws, 0, u);
            const vec claimed = v_where_gt(responsibility, zero, v_set((double)k), owner);
            v_store(draws + u * LANES, v_where_gt(remaining, zero, claimed, owner));
            v_store(left + u * LANES, v_sub(remaining, responsibility));
            const vec others = v_max(v_sub(one, responsibility), least);
            loss = v_fnma(COLUMN(weights, 0, u), v_log2(others), loss);
        }
        losses[k] += v_sum(loss);
        terms += GK_TILE;
    }
    end_flush_to_zero(mode);
}

static double exponents(const double *kernel, const double *tile, ptrdiff_t d, double *scratch)
{
    double *top = scratch + GK_TILE, highest = -DBL_MAX;
    vec lanes = v_set(-DBL_MAX);

    EACH(u, GK_TILE / LANES) v_store(top + u * LANES, lanes);
    WITH_CONSTANT_D(d, tile_exponents(kernel, tile, GK_TILE, D, NULL, scratch, top, (vec *)(top + GK_TILE)))
    EACH(u, GK_TILE / LANES) lanes = v_max(COLUMN(top, 0, u), lanes);
    v_store(top, lanes);
    EACH(lane, LANES) highest = top[lane] > highest ? top[lane] : highest;
    return highest;
}
