/* Compares every entry of every supported gk_kernels table with plain scalar C.
 *
 * It needs no Python, so it can be cross-compiled and run under an emulator. It prints the name of
 * each table that passes. Buffers have just the sizes that kernels.h asks for, so that a build
 * with AddressSanitizer checks those too.
 */
#include <float.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "kernels.h"

_Static_assert(sizeof(gk_kernels) == 23 * sizeof(void *), "a new kernel needs a check here");

#define FOR(i, n) for (int i = 0; i < (n); i++)
#define AT(tiles, row, column) \
    (tiles)[((row) / GK_TILE * (d + 1) + (column)) * GK_TILE + (row) % GK_TILE]

enum {
    MAX_D = 7, /* past the sizes that the kernels specialise, both odd and even */
    MAX_MONOMIALS = (MAX_D + 1) * (MAX_D + 2) / 2,
    N_KERNELS = 6,
    N_TILES = 2,
    N_RUNGS = 39, /* enough for a chain of squarings to restart */
    STRIDE = 2
};

static const gk_kernels *table;
static int d;
static void *buffers[64];
static int n_buffers;

static void check_to(double tolerance, const char *what, double got, double wanted)
{
    const int same = got == wanted || (isnan(got) && isnan(wanted));
    if (same || (isfinite(wanted) && fabs(got - wanted) <= tolerance * (1 + fabs(wanted)))) return;
    fprintf(stderr, "%s %s, d = %d: %.17g, not %.17g\n", table->name, what, d, got, wanted);
    exit(1);
}

static void check(const char *what, double got, double wanted) { check_to(1e-11, what, got, wanted); }

static double uniform(double low, double high)
{
    static unsigned long long state = 1;
    state = state * 6364136223846793005u + 1442695040888963407u;
    return low + (high - low) * ldexp((double)(state >> 11), -53);
}

static double *filled(int n, double low, double high)
{
    void *memory;
    if (posix_memalign(&memory, 64, n * sizeof(double))) abort();
    double *values = buffers[n_buffers++] = memory;
    FOR(i, n) values[i] = uniform(low, high);
    return values;
}

/* NaN spreads to the results of a kernel that reads scratch before writing it. */
static double *scratch(int n) { return filled(n, NAN, NAN); }

static double *random_tiles(void)
{
    double *tiles = filled(N_TILES * (d + 1) * GK_TILE, -1, 1);
    FOR(row, N_TILES * GK_TILE) AT(tiles, row, d) = row % 17 ? uniform(0.5, 2) : 0;
    return tiles;
}

static void read_row(const double *tiles, int row, double *x)
{
    FOR(j, d) x[j] = AT(tiles, row, j);
}

static double distance(const double *a, const double *b)
{
    double square = 0;
    FOR(j, d) square += (a[j] - b[j]) * (a[j] - b[j]);
    return square;
}

static int kernel_length(void) { return 1 + d + d * (d + 1) / 2; }

static gk_mixture random_mixture(int is_shared)
{
    const int length = is_shared ? 1 + d : kernel_length();
    double *packed = filled(N_KERNELS * length, -1, 1);
    FOR(k, N_KERNELS) packed[k * length] = uniform(-3, 0);
    packed[2 * length + 1] = 1e4; /* too far to be responsible for any row */
    return (gk_mixture){N_KERNELS, d, packed, is_shared ? filled(kernel_length() - 1, -1, 1) : NULL,
                        0.75, 0, 0, NULL};
}

static double exponent(const gk_mixture *mixture, int k, const double *x)
{
    const double *kernel = mixture->packed + k * (mixture->shared ? 1 + d : kernel_length());
    const double *origin = mixture->shared ? mixture->shared : kernel + 1, *w = origin + d;
    double value = kernel[0];
    FOR(i, d) {
        double z = mixture->shared ? -kernel[1 + i] : 0;
        FOR(j, i + 1) z += *w++ * (x[j] - origin[j]);
        value -= z * z;
    }
    return value;
}

/* Turns a row's exponents into responsibilities, in place, and returns its base-2 log-density. */
static double to_responsibilities(double cutoff, double *terms)
{
    double top = -INFINITY, total = 0;
    FOR(k, N_KERNELS) top = fmax(top, terms[k]);
    FOR(k, N_KERNELS) total += terms[k] = terms[k] - top > -cutoff ? exp2(terms[k] - top) : 0;
    FOR(k, N_KERNELS) terms[k] /= total;
    return top + log2(total);
}

