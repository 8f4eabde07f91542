/* Draws what a row of a table leaves open: its kernel, its missing codes, and its numbers.
 *
 * Each row has its own stream of random numbers, so no draw depends on the batch or the threads.
 */
#include "table.h"

/* Intervals are drawn one by one, each ignoring the later ones. So many Gibbs sweeps correct that. */
#define GIBBS_SWEEPS 4
/* Each rejection sampler accepts at least a quarter of its proposals, unless a bound is NaN. */
#define MOST_PROPOSALS 200

/* A number in (0, 1), from the SplitMix64 generator. */
INLINE double uniform(uint64_t *state)
{
    uint64_t bits = *state += 0x9E3779B97F4A7C15u;
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9u;
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EBu;
    return ((double)((bits ^ bits >> 31) >> 12) + 0.5) / 4503599627370496.0;
}

/* A standard normal draw between a and b, by rejection. */
static double truncated_draw(double a, double b, uint64_t *state)
{
    if (a < -b) return -truncated_draw(-b, -a, state);
    const double peak = a > 0 ? a : 0;
    for (int tries = 0; tries < MOST_PROPOSALS && a < b; tries++) {
        const double u = uniform(state), v = uniform(state);
        if ((b - a) * (peak + 0.5) < 1) { /* nearly flat: uniform proposals */
            const double x = a + u * (b - a);
            const double exponent = (peak - x) * (peak + x) / 2;
            if (v < 1 + exponent || v < exp(exponent)) return x;
        } else if (a > 0.4) { /* a tail: Rayleigh proposals */
            const double x = hypot(a, sqrt(-2 * log1p(u * expm1((a - b) * (a + b) / 2))));
            if (v * x < a) return x;
        } else {
            const double x = sqrt(-2 * log(u)) * cos(6.283185307179586 * v);
            if (a < x && x < b) return x;
        }
    }
    return a;
}

INLINE double lane_of(vec values, ptrdiff_t lane)
{
    double lanes[LANES];
    v_store(lanes, values);
    return lanes[lane];
}

/* Draws a term and a kernel in proportion to `terms`, and gives the summed codes that term's levels. */
static ptrdiff_t draw_term(scorer *s, const double *row, uint64_t *state)
{
    const ptrdiff_t count = s->n_terms * s->n_vectors, width = s->n_vectors * LANES;
    ptrdiff_t chosen = 0;
    double sum;

    for (ptrdiff_t term = 0; term < s->n_terms; term++) find_term(s, row, term);
    if (exponentiate(s->terms, count, &sum) <= -FARTHEST * FARTHEST / 4) {
        /* The numbers are too far out to tell the kernels apart. */
        memcpy(s->terms, s->log_priors, (size_t)count * sizeof(vec));
        exponentiate(s->terms, count, &sum);
    }
    const double *masses = (const double *)s->terms;
    double left = uniform(state) * sum;
    while (chosen < count * LANES - 1 && (left -= masses[chosen]) > 0) chosen++;
    set_codes(s, chosen / width);
    return chosen % width < s->table->n_kernels ? chosen % width : s->table->n_kernels - 1;
}

static void draw_codes(const gk_table *table, double *rows, ptrdiff_t n, const uint64_t *seeds,
                       ptrdiff_t *kernels, gk_arena *arena)
{
    scorer s;

    open_scorer(&s, table, n, arena);
    if (!arena->memory) return;
    const unsigned mode = begin_flush_to_zero();
    sort_rows(&s, rows, n);
    EACH(i, n) {
        double *row = rows + s.order[i] * row_length(table), *codes = row + 3 * table->n_numbers;
        uint64_t state = seeds[s.order[i]];
        ptrdiff_t kernel;
        do { /* by the chain rule, until no code is left that shifts a present number */
            begin_row(&s, row, -1);
            kernel = draw_term(&s, row, &state);
            EACH(c, s.n_summed) codes[s.summed[c]] = s.forest.codes[s.summed[c]];
        } while (s.n_matched);
        const ptrdiff_t lane = kernel % LANES, k = kernel - lane;
        read_codes(&s.forest), pass_messages(&s.forest, k);
        EACH(o, table->n_codes) { /* the others from the roots down */
            const ptrdiff_t j = table->code_order[o];
            const int above = parent_level(&s.forest, table->nodes + j);
            int level = 0;
            if (s.forest.codes[j] >= 0) continue;
            double left = uniform(&state) * lane_of(total_weight(&s.forest, j, k, above), lane);
            while (level < table->nodes[j].n_levels - 1 &&
                   (left -= lane_of(level_weight(&s.forest, j, k, above, level), lane)) > 0)
                level++;
            codes[j] = s.forest.codes[j] = level;
        }
        kernels[s.order[i]] = kernel;
    }
    end_flush_to_zero(mode);
}

