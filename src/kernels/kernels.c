/* All the vector kernels, for the instruction set that simd.h picks. */
#include "kernels.h"

#include "ladder.h"
#include "moments.h" /* uses ladder.h */
#include "expect.h"  /* uses moments.h */
#include "score.h"

const gk_kernels TABLE = {
    NAME, logpdf, exp2_sum, profiles, pair_sums, moments, expect, survey, exponents};
