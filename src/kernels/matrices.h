/* Factorisations of one small matrix. A threaded BLAS would compete with the loops that call them. */
#include <math.h>
#include <string.h>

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

/* Working matrices are padded with zeros to whole strips, and are changed in panels of rows. */
#define STRIP (2 * LANES)
#define PANEL 4

INLINE ptrdiff_t padded(ptrdiff_t n) { return (n + STRIP - 1) / STRIP * STRIP; }

/* out -= a' b, for a panel of a's columns and a strip of b's. All three have rows `stride` apart. */
INLINE void subtract_products(const double *a, const double *b, ptrdiff_t n_rows, ptrdiff_t stride,
                              double *out)
{
    vec sum[PANEL][2];

    EACH(r, PANEL) EACH(u, 2) sum[r][u] = v_load(out + r * stride + u * LANES);
    for (ptrdiff_t k = 0; k < n_rows; k++, a += stride, b += stride)
        EACH(r, PANEL) EACH(u, 2) sum[r][u] = v_fnma(v_set(a[r]), v_load(b + u * LANES), sum[r][u]);
    EACH(r, PANEL) EACH(u, 2) v_store(out + r * stride + u * LANES, sum[r][u]);
}

/* Finishes row r of a panel, between two columns: row = scale (row - the panel's earlier rows,
 * each times its factor). */
INLINE void eliminate(double *panel, ptrdiff_t r, const double *factors, double scale,
                      ptrdiff_t from, ptrdiff_t to, ptrdiff_t stride)
{
    for (ptrdiff_t j = from / LANES * LANES; j < to; j += LANES) {
        vec value = v_load(panel + r * stride + j);
        for (ptrdiff_t k = 0; k < r; k++)
            value = v_fnma(v_set(factors[k * stride]), v_load(panel + k * stride + j), value);
        v_store(panel + r * stride + j, v_mul(value, v_set(scale)));
    }
}

/* Cholesky's elimination turns the rows of [covariance, I] into those of [L', L^-1]. */
static double whitener(const double *covariance, ptrdiff_t d, double *triangle, double *scratch)
{
    const ptrdiff_t s = padded(d);
    double *upper = scratch, *inverse = upper + s * s, log_determinant = 0, product = 1;

    for (ptrdiff_t i = 0; i < d; i += PANEL) {
        const ptrdiff_t first = i / STRIP * STRIP, n_rows = d - i < PANEL ? d - i : PANEL;
        EACH(r, PANEL) {
            double *row = upper + (i + r) * s;
            for (ptrdiff_t j = first; j < s; j += LANES) v_store(row + j, v_set(0.0));
            if (r < n_rows) memcpy(row + i, covariance + (i + r) * d + i, (size_t)(d - i) * sizeof(double));
        }
        for (ptrdiff_t j = first; j < d; j += STRIP)
            subtract_products(upper + i, upper + j, i, s, upper + i * s + j);
        if (triangle) {
            EACH(r, PANEL) {
                for (ptrdiff_t j = 0; j <= first + LANES; j += LANES) v_store(inverse + (i + r) * s + j, v_set(0.0));
                inverse[(i + r) * (s + 1)] = 1;
            }
            for (ptrdiff_t j = 0; j < i; j += STRIP)
                subtract_products(upper + j * s + i, inverse + j * s + j, i - j, s, inverse + i * s + j);
        }
        for (ptrdiff_t r = 0; r < n_rows; r++) {
            const double *factors = upper + i * s + i + r;
            double pivot = factors[r * s];
            for (ptrdiff_t k = 0; k < r; k++) pivot -= factors[k * s] * factors[k * s];
            const double scale = pivot > 0 ? 1 / sqrt(pivot) : NAN;
            eliminate(upper + i * s, r, factors, scale, i + r, d, s);
            if (!(1e-100 < product && product < 1e100)) log_determinant += log2(product), product = 1;
            product *= scale;
            if (!triangle) continue;
            eliminate(inverse + i * s, r, factors, scale, 0, i + r + 1, s);
            memcpy(triangle, inverse + (i + r) * s, (size_t)(i + r + 1) * sizeof(double));
            triangle += i + r + 1;
        }
    }
    return log_determinant + log2(product);
}

