/* All the vector kernels, for the instruction set that simd.h picks. */
#include "kernels.h"

#include "ladder.h"
#include "moments.h" /* uses ladder.h */
#include "bins.h"    /* uses moments.h */
#include "score.h"
#include "univariate.h"
#include "expect.h"
#include "matrices.h"
#include "table_draws.h"
#include "table_queries.h"

void SINGLE_LOGPDF(const gk_single *, const gk_bounds *, const gk_rows *, ptrdiff_t, double,
                   double *, double *);

const gk_kernels TABLE = {
    NAME, logpdf, SINGLE_LOGPDF, exp2_sum, profiles, binned_sums, pair_sums, moments, expect,
    assign, exponents, encode_rows, cells_logpdf, cells_explain, cells_judge, table_logpdf,
    table_conditionals, draw_codes, draw_numbers, univariate, whitener, gram, tridiagonal};
