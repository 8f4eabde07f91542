# Turns weights, centres and covariances into the packed kernels of kernels.h.

from libc.math cimport M_PI, NAN, log2, sqrt


cdef inline Py_ssize_t packed_length(Py_ssize_t d) noexcept nogil:
    return 1 + d + d * (d + 1) // 2


cdef void pack_kernel(
    double weight, const double *center, const double *covariance, const double *rounding,
    Py_ssize_t d, double *out,
) noexcept nogil:
    """Pack one kernel. Its peak is NaN if the covariance is not positive definite."""
    cdef double *triangle = out + 1 + d
    cdef double *row
    cdef double *above
    cdef double value, peak = log2(weight) - 0.5 * d * log2(2 * M_PI)
    cdef Py_ssize_t i, j, m

    # The Cholesky factor L, with the diagonal already inverted.
    for i in range(d):
        out[1 + i] = center[i]
        row = triangle + i * (i + 1) // 2
        for j in range(i + 1):
            above = triangle + j * (j + 1) // 2
            value = covariance[i * d + j]
            for m in range(j):
                value -= row[m] * above[m]
            if j < i:
                row[j] = value * above[j]
            else:
                row[j] = 1 / sqrt(value) if value > 0 else NAN
        peak += log2(row[i])

    # Its inverse, in place.
    for i in range(d):
        row = triangle + i * (i + 1) // 2
        for j in range(i):
            value = 0
            for m in range(j, i):
                value -= row[m] * triangle[m * (m + 1) // 2 + j]
            row[j] = value * row[i]

    # W = L^-1 / sqrt(2 ln 2). Noise of variance `rounding` costs tr(W rounding W') on average.
    value = 1 / sqrt(2 * LN2)
    for i in range(d):
        row = triangle + i * (i + 1) // 2
        for j in range(i + 1):
            row[j] *= value
            peak -= row[j] * rounding[j] * row[j]
    out[0] = peak


def pack(
    const double[::1] weights,
    const double[:, ::1] centers,
    const double[:, :, ::1] covariances,
    const double[::1] rounding,
):
    """Return the packed kernels, one to a row.

    With a `rounding` above zero, a kernel's exponent is its mean over noise of those variances.
    """
    cdef Py_ssize_t k, d = centers.shape[1]
    packed = np.empty((centers.shape[0], packed_length(d)))
    cdef double[:, ::1] out = packed
    with nogil:
        for k in range(centers.shape[0]):
            pack_kernel(
                weights[k], &centers[k, 0], &covariances[k, 0, 0], &rounding[0], d, &out[k, 0]
            )
    return packed
