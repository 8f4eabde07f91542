/* The vector kernels, as the Cython layer sees them.
 *
 * kernels.c and single.c are compiled once for each instruction set, to fill in one gk_kernels
 * table. No kernel allocates, starts a thread or keeps state. Scratch is aligned to 64 bytes.
 *
 * A *tile* is GK_TILE rows stored by column: d columns of numbers, a column of codes for each
 * category, then one of row weights. NaN is a missing value, where a layout allows any.
 * Exponents and logarithms are in base 2 unless a comment says otherwise.
 */
#ifndef GAKDE_KERNELS_H
#define GAKDE_KERNELS_H

#include <stddef.h>
#include <stdint.h>

#include "model.h"

#define GK_TILE 128
#define GK_BIN_BITS 5
#define GK_MISSING_ROWS 4

/* Rows where the caller keeps them. Strides are in bytes. */
typedef struct {
    const char *data;
    ptrdiff_t row_stride, column_stride;
    int is_float32;
} gk_rows;

/* Each of a row's values that lies beyond its column's bounds adds `log_beyond` to the row's score. */
typedef struct {
    const double *lower, *upper; /* NULL if no column has a bound */
    double log_beyond;
} gk_bounds;

/* Kernel k adds 2^(peak - |W (x - center)|^2) to the density, and is packed as
 * [peak, center, the lower triangle of W by rows].
 *
 * Kernels with one common W are packed as [peak, W (center - origin)], and `shared` holds
 * [origin, W]. Otherwise `shared` is NULL.
 *
 * With `has_missing`, a kernel goes on with W'W scaled to a unit diagonal, and then four rows of d: the
 * roots of that diagonal, their inverses, the log of the volume that integrating a column out
 * gives, and the rounding variances. With categories it ends with the log of each level's probability,
 * and a zero for missing values. Category j has the levels from first_levels[j] up to first_levels[j + 1].
 */
typedef struct {
    ptrdiff_t n_kernels, n_features;
    const double *packed, *shared;
    double log_scale; /* natural log of a factor taken out of all peaks, leaving them <= 0 */
    int has_missing;
    ptrdiff_t n_categories;
    const ptrdiff_t *first_levels;
} gk_mixture;

static inline ptrdiff_t gk_levels_length(const gk_mixture *mixture)
{
    return mixture->n_categories ? mixture->first_levels[mixture->n_categories] + 1 : 0;
}

static inline ptrdiff_t gk_sums_length(const gk_mixture *mixture)
{
    return 1 + mixture->n_features * (mixture->n_features + 3) / 2 + gk_levels_length(mixture);
}

static inline ptrdiff_t gk_gaussian_length(const gk_mixture *mixture)
{
    const ptrdiff_t d = mixture->n_features;
    return 1 + d * (d + 3) / 2 + (mixture->has_missing ? (d + GK_MISSING_ROWS) * d : 0);
}

static inline ptrdiff_t gk_kernel_length(const gk_mixture *mixture)
{
    return gk_gaussian_length(mixture) + gk_levels_length(mixture);
}

/* The scratch of whitener and tridiagonal: three padded matrices. */
static inline ptrdiff_t gk_matrix_scratch(ptrdiff_t d)
{
    const ptrdiff_t strip = 2 * GK_MAX_LANES, side = (d + strip - 1) / strip * strip;
    return 3 * side * side;
}

/* The scratch of expect and assign. */
static inline ptrdiff_t gk_em_scratch(const gk_mixture *mixture)
{
    const ptrdiff_t d = mixture->n_features;
    const ptrdiff_t columns = mixture->n_kernels + 2 * (d + mixture->n_categories) + 7;
    const ptrdiff_t vectors = (d + 1) * GK_TILE + d * (3 * d + GK_MISSING_ROWS + 5);
    return columns * GK_TILE + (mixture->has_missing ? 2 * d * GK_TILE + vectors * GK_MAX_LANES : 0);
}

/* Kernels in floats, for rows of the numbers (x - origin) scale, none missing. Peaks are at most
 * 100. The first n_split kernels are too narrow for a float to hold their place. If there are any,
 * every kernel ends with what rounding took from its centre, and rows are kept in two parts too.
 */
typedef struct {
    ptrdiff_t n_kernels, n_features;
    const float *packed, *shared;
    double log_scale;
    ptrdiff_t n_split;
    const double *origin, *scale;
    ptrdiff_t kernel_length;
} gk_single;

