"""The paper's fitness: least-squares cross-validation (LSCV) of each chromosome.

A chromosome is b rows of the data, its genes g_1 ... g_b, with weights β that sum to 1. With a
Gaussian kernel K_h it gives the density f(x) = Σ_l β_l K_h(x - g_l). Its fitness V is minus the
LSCV score on the rows x_1 ... x_N (Nishida, arXiv:2203.01535):

    -V(h) = ∫ f(x)² dx  -  (2 / C) Σ_k Σ_l I(x_k ≠ g_l) β_l K_h(x_k - g_l)
            self-convolution                 cross term

    ∫ f(x)² dx = Σ_l Σ_m β_l β_m K_{√2 h}(g_l - g_m)          C = Σ_k Σ_l I(x_k ≠ g_l) β_l

The paper prints C without β_l, which would make the cross term b times too small to be the mean of
f that its text describes. A row with a weight counts that many times.

Each term has its parallel loop:

- `cross_terms` runs over genes. A gene's sum over the N rows, its *profile*, depends on h but not
  on the chromosome. So it is computed once, on a geometric *ladder* of bandwidths (the *rungs*),
  and shared by every chromosome that ever holds the gene. `binned_cross_terms` is for large N.
- `fitness_of_chromosomes` runs over chromosomes, and never visits the rows. For each it adds up b
  profiles, computes the self-convolution from the pairs of genes, and finds the h that maximises V.

The code leaves out the kernel's height. With `cross` the mean of exp(-r² / 2h²) between genes and
rows, and `overlap` that of exp(-r² / 4h²) between genes,

    V = surplus / (2π h²)^(d/2),    surplus = 2 cross - 2^(-d/2) overlap.

From each rung to the next, log h falls by step = log(2) / (2 stride).
"""

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, NAN, exp, fabs, isnan, log, pow

from gakde._engine._core cimport LN2, MAX_PIECES, Scratch, vector
from kernels cimport BIN_BITS, MAX_LANES, TILE, Binning, Ladder, Monomials

import numpy as np

cdef enum:
    REACH = 5  # interpolation uses this many rungs on each side of a peak
    NODES = 2 * REACH + 1

cdef enum:  # the columns of a result
    RUNG  # where the best h lies, in rungs; NaN if the profiles do not reach far enough
    HEIGHT  # log(surplus) + d step rung, which is log V but for a constant
    ERROR  # an estimate of V's relative error
    FIRST  # the rungs that were needed, to find the peak and rule out any other
    LAST
    N_RESULTS

LADDER_REACH = REACH
BINS_PER_OCTAVE = 1 << BIN_BITS


