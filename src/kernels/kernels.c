/* All the vector kernels, for the instruction set that simd.h picks. */
#include "kernels.h"

#include "ladder.h"
#include "moments.h" /* uses ladder.h */
#include "expect.h"  /* uses moments.h */
#include "bins.h"    /* uses moments.h */
#include "score.h"

const gk_kernels TABLE = {
    NAME, logpdf, exp2_sum, profiles, binned_sums, pair_sums, moments, expect, assign, exponents};