static gk_ladder make_ladder(void)
{
    double *rates = scratch(N_RUNGS);
    FOR(i, N_RUNGS) rates[i] = i < STRIDE ? -1e-3 * exp2(1.0 * i / STRIDE) : 2 * rates[i - STRIDE];
    return (gk_ladder){N_RUNGS, STRIDE, rates};
}

static gk_monomials quadratic_monomials(void)
{
    static int factors[2 * MAX_MONOMIALS];
    int m = 1;
    FOR(i, d) factors[2 * m] = 0, factors[2 * m + 1] = i, m++;
    FOR(i, d) FOR(j, i + 1) factors[2 * m] = 1 + i, factors[2 * m + 1] = j, m++;
    return (gk_monomials){m, 1 + d, factors};
}

static void add_quadratic(const double *x, const double *center, double weight, double *sums)
{
    *sums++ += weight;
    FOR(i, d) *sums++ += weight * (x[i] - center[i]);
    FOR(i, d) FOR(j, i + 1) *sums++ += weight * (x[i] - center[i]) * (x[j] - center[j]);
}

static const gk_bounds unbounded = {NULL, NULL, 0};

static void check_logpdf(void)
{
    enum { N = GK_TILE + 45, FAR_ROW = 3, NAN_ROW = 70, INFINITE_ROW = N - 1 };
    double *x = filled(N * d, -2, 2), terms[N_KERNELS];
    float by_column[MAX_D * N];

    x[FAR_ROW * d] = -3000, x[NAN_ROW * d] = NAN;
    FOR(j, d) x[INFINITE_ROW * d + j] = INFINITY; /* whitening it makes NaN, which must not last */
    FOR(i, N) FOR(j, d) x[i * d + j] = by_column[j * N + i] = (float)x[i * d + j];
    const gk_rows layouts[2] = {{(const char *)x, d * sizeof(double), sizeof(double), 0},
                                {(const char *)by_column, sizeof(float), N * sizeof(float), 1}};
    FOR(is_shared, 2) FOR(layout, 2) {
        const gk_mixture mixture = random_mixture(is_shared);
        const double start = 1e-4, least = log(start / 2) + mixture.log_scale;
        double *out = filled(N, 0, 0), *started = filled(N, 0, 0);
        table->logpdf(&mixture, &unbounded, layouts + layout, N, 0, out, scratch(3 * d * GK_TILE));
        table->logpdf(&mixture, &unbounded, layouts + layout, N, start, started, scratch(3 * d * GK_TILE));
        FOR(i, N) check("logpdf from a start", started[i], fmax(out[i], least));
        const gk_bounds bounds = {filled(d, -2, -1), filled(d, 1, 2), -10};
        double *bounded = filled(N, 0, 0);
        table->logpdf(&mixture, &bounds, layouts + layout, N, 0, bounded, scratch(3 * d * GK_TILE));
        FOR(i, N) {
            int n_beyond = 0;
            FOR(j, d) n_beyond += x[i * d + j] < bounds.lower[j] || x[i * d + j] > bounds.upper[j];
            check("logpdf within bounds", bounded[i], out[i] + n_beyond * bounds.log_beyond);
        }
        FOR(i, N) {
            FOR(k, N_KERNELS) terms[k] = exponent(&mixture, k, x + i * d);
            const double wanted = to_responsibilities(INFINITY, terms) * log(2) + mixture.log_scale;
            check("logpdf", out[i], i == NAN_ROW ? NAN : i == INFINITE_ROW ? -INFINITY : wanted);
        }
    }
}

