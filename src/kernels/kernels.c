/* All the vector kernels, for the instruction set that simd.h picks. */
#include "kernels.h"

#include "ladder.h"
#include "moments.h" /* uses ladder.h */
#include "bins.h"    /* uses moments.h */
#include "score.h"
#include "marginal.h" /* uses score.h */
#include "expect.h"
#include "matrices.h"

const gk_kernels TABLE = {
    NAME, logpdf, exp2_sum, profiles, binned_sums, pair_sums, moments, expect, assign, exponents,
    marginal_logpdf, posterior, whitener, gram, tridiagonal};
