# Expectation-maximisation for Gaussian mixtures with a prior on each covariance.
#
# A kernel's sums are its moments about its centre: 1, y, and y_i y_j for j <= i.

from cython.parallel cimport prange, threadid
from libc.string cimport memset

from kernels cimport TILE, Mixture, Monomials

# Every kernel's weight counts this many rows more than it has, so that none reaches zero.
cdef double PRIOR_WEIGHT = 0.5
# Keeps a covariance positive definite in float64, however thin its rows lie.
cdef double RIDGE = 1e-12


cdef inline Py_ssize_t count_pieces(Py_ssize_t n_tiles, Py_ssize_t length) noexcept:
    """Cut the tiles for the threads, keeping the partial sums within 16 MB if two pieces allow."""
    return min((n_tiles + 3) // 4, MAX_PIECES, max(2, 2_000_000 // length))


cdef inline Py_ssize_t expect_scratch(Py_ssize_t n_kernels, Py_ssize_t d) noexcept:
    return (n_kernels + 2 * d + 3) * TILE


cdef void maximize_kernel(
    const double *sums, double prior_rows, const double *prior_scatter, const double *rounding,
    bint fixed_centers, Py_ssize_t d, double *center, double *covariance,
) noexcept nogil:
    cdef const double *second = sums + 1 + d
    cdef double value, n = sums[0], pull = 0 if fixed_centers else 1 / (n + 1e-3)
    cdef Py_ssize_t i, j
    for i in range(d):
        center[i] += pull * sums[1 + i]
        for j in range(i + 1):
            value = second[i * (i + 1) // 2 + j] - pull * sums[1 + i] * sums[1 + j]
            value = (value + prior_scatter[i * d + j]) / (n + prior_rows)
            covariance[i * d + j] = covariance[j * d + i] = value
        covariance[i * (d + 1)] += rounding[i] + RIDGE * (
            covariance[i * (d + 1)] + second[i * (i + 3) // 2] / (n + prior_rows)
        )


def expect(
    const double[:, :, ::1] tiles,
    const double[:, ::1] packed,
    unsigned char[:, ::1] active,
    double cutoff,
    const int[:, ::1] factors,
    int n_threads,
):
    """Return the weighted log-likelihood and each kernel's sums.

    `active[t, k]` says whether to try kernel k on tile t, and is cleared where the kernel lies
    `cutoff` bits below every row's largest.
    """
    cdef Py_ssize_t t, piece, n = tiles.shape[0], d = tiles.shape[1] - 1, length = packed.size
    cdef Py_ssize_t n_pieces = count_pieces(n, length)
    cdef Mixture mixture = Mixture(packed.shape[0], d, &packed[0, 0], NULL, 0)
    cdef Monomials monomials = as_monomials(factors)
    cdef Scratch scratch = Scratch(expect_scratch(mixture.n_kernels, d), n_threads)
    sums = np.empty((n_pieces, length + 8))
    cdef double[:, ::1] out = sums
    for piece in prange(n_pieces, nogil=True, num_threads=n_threads, schedule="dynamic"):
        memset(&out[piece, 0], 0, out.shape[1] * sizeof(double))
        for t in range(piece * n // n_pieces, (piece + 1) * n // n_pieces):
            out[piece, length] = out[piece, length] + vector.expect(
                &mixture, &tiles[t, 0, 0], &active[t, 0], cutoff, &monomials, &out[piece, 0],
                scratch.of(threadid()),
            )
    total = sums.sum(axis=0)
    return LN2 * total[length], total[:length].reshape(mixture.n_kernels, -1)


def maximize(
    const double[:, ::1] sums,
    const double[::1] prior_rows,
    const double[:, :, ::1] prior_scatter,
    const double[::1] rounding,
    bint fixed_centers,
    double[::1] weights,
    double[:, ::1] centers,
    double[:, :, ::1] covariances,
):
    """Update the weights, the covariances and, unless they are fixed_centers, the centres."""
    cdef Py_ssize_t k
    cdef double total = 0
    with nogil:
        for k in range(sums.shape[0]):
            total += sums[k, 0] + PRIOR_WEIGHT
        for k in range(sums.shape[0]):
            weights[k] = (sums[k, 0] + PRIOR_WEIGHT) / total
            maximize_kernel(
                &sums[k, 0], prior_rows[k], &prior_scatter[k, 0, 0], &rounding[0], fixed_centers,
                rounding.shape[0], &centers[k, 0], &covariances[k, 0, 0],
            )


def assign(
    const double[:, :, ::1] tiles,
    const double[:, ::1] packed,
    double cutoff,
    double[:, ::1] draws,
    int n_threads,
):
    """Return each kernel's sum of -w log(1 - share); turn uniform `draws` into kernel numbers."""
    cdef Py_ssize_t t, piece, n = tiles.shape[0], d = tiles.shape[1] - 1
    cdef Py_ssize_t n_kernels = packed.shape[0], n_pieces = count_pieces(n, n_kernels)
    cdef Mixture mixture = Mixture(n_kernels, d, &packed[0, 0], NULL, 0)
    cdef Scratch scratch = Scratch(expect_scratch(n_kernels, d), n_threads)
    cdef unsigned char[:, ::1] active = np.ones((n, n_kernels), np.uint8)
    losses = np.zeros((n_pieces, n_kernels))
    cdef double[:, ::1] out = losses
    for piece in prange(n_pieces, nogil=True, num_threads=n_threads, schedule="dynamic"):
        for t in range(piece * n // n_pieces, (piece + 1) * n // n_pieces):
            vector.assign(
                &mixture, &tiles[t, 0, 0], &active[t, 0], cutoff, &draws[t, 0], &out[piece, 0],
                scratch.of(threadid()),
            )
    return LN2 * losses.sum(axis=0)


cdef double fit_pair(
    const double *tiles, Py_ssize_t n_tiles, Py_ssize_t d, double prior_rows,
    const double *prior_scatter, const double *rounding, const Monomials *monomials, double cutoff,
    int n_steps, double *weights, double *centers, double *covariances, double *scratch,
) noexcept nogil:
    cdef Py_ssize_t k, t, length = packed_length(d)
    cdef double *packed = scratch + (2 * d + 5) * TILE
    cdef double *sums = packed + 2 * length
    cdef Mixture mixture = Mixture(2, d, packed, NULL, 0)
    cdef unsigned char active[2]
    cdef double likelihood = 0
    cdef int step
    for step in range(n_steps + 1):
        for k in range(2):
            if step > 0:
                weights[k] = (sums[k * length] + PRIOR_WEIGHT) / (
                    sums[0] + sums[length] + 2 * PRIOR_WEIGHT
                )
                maximize_kernel(
                    sums + k * length, prior_rows, prior_scatter, rounding, False, d,
                    centers + k * d, covariances + k * d * d,
                )
            pack_kernel(
                weights[k], centers + k * d, covariances + k * d * d, rounding, d,
                packed + k * length,
            )
        memset(sums, 0, 2 * length * sizeof(double))
        likelihood = 0
        for t in range(n_tiles):
            active[0] = active[1] = 1
            likelihood += vector.expect(
                &mixture, tiles + t * (d + 1) * TILE, active, cutoff, monomials, sums, scratch
            )
    return LN2 * likelihood


def fit_pairs(
    const double[:, :, ::1] tiles,
    const Py_ssize_t[:, ::1] spans,
    const double[::1] prior_rows,
    const double[:, :, ::1] prior_scatter,
    const double[::1] rounding,
    const int[:, ::1] factors,
    double cutoff,
    int n_steps,
    double[:, ::1] weights,
    double[:, :, ::1] centers,
    double[:, :, :, ::1] covariances,
    int n_threads,
):
    """Run EM on many two-kernel mixtures, in place, and return their log-likelihoods.

    Mixture i sees the tiles from `spans[i, 0]` up to `spans[i, 1]`.
    """
    cdef Py_ssize_t i, d = rounding.shape[0]
    cdef Monomials monomials = as_monomials(factors)
    cdef Scratch scratch = Scratch(expect_scratch(2, d) + 4 * packed_length(d), n_threads)
    likelihoods = np.empty(spans.shape[0])
    cdef double[::1] out = likelihoods
    for i in prange(spans.shape[0], nogil=True, num_threads=n_threads, schedule="dynamic"):
        out[i] = fit_pair(
            &tiles[spans[i, 0], 0, 0], spans[i, 1] - spans[i, 0], d, prior_rows[i],
            &prior_scatter[i, 0, 0], &rounding[0], &monomials, cutoff, n_steps, &weights[i, 0],
            &centers[i, 0, 0], &covariances[i, 0, 0, 0], scratch.of(threadid()),
        )
    return likelihoods