/* Kernels with their own W, with a shared one, and split in part. */
static void check_single_logpdf(void)
{
    enum { N = GK_TILE + 45, FAR_ROW = 3, NAN_ROW = 70 };

    FOR(form, 3) {
        const gk_mixture exact = random_mixture(form == 1);
        const int own = form == 1 ? 1 + d : kernel_length(), length = own + (form == 2) * d;
        float *packed = (float *)scratch((N_KERNELS * length + 1) / 2);
        float shared[MAX_MONOMIALS];
        double *origin = filled(d, -1e6, 1e6), *scale = filled(d, 10, 20), *out = scratch(N);
        double *x = filled(N * d, -2, 2), *given = scratch(N * d), terms[N_KERNELS];

        FOR(k, N_KERNELS) {
            const double *from = exact.packed + k * own;
            float *kernel = packed + k * length;
            FOR(m, own) kernel[m] = (float)from[m];
            if (form == 2) FOR(j, d) kernel[own + j] = (float)(from[1 + j] - kernel[1 + j]);
        }
        if (form == 1) FOR(m, kernel_length() - 1) shared[m] = (float)exact.shared[m];
        x[FAR_ROW * d] = -3000, x[NAN_ROW * d] = NAN;
        if (form == 2) FOR(j, d) x[j] = exact.packed[2 * own + 1 + j] + 0.1; /* needs the split */
        FOR(i, N) FOR(j, d) given[i * d + j] = origin[j] + x[i * d + j] / scale[j];
        const gk_single mixture = {N_KERNELS, d, packed, form == 1 ? shared : NULL, exact.log_scale,
                                   form == 2 ? 3 : 0, origin, scale, length};
        const gk_rows rows = {(const char *)given, d * sizeof(double), sizeof(double), 0};
        table->single_logpdf(&mixture, &unbounded, &rows, N, 0, out, scratch(3 * d * GK_TILE));
        FOR(i, N) {
            FOR(k, N_KERNELS) terms[k] = exponent(&exact, k, x + i * d);
            const double wanted = to_responsibilities(INFINITY, terms) * log(2) + exact.log_scale;
            check_to(2e-5, "single_logpdf", out[i], i == NAN_ROW ? NAN : wanted);
        }
    }
}

static void check_exp2_sum(void)
{
    FOR(i, 10) {
        double *x = filled(N_TILES * GK_TILE, -100.0 * i - 3, -100.0 * i), wanted = 0;
        FOR(j, N_TILES * GK_TILE) wanted += exp2(x[j]);
        check("exp2_sum", table->exp2_sum(x, N_TILES * GK_TILE) / wanted, 1);
    }
}

static void check_profiles(void)
{
    enum { N = 3, LENGTH = N_RUNGS + 1 };
    const gk_ladder ladder = make_ladder();
    double *tiles = random_tiles(), *points = filled(N * d, -1, 1), *sums = scratch(N * LENGTH);
    double x[MAX_D], wanted[N][LENGTH] = {{0}};

    read_row(tiles, 5, points); /* a row that equals its point is left out */
    table->profiles(points, N, tiles, N_TILES, d, &ladder, sums,
                    scratch(N * LENGTH * GK_MAX_LANES + 2 * GK_TILE));
    FOR(row, N_TILES * GK_TILE) FOR(p, N) {
        read_row(tiles, row, x);
        const double square = distance(x, points + p * d), w = square > 0 ? AT(tiles, row, d) : 0;
        FOR(rung, N_RUNGS) wanted[p][rung] += w * exp2(ladder.rates[rung] * square);
        wanted[p][N_RUNGS] += w;
    }
    FOR(p, N) FOR(rung, LENGTH) check("profiles", sums[p * LENGTH + rung], wanted[p][rung]);
}

static void check_binned_sums(void)
{
    enum { N = 3, N_FUNCTIONS = 2, N_OCTAVES = 4, PER_OCTAVE = 1 << GK_BIN_BITS };
    enum { LENGTH = 4 * N_OCTAVES * PER_OCTAVE };
    const gk_binning binning = {N_FUNCTIONS, N_OCTAVES, 8.0 / d,
                                filled(N_FUNCTIONS * LENGTH, -1e3, 1e3)};
    double *tiles = random_tiles(), *points = filled(N * d, -1, 1), x[MAX_D];
    double *sums = scratch(N * (N_FUNCTIONS + 1)), wanted[N][N_FUNCTIONS + 1] = {{0}};

    read_row(tiles, 5, points);
    AT(tiles, 9, 0) = 1e150; /* past the last bin */
    table->binned_sums(points, N, tiles, N_TILES, d, &binning, sums,
                       scratch(N * (LENGTH + GK_MAX_LANES)));
    FOR(row, N_TILES * GK_TILE) FOR(p, N) {
        read_row(tiles, row, x);
        const double square = distance(x, points + p * d), w = square > 0 ? AT(tiles, row, d) : 0;
        const double s = 1 + binning.scale * square;
        const int octave = ilogb(s);
        const double position = (octave + ldexp(s, -octave) - 1) * PER_OCTAVE, t = fmod(position, 1);
        wanted[p][N_FUNCTIONS] += w;
        if (octave >= N_OCTAVES) continue;
        const double *bin = binning.coefficients + 4 * (int)position;
        FOR(f, N_FUNCTIONS) FOR(i, 4)
            wanted[p][f] += w * bin[f * LENGTH + i] * pow((t + 1 - i) / PER_OCTAVE, 3);
    }
    FOR(p, N) FOR(f, N_FUNCTIONS + 1)
        check("binned_sums", sums[p * (N_FUNCTIONS + 1) + f], wanted[p][f]);
}

