/* Factorisations of one small matrix. A threaded BLAS would compete with the loops that call them. */
#include <math.h>

#include "exp_log.h"

INLINE double dot(const double *a, const double *b, ptrdiff_t n)
{
    ptrdiff_t i = 0;
    double total = 0;
    if (n >= 2 * LANES) {
        vec even = v_set(0.0), odd = even;
        for (; i + 2 * LANES <= n; i += 2 * LANES) {
            even = v_fma(v_load(a + i), v_load(b + i), even);
            odd = v_fma(v_load(a + i + LANES), v_load(b + i + LANES), odd);
        }
        total = v_sum(v_add(even, odd));
    }
    for (; i < n; i++) total += a[i] * b[i];
    return total;
}

/* y += factor x */
INLINE void add_multiple(double factor, const double *x, ptrdiff_t n, double *y)
{
    ptrdiff_t i = 0;
    for (; i + LANES <= n; i += LANES)
        v_store(y + i, v_fma(v_set(factor), v_load(x + i), v_load(y + i)));
    for (; i < n; i++) y[i] += factor * x[i];
}

static double whitener(const double *covariance, ptrdiff_t d, double *out)
{
    double log_determinant = 0, *row = out;

    /* The Cholesky factor L, with the diagonal already inverted. */
    for (ptrdiff_t i = 0; i < d; row += ++i) {
        const double *above = out;
        for (ptrdiff_t j = 0; j < i; above += ++j)
            row[j] = (covariance[i * d + j] - dot(row, above, j)) * above[j];
        const double pivot = covariance[i * d + i] - dot(row, row, i);
        row[i] = pivot > 0 ? 1 / sqrt(pivot) : NAN;
        log_determinant += log2(row[i]);
    }
    /* Its inverse, in place. */
    row = out;
    for (ptrdiff_t i = 0; i < d; row += ++i) {
        const double *above = out;
        for (ptrdiff_t j = 0; j < i; above += ++j) {
            const double factor = -row[j] * row[i];
            row[j] = 0;
            add_multiple(factor, above, j + 1, row);
        }
    }
    return log_determinant;
}

/* Householder's reduction of the lower triangle of `matrix`, from its last row up. */
static void reduce(double *matrix, ptrdiff_t d, double *diagonal, double *squares, double *p)
{
    for (ptrdiff_t i = d - 1; i >= 0; i--) {
        double *v = matrix + i * d;
        diagonal[i] = v[i], squares[i] = dot(v, v, i);
        if (i < 2 || squares[i] < 1e-100) continue;
        const double length = copysign(sqrt(squares[i]), v[i - 1]);
        const double scale = 1 / (squares[i] + v[i - 1] * length);
        v[i - 1] += length;
        for (ptrdiff_t j = 0; j < i; j++) {
            p[j] = scale * dot(matrix + j * d, v, j + 1);
            add_multiple(scale * v[j], matrix + j * d, j, p);
        }
        add_multiple(-0.5 * scale * dot(v, p, i), v, i, p);
        for (ptrdiff_t j = 0; j < i; j++) {
            add_multiple(-v[j], p, j + 1, matrix + j * d);
            add_multiple(-p[j], v, j + 1, matrix + j * d);
        }
    }
}

static double tridiagonal(const double *scatter, const double *triangle, ptrdiff_t d,
                          double *diagonal, double *squares, double *scratch)
{
    double *matrix = scratch, *product = matrix + d * d, trace = 0;

    for (ptrdiff_t i = 0; i < d; i++) {
        const double *row = triangle + i * (i + 1) / 2;
        for (ptrdiff_t j = 0; j <= i; j++) product[j] = 0;
        for (ptrdiff_t j = 0; j <= i; j++) add_multiple(row[j], scatter + j * d, i + 1, product);
        for (ptrdiff_t j = 0; j <= i; j++)
            matrix[i * d + j] = dot(product, triangle + j * (j + 1) / 2, j + 1);
        trace += matrix[i * d + i];
    }
    for (ptrdiff_t i = 0; i < d; i++)
        for (ptrdiff_t j = 0; j <= i; j++) matrix[i * d + j] /= trace;
    reduce(matrix, d, diagonal, squares, product);
    return trace;
}

static void gram(const double *triangle, ptrdiff_t d, double *out)
{
    for (ptrdiff_t i = 0; i < d; triangle += ++i) {
        for (ptrdiff_t j = 0; j <= i; j++) out[i * d + j] = 0;
        for (ptrdiff_t j = 0; j <= i; j++) add_multiple(triangle[j], triangle, j + 1, out + j * d);
    }
}
