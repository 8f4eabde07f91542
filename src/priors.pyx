"""Chooses how far to shrink each kernel's covariance and probabilities, and toward what.

A covariance's prior is an inverse Wishart (m, c T). With n degrees of freedom and the scatter S,
the log marginal likelihood of the kernel's rows is

    log Gamma_d((m + n) / 2) - log Gamma_d(m / 2) + (m log|c T| - (m + n) log|c T + S|) / 2.

The target T, its scale c and the strength m - d - 1 are those that maximise it (empirical Bayes).
So a kernel on a few rows borrows its shape, while one on nearly collinear rows, which no target
explains, is left alone. Once S is whitened by T and made tridiagonal, each c costs d steps.

The prior of a code's table is a Dirichlet about the frequencies in all rows, with one strength for
all kernels, chosen likewise. For a code with a parent, those frequencies are first tilted toward
the levels that the kernel favours whatever the parent is.

A prior is imaginary rows. It is laid out as a gene is, with their number in place of the weight,
their scatter in place of the covariance, and their counts in place of the probabilities.
"""

cimport cython
from libc.math cimport INFINITY, exp, log, log1p, sqrt
from libc.string cimport memcpy, memset

from gakde._engine._core cimport LN2, Layout, Scratch, vector
from kernels cimport matrix_scratch

import numpy as np

cdef enum:
    N_STRENGTHS = 8
    # Under a stronger prior, kernels that happen to agree on a code could never come to differ.
    N_TABLE_STRENGTHS = 7

# The strengths on offer, in imaginary rows.
cdef double[N_STRENGTHS] STRENGTHS = 3.0 ** np.arange(N_STRENGTHS)
cdef double[N_TABLE_STRENGTHS] TABLE_STRENGTHS = 0.06 * 10 ** (0.4 * np.arange(N_TABLE_STRENGTHS))
# The standard deviation, about the typical kernel's, that is expected of a kernel's log variance.
cdef double SCALE_SPREAD = 1.5
# A kernel's tilt toward a level is steadied by this many imaginary rows.
cdef double TILT_ROWS = 3
# Keeps a scatter positive definite in float64.
cdef double RIDGE = 1e-11


@cython.final
cdef class Priors:
    """The priors of several mixtures' kernels, in `values[mixture, kernel]`.

    `describe` each kernel of a mixture, then `pool` them, and then `choose` for each.
    `frequencies` has the probability, in all rows, of each level given its parent's.
    """

    def __cinit__(self, Layout layout, frequencies, Py_ssize_t n_mixtures, Py_ssize_t capacity):
        cdef Py_ssize_t n_tables = layout.shape.n_categories
        self.layout, self.frequencies = layout, frequencies
        self.values = np.empty((n_mixtures, capacity, layout.gene_length))
        # The kernels' votes, typical variances and common scatter, then each table's strength.
        self.pooled = np.empty((n_mixtures, layout.first_level + n_tables))
        self.table_evidence = np.empty((n_mixtures, capacity, n_tables, N_TABLE_STRENGTHS))

    def for_sums(self, const double[:, ::1] sums):
        """Return the priors of one mixture, given its kernels' sums from the E-step."""
        cdef Scratch scratch = Scratch(self.scratch_length(), 1)
        cdef Py_ssize_t k
        for k in range(sums.shape[0]):
            self.describe(0, k, &sums[k, 0], scratch.of(0))
        self.pool(0, sums.shape[0])
        for k in range(sums.shape[0]):
            self.choose(0, k, scratch.of(0))
        return np.asarray(self.values[0])

    cdef Py_ssize_t scratch_length(self) noexcept nogil:
        cdef Py_ssize_t d = self.layout.d
        return matrix_scratch(d) + 3 * d * d + 4 * d + 2 * self.layout.n_levels

    cdef void describe(
        self, Py_ssize_t m, Py_ssize_t k, const double *sums, double *scratch
    ) noexcept nogil:
        """Write the kernel's own count and scatter, and the means and evidence of its tables."""
        cdef Py_ssize_t i, j, start, d = self.layout.d
        cdef double *prior = &self.values[m, k, 0]
        cdef double *scatter = prior + 1 + d
        cdef const double *second = sums + 1 + d
        cdef double value, count = sums[0] + 1e-3
        prior[0] = count
        for i in range(d):
            for j in range(i + 1):
                value = second[j] - sums[1 + i] * sums[1 + j] / count
                scatter[i * d + j] = scatter[j * d + i] = value
            scatter[i * (d + 1)] += count * self.layout.rounding[i] + RIDGE * second[i]
            second += i + 1
        for j in range(self.layout.shape.n_categories):
            start = self.layout.first_levels[j]
            describe_table(
                second + start, &self.frequencies[start], self.layout.first_levels[j + 1] - start,
                self.layout.widths[j], prior + self.layout.first_level + start,
                &self.table_evidence[m, k, j, 0], scratch,
            )

    cdef void pool(self, Py_ssize_t m, Py_ssize_t size) noexcept nogil:
        cdef Py_ssize_t i, j, k, d = self.layout.d
        cdef double *pooled = &self.pooled[m, 0]
        cdef double *typical = pooled + 1
        cdef const double *own
        cdef double factor, evidence, best
        memset(pooled, 0, self.layout.first_level * sizeof(double))
        for k in range(size):
            own = &self.values[m, k, 0]
            pooled[0] += votes(own[0])
            for i in range(d):
                typical[i] += votes(own[0]) * log(own[1 + d + i * (d + 1)] / own[0])
        for i in range(d):
            typical[i] = exp(typical[i] / pooled[0])
        for k in range(size if d else 0):
            own = &self.values[m, k, 0]
            factor = pooling_factor(own, typical, d)
            for i in range(1 + d, self.layout.first_level):
                pooled[i] += factor * own[i]

        for j in range(self.layout.shape.n_categories):
            best = -INFINITY
            for i in range(N_TABLE_STRENGTHS):
                # A slight lean to weak priors breaks the tie that a lone kernel would give.
                evidence = -0.1 * i
                for k in range(size):
                    evidence += self.table_evidence[m, k, j, i]
                if evidence > best:
                    best, pooled[self.layout.first_level + j] = evidence, TABLE_STRENGTHS[i]

    cdef void choose(self, Py_ssize_t m, Py_ssize_t k, double *scratch) noexcept nogil:
        cdef Py_ssize_t i, j, first_level = self.layout.first_level
        cdef double *prior = &self.values[m, k, 0]
        if self.layout.d:
            choose_scatter(
                prior, &self.pooled[m, 0], &self.layout.rounding[0], self.layout.d, scratch
            )
        for j in range(self.layout.shape.n_categories):
            for i in range(self.layout.first_levels[j], self.layout.first_levels[j + 1]):
                prior[first_level + i] *= self.pooled[m, first_level + j]