static void check_pair_sums(void)
{
    const gk_ladder ladder = make_ladder();
    for (int n = 1; n < 40; n += 9) {
        const int length = n + GK_MAX_LANES;
        double *columns = filled((d + 1) * length, 0, 1), *sums = scratch(N_RUNGS);
        double a[MAX_D + 1], b[MAX_D + 1], wanted[N_RUNGS] = {0};

        table->pair_sums(columns, length, n, d, &ladder, sums,
                         scratch(N_RUNGS * GK_MAX_LANES + 4 * GK_TILE));
        FOR(i, n) FOR(other, i) {
            FOR(j, d + 1) a[j] = columns[j * length + i], b[j] = columns[j * length + other];
            const double square = distance(a, b);
            FOR(rung, N_RUNGS) wanted[rung] += a[d] * b[d] * exp2(ladder.rates[rung] * square);
        }
        FOR(rung, N_RUNGS) check("pair_sums", sums[rung], wanted[rung]);
    }
}

static void check_moments(void)
{
    const gk_monomials monomials = quadratic_monomials();
    const double weight = 0.3, rate = -0.8;
    double *tiles = random_tiles(), *sums = filled(monomials.count, 1, 1);
    double *wanted = filled(monomials.count, 1, 1), point[MAX_D], x[MAX_D];

    read_row(tiles, 5, point);
    AT(tiles, 9, 0) = 1e150; /* its kernel value must be a true zero */
    table->moments(point, weight, tiles, N_TILES, d, rate, &monomials, sums,
                   scratch((d + monomials.n_stored + 1) * GK_TILE));
    FOR(row, N_TILES * GK_TILE) {
        read_row(tiles, row, x);
        const double square = distance(x, point), w = square > 0 ? AT(tiles, row, d) : 0;
        add_quadratic(x, point, weight * w * exp2(rate * square), wanted);
    }
    FOR(m, monomials.count) check("moments", sums[m], wanted[m]);
}

#include "check_cells.h"
#include "check_table.h"

static void check_exponents(void)
{
    const gk_mixture mixture = random_mixture(0);
    double *tile = random_tiles(), *out = scratch((d + 2) * GK_TILE), x[MAX_D], top = -INFINITY;
    const double highest = table->exponents(mixture.packed, tile, d, out);

    FOR(row, GK_TILE) {
        read_row(tile, row, x);
        check("exponents", out[row], exponent(&mixture, 0, x));
        top = fmax(top, out[row]);
    }
    check("the highest exponent", highest, top);
}

static void check_subnormals(void)
{
    volatile double tiny = DBL_MIN;
    tiny /= 2;
    check("subnormals after the kernels", tiny / DBL_MIN, 0.5);
}

int main(void)
{
    void (*const checks[])(void) = {
        check_logpdf, check_single_logpdf, check_exp2_sum, check_profiles, check_binned_sums,
        check_pair_sums, check_moments, check_expect_and_assign, check_exponents, check_univariate,
        check_whitener_and_gram, check_tridiagonal, check_table_logpdf, check_cells, check_table_conditionals,
        check_draw_codes, check_draw_numbers, check_subnormals};

    for (int index = 0; (table = gk_supported(index)); index++) {
        for (d = 1; d <= MAX_D; d++)
            for (size_t i = 0; i < sizeof checks / sizeof *checks; i++) {
                checks[i]();
                while (n_buffers) free(buffers[--n_buffers]);
            }
        puts(table->name);
    }
    return 0;
}
