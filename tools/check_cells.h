/* The part of check_kernels.c that checks EM with missing values and categories, mixtures on a
 * line, and the linear algebra. */

enum { N_CATEGORIES = 2, N_LEVELS = 5, MAX_SUMS = MAX_MONOMIALS + N_LEVELS + 1 };

static const ptrdiff_t first_levels[N_CATEGORIES + 1] = {0, 2, N_LEVELS};

typedef double matrix[MAX_D][MAX_D];

/* One kernel's result for one row. */
typedef struct {
    double exponent, means[MAX_D];
    matrix covariance;
    int levels[N_CATEGORIES];
} evaluation;

static double *random_triangle(double *w)
{
    FOR(i, d) FOR(j, i + 1) w[i * (i + 1) / 2 + j] = i == j ? uniform(0.5, 1) : uniform(-0.3, 0.3);
    return w;
}

static void precision_of(const double *w, matrix out)
{
    FOR(a, d) FOR(b, d) out[a][b] = 0;
    for (int i = 0; i < d; w += ++i) FOR(a, i + 1) FOR(b, i + 1) out[a][b] += w[a] * w[b];
}

/* Inverts by Gauss and Jordan's method, and returns the determinant. */
static double invert(matrix a, int n)
{
    double determinant = 1;
    FOR(p, n) {
        const double pivot = a[p][p];
        determinant *= pivot, a[p][p] = 1;
        FOR(j, n) a[p][j] /= pivot;
        FOR(i, n) {
            if (i == p) continue;
            const double factor = a[i][p];
            a[i][p] = 0;
            FOR(j, n) a[i][j] -= factor * a[p][j];
        }
    }
    return determinant;
}

static gk_mixture mixed_mixture(int has_missing, int n_categories)
{
    gk_mixture mixture = {N_KERNELS, d, NULL, NULL, 0, has_missing, n_categories, first_levels};
    const int length = (int)gk_kernel_length(&mixture);
    double *packed = filled(N_KERNELS * length, -1, 1);

    FOR(k, N_KERNELS) {
        double *kernel = packed + k * length, *scaled = kernel + kernel_length();
        matrix precision;
        precision_of(random_triangle(kernel + 1 + d), precision);
        if (n_categories) kernel[length - 1] = 0;
        if (!has_missing) continue;
        FOR(i, d) {
            double *rows = scaled + d * d + i;
            FOR(j, d) scaled[i * d + j] = precision[i][j] / sqrt(precision[i][i] * precision[j][j]);
            rows[0] = sqrt(precision[i][i]), rows[d] = 1 / rows[0];
            rows[2 * d] = log2(sqrt(M_PI / M_LN2) / rows[0]), rows[3 * d] = 0;
        }
    }
    packed[2 * length] = -1e4; /* too low to be responsible for any row */
    mixture.packed = packed;
    return mixture;
}

/* Columns of numbers, codes and weights. With missing values, all of row 9 is missing. */
static double *mixed_tile(const gk_mixture *mixture)
{
    const int width = d + (int)mixture->n_categories;
    double *tile = filled((width + 1) * GK_TILE, -1, 1);
    FOR(row, GK_TILE) {
        FOR(j, width - d)
            tile[(d + j) * GK_TILE + row] = floor(uniform(0, first_levels[j + 1] - first_levels[j]));
        FOR(j, width)
            if (mixture->has_missing && (row == 9 || uniform(0, 1) < 0.25)) tile[j * GK_TILE + row] = NAN;
        tile[width * GK_TILE + row] = row % 17 ? uniform(0.5, 2) : 0;
    }
    return tile;
}

