# Turns weights, centres, covariances and probabilities into the packed kernels of kernels.h.

from cython.parallel cimport prange, threadid
from libc.math cimport M_PI, log2, sqrt

from kernels cimport Mixture, gaussian_length, kernel_length, matrix_scratch, sums_length


cdef inline Py_ssize_t packed_length(Py_ssize_t d) noexcept nogil:
    return 1 + d + d * (d + 1) // 2


cdef class Layout:
    """What a row holds: numbers with these rounding variances, and then categories' codes.

    A code has the shape (its parent's levels, its own), and stands for a pair of them. A kernel
    holds the pairs' joint probabilities, which merge by averaging, and is scored by the
    conditional ones.

    With a rounding variance above zero, a kernel's exponent is its mean over such noise.
    """

    cdef Mixture shape
    cdef const double[::1] rounding
    cdef const Py_ssize_t[::1] first_levels, widths
    cdef Py_ssize_t d, n_levels
    cdef readonly Py_ssize_t kernel_length, sums_length

    def __cinit__(self, rounding, shapes=(), bint has_missing=False):
        self.rounding = np.ascontiguousarray(rounding, float)
        levels = [height * width for height, width in shapes]
        self.widths = np.array([width for _, width in shapes], np.intp)
        self.first_levels = np.cumsum([0, *levels], dtype=np.intp)
        self.d, self.n_levels = len(rounding), self.first_levels[len(levels)]
        self.shape = Mixture(
            0, self.d, NULL, NULL, 0, has_missing, len(levels), &self.first_levels[0]
        )
        self.kernel_length, self.sums_length = kernel_length(&self.shape), sums_length(&self.shape)

    def pack(
        self,
        const double[::1] weights,
        const double[:, ::1] centers,
        const double[:, :, ::1] covariances,
        const double[:, ::1] probabilities,
        int n_threads,
    ):
        """Return a row for each kernel. Its peak is NaN if it is not positive definite."""
        cdef Py_ssize_t k
        packed = np.empty((weights.shape[0], self.kernel_length))
        cdef double[:, ::1] out = packed
        cdef Scratch scratch = Scratch(matrix_scratch(self.d), n_threads)
        for k in prange(weights.shape[0], nogil=True, num_threads=n_threads, schedule="static"):
            self.pack_kernel(
                weights[k], &centers[k, 0], &covariances[k, 0, 0], &probabilities[k, 0],
                &out[k, 0], scratch.of(threadid()),
            )
        return packed

    cdef Mixture mixture(self, const double *packed, Py_ssize_t n_kernels) noexcept nogil:
        cdef Mixture mixture = self.shape
        mixture.packed, mixture.n_kernels = packed, n_kernels
        return mixture

    cdef void pack_kernel(
        self, double weight, const double *center, const double *covariance,
        const double *probabilities, double *out, double *scratch,
    ) noexcept nogil:
        cdef Py_ssize_t i, j, d = self.d
        cdef double *row = out + 1 + d
        cdef double *log_probabilities = out + gaussian_length(&self.shape)
        cdef double unit = 1 / sqrt(2 * LN2)
        cdef double peak = log2(weight) - 0.5 * d * log2(2 * M_PI)
        peak += vector.whitener(covariance, d, row, scratch)

        # W = L^-1 / sqrt(2 ln 2). Noise of covariance S costs tr(W S W') on average.
        for i in range(d):
            out[1 + i] = center[i]
            for j in range(i + 1):
                row[j] *= unit
                peak -= row[j] * self.rounding[j] * row[j]
            row += i + 1
        out[0] = peak
        if self.shape.has_missing:
            self.pack_precision(out + 1 + d, row)
        if self.shape.n_categories:
            self.write_log_conditionals(probabilities, log_probabilities)
            log_probabilities[self.n_levels] = 0

    cdef void write_log_conditionals(self, const double *joint, double *out) noexcept nogil:
        cdef Py_ssize_t i, j, start
        cdef double total
        for j in range(self.shape.n_categories):
            start = self.first_levels[j]
            while start < self.first_levels[j + 1]:
                total = 0
                for i in range(start, start + self.widths[j]):
                    total += joint[i]
                for i in range(start, start + self.widths[j]):
                    out[i] = log2(joint[i] / total + 1e-300)
                start += self.widths[j]

    cdef void pack_precision(self, const double *triangle, double *table) noexcept nogil:
        cdef Py_ssize_t i, j, d = self.d
        cdef double *roots = table + d * d
        cdef double *inverse_roots = roots + d
        vector.gram(triangle, d, table)
        for i in range(d):
            roots[i] = sqrt(table[i * (d + 1)])
            inverse_roots[i] = 1 / roots[i]
            # A missing value has no rounding, so it gives back what the peak has paid for that.
            roots[2 * d + i] = (
                log2(sqrt(M_PI / LN2) * inverse_roots[i]) + table[i * (d + 1)] * self.rounding[i]
            )
            roots[3 * d + i] = self.rounding[i]
            for j in range(i + 1):
                table[i * d + j] *= inverse_roots[i] * inverse_roots[j]
                table[j * d + i] = table[i * d + j]