/* What can be asked of a mixture on a line, at a value x. For a quantile, x is the log of the mass
 * below it, or minus the log of that above. */
typedef enum { GK_LOG_BELOW, GK_LOG_ABOVE, GK_QUANTILE } gk_question;

static inline ptrdiff_t gk_univariate_scratch(ptrdiff_t n_kernels)
{
    return 4 * (n_kernels / GK_MAX_LANES + 1) * GK_MAX_LANES;
}

/* Rung i is 2^(rates[i] * squared distance), and rates[i + stride] is twice rates[i]. */
typedef struct {
    ptrdiff_t n_rungs, stride;
    const double *rates;
} gk_ladder;

/* Functions of s = 1 + scale * squared distance that are zero from 2^n_octaves on. Each octave of s
 * is cut evenly into 2^GK_BIN_BITS bins. At the fraction t of its bin, a function is the sum over
 * i = 0 to 3 of coefficients[function][bin][i] ((t + 1 - i) / 2^GK_BIN_BITS)^3.
 */
typedef struct {
    ptrdiff_t n_functions, n_octaves;
    double scale;
    const double *coefficients;
} gk_binning;

/* Monomial 0 is 1, and monomial m is monomial factors[2m] times coordinate factors[2m + 1].
 * Only the first n_stored are factors of others.
 */
typedef struct {
    ptrdiff_t count, n_stored;
    const int *factors;
} gk_monomials;

