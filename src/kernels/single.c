/* score.h once more, on floats. */
#define GK_SINGLE
#include "score.h"

void SINGLE_LOGPDF(const gk_single *mixture, const gk_bounds *bounds, const gk_rows *rows,
                   ptrdiff_t n, double start, double *out, double *scratch)
{
    logpdf(mixture, bounds, rows, n, start, out, scratch);
}
