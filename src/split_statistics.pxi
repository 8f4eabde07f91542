# The bimodality and the repeated values of each column of a kernel's rows, for proposing splits.

from cython.parallel cimport prange
from libc.math cimport isnan, sqrt

from kernels cimport TILE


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