cdef inline double votes(double count) noexcept nogil:
    """Return a kernel's say in what is typical."""
    return (count - 1 if count > 2 else 0) + 1e-9


cdef double pooling_factor(const double *own, const double *typical, Py_ssize_t d) noexcept nogil:
    """Return what gives a kernel's scatter the typical size, times its votes."""
    cdef double size = 0
    cdef Py_ssize_t i
    for i in range(d):
        size += own[1 + d + i * (d + 1)] / typical[i]
    return votes(own[0]) * d / size


cdef void choose_scatter(
    double *prior, const double *pooled, const double *rounding, Py_ssize_t d, double *scratch
) noexcept nogil:
    """Replace a kernel's own count and scatter by those of its prior."""
    cdef double *scatter = prior + 1 + d
    cdef double *diagonal = scratch + matrix_scratch(d)
    cdef double *triangle = diagonal + 2 * d
    cdef double *target = triangle + d * d
    cdef double *chosen = target + d * d
    cdef Spectrum spectrum = Spectrum(d, 0, diagonal, diagonal + d)
    cdef double[N_STRENGTHS] gammas
    cdef double[2] slopes
    cdef double count = prior[0], freedom = max(count - 1, 1e-3), best = -INFINITY
    cdef double evidence, volume, start, log_scale, rows = 1, best_log_scale = 0
    cdef Py_ssize_t i, kind
    cdef bint is_best
    for i in range(N_STRENGTHS):
        gammas[i] = log_gammas(STRENGTHS[i] + 2 + freedom, d) - log_gammas(STRENGTHS[i] + 2, d)

    for kind in range(3 if d > 1 else 1):
        next_target(kind, prior, pooled, d, target, chosen + d * d)
        volume = freedom * LN2 * vector.whitener(target, d, triangle, scratch)
        if kind > 0:  # such a target took its variances from the rows that now score it
            volume -= (d - 1) * log1p(count) / 2
        spectrum.trace = vector.tridiagonal(scatter, triangle, d, diagonal, diagonal + d, scratch)
        start = shifted_log_det(&spectrum, 0, slopes) / d - log(count)
        is_best = kind == 0
        for i in range(N_STRENGTHS):
            evidence = best_evidence(&spectrum, STRENGTHS[i], freedom, start, &log_scale)
            evidence += volume + gammas[i]
            start = log_scale - log(STRENGTHS[i])
            if evidence > best:
                best, rows, best_log_scale, is_best = evidence, STRENGTHS[i], log_scale, True
        if is_best:
            memcpy(chosen, target, d * d * sizeof(double))

    # Fitting the centre uses up about one row.
    prior[0] = max(rows - (rows + count) / (rows + count + 2), 0.1)
    cdef double scale = exp(best_log_scale)
    for i in range(d * d):
        scatter[i] = scale * chosen[i]
    for i in range(d):  # the M-step adds the rounding to all rows, but these have it already
        scatter[i * (d + 1)] -= prior[0] * rounding[i]


