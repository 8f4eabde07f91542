/* Each kernel's share of each row: the E-step, and what mutations need to know.
 *
 * A tile's rows are neighbours, so most kernels have no share in any of them and are skipped.
 */
#include <float.h>

#include "gaussian.h"

INLINE void tile_exponents(const double *kernel, const double *tile, ptrdiff_t d, double *out,
                           double *top, vec *scratch)
{
    for (ptrdiff_t i = 0; i < GK_TILE; i += BLOCK) {
        vec exponent[UNROLL];
        kernel_exponent(kernel, 0, tile + i, d, UNROLL, exponent, scratch);
        EACH(u, UNROLL) {
            v_store(out + i + u * LANES, exponent[u]);
            v_store(top + i + u * LANES, v_max(exponent[u], COLUMN(top + i, 0, u)));
        }
    }
}

/* Leaves one column of `shares` for each kernel still active, to be divided by `total`.
 * A row's log-density is top + log2(total). Shares below the cutoff are zero. */
static void share_out(const gk_mixture *mixture, const double *tile, unsigned char *active,
                      double cutoff, double *top, double *total, double *shares)
{
    const ptrdiff_t d = mixture->n_features, n_kernels = mixture->n_kernels;
    vec *scratch = (vec *)(shares + n_kernels * GK_TILE);
    const vec lowest = v_set(-cutoff), zero = v_set(0.0);
    double *exponents = shares;

    EACH(u, GK_TILE / LANES) {
        v_store(top + u * LANES, v_set(-DBL_MAX));
        v_store(total + u * LANES, v_set(DBL_MIN));
    }
    for (ptrdiff_t k = 0; k < n_kernels; k++) {
        const double *kernel = mixture->packed + k * packed_length(d);
        if (!active[k]) continue;
        WITH_CONSTANT_D(d, tile_exponents(kernel, tile, D, exponents, top, scratch))
        exponents += GK_TILE;
    }
    exponents = shares;
    for (ptrdiff_t k = 0; k < n_kernels; k++) {
        vec highest = lowest;
        if (!active[k]) continue;
        EACH(u, GK_TILE / LANES)
            highest = v_max(v_sub(COLUMN(exponents, 0, u), COLUMN(top, 0, u)), highest);
        active[k] = v_any_gt(highest, lowest);
        if (active[k]) {
            EACH(u, GK_TILE / LANES) {
                const vec exponent = v_sub(COLUMN(exponents, 0, u), COLUMN(top, 0, u));
                const vec share = v_where_gt(exponent, lowest, v_exp2(exponent), zero);
                v_store(shares + u * LANES, share);
                v_store(total + u * LANES, v_add(COLUMN(total, 0, u), share));
            }
            shares += GK_TILE;
        }
        exponents += GK_TILE;
    }
}

static double expect(const gk_mixture *mixture, const double *tile, unsigned char *active,
                     double cutoff, const gk_monomials *monomials, double *sums, double *scratch)
{
    const ptrdiff_t d = mixture->n_features;
    double *top = scratch, *scale = top + GK_TILE, *shares = scale + GK_TILE;
    double *values = shares + mixture->n_kernels * GK_TILE;
    const unsigned mode = begin_flush_to_zero();
    vec log_density = v_set(0.0);

    share_out(mixture, tile, active, cutoff, top, scale, shares);
    EACH(u, GK_TILE / LANES) {
        const vec total = COLUMN(scale, 0, u), weight = COLUMN(tile, d, u);
        log_density = v_fma(weight, v_add(COLUMN(top, 0, u), v_log2(total)), log_density);
        v_store(scale + u * LANES, v_div(weight, total));
    }
    for (ptrdiff_t k = 0; k < mixture->n_kernels; k++) {
        if (!active[k]) continue;
        EACH(u, GK_TILE / LANES)
            v_store(values + u * LANES, v_mul(COLUMN(shares, 0, u), COLUMN(scale, 0, u)));
        add_moments(mixture->packed + k * packed_length(d) + 1, tile, d, monomials, values,
                    sums + k * monomials->count);
        shares += GK_TILE;
    }
    end_flush_to_zero(mode);
    return v_sum(log_density);
}

static void assign(const gk_mixture *mixture, const double *tile, unsigned char *active,
                   double cutoff, double *draws, double *losses, double *scratch)
{
    double *left = scratch, *total = left + GK_TILE, *shares = total + GK_TILE;
    const vec zero = v_set(0.0), one = v_set(1.0), least = v_exp2(v_set(-cutoff));
    const unsigned mode = begin_flush_to_zero();

    share_out(mixture, tile, active, cutoff, left, total, shares);
    EACH(u, GK_TILE / LANES) {
        v_store(left + u * LANES, v_sub(one, COLUMN(draws, 0, u)));
        v_store(total + u * LANES, v_div(one, COLUMN(total, 0, u)));
        v_store(draws + u * LANES, zero);
    }
    for (ptrdiff_t k = 0; k < mixture->n_kernels; k++) {
        vec loss = zero;
        if (!active[k]) continue;
        EACH(u, GK_TILE / LANES) {
            const vec share = v_mul(COLUMN(shares, 0, u), COLUMN(total, 0, u));
            const vec remaining = COLUMN(left, 0, u), owner = COLUMN(draws, 0, u);
            const vec claimed = v_where_gt(share, zero, v_set((double)k), owner);
            v_store(draws + u * LANES, v_where_gt(remaining, zero, claimed, owner));
            v_store(left + u * LANES, v_sub(remaining, share));
            loss = v_fnma(COLUMN(tile, mixture->n_features, u),
                          v_log2(v_max(v_sub(one, share), least)), loss);
        }
        losses[k] += v_sum(loss);
        shares += GK_TILE;
    }
    end_flush_to_zero(mode);
}

static double exponents(const double *kernel, const double *tile, ptrdiff_t d, double *scratch)
{
    double *top = scratch + GK_TILE, highest = -DBL_MAX;
    vec lanes = v_set(-DBL_MAX);

    EACH(u, GK_TILE / LANES) v_store(top + u * LANES, lanes);
    WITH_CONSTANT_D(d, tile_exponents(kernel, tile, D, scratch, top, (vec *)(top + GK_TILE)))
    EACH(u, GK_TILE / LANES) lanes = v_max(COLUMN(top, 0, u), lanes);
    v_store(top, lanes);
    EACH(lane, LANES) highest = top[lane] > highest ? top[lane] : highest;
    return highest;
}
