"""Expectation-maximisation (EM) for mixtures with a prior on each covariance and each table.

`expect` is the E-step, and `Parameters.maximize` the M-step. Between them pass each kernel's sums:
its moments about its centre (1, y, and y_i y_j for j <= i), then its count of each entry of its
tables, and of its missing codes. `wishart_evidence` weighs the priors. `assign`, `nearest` and
`column_shapes` describe each kernel's rows, for the search that runs EM.
"""

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, exp, isnan, lgamma, log, sqrt
from libc.string cimport memset

from gakde._engine._core cimport LN2, MAX_PIECES, RIDGE, Layout, Scratch, vector
from kernels cimport TILE, Mixture, em_scratch, matrix_scratch

import numpy as np


def expect(
    Layout layout,
    const double[:, :, ::1] tiles,
    const double[:, ::1] packed,
    unsigned char[:, ::1] active,
    double cutoff,
    int n_threads,
):
    """Return the weighted log-likelihood and each kernel's sums.

    `active[t, k]` says whether to try kernel k on tile t, and is cleared where the kernel lies
    `cutoff` bits below every row's largest.
    """
    cdef Mixture mixture = layout.mixture(&packed[0, 0], packed.shape[0])
    cdef Py_ssize_t t, i, part, piece, n = tiles.shape[0]
    cdef Py_ssize_t length = mixture.n_kernels * layout.sums_length
    cdef Py_ssize_t n_pieces = count_pieces(n, length), n_parts = min(n_threads, 1 + length // 1024)
    cdef Scratch scratch = Scratch(em_scratch(&mixture), n_threads)
    sums = np.empty((n_pieces, length + 8))
    cdef double[:, ::1] out = sums
    for piece in prange(n_pieces, nogil=True, num_threads=n_threads, schedule="dynamic"):
        memset(&out[piece, 0], 0, out.shape[1] * sizeof(double))
        for t in range(piece * n // n_pieces, (piece + 1) * n // n_pieces):
            out[piece, length] = out[piece, length] + vector.expect(
                &mixture, &tiles[t, 0, 0], &active[t, 0], cutoff, &out[piece, 0],
                scratch.of(threadid()),
            )
    for part in prange(n_parts, nogil=True, num_threads=n_threads if n_parts > 1 else 1):
        for piece in range(1, n_pieces):
            for i in range(part * (length + 1) // n_parts, (part + 1) * (length + 1) // n_parts):
                out[0, i] = out[0, i] + out[piece, i]
    return LN2 * out[0, length], sums[0, :length].reshape(mixture.n_kernels, -1)


cdef class Parameters:
    """The arrays of a `Kernels`, which the M-step writes to.

    Every kernel's weight counts `prior_weight` rows more than it has, so that none reaches zero.
    """

    cdef Layout layout
    cdef double prior_weight
    cdef double[::1] weights
    cdef double[:, ::1] centers, probabilities
    cdef double[:, :, ::1] covariances
    cdef const double[::1] prior_rows
    cdef const double[:, :, ::1] prior_scatter
    cdef const double[:, ::1] prior_counts

    def __cinit__(self, Layout layout, kernels, double prior_weight=0.5):
        self.prior_weight = prior_weight
        self.layout, self.weights, self.centers = layout, kernels.weights, kernels.centers
        self.covariances, self.probabilities = kernels.covariances, kernels.probabilities
        self.prior_rows, self.prior_scatter = kernels.prior_rows, kernels.prior_scatter
        self.prior_counts = kernels.prior_counts

    def maximize(self, const double[:, ::1] sums, bint fixed_centers, int n_threads):
        """Update the kernels from their sums, and return them packed."""
        cdef Py_ssize_t k, n_kernels = self.weights.shape[0]
        cdef double total = 0
        packed = np.empty((n_kernels, self.layout.kernel_length))
        cdef double[:, ::1] out = packed
        cdef Scratch scratch = Scratch(matrix_scratch(self.layout.d), n_threads)
        for k in range(n_kernels):
            total += sums[k, 0] + self.prior_weight
        for k in prange(n_kernels, nogil=True, num_threads=n_threads, schedule="static"):
            self.update(k, &sums[k, 0], total, fixed_centers)
            self.pack(k, &out[k, 0], scratch.of(threadid()))
        return packed

    def fit_pairs(
        self,
        const double[:, :, ::1] tiles,
        const Py_ssize_t[:, ::1] spans,
        Py_ssize_t first,
        double cutoff,
        int n_steps,
        int n_threads,
    ):
        """Run EM on many two-kernel mixtures, and return their log-likelihoods.

        Pair `first + i` sees the tiles from `spans[i, 0]` up to `spans[i, 1]`.
        """
        cdef Mixture pair = self.layout.mixture(NULL, 2)
        cdef Py_ssize_t i, room = max(em_scratch(&pair), matrix_scratch(self.layout.d))
        cdef Scratch scratch = Scratch(
            room + 2 * (self.layout.kernel_length + self.layout.sums_length), n_threads
        )
        likelihoods = np.empty(spans.shape[0])
        cdef double[::1] out = likelihoods
        for i in prange(spans.shape[0], nogil=True, num_threads=n_threads, schedule="dynamic"):
            out[i] = self.fit_pair(
                2 * (first + i), tiles, spans[i, 0], spans[i, 1], cutoff, n_steps,
                scratch.of(threadid()), scratch.of(threadid()) + room,
            )
        return likelihoods

    cdef double fit_pair(
        self, Py_ssize_t first, const double[:, :, ::1] tiles, Py_ssize_t start, Py_ssize_t end,
        double cutoff, int n_steps, double *scratch, double *packed,
    ) noexcept nogil:
        cdef Py_ssize_t k, t, length = self.layout.sums_length
        cdef double *sums = packed + 2 * self.layout.kernel_length
        cdef Mixture pair = self.layout.mixture(packed, 2)
        cdef unsigned char active[2]
        cdef double likelihood = 0
        cdef int step
        for step in range(n_steps + 1):
            for k in range(2):
                if step > 0:
                    self.update(
                        first + k, sums + k * length,
                        sums[0] + sums[length] + 2 * self.prior_weight, False,
                    )
                self.pack(first + k, packed + k * self.layout.kernel_length, scratch)
            memset(sums, 0, 2 * length * sizeof(double))
            likelihood = 0
            for t in range(start, end):
                active[0] = active[1] = 1
                likelihood += vector.expect(
                    &pair, &tiles[t, 0, 0], active, cutoff, sums if step < n_steps else NULL,
                    scratch,
                )
        return LN2 * likelihood

    cdef void pack(self, Py_ssize_t k, double *out, double *scratch) noexcept nogil:
        self.layout.pack_kernel(
            self.weights[k], &self.centers[k, 0], &self.covariances[k, 0, 0],
            &self.probabilities[k, 0], out, scratch,
        )

    cdef void update(
        self, Py_ssize_t k, const double *sums, double total, bint fixed_centers
    ) noexcept nogil:
        cdef Py_ssize_t i, j, d = self.layout.d
        cdef const double *second = sums + 1 + d
        cdef const double *counts = sums + packed_length(d)
        cdef const Py_ssize_t *first = self.layout.shape.first_levels
        cdef const double *prior = &self.prior_scatter[k, 0, 0]
        cdef double *covariance = &self.covariances[k, 0, 0]
        cdef double value, pull = 0 if fixed_centers else 1 / (sums[0] + 1e-3)
        cdef double per_row = 1 / (sums[0] + self.prior_rows[k])
        self.weights[k] = (sums[0] + self.prior_weight) / total
        for i in range(d):
            self.centers[k, i] += pull * sums[1 + i]
            for j in range(i + 1):
                value = (second[j] - pull * sums[1 + i] * sums[1 + j] + prior[i * d + j]) * per_row
                covariance[i * d + j] = covariance[j * d + i] = value
            covariance[i * (d + 1)] += self.layout.rounding[i] + RIDGE * (
                covariance[i * (d + 1)] + second[i] * per_row
            )
            second += i + 1
        for j in range(self.layout.shape.n_categories):
            value = 0
            for i in range(first[j], first[j + 1]):
                value += counts[i] + self.prior_counts[k, i]
            for i in range(first[j], first[j + 1]):
                self.probabilities[k, i] = (counts[i] + self.prior_counts[k, i]) / value


def assign(
    Layout layout,
    const double[:, :, ::1] tiles,
    const double[:, ::1] packed,
    unsigned char[:, ::1] active,
    double cutoff,
    double[:, ::1] draws,
    double[:, ::1] scores,
    int n_threads,
):
    """Return each kernel's sum of -w log(1 - share). `active` is as for `expect`.

    Uniform `draws` turn into kernel numbers, and `scores` gets each row's log-density.
    """
    cdef Mixture mixture = layout.mixture(&packed[0, 0], packed.shape[0])
    cdef Py_ssize_t t, piece, n = tiles.shape[0], n_pieces = count_pieces(n, mixture.n_kernels)
    cdef Scratch scratch = Scratch(em_scratch(&mixture), n_threads)
    losses = np.zeros((n_pieces, mixture.n_kernels + 8))
    cdef double[:, ::1] out = losses
    for piece in prange(n_pieces, nogil=True, num_threads=n_threads, schedule="dynamic"):
        for t in range(piece * n // n_pieces, (piece + 1) * n // n_pieces):
            vector.assign(
                &mixture, &tiles[t, 0, 0], &active[t, 0], cutoff, &draws[t, 0], &scores[t, 0],
                &out[piece, 0], scratch.of(threadid()),
            )
    return LN2 * losses.sum(axis=0)[:mixture.n_kernels]


cdef inline Py_ssize_t count_pieces(Py_ssize_t n_tiles, Py_ssize_t length) noexcept:
    """Cut the tiles for the threads, keeping the partial sums within 16 MB if two pieces allow."""
    return min((n_tiles + 1) // 2, MAX_PIECES, 2 * max(1, 1_000_000 // length))


cdef inline Py_ssize_t packed_length(Py_ssize_t d) noexcept nogil:
    return 1 + d + d * (d + 1) // 2


cdef struct Spectrum:  # a tridiagonal matrix M, divided by its trace
    Py_ssize_t d
    double trace
    const double *diagonal
    const double *squares


cdef double shifted_log_det(const Spectrum *m, double log_c, double *slopes) noexcept nogil:
    """Return log|c I + M|, and leave its first two derivatives in log c in `slopes`."""
    cdef double c = max(exp(log_c) / m.trace, 1e-280), total = m.d * log(m.trace), product = 1
    cdef double inverse = 0, first = 0, second = 0, taken, pivot
    cdef Py_ssize_t i
    slopes[0] = slopes[1] = 0
    for i in range(m.d):
        # The pivots of an L D L' factorisation, with c d/dc and c² d²/dc² of each over itself.
        taken = m.squares[i] * inverse
        pivot = c + max(m.diagonal[i] - taken, 0.0) + 1e-14
        inverse = 1 / pivot
        second = taken * (second - 2 * first * first) * inverse
        first = min((c + taken * first) * inverse, <double>m.d)
        slopes[0] += first
        slopes[1] += first + second - first * first
        product *= pivot
        if not 1e-100 < product < 1e20:
            total, product = total + log(product), 1
    return total + log(product)


cdef double best_evidence(
    const Spectrum *m, double strength, double count, double start, double spread, double *log_c
) noexcept nogil:
    """Maximise over c, which has a log-normal prior. The evidence is concave in log c."""
    cdef double before = strength + m.d + 1, after = before + max(count - 1, 1e-3)
    cdef double slopes[2]
    cdef double step, usual = log(strength), at = usual + start, precision = 1 / (spread * spread)
    cdef double log_det = shifted_log_det(m, at, slopes)
    cdef int _iteration
    for _iteration in range(5):
        step = (before * m.d - after * slopes[0]) / 2 - (at - usual) * precision
        step /= after * max(slopes[1], 0.0) / 2 + precision
        if -1e-3 < step < 1e-3:
            break
        at += min(max(step, -2.0), 2.0)
        log_det = shifted_log_det(m, at, slopes)
    log_c[0] = at
    return (before * m.d * at - after * log_det - (at - usual) * (at - usual) * precision) / 2


cdef double log_gammas(double first, Py_ssize_t d) noexcept nogil:
    """Return the sum of log Gamma((first + j) / 2) over j < d, by Gamma(x + 1) = x Gamma(x)."""
    cdef double total = 0, value = 0
    cdef Py_ssize_t j, parity
    for parity in range(min(d, 2)):
        value = lgamma((first + parity) / 2)
        for j in range(parity, d, 2):
            total += value
            value += log((first + j) / 2)
    return total


cdef void target_evidence(
    const double *scatter, const double *target, Py_ssize_t d, double count,
    const double[::1] strengths, double spread, double *evidence, double *log_scales,
    double *scratch,
) noexcept nogil:
    cdef double *diagonal = scratch + matrix_scratch(d)
    cdef double *triangle = diagonal + 2 * d
    cdef double slopes[2]
    cdef double freedom = max(count - 1, 1e-3)
    cdef double volume = freedom * LN2 * vector.whitener(target, d, triangle, scratch)
    cdef Spectrum m = Spectrum(d, 0, diagonal, diagonal + d)
    cdef Py_ssize_t i
    m.trace = vector.tridiagonal(scatter, triangle, d, diagonal, diagonal + d, scratch)
    cdef double start = shifted_log_det(&m, 0, slopes) / d - log(count)
    for i in range(strengths.shape[0]):
        evidence[i] = volume + best_evidence(&m, strengths[i], count, start, spread, log_scales + i)
        evidence[i] += log_gammas(strengths[i] + 2 + freedom, d) - log_gammas(strengths[i] + 2, d)
        start = log_scales[i] - log(strengths[i])


def wishart_evidence(
    const double[:, :, ::1] scatters,
    const double[::1] counts,
    const double[:, :, :, ::1] targets,
    const double[::1] strengths,
    double spread,
    int n_threads,
):
    """Return the log evidence, and the log c that maximises it, by target, kernel and strength.

    The prior on a kernel's covariance is an inverse Wishart (m, c T). With n degrees of freedom
    and scatter S, the log evidence is
        log Gamma_d((m + n) / 2) - log Gamma_d(m / 2) + (m log|c T| - (m + n) log|c T + S|) / 2.
    Once S is whitened by the target T and made tridiagonal, each c costs d steps.

    A strength s gives m = s + d + 1, and log c a normal prior about log s with deviation `spread`.
    """
    cdef Py_ssize_t i, t, k, n = scatters.shape[0], d = scatters.shape[1]
    cdef Scratch scratch = Scratch(matrix_scratch(d) + d * d + 2 * d, n_threads)
    results = np.empty((2, targets.shape[0], n, strengths.shape[0]))
    cdef double[:, :, :, ::1] out = results
    for i in prange(targets.shape[0] * n, nogil=True, num_threads=n_threads, schedule="dynamic"):
        t, k = i // n, i % n
        target_evidence(
            &scatters[k, 0, 0], &targets[t, k, 0, 0], d, counts[k], strengths, spread,
            &out[0, t, k, 0], &out[1, t, k, 0], scratch.of(threadid()),
        )
    return results


cdef void replace_lowest(
    double *exponents, Py_ssize_t *rows, Py_ssize_t count, double exponent, Py_ssize_t row
) noexcept nogil:
    """Put a row into a heap that has its lowest first."""
    cdef Py_ssize_t at = 0, child = 1
    while child < count:
        if child + 1 < count and exponents[child + 1] < exponents[child]:
            child += 1
        if exponents[child] >= exponent:
            break
        exponents[at], rows[at] = exponents[child], rows[child]
        at, child = child, 2 * child + 1
    exponents[at], rows[at] = exponent, row


cdef void find_nearest(
    const double[:, :, ::1] tiles, const double *kernel, const unsigned char[::1] allowed,
    Py_ssize_t count, double *exponents, Py_ssize_t *rows, double *scratch,
) noexcept nogil:
    cdef Py_ssize_t t, i, d = tiles.shape[1] - 1
    for t in range(tiles.shape[0]):
        if vector.exponents(kernel, &tiles[t, 0, 0], d, scratch) < exponents[0]:
            continue
        for i in range(min(TILE, allowed.shape[0] - t * TILE)):
            if scratch[i] > exponents[0] and allowed[t * TILE + i]:
                replace_lowest(exponents, rows, count, scratch[i], t * TILE + i)


def nearest(
    const double[:, :, ::1] tiles,
    const double[:, ::1] packed,
    const unsigned char[::1] allowed,
    Py_ssize_t count,
    int n_threads,
):
    """List the `count` allowed rows where each kernel is highest, from the highest down."""
    cdef Py_ssize_t k, n_kernels = packed.shape[0]
    cdef Scratch scratch = Scratch((tiles.shape[1] + 1) * TILE, n_threads)
    all_exponents = np.full((n_kernels, count), -INFINITY)
    all_rows = np.zeros((n_kernels, count), np.intp)
    cdef double[:, ::1] exponents = all_exponents
    cdef Py_ssize_t[:, ::1] rows = all_rows
    for k in prange(n_kernels, nogil=True, num_threads=n_threads, schedule="dynamic"):
        find_nearest(
            tiles, &packed[k, 0], allowed, count, &exponents[k, 0], &rows[k, 0],
            scratch.of(threadid()),
        )
    return np.take_along_axis(all_rows, np.lexsort((all_rows, -all_exponents)), axis=1)


cdef double bimodality(
    const double *cells, const double *weights, Py_ssize_t n, double center, double deviation
) noexcept nogil:
    """Return Sarle's coefficient, (skewness² + 1) / kurtosis, which is 1 for two points.

    A missing value counts as the centre.
    """
    cdef double z[TILE]
    cdef double total = 1e-300, mean = 0, second = 0, third = 0, fourth = 0, y, square
    cdef Py_ssize_t i
    for i in range(n):
        z[i] = 0 if isnan(cells[i]) else min(max((cells[i] - center) / deviation, -1e3), 1e3)
        total, mean = total + weights[i], mean + weights[i] * z[i]
    mean /= total
    for i in range(n):
        y = z[i] - mean
        square = weights[i] * y * y
        second, third, fourth = second + square, third + square * y, fourth + square * y * y
    second, third, fourth = second / total, third / total, fourth / total
    return (third * third / second + second * second) / fourth if second > 0.1 else 0


cdef double share_of(
    double value, const double *cells, const double *weights, Py_ssize_t n
) noexcept nogil:
    """Return the share of the weight that lies on a value, or 0 if under three rows have it."""
    cdef double total = 1e-300, own = 0
    cdef Py_ssize_t i, count = 0
    for i in range(n):
        total += weights[i]
        if cells[i] == value and weights[i] > 0:
            own, count = own + weights[i], count + 1
    return own / total if count > 2 else 0


def column_shapes(
    const double[:, :, ::1] tiles,
    const Py_ssize_t[:] owned,
    const double[:, :] centers,
    const double[:, :] variances,
    const Py_ssize_t[:, :] probes,
    int n_threads,
):
    """Describe tile `owned[k]` for each kernel k, as (kernel, column, 1 + probe).

    First comes `bimodality`, and then the `share_of` the value in each probed slot.
    """
    cdef Py_ssize_t k, j, p, n, last = tiles.shape[1] - 1
    shapes = np.empty((centers.shape[0], centers.shape[1], 1 + probes.shape[1]))
    cdef double[:, :, ::1] out = shapes
    cdef const double *cells
    cdef const double *weights
    for k in prange(centers.shape[0], nogil=True, num_threads=n_threads, schedule="static"):
        weights = &tiles[owned[k], last, 0]
        n = TILE
        while n > 1 and weights[n - 1] == 0:  # padding
            n = n - 1
        for j in range(centers.shape[1]):
            cells = &tiles[owned[k], j, 0]
            out[k, j, 0] = bimodality(cells, weights, n, centers[k, j], sqrt(variances[k, j]))
            for p in range(probes.shape[1]):
                out[k, j, 1 + p] = share_of(cells[probes[k, p]], cells, weights, n)
    return shapes