cdef void next_target(
    Py_ssize_t kind, const double *own, const double *pooled, Py_ssize_t d, double *target,
    double *ratios,
) noexcept nogil:
    """Write the others' shape; then give it this kernel's variances; then keep only those."""
    cdef const double *scatter = own + 1 + d
    cdef const double *typical = pooled + 1
    cdef const double *total = typical + d
    cdef double factor = 1, variance, log_size = 0
    cdef double per_vote = 1 / (pooled[0] - votes(own[0]) + 0.01)
    cdef Py_ssize_t i, j
    if kind == 0:
        factor = pooling_factor(own, typical, d)
        for i in range(d * d):
            target[i] = (total[i] - factor * scatter[i]) * per_vote
        for i in range(d):  # a lone kernel is left with this term
            target[i * (d + 1)] += (0.01 * typical[i] + RIDGE * total[i * (d + 1)]) * per_vote
        return
    if kind == 1:
        for i in range(d):
            # One more row, between the kernel's own and the typical, steadies a kernel with few.
            variance = scatter[i * (d + 1)]
            variance += min(typical[i], sqrt(variance / own[0]) * sqrt(typical[i]))
            log_size += log(variance / typical[i]) / d
            ratios[i] = sqrt(variance / target[i * (d + 1)])
        factor = exp(-log_size)
    for i in range(d):
        for j in range(d):
            if kind == 1:
                target[i * d + j] *= factor * (ratios[i] * ratios[j])
            elif i != j:
                target[i * d + j] = 0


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
    const Spectrum *m, double strength, double freedom, double start, double *log_c
) noexcept nogil:
    """Maximise over c, which has a log-normal prior. The evidence is concave in log c."""
    cdef double before = strength + m.d + 1, after = before + freedom
    cdef double[2] slopes
    cdef double step, usual = log(strength), at = usual + start
    cdef double precision = 1 / (SCALE_SPREAD * SCALE_SPREAD)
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


cdef inline double log_gamma(double x) noexcept nogil:
    """Return log Gamma(x), less log(2 pi) / 2, to 1e-6. C's own is slower, and writes a global."""
    cdef double shifted = 0
    if x < 4:
        shifted = log(x * (x + 1) * (x + 2) * (x + 3))
        x += 4
    return (x - 0.5) * log(x) - x + (1 / 12.0 - 1 / (360 * x * x)) / x - shifted


cdef double log_gammas(double first, Py_ssize_t d) noexcept nogil:
    """Return the sum of `log_gamma((first + j) / 2)` over j < d, by Gamma(x + 1) = x Gamma(x)."""
    cdef double total = 0, value = 0
    cdef Py_ssize_t j, parity
    for parity in range(min(d, 2)):
        value = log_gamma((first + parity) / 2)
        total += value
        for j in range(parity + 2, d, 2):
            value += log((first + j) / 2 - 1)
            total += value
    return total


cdef void describe_table(
    const double *counts, const double *frequencies, Py_ssize_t length, Py_ssize_t width,
    double *means, double *evidence, double *scratch,
) noexcept nogil:
    """Write a table's prior means, and its Dirichlet-multinomial evidence at each strength."""
    cdef double *observed = scratch
    cdef double *expected = scratch + width
    cdef Py_ssize_t i, row, start
    cdef double total
    memset(evidence, 0, N_TABLE_STRENGTHS * sizeof(double))
    for i in range(2 * width):
        scratch[i] = TILT_ROWS
    for row in range(length // width):
        start, total = row * width, 0
        for i in range(width):
            total += counts[start + i]
        add_evidence(evidence, total, 1, -1)
        for i in range(width if length > width else 0):
            observed[i] += counts[start + i]
            expected[i] += total * frequencies[start + i]
    for row in range(length // width):
        start, total = row * width, 0
        for i in range(width):
            means[start + i] = frequencies[start + i] * observed[i] / expected[i]
            total += means[start + i]
        for i in range(start, start + width):
            means[i] /= total
            add_evidence(evidence, counts[i], means[i], 1)


cdef inline void add_evidence(
    double *evidence, double count, double mean, double sign
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double prior
    for i in range(N_TABLE_STRENGTHS if count > 1e-3 else 0):
        prior = TABLE_STRENGTHS[i] * mean
        evidence[i] += sign * (log_gamma(count + prior) - log_gamma(prior))
