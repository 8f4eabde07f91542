# Expectation-maximisation for mixtures with a prior on each covariance and each table.
#
# A kernel's sums are its moments about its centre (1, y, and y_i y_j for j <= i), then its count
# of each entry of its tables, and of its missing codes.

from cython.parallel cimport prange, threadid
from libc.string cimport memset

from kernels cimport TILE, Mixture, em_scratch, matrix_scratch

# Keeps a covariance positive definite in float64, however thin its rows lie.
cdef double RIDGE = 1e-12


cdef inline Py_ssize_t count_pieces(Py_ssize_t n_tiles, Py_ssize_t length) noexcept:
    """Cut the tiles for the threads, keeping the partial sums within 16 MB if two pieces allow."""
    return min((n_tiles + 1) // 2, MAX_PIECES, 2 * max(1, 1_000_000 // length))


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