static evaluation evaluate(const gk_mixture *mixture, int k, const double *tile, int row)
{
    const double *kernel = mixture->packed + k * gk_kernel_length(mixture), *center = kernel + 1;
    evaluation v = {kernel[0], {0}, {{0}}, {0}};
    matrix precision, inverse;
    double y[MAX_D], pull[MAX_D] = {0};
    int missing[MAX_D], m = 0;

    precision_of(kernel + 1 + d, precision);
    FOR(j, d) {
        y[j] = tile[j * GK_TILE + row] - center[j];
        if (isnan(y[j])) y[j] = 0, missing[m++] = j;
    }
    FOR(a, m) FOR(b, m) inverse[a][b] = precision[missing[a]][missing[b]];
    v.exponent += 0.5 * log2(pow(M_PI / M_LN2, m) / invert(inverse, m));
    FOR(a, m) FOR(j, d) pull[a] += precision[missing[a]][j] * y[j];
    FOR(a, m) FOR(b, m) {
        y[missing[a]] -= inverse[a][b] * pull[b];
        v.covariance[missing[a]][missing[b]] = inverse[a][b] / (2 * M_LN2);
    }
    FOR(i, d) FOR(j, d) v.exponent -= y[i] * precision[i][j] * y[j];
    FOR(j, d) v.means[j] = center[j] + y[j];
    FOR(j, mixture->n_categories) {
        const double code = tile[(d + j) * GK_TILE + row];
        v.levels[j] = isnan(code) ? N_LEVELS : (int)(first_levels[j] + code);
        v.exponent += kernel[gk_gaussian_length(mixture) + v.levels[j]];
    }
    return v;
}

static void check_univariate(void)
{
    const int k = 3 * d - 2;
    const double *logs = filled(k, -3, 0), *means = filled(k, -1, 1), *deviations = filled(k, 1, 2);
    double *room = scratch((int)gk_univariate_scratch(k)), got;

#define ASK(question, count, value) \
    (table->univariate(question, logs, means, deviations, count, &(value), 1, &got, room), got)
    for (double x = -20.5; x < 21; x += 2) {
        double total = 0, below = 0, above = 0;
        FOR(i, k) {
            const double z = (x - means[i]) / deviations[i], weight = exp(logs[i]);
            total += weight;
            below += weight * erfc(-z / M_SQRT2) / 2, above += weight * erfc(z / M_SQRT2) / 2;
        }
        const double tail = x < 0 ? log(below / total) : -log(above / total);
        check("the mass below", ASK(GK_LOG_BELOW, k, x), log(below / total));
        check("the mass above", ASK(GK_LOG_ABOVE, k, x), log(above / total));
        check("a quantile", ASK(GK_QUANTILE, k, tail), x);
    }
}

static void add_evaluation(const gk_mixture *mixture, int k, const evaluation *v, double mass,
                           double *sums)
{
    double *seconds = sums + 1 + d;
    add_quadratic(v->means, mixture->packed + k * gk_kernel_length(mixture) + 1, mass, sums);
    FOR(i, d) FOR(j, i + 1) *seconds++ += mass * v->covariance[i][j];
    FOR(j, mixture->n_categories) seconds[v->levels[j]] += mass;
}

