# Sums of spherical Gaussian kernels between points and the rows of a table.

from cython.parallel cimport prange, threadid

from kernels cimport BIN_BITS, MAX_LANES, TILE, Binning, Ladder, Monomials

BINS_PER_OCTAVE = 1 << BIN_BITS

# A sum is cut into at most this many pieces, whatever the number of threads.
cdef Py_ssize_t MAX_PIECES = 32


cdef Monomials as_monomials(const int[:, ::1] factors) noexcept:
    cdef Py_ssize_t count = factors.shape[0]
    return Monomials(count, factors[count - 1, 0] + 1, &factors[0, 0])


def profiles(
    const double[:, ::1] points,
    const double[:, :, ::1] tiles,
    const double[::1] rates,
    Py_ssize_t stride,
    int n_threads,
):
    """Return, for each point, the sums over unequal rows of w 2**(rate |row - point|²).

    There is a column for each rate, and a last one for the sum of w alone.
    `rates[i + stride]` must be twice `rates[i]`.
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


def binned_sums(
    const double[:, ::1] points,
    const double[:, :, ::1] tiles,
    double scale,
    const double[:, :, ::1] coefficients,
    int n_threads,
):
    """Return what `profiles` does, but for the piecewise cubics of gk_binning."""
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

    A pair counts with both weights times 2**(rate |row - point|²).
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