/* The Cholesky factor of one kernel's covariance, with the numbers in this order, from a line on. */
static void factor_kernel(const gk_table *table, ptrdiff_t k, const int *numbers, int first, double *factor)
{
    const int d = (int)table->n_numbers;
    for (int i = first; i < d; i++)
        EACH(j, i + 1) {
            const double entry = table->gaussians[covariance_entry(d, numbers[i], numbers[j]) * table->n_padded + k];
            const double rest = entry - dot(factor + i * d, factor + j * d, j);
            factor[i * d + j] = j < i ? rest / factor[j * d + j] : sqrt(fmax(rest, LEAST_VARIANCE * entry));
        }
}

/* Redraws each whitened number from `first` to `end`, within what all their intervals allow. `below`
 * and `above` are the distances from each number to the ends of its interval. */
static void gibbs_sweep(const double *factor, int d, int first, int end, double *whitened,
                        double *below, double *above, uint64_t *state)
{
    for (int i = first; i < end; i++) {
        double low = -HUGE_VAL, high = HUGE_VAL;
        for (int j = i; j < end; j++) {
            const double slope = factor[j * d + i];
            if (slope == 0) continue;
            const double one = below[j] / slope, other = above[j] / slope;
            const double least = one < other ? one : other, most = one < other ? other : one;
            low = least > low ? least : low, high = most < high ? most : high;
        }
        if (!(low < high)) continue;
        const double step = truncated_draw(whitened[i] + low, whitened[i] + high, state) - whitened[i];
        whitened[i] += step;
        for (int j = i; j < end; j++) below[j] -= factor[j * d + i] * step, above[j] -= factor[j * d + i] * step;
    }
}

/* Returns `image` or 0, in proportion to the masses of the interval's image and of the interval. */
static double draw_image(double low, double high, double image, double deviation, uint64_t *state)
{
    const vec zero = v_set(0.0), inverse = v_set(1 / deviation);
    const vec own = log_mass(truncate_to(low, high, zero, inverse));
    const vec other = log_mass(truncate_to(low + image, high + image, zero, inverse));
    return uniform(state) * (1 + exp(lane_of(v_sub(own, other), 0))) < 1 ? image : 0;
}

static void draw_numbers(const gk_table *table, const double *rows, const ptrdiff_t *indices, ptrdiff_t n,
                         const uint64_t *seeds, const ptrdiff_t *kernels, double *numbers,
                         gk_arena *arena)
{
    const int d = (int)table->n_numbers;
    scorer s;

    open_scorer(&s, table, 0, arena);
    double *factor = GK_TAKE(arena, double, d * d), *whitened = GK_TAKE(arena, double, d);
    double *below = GK_TAKE(arena, double, d), *above = GK_TAKE(arena, double, d), *centers = GK_TAKE(arena, double, d);
    for (ptrdiff_t r = 0; r < n; r++) {
        const ptrdiff_t at = indices[r];
        const double *row = rows + at * row_length(table);
        double *out = numbers + at * d;
        uint64_t state = seeds[at];
        const int last_count = s.n_numbers, same_lines = list_numbers(&s, row, -1), n_present = s.n_present;
        const int same_kernel = r > 0 && kernels[at] == kernels[indices[r - 1]];
        int count = n_present;

        EACH(j, d) if (state_of(row, d, j) == MISSING) s.numbers[count++] = j;
        if (!(same_kernel && same_lines == n_present && last_count == n_present))
            factor_kernel(table, kernels[at], s.numbers, same_kernel ? same_lines : 0, factor);
        EACH(j, table->n_codes) s.row_codes[j] = (int)row[3 * d + j];
        add_up_shifts(table, s.row_codes, s.shift);
        EACH(i, d) {
            const int j = s.numbers[i];
            centers[i] = table->gaussians[(1 + j) * table->n_padded + kernels[at]] + s.shift[j];
            whitened[i] = out[j];
            if (i >= n_present) continue;
            const double mean = centers[i] + dot(factor + i * d, whitened, i), deviation = factor[i * d + i];
            double low = row[j] - mean, high = row[d + j] - mean;
            const double image = row[2 * d + j] == 0 ? 0 : draw_image(low, high, row[2 * d + j], deviation, &state);
            low += image, high += image;
            whitened[i] = truncated_draw(low / deviation, high / deviation, &state);
            below[i] = low - deviation * whitened[i], above[i] = high - deviation * whitened[i];
        }
        for (int sweep = 0; sweep < GIBBS_SWEEPS && n_present > s.n_exact + 1; sweep++)
            gibbs_sweep(factor, d, s.n_exact, n_present, whitened, below, above, &state);
        EACH(i, d) out[s.numbers[i]] = centers[i] + dot(factor + i * d, whitened, i + 1);
    }
}