def cross_terms(
    const double[:, ::1] points,
    const double[:, :, ::1] tiles,
    const double[::1] rates,
    Py_ssize_t stride,
    int n_threads,
):
    """Return each gene's profile: the sums over unequal rows of w 2**(rate |row - point|²).

    The threads share out the genes, which lie at `points`. There is a column for each rate, and a
    last one for the sum of the rows' weights w alone. `rates[i + stride]` must be twice `rates[i]`.
    """
    cdef Py_ssize_t i, n = points.shape[0], d = points.shape[1]
    cdef Py_ssize_t group = min(8, n // (4 * n_threads) + 1), n_groups = (n + group - 1) // group
    cdef Ladder ladder = Ladder(rates.shape[0], stride, &rates[0])
    cdef Scratch scratch = Scratch(group * (ladder.n_rungs + 1) * MAX_LANES + 2 * TILE, n_threads)
    sums = np.empty((n, ladder.n_rungs + 1))
    cdef double[:, ::1] out = sums
    for i in prange(n_groups, nogil=True, num_threads=n_threads, schedule="dynamic"):
        vector.profiles(
            &points[i * group, 0], min(group, n - i * group), &tiles[0, 0, 0], tiles.shape[0], d,
            &ladder, &out[i * group, 0], scratch.of(threadid()),
        )
    return sums


def fitness_of_chromosomes(
    const Py_ssize_t[:, ::1] genes,
    const double[:, ::1] betas,
    const double[:, ::1] points,
    const double[:, ::1] table,
    const double[::1] rates,
    Py_ssize_t stride,
    Py_ssize_t first,
    Py_ssize_t last,
    int n_threads,
):
    """Return (rung, height, error, first, last) for each chromosome, from rungs `first` to `last`.

    The threads share out the chromosomes. Each is a sorted row of `genes`, which numbers rows of
    `points` and of `table`. The table holds the result of `cross_terms` for `rates[stride:]`, with
    NaN where a rung was not computed.
    """
    cdef Py_ssize_t i, n_genes = genes.shape[1]
    cdef Scratch scratch = Scratch(
        table.shape[1] * (MAX_LANES + 3) + 4 * TILE + (points.shape[1] + 1) * (n_genes + MAX_LANES),
        n_threads,
    )
    results = np.full((genes.shape[0], N_RESULTS), np.nan)
    cdef double[:, ::1] out = results
    for i in prange(genes.shape[0], nogil=True, num_threads=n_threads, schedule="dynamic"):
        evaluate_chromosome(
            &genes[i, 0], &betas[i, 0], n_genes, points, table, &rates[0], stride, first, last,
            &out[i, 0], scratch.of(threadid()),
        )
    return results


cdef void evaluate_chromosome(
    const Py_ssize_t *genes, const double *betas, Py_ssize_t n_genes,
    const double[:, ::1] points, const double[:, ::1] table, const double *rates,
    Py_ssize_t stride, Py_ssize_t first, Py_ssize_t last, double *result, double *scratch,
) noexcept nogil:
    """Find one chromosome's surplus on each rung, and write the peak of V to `result`."""
    cdef Py_ssize_t d = points.shape[1], n_rungs = table.shape[1] - 1
    cdef Py_ssize_t i, j, rung, n = 0, length = n_genes + MAX_LANES
    cdef double *cross = scratch + n_rungs * MAX_LANES + 4 * TILE
    cdef double *surplus = cross + n_rungs
    cdef double *columns = surplus + 2 * n_rungs
    cdef double *gammas = columns + d * length
    cdef double gamma = 0, pairs = 0, diagonal = 0, shrink = pow(2.0, -0.5 * d)
    cdef Ladder ladder

    # The cross term adds up the genes' profiles. Copies of a gene count once, with weight gamma.
    for rung in range(first, last + 1):
        cross[rung] = 0
    for i in range(n_genes):
        gamma += betas[i]
        if i + 1 < n_genes and genes[i + 1] == genes[i]:
            continue
        for j in range(d):
            columns[j * length + n] = points[genes[i], j]
        for rung in range(first, last + 1):
            cross[rung] += gamma * table[genes[i], rung]
        pairs += gamma * table[genes[i], n_rungs]
        diagonal += gamma * gamma
        gammas[n], gamma = gamma, 0
        n += 1
    for j in range(d + 1):
        for i in range(n, n + MAX_LANES):
            columns[j * length + i] = 0

    while first <= last and isnan(cross[first]):
        first += 1
    while first <= last and isnan(cross[last]):
        last -= 1
    result[RUNG], result[HEIGHT], result[ERROR] = NAN, -INFINITY, 0
    if first > last:
        return
    # The self-convolution visits each pair of genes. `rates` starts `stride` rungs above the
    # table, at its bandwidth of sqrt(2) h.
    ladder = Ladder(last + 1 - first, stride, rates + first)
    vector.pair_sums(columns, length, n, d, &ladder, surplus + first, scratch)
    for rung in range(first, last + 1):
        cross[rung] /= pairs
        surplus[rung] = 2 * cross[rung] - shrink * (diagonal + 2 * surplus[rung])
    find_best(
        cross, surplus, first, last, n_rungs - 1 - REACH, d * LN2 / (2 * stride),
        shrink * diagonal, result,
    )


cdef void find_best(
    const double *cross, double *surplus, Py_ssize_t first, Py_ssize_t last, Py_ssize_t limit,
    double slope, double least_overlap, double *result,
) noexcept nogil:
    """Find the highest peak of V on rungs up to `limit`, knowing only `first` to `last`."""
    cdef Py_ssize_t rung, top = -1, bottom = first, final = min(last, limit)
    cdef double height, best = -INFINITY, growth = exp(slope)
    cdef double *heights = surplus + last + 1 - first

    for rung in range(first, final + 1):
        heights[rung] = log(surplus[rung]) + slope * rung if surplus[rung] > 0 else -INFINITY
        best = max(best, heights[rung])

    # Both C and S grow with h. Above a rung the surplus is at most 2 less that rung's overlap,
    # and below one it is at most 2 C less the overlap of each gene with itself.
    for rung in range(first, final + 1):
        height = log(2 - 2 * cross[rung] + surplus[rung]) + slope * rung
        if height >= best:
            break
        top = rung
    while bottom <= final and 2 * cross[bottom] > least_overlap:
        bottom += 1
    if top < 0 or (bottom > final and final < limit):
        return
    bottom = min(bottom, final)

    result[FIRST], result[LAST] = top, bottom
    for rung in range(top, bottom + 1):
        # A peak between rungs stands less than a tenth above the nearest one.
        if heights[rung] < best - 0.1:
            continue
        if rung - REACH < first or rung + REACH > last:
            result[RUNG] = NAN
            return
        if surplus[rung - 1] <= surplus[rung] * growth and (
            rung == limit or surplus[rung + 1] * growth <= surplus[rung]
        ):
            refine_peak(surplus, rung, slope, limit, result)
        result[FIRST] = min(result[FIRST], rung - REACH)
        result[LAST] = max(result[LAST], rung + REACH)


cdef void refine_peak(
    const double *surplus, Py_ssize_t rung, double slope, double limit, double *result
) noexcept nogil:
    """Maximise the polynomial through the rungs around `rung`; keep it if it beats `result`."""
    cdef double nodes[NODES]
    cdef double newton[NODES]
    cdef double value = 0, derivative, curvature, trial
    cdef double at = 0, low = -1, high = min(1.0, limit - rung)
    cdef int i, j, _iteration

    # Nodes in the order 0, 1, -1, 2, ..., so that the last terms measure the error.
    for i in range(NODES):
        j = (i + 1) // 2 if i % 2 else -(i // 2)
        nodes[i] = j
        newton[i] = surplus[rung + j] / surplus[rung] * exp(slope * j)
    for j in range(1, NODES):
        for i in range(NODES - 1, j - 1, -1):
            newton[i] = (newton[i] - newton[i - 1]) / (nodes[i] - nodes[i - j])

    for _iteration in range(50):
        value, derivative, curvature = newton[NODES - 1], 0, 0
        for i in range(NODES - 2, -1, -1):
            curvature = curvature * (at - nodes[i]) + 2 * derivative
            derivative = derivative * (at - nodes[i]) + value
            value = value * (at - nodes[i]) + newton[i]
        if derivative > 0:
            low = at
        else:
            high = at
        trial = at - derivative / curvature
        if not (curvature < 0 and low <= trial <= high):
            trial = (low + high) / 2
        if fabs(trial - at) < 1e-8:
            break
        at = trial

    # Within half a rung, the products of the first 9 and 10 nodes stay below 194 and 1066.
    result[ERROR] = max(result[ERROR], 194 * fabs(newton[9]) + 1066 * fabs(newton[10]))
    value = log(surplus[rung] * value) + slope * rung
    if value > result[HEIGHT]:
        result[RUNG], result[HEIGHT] = rung + at, value


def binned_cross_terms(
    const double[:, ::1] points,
    const double[:, :, ::1] tiles,
    double scale,
    const double[:, :, ::1] coefficients,
    int n_threads,
):
    """Return what `cross_terms` does, but for the piecewise cubics of gk_binning."""
    cdef Py_ssize_t i, n = points.shape[0], d = points.shape[1], n_bins = coefficients.shape[1]
    cdef Py_ssize_t group = min(8, n // (4 * n_threads) + 1), n_groups = (n + group - 1) // group
    cdef Binning binning = Binning(
        coefficients.shape[0], n_bins >> BIN_BITS, scale, &coefficients[0, 0, 0]
    )
    cdef Scratch scratch = Scratch(group * (4 * n_bins + MAX_LANES), n_threads)
    sums = np.empty((n, binning.n_functions + 1))
    cdef double[:, ::1] out = sums
    for i in prange(n_groups, nogil=True, num_threads=n_threads, schedule="dynamic"):
        vector.binned_sums(
            &points[i * group, 0], min(group, n - i * group), &tiles[0, 0, 0], tiles.shape[0], d,
            &binning, &out[i * group, 0], scratch.of(threadid()),
        )
    return sums


def moments(
    const double[:, ::1] points,
    const double[::1] weights,
    const double[:, :, ::1] tiles,
    double rate,
    const int[:, ::1] factors,
    int n_threads,
):
    """Sum each monomial of (row - point) over all unequal pairs of a point and a row.

    A pair counts with both weights times 2**(rate |row - point|²). Up to the second degree, these
    give either term of V, and its gradient in a full bandwidth matrix.
    """
    cdef Py_ssize_t i, piece, n = points.shape[0], d = points.shape[1]
    cdef Py_ssize_t n_pieces = min(n, MAX_PIECES)
    cdef Monomials monomials = as_monomials(factors)
    cdef Scratch scratch = Scratch((d + monomials.n_stored + 1) * TILE, n_threads)
    # Each piece's sums get cache lines of their own.
    sums = np.zeros((n_pieces, monomials.count + 8))
    cdef double[:, ::1] out = sums
    for piece in prange(n_pieces, nogil=True, num_threads=n_threads, schedule="dynamic"):
        for i in range(piece * n // n_pieces, (piece + 1) * n // n_pieces):
            vector.moments(
                &points[i, 0], weights[i], &tiles[0, 0, 0], tiles.shape[0], d, rate, &monomials,
                &out[piece, 0], scratch.of(threadid()),
            )
    return sums.sum(axis=0)[:monomials.count]


cdef Monomials as_monomials(const int[:, ::1] factors) noexcept:
    cdef Py_ssize_t count = factors.shape[0]
    return Monomials(count, factors[count - 1, 0] + 1, &factors[0, 0])