/* Householder's reduction of a symmetric matrix, from its last row up. */
static void reduce(double *matrix, ptrdiff_t d, ptrdiff_t s, double *diagonal, double *squares,
                   double *p)
{
    for (ptrdiff_t i = d - 1; i >= 0; i--) {
        double *v = matrix + i * s;
        diagonal[i] = v[i], squares[i] = dot(v, v, i);
        if (i < 2 || squares[i] < 1e-100) continue;
        const double length = copysign(sqrt(squares[i]), v[i - 1]);
        const double scale = 1 / (squares[i] + v[i - 1] * length);
        v[i - 1] += length;
        for (ptrdiff_t j = 0; j < i; j += STRIP) {
            vec sum[2] = {v_set(0.0), v_set(0.0)};
            for (ptrdiff_t k = 0; k < i; k++)
                EACH(u, 2) sum[u] = v_fma(v_set(v[k]), v_load(matrix + k * s + j + u * LANES), sum[u]);
            EACH(u, 2) v_store(p + j + u * LANES, v_mul(sum[u], v_set(scale)));
        }
        add_multiple(-0.5 * scale * dot(v, p, i), v, i, p);
        for (ptrdiff_t j = i; j < padded(i); j++) v[j] = p[j] = 0;
        for (ptrdiff_t j = 0; j < i; j += STRIP) {
            vec vs[2], ps[2];
            EACH(u, 2) vs[u] = v_load(v + j + u * LANES), ps[u] = v_load(p + j + u * LANES);
            for (ptrdiff_t k = 0; k < i; k++) {
                const vec vk = v_set(v[k]), pk = v_set(p[k]);
                double *row = matrix + k * s + j;
                EACH(u, 2)
                    v_store(row + u * LANES, v_fnma(vk, ps[u], v_fnma(pk, vs[u], v_load(row + u * LANES))));
            }
        }
    }
}

static double tridiagonal(const double *scatter, const double *triangle, ptrdiff_t d,
                          double *diagonal, double *squares, double *scratch)
{
    const ptrdiff_t s = padded(d);
    double *transposed = scratch, *matrix = transposed + s * s, *product = matrix + s * s, trace = 0;

    memset(scratch, 0, (size_t)(3 * s * s) * sizeof(double));
    for (ptrdiff_t i = 0; i < d; i++) {
        memcpy(matrix + i * s, scatter + i * d, (size_t)d * sizeof(double));
        for (ptrdiff_t j = 0; j <= i; j++) transposed[j * s + i] = *triangle++;
    }
    /* product = -scatter W', and then the lower triangle of matrix = -W product. */
    for (ptrdiff_t j = 0; j < d; j += STRIP)
        for (ptrdiff_t i = 0; i < d; i += PANEL)
            subtract_products(matrix + i, transposed + j, j + STRIP, s, product + i * s + j);
    memset(matrix, 0, (size_t)(s * s) * sizeof(double));
    for (ptrdiff_t i = 0; i < d; i += PANEL)
        for (ptrdiff_t j = 0; j <= i; j += STRIP)
            subtract_products(transposed + i, product + j, i + PANEL, s, matrix + i * s + j);
    for (ptrdiff_t i = 0; i < d; i++) trace += matrix[i * s + i];
    for (ptrdiff_t i = 0; i < d; i++)
        for (ptrdiff_t j = 0; j <= i; j++) matrix[j * s + i] = matrix[i * s + j] /= trace;
    reduce(matrix, d, s, diagonal, squares, product);
    return trace;
}

static void gram(const double *triangle, ptrdiff_t d, double *out)
{
    for (ptrdiff_t i = 0; i < d; triangle += ++i) {
        for (ptrdiff_t j = 0; j <= i; j++) out[i * d + j] = 0;
        for (ptrdiff_t j = 0; j <= i; j++) add_multiple(triangle[j], triangle, j + 1, out + j * d);
    }
}
