# The rows nearest to each kernel's centre, in the kernel's own metric.

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY

from kernels cimport TILE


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
