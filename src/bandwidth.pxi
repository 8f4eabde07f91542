# Each chromosome's best bandwidth, from its genes' profiles on a ladder of bandwidths.
#
# With C the mean kernel value between genes and rows at h, and S that between genes at sqrt(2) h,
#     V = (2 C - 2^(-d/2) S) / (2 pi h^2)^(d/2).
# The bracket is called the surplus. h falls by `step` in log from each rung to the next.

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, NAN, exp, fabs, isnan, log, pow

from kernels cimport MAX_LANES, TILE, Ladder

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


cdef void evaluate_chromosome(
    const Py_ssize_t *genes, const double *betas, Py_ssize_t n_genes,
    const double[:, ::1] points, const double[:, ::1] table, const double *rates,
    Py_ssize_t stride, Py_ssize_t first, Py_ssize_t last, double *result, double *scratch,
) noexcept nogil:
    cdef Py_ssize_t d = points.shape[1], n_rungs = table.shape[1] - 1
    cdef Py_ssize_t i, j, rung, n = 0, length = n_genes + MAX_LANES
    cdef double *cross = scratch + n_rungs * MAX_LANES + 4 * TILE
    cdef double *surplus = cross + n_rungs
    cdef double *columns = surplus + 2 * n_rungs
    cdef double *gammas = columns + d * length
    cdef double gamma = 0, pairs = 0, diagonal = 0, shrink = pow(2.0, -0.5 * d)
    cdef Ladder ladder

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
    # `rates` starts `stride` rungs above the table, at the self-convolution's sqrt(2) h.
    ladder = Ladder(last + 1 - first, stride, rates + first)
    vector.pair_sums(columns, length, n, d, &ladder, surplus + first, scratch)
    for rung in range(first, last + 1):
        cross[rung] /= pairs
        surplus[rung] = 2 * cross[rung] - shrink * (diagonal + 2 * surplus[rung])
    find_best(
        cross, surplus, first, last, n_rungs - 1 - REACH, d * LN2 / (2 * stride),
        shrink * diagonal, result,
    )


def best_bandwidths(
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

    A row of `genes` is sorted, and numbers rows of `points` and of `table`. The table holds the
    result of `profiles` for `rates[stride:]`, with NaN where a rung was not computed.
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
