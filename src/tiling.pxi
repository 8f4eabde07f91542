# Lays rows out as tiles, in an order that gives each tile neighbouring rows. The order comes from
# a tree of cuts along principal axes.

from cython.parallel cimport prange, threadid
from libc.math cimport fabs, isnan, sqrt

from kernels cimport TILE

cdef enum:
    AXIS_ROWS = 48  # a node's axis comes from this many of its rows


cdef inline double squashed(double value, bint is_number) noexcept nogil:
    """Compress large numbers, and put codes about as far apart as clusters are."""
    if isnan(value):
        return 0
    return 2 * value / sqrt(4 + fabs(value)) if is_number else 3 * sqrt(value)


cdef void find_axis(
    const float[:, ::1] points, const Py_ssize_t *rows, Py_ssize_t n, double *axis
) noexcept nogil:
    """Run the power method, from the row that is farthest from the mean."""
    cdef Py_ssize_t i, j, width = points.shape[1], count = min(n, <Py_ssize_t>AXIS_ROWS)
    cdef double *sample = axis + width
    cdef double *image = sample + count * width
    cdef double value, largest = -1
    cdef int _step
    for j in range(width):
        value = 0
        for i in range(count):
            sample[i * width + j] = points[rows[i * n // count], j]
            value += sample[i * width + j] / count
        for i in range(count):
            sample[i * width + j] -= value
    for i in range(count):
        value = 0
        for j in range(width):
            value += sample[i * width + j] * sample[i * width + j]
        if value > largest:
            largest = value
            for j in range(width):
                axis[j] = sample[i * width + j]
    for _step in range(3):
        largest = 1e-30
        for i in range(count):
            image[i] = 0
            for j in range(width):
                image[i] += sample[i * width + j] * axis[j]
            largest = max(largest, fabs(image[i]))
        for j in range(width):
            axis[j] = 0
        for i in range(count):
            for j in range(width):
                axis[j] += image[i] / largest * sample[i * width + j]


cdef void partition(double *keys, Py_ssize_t *rows, Py_ssize_t n, Py_ssize_t cut) noexcept nogil:
    """Bring the `cut` lowest keys to the front, with their rows, by Hoare's selection."""
    cdef Py_ssize_t i, j, low = 0, high = n - 1
    cdef size_t state = 1
    cdef double pivot
    while low < high:
        state = (state * 48271) % 2147483647
        i, j, pivot = low, high, keys[low + <Py_ssize_t>(state % <size_t>(high - low + 1))]
        while i <= j:
            while keys[i] < pivot:
                i += 1
            while keys[j] > pivot:
                j -= 1
            if i <= j:
                keys[i], keys[j], rows[i], rows[j] = keys[j], keys[i], rows[j], rows[i]
                i, j = i + 1, j - 1
        if cut <= j:
            high = j
        elif cut >= i:
            low = i
        else:
            break


cdef void halve(
    const float[:, ::1] points, Py_ssize_t *rows, double *keys, Py_ssize_t n, Py_ssize_t cut,
    double *axis,
) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double key
    find_axis(points, rows, n, axis)
    for i in range(n):
        key = 0
        for j in range(points.shape[1]):
            key += points[rows[i], j] * axis[j]
        keys[i] = key
    partition(keys, rows, n, cut)


def neighbours_together(const double[:, :] values, Py_ssize_t n_numbers, int n_threads):
    """Return an order of standardised rows, which end in codes, that puts neighbours together."""
    cdef Py_ssize_t i, j, start, middle, end, n = values.shape[0], width = values.shape[1]
    cdef Py_ssize_t n_tiles = (n + TILE - 1) // TILE, n_nodes = 1
    cdef Scratch scratch = Scratch((AXIS_ROWS + 1) * (width + 1), n_threads)
    cdef float[:, ::1] points = np.empty((n, width), np.float32)
    cdef double[::1] keys = np.empty(n)
    order = np.arange(n, dtype=np.intp)
    cdef Py_ssize_t[::1] rows = order
    for i in prange(n, nogil=True, num_threads=n_threads, schedule="static"):
        for j in range(width):
            points[i, j] = <float>squashed(values[i, j], j < n_numbers)
    while n_nodes < n_tiles:
        for i in prange(n_nodes, nogil=True, num_threads=n_threads, schedule="guided"):
            start = TILE * (i * n_tiles // n_nodes)
            middle = TILE * ((2 * i + 1) * n_tiles // (2 * n_nodes))
            end = min(n, TILE * ((i + 1) * n_tiles // n_nodes))
            if start < middle < end:
                halve(
                    points, &rows[start], &keys[start], end - start, middle - start,
                    scratch.of(threadid()),
                )
        n_nodes *= 2
    return order


def fill_tiles(
    const double[:, :] values,
    const Py_ssize_t[::1] rows,
    const double[:] weights,
    double[:, :, ::1] tiles,
    int n_threads,
):
    """Write these rows by column, and then their weights. The last row pads, with no weight."""
    cdef Py_ssize_t t, i, j, row, n = rows.shape[0], d = values.shape[1]
    for t in prange(tiles.shape[0], nogil=True, num_threads=n_threads, schedule="static"):
        for i in range(TILE):
            row = rows[min(t * TILE + i, n - 1)]
            for j in range(d):
                tiles[t, j, i] = values[row, j]
            tiles[t, d, i] = weights[t * TILE + i] if t * TILE + i < n else 0
