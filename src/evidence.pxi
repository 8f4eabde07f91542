# The evidence for an inverse Wishart prior on a kernel's covariance.
#
# With n degrees of freedom, scatter S and the prior (m, c T), the log evidence is
#     log Gamma_d((m + n) / 2) - log Gamma_d(m / 2) + (m log|c T| - (m + n) log|c T + S|) / 2.
# Once S is whitened by T and made tridiagonal, each c costs d steps.

from cython.parallel cimport prange, threadid
from libc.math cimport exp, lgamma, log

from kernels cimport matrix_scratch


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
