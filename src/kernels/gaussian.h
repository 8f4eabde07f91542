/* The exponent of one packed Gaussian kernel, for `width` vectors of rows.
 *
 * Rows are stored by column, GK_TILE apart. Callers pass constants for `width`, and for d where it
 * is small, so that the loops unroll into registers. The arithmetic on a row is the same for every
 * width, which keeps its score independent of the batch around it.
 */
#ifndef GAKDE_GAUSSIAN_H
#define GAKDE_GAUSSIAN_H

#include "exp_log.h"
#include "kernels.h"

#define SMALL_D 4

/* Runs `statement` with D equal to d, as a constant where d is small. */
#define WITH_CONSTANT_D(d, statement)                      \
    switch (d) {                                           \
    case 1: { const ptrdiff_t D = 1; statement; } break;   \
    case 2: { const ptrdiff_t D = 2; statement; } break;   \
    case 3: { const ptrdiff_t D = 3; statement; } break;   \
    case 4: { const ptrdiff_t D = 4; statement; } break;   \
    default: { const ptrdiff_t D = (d); statement; }       \
    }

#define COLUMN(x, j, u) v_load((x) + (j) * GK_TILE + (u) * LANES)

INLINE ptrdiff_t packed_length(ptrdiff_t d) { return 1 + d + d * (d + 1) / 2; }

/* How kernels are packed: each with its own W, with one for all, or split as in gk_single. */
enum { OWN, SHARED, SPLIT };

/* exponent -= |x - center|^2 */
INLINE void subtract_distance(const real *center, const real *x, ptrdiff_t d, int width,
                              vec *exponent)
{
    for (ptrdiff_t j = 0; j < d; j++) {
        const vec c = v_set(center[j]);
        EACH(u, width) {
            const vec y = v_sub(COLUMN(x, j, u), c);
            exponent[u] = v_fnma(y, y, exponent[u]);
        }
    }
}

/* y = x - center, with UNROLL vectors to a column. Subtracting first keeps offsets harmless. */
INLINE void subtract_center(const real *center, const real *x, ptrdiff_t d, int width, vec *y)
{
    for (ptrdiff_t j = 0; j < d; j++) {
        const vec c = v_set(center[j]);
        EACH(u, width) y[j * UNROLL + u] = v_sub(COLUMN(x, j, u), c);
    }
}

/* The same, where x and the centre are each a rounded part and a remainder. */
INLINE void subtract_split_center(const real *center, const real *remainder, const real *x,
                                  ptrdiff_t d, int width, vec *y)
{
    for (ptrdiff_t j = 0; j < d; j++) {
        const vec c = v_set(center[j]), r = v_set(remainder[j]);
        EACH(u, width)
            y[j * UNROLL + u] = v_add(v_sub(COLUMN(x, j, u), c), v_sub(COLUMN(x, d + j, u), r));
    }
}

/* Hands coordinate i of W y to `use` as the vector z, for each i and u. Two rows of W go together,
 * so that each load of y feeds two multiplications. `fetch` makes a vector of an entry of W. */
#define WHITEN_BY(entry, fetch, triangle, y, d, width, use)                         \
    {                                                                               \
        const entry *upper = (triangle);                                            \
        if ((d) % 2) {                                                              \
            EACH(u, width) use(0, u, v_mul(fetch(upper[0]), (y)[u]));               \
            upper++;                                                                \
        }                                                                           \
        for (ptrdiff_t i = (d) % 2; i < (d); upper += 2 * i + 3, i += 2) {          \
            const entry *lower = upper + i + 1;                                     \
            vec a[UNROLL], b[UNROLL];                                               \
            EACH(u, width) {                                                        \
                const vec last = v_mul(fetch(lower[i + 1]), (y)[(i + 1) * UNROLL + u]); \
                vec column = (y)[i * UNROLL + u];                                   \
                if ((d) > SMALL_D) IN_REGISTER(column);                             \
                a[u] = v_mul(fetch(upper[i]), column);                              \
                b[u] = v_fma(fetch(lower[i]), column, last);                        \
            }                                                                       \
            for (ptrdiff_t j = 0; j < i; j++)                                       \
                EACH(u, width) {                                                    \
                    vec column = (y)[j * UNROLL + u];                               \
                    if ((d) > SMALL_D) IN_REGISTER(column);                         \
                    a[u] = v_fma(fetch(upper[j]), column, a[u]);                    \
                    b[u] = v_fma(fetch(lower[j]), column, b[u]);                    \
                }                                                                   \
            EACH(u, width) use(i, u, a[u]);                                         \
            EACH(u, width) use(i + 1, u, b[u]);                                     \
        }                                                                           \
    }
#define WHITEN(triangle, y, d, width, use) WHITEN_BY(real, v_set, triangle, y, d, width, use)

/* Scratch: d UNROLL vectors. */
INLINE void kernel_exponent(const real *kernel, int form, const real *x, ptrdiff_t d, int width,
                            vec *exponent, vec *scratch)
{
    EACH(u, width) exponent[u] = v_set(kernel[0]);
    if (form == SHARED) {
        subtract_distance(kernel + 1, x, d, width, exponent);
        return;
    }
    vec registers[SMALL_D * UNROLL];
    vec *y = d <= SMALL_D ? registers : scratch;
    if (form == SPLIT) subtract_split_center(kernel + 1, kernel + packed_length(d), x, d, width, y);
    else subtract_center(kernel + 1, x, d, width, y);
#define SUBTRACT_SQUARE(i, u, z) exponent[u] = v_fnma(z, z, exponent[u])
    WHITEN(kernel + 1 + d, y, d, width, SUBTRACT_SQUARE)
}

#endif
