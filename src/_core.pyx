"""The base of the compiled modules: the choice of C kernels, and the layouts that those read.

Only this module links the kernels. The others reach them through `vector`, so one choice of
instruction set holds for all. Kernels are packed by a `Layout`, and rows are laid out as tiles.

No compiled module validates: the Python layer does that once, at the door. Work is cut into pieces
that depend on the input alone, and partial sums are added in a fixed order, so no result depends on
the number of threads.
"""

cimport cython
from cython.parallel cimport prange, threadid
from libc.math cimport M_PI, fabs, isnan, log2, sqrt
from libc.stdlib cimport free, malloc

from kernels cimport (
    MAX_LANES, TILE, Mixture, gaussian_length, gk_openmp_threads, kernel_length, matrix_scratch,
    sums_length, supported,
)

import numpy as np

cdef enum:
    AXIS_ROWS = 48  # in `neighbours_together`, a node's axis comes from this many of its rows

TILE_ROWS = TILE
MOST_LANES = MAX_LANES

vector = supported(0)


def instruction_sets():
    """Name the instruction sets that this machine can run, slowest first."""
    names = []
    while supported(len(names)) != NULL:
        names.append(supported(len(names)).name.decode())
    return names


def instruction_set():
    """Name the instruction set in use."""
    return vector.name.decode()


def use_instruction_set(name):
    """Switch to one of `instruction_sets()`."""
    global vector
    vector = supported(instruction_sets().index(name))


def openmp_threads():
    """Return OpenMP's current maximum, or 0 in a build without OpenMP."""
    return gk_openmp_threads()


@cython.final
cdef class Scratch:
    """Aligned working memory for each thread: on the heap, as musl's thread stacks are small."""

    def __cinit__(self, Py_ssize_t length, int n_threads):
        self.length = (length + 15) // 8 * 8
        self.memory = malloc((self.length * n_threads + 8) * sizeof(double))
        if self.memory == NULL:
            raise MemoryError("gakde could not allocate working memory for its threads")

    def __dealloc__(self):
        free(self.memory)


cdef class Layout:
    """What a row holds: numbers with these rounding variances, and then categories' codes.

    A code has the shape (its parent's levels, its own), and stands for a pair of them. A kernel
    holds the pairs' joint probabilities, which merge by averaging, and is scored by the
    conditional ones.

    With a rounding variance above zero, a kernel's exponent is its mean over such noise.
    """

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
        self.first_level = 1 + self.d + self.d * self.d
        self.gene_length = self.first_level + self.n_levels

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


def neighbours_together(const double[:, :] values, Py_ssize_t n_numbers, int n_threads):
    """Return an order of standardised rows, which end in codes, that puts neighbours together.

    It comes from a tree of cuts along principal axes, and gives each tile neighbouring rows.
    """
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