typedef struct {
    const char *name;

    /* Natural log-density of n rows. Each sum of kernels begins at `start`, which is taken off again
     * at the end, so terms far below that change no bit. If it is not 0, a sum under start / 2, or
     * NaN, counts as start / 2. Scratch: 3 d GK_TILE. */
    void (*logpdf)(const gk_mixture *mixture, const gk_bounds *bounds, const gk_rows *rows, ptrdiff_t n,
                   double start, double *out, double *scratch);

    /* The same in single precision, where a row that is far enough to overflow gives -infinity. */
    void (*single_logpdf)(const gk_single *mixture, const gk_bounds *bounds, const gk_rows *rows, ptrdiff_t n,
                          double start, double *out, double *scratch);

    /* Sum of 2^x over whole tiles' worth of x: the ceiling on scoring speed. */
    double (*exp2_sum)(const double *x, ptrdiff_t n);

    /* For each point, n_rungs + 1 weighted sums over the rows that differ from it: each rung,
     * then the weight itself. Scratch: n_points (n_rungs + 1) GK_MAX_LANES + 2 GK_TILE. */
    void (*profiles)(const double *points, ptrdiff_t n_points, const double *tiles,
                     ptrdiff_t n_tiles, ptrdiff_t d, const gk_ladder *ladder, double *sums,
                     double *scratch);

    /* As profiles, with the functions for rungs. Scratch: n_points (4 n_bins + GK_MAX_LANES). */
    void (*binned_sums)(const double *points, ptrdiff_t n_points, const double *tiles,
                        ptrdiff_t n_tiles, ptrdiff_t d, const gk_binning *binning, double *sums,
                        double *scratch);

    /* Each rung, summed over the pairs i < j of n points with weight w_i w_j. `columns` has
     * d + 1 columns, `length` apart, with GK_MAX_LANES readable values past the n-th.
     * Scratch: n_rungs GK_MAX_LANES + 4 GK_TILE. */
    void (*pair_sums)(const double *columns, ptrdiff_t length, ptrdiff_t n, ptrdiff_t d,
                      const gk_ladder *ladder, double *sums, double *scratch);

    /* Adds the monomials of (row - point), weighted by w 2^(rate |row - point|^2), over the rows
     * that differ from the point. Scratch: (d + n_stored + 1) GK_TILE. */
    void (*moments)(const double *point, double weight, const double *tiles, ptrdiff_t n_tiles,
                    ptrdiff_t d, double rate, const gk_monomials *monomials, double *sums,
                    double *scratch);

    /* The E-step on one tile. Adds to the `sums`, if any, of each kernel marked active: 1, y and the
     * lower triangle of y y' for y = row - center, then the count of each level, all weighted by
     * the kernel's share of the row. Returns the weighted log-density. Kernels that stay `cutoff`
     * below every row's largest lose their mark. */
    double (*expect)(const gk_mixture *mixture, const double *tile, unsigned char *active,
                     double cutoff, double *sums, double *scratch);

    /* Replaces each row's uniform draw by the number of a kernel drawn by its share, writes its
     * natural log-density, and adds -w log(1 - share) to each kernel's loss. With no `draws`, it
     * only writes the log-densities. */
    void (*assign)(const gk_mixture *mixture, const double *tile, unsigned char *active,
                   double cutoff, double *draws, double *scores, double *losses, double *scratch);

    /* Leaves one packed kernel's exponent at each row of a tile at the start of the scratch, and
     * returns the highest. Scratch: (d + 2) GK_TILE. */
    double (*exponents)(const double *kernel, const double *tile, ptrdiff_t d, double *scratch);

    /* From here to draw_numbers, the kernels take up to GK_TABLE_ROWS rows of a table, as model.h
     * describes them. The first four are encode_rows, score_cells, explain_cells and judge_cells. */
    void (*encode)(const gk_encoder *encoder, gk_cells cells, ptrdiff_t n, double *rows, double *logs);
    void (*cells_logpdf)(const gk_density *density, gk_cells cells, const double *patterns, ptrdiff_t n,
                         double *out, gk_arena *arena);
    void (*cells_explain)(const gk_density *density, gk_cells cells, const unsigned char *is_missing,
                          ptrdiff_t n, double *of_values, double *of_missing, gk_arena *arena);
    void (*cells_judge)(const gk_density *density, const gk_tests *tests, gk_cells cells, ptrdiff_t n,
                        double *p_values, ptrdiff_t *suspects, gk_arena *arena);

    /* The log-density of rows of numbers and codes. */
    void (*table_logpdf)(const gk_table *table, const double *rows, ptrdiff_t n, double *out,
                         gk_arena *arena);

    /* The distribution of the number `target`, which these rows lack, as a mixture of normals: for
     * each row, `width` log terms, means and standard deviations. With a width of 0, it only writes
     * into `logs` the width that each row needs. */
    void (*table_conditionals)(const gk_table *table, const double *rows, ptrdiff_t n,
                               ptrdiff_t target, ptrdiff_t width, double *logs, double *means,
                               double *deviations, gk_arena *arena);

    /* Draws each row's kernel, and its missing codes in place. A row's draws depend on its seed. */
    void (*draw_codes)(const gk_table *table, double *rows, ptrdiff_t n, const uint64_t *seeds,
                       ptrdiff_t *kernels, gk_arena *arena);

    /* For the n rows at `indices`, which have all their codes: turns each one's d standard normal
     * `numbers` into a draw from its kernel. */
    void (*draw_numbers)(const gk_table *table, const double *rows, const ptrdiff_t *indices,
                         ptrdiff_t n, const uint64_t *seeds, const ptrdiff_t *kernels,
                         double *numbers, gk_arena *arena);

    /* Answers at m values for one mixture of k normals, whose shares go as exp(logs). Its logarithms
     * are natural. */
    void (*univariate)(gk_question question, const double *logs, const double *means,
                       const double *deviations, ptrdiff_t k, const double *values, ptrdiff_t m,
                       double *out, double *scratch);

    /* Writes the lower triangle, by rows, of the inverse Cholesky factor of a symmetric matrix,
     * unless `triangle` is NULL. Returns the log of that factor's determinant, or NaN if the matrix is
     * not positive definite. Only the matrix's upper triangle counts. */
    double (*whitener)(const double *covariance, ptrdiff_t d, double *triangle, double *scratch);

    /* Writes the lower half of the d x d matrix W'W, for such a triangle W. */
    void (*gram)(const double *triangle, ptrdiff_t d, double *out);

    /* Returns the trace of W scatter W', and writes a tridiagonal matrix that is similar to it over
     * that trace. squares[i] is the square of the entry left of diagonal[i]. */
    double (*tridiagonal)(const double *scatter, const double *triangle, ptrdiff_t d,
                          double *diagonal, double *squares, double *scratch);
} gk_kernels;

/* The tables that this processor can run, slowest first; NULL past the last. */
const gk_kernels *gk_supported(int index);

/* OpenMP's current maximum, or 0 in a build without OpenMP. */
int gk_openmp_threads(void);

#endif