static void check_expect_and_assign(void)
{
    FOR(has_missing, 2) FOR(with_codes, 2) {
        const gk_mixture mixture = mixed_mixture(has_missing, with_codes * N_CATEGORIES);
        const int count = (int)gk_sums_length(&mixture), room = (int)gk_em_scratch(&mixture);
        const double cutoff = 3, *tile = mixed_tile(&mixture);
        double *sums = filled(N_KERNELS * count, 1, 1), *losses = filled(N_KERNELS, 1, 1);
        double *draws = filled(GK_TILE, 0, 1), *scores = scratch(GK_TILE), likelihood = 0;
        double wanted_sums[N_KERNELS][MAX_SUMS] = {{0}}, wanted_losses[N_KERNELS] = {0};
        double owners[GK_TILE], bits[GK_TILE];
        unsigned char marks[N_KERNELS], assign_marks[N_KERNELS], wanted_marks[N_KERNELS] = {0};

        FOR(k, N_KERNELS) marks[k] = assign_marks[k] = k != 1;
        FOR(row, GK_TILE) {
            const double w = tile[(d + mixture.n_categories) * GK_TILE + row];
            double terms[N_KERNELS], before = 0;
            evaluation evaluations[N_KERNELS];
            FOR(k, N_KERNELS) evaluations[k] = evaluate(&mixture, k, tile, row);
            FOR(k, N_KERNELS) terms[k] = marks[k] ? evaluations[k].exponent : -INFINITY;
            likelihood += w * (bits[row] = to_responsibilities(cutoff, terms));
            FOR(k, N_KERNELS) {
                add_evaluation(&mixture, k, evaluations + k, w * terms[k], wanted_sums[k]);
                wanted_losses[k] -= w * log2(fmax(1 - terms[k], exp2(-cutoff)));
                wanted_marks[k] |= terms[k] > 0;
                if (terms[k] > 0 && before < 1 - draws[row]) owners[row] = k;
                before += terms[k];
            }
        }

        check("expect", table->expect(&mixture, tile, marks, cutoff, sums, scratch(room)), likelihood);
        FOR(k, N_KERNELS) FOR(m, count)
            check("expect's sums", sums[k * count + m], 1 + wanted_sums[k][m]);
        FOR(k, N_KERNELS) check("expect's marks", marks[k], wanted_marks[k]);

        table->assign(&mixture, tile, assign_marks, cutoff, draws, scores, losses, scratch(room));
        FOR(row, GK_TILE) check("assign's draws", draws[row], owners[row]);
        FOR(row, GK_TILE) check("assign's scores", scores[row], M_LN2 * bits[row]);
        FOR(k, N_KERNELS) check("assign's losses", losses[k], 1 + wanted_losses[k]);
        FOR(k, N_KERNELS) check("assign's marks", assign_marks[k], wanted_marks[k]);
    }
}

static void check_whitener_and_gram(void)
{
    const int count = d * (d + 1) / 2;
    double *w = random_triangle(scratch(count)), *out = scratch(count), *square = scratch(d * d);
    double *room = scratch(gk_matrix_scratch(d));
    matrix a;

    precision_of(w, a);
    table->gram(w, d, square);
    FOR(i, d) FOR(j, i + 1) check("gram", square[i * d + j], a[i][j]);
    const double determinant = invert(a, d);
    FOR(i, d) FOR(j, d) square[i * d + j] = a[i][j];
    check("whitener's determinant", table->whitener(square, d, out, room), 0.5 * log2(determinant));
    check("determinant alone", table->whitener(square, d, NULL, room), 0.5 * log2(determinant));
    FOR(m, count) check("whitener", out[m], w[m]);
    square[d * d - 1] = -1;
    check("whitener's refusal", table->whitener(square, d, out, room), NAN);
}

/* Similar matrices have the same characteristic polynomial, which d points determine. */
static void check_tridiagonal(void)
{
    double *w = random_triangle(scratch(d * (d + 1) / 2)), *scatter = scratch(d * d), trace = 0;
    double *diagonal = scratch(d), *squares = scratch(d);
    matrix s, whitened = {{0}};

    precision_of(random_triangle(scratch(d * (d + 1) / 2)), s);
    FOR(i, d) FOR(j, d) scatter[i * d + j] = s[i][j];
    FOR(i, d) FOR(j, d) FOR(a, i + 1) FOR(b, j + 1)
        whitened[i][j] += w[i * (i + 1) / 2 + a] * s[a][b] * w[j * (j + 1) / 2 + b];
    FOR(i, d) trace += whitened[i][i];
    check("tridiagonal's trace",
          table->tridiagonal(scatter, w, d, diagonal, squares, scratch(gk_matrix_scratch(d))), trace);
    FOR(shift, d) {
        double before = 0, minor = 1;
        FOR(i, d) FOR(j, d) s[i][j] = whitened[i][j] / trace + (i == j) * (1 + shift);
        FOR(i, d) {
            const double next = (diagonal[i] + 1 + shift) * minor - (i ? squares[i] * before : 0);
            before = minor, minor = next;
        }
        check("tridiagonal", minor, invert(s, d));
    }
}
