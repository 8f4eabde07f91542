"""Scores rows of numbers with a `KernelMixture`.

`PackedMixture` sums every kernel in double precision, and `SingleMixture` in single. `KernelTree`
sums just the kernels that reach a row, and _engine/skipping.py says why that is exact.
"""

from cpython.buffer cimport PyBUF_RECORDS_RO, PyBuffer_Release, PyObject_GetBuffer
from cython.parallel cimport prange, threadid
from libc.math cimport exp
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset

from gakde._engine._core cimport Scratch, align, vector
from kernels cimport TILE, Bounds, Mixture, Rows, Single

import numpy as np

cdef object ndarray = np.ndarray, empty = np.empty, float64 = np.float64

# Threads take this many rows at a time.
cdef Py_ssize_t SCORE_CHUNK = 4 * TILE
# A thread sorts at most this many rows at a time.
cdef Py_ssize_t SORTED_ROWS = 128 * TILE


cdef bint view_rows(const Py_buffer *view, Rows *rows) noexcept nogil:
    """Describe a buffer of one or two axes, if it holds aligned native float32 or float64."""
    cdef const char *kind = view.format
    if view.ndim < 1 or view.ndim > 2 or kind[0] not in b"df" or kind[1] != 0:
        return False
    rows.data = <const char *>view.buf
    rows.row_stride = view.strides[0]
    rows.column_stride = view.strides[view.ndim - 1]
    rows.is_float32 = kind[0] == b"f"
    return True


cdef inline double cell_of(const Rows *rows, Py_ssize_t row, Py_ssize_t column) noexcept nogil:
    cdef const char *at = rows.data + row * rows.row_stride + column * rows.column_stride
    return (<const float *>at)[0] if rows.is_float32 else (<const double *>at)[0]


cdef inline Rows rows_at(const double *values, Py_ssize_t d) noexcept nogil:
    return Rows(<const char *>values, d * sizeof(double), sizeof(double), False)


cdef class PackedMixture:
    """A mixture in the form of gk_mixture. Scoring never writes to it, so threads can share it."""

    cdef Mixture mixture
    cdef Bounds bounds
    cdef const double[:, ::1] packed
    cdef const double[::1] shared, lower, upper
    cdef Py_ssize_t few_rows, kernel_bytes
    cdef double floor, log_floor

    def __init__(self, packed, shared, double log_scale, Py_ssize_t d, Py_ssize_t few_rows):
        self.packed, self.shared, self.few_rows = packed, shared, few_rows
        self.mixture = Mixture(len(packed), d, &self.packed[0, 0], NULL, log_scale, False, 0, NULL)
        if shared is not None:
            self.mixture.shared = &self.shared[0]
        self.kernel_bytes = packed.shape[1] * sizeof(double)

    def set_floor(self, double log_floor):
        """Before any scoring, make sums begin at this density. Rows below it are scored twice."""
        self.log_floor, self.floor = log_floor, exp(log_floor - self.mixture.log_scale)

    def set_bounds(self, lower, upper, double log_beyond):
        """Before any scoring, make each value beyond a bound add `log_beyond` to its score."""
        self.lower, self.upper = lower, upper
        self.bounds = Bounds(&self.lower[0], &self.upper[0], log_beyond)

    def logpdf(self, x, double[::1] out, int n_threads):
        """Fill `out` from the (n, d) rows x, which are aligned native float32 or float64."""
        cdef Scratch scratch = Scratch(self.scratch_length(), n_threads)
        cdef Py_ssize_t first, n = out.shape[0], chunk = min(SCORE_CHUNK, n // 16 + 1)
        cdef Py_ssize_t piece, size = (chunk + 63) // 64 * 64
        cdef Py_buffer view
        cdef Rows rows
        PyObject_GetBuffer(x, &view, PyBUF_RECORDS_RO)
        try:
            if not view_rows(&view, &rows):
                raise TypeError("rows must be aligned native float32 or float64")
            for piece in prange(
                (n + size - 1) // size, nogil=True, num_threads=n_threads, schedule="dynamic"
            ):
                first = piece * size
                self.score(rows, first, min(size, n - first), &out[first], scratch.of(threadid()))
        finally:
            PyBuffer_Release(&view)

    def quick_logpdf(self, x):
        """Score a few plain rows with the least overhead. Return None for any other input."""
        cdef Py_buffer view
        if type(x) is list or type(x) is tuple:
            for value in x:
                if type(value) is not float:
                    return None
            x = np.array(x)
        elif type(x) is not ndarray:
            return None
        try:
            PyObject_GetBuffer(x, &view, PyBUF_RECORDS_RO)
        except ValueError:  # dates have no buffer format
            return None
        try:
            return self.score_view(&view)
        finally:
            PyBuffer_Release(&view)

    cdef object score_view(self, const Py_buffer *view):
        cdef Py_ssize_t n, d = self.mixture.n_features
        cdef Py_buffer out
        cdef double value
        cdef Rows rows
        if not view_rows(view, &rows):
            return None
        if view.ndim == 1 and d > 1:
            if view.shape[0] != d:
                return None
            self.score_alone(rows, 1, &value)
            return float64(value)
        n = view.shape[0]
        if n > self.few_rows or (view.ndim == 2 and view.shape[1] != d):
            return None
        scores = empty(n)
        PyObject_GetBuffer(scores, &out, PyBUF_RECORDS_RO)
        try:
            self.score_alone(rows, n, <double *>out.buf)
        finally:
            PyBuffer_Release(&out)
        return scores

    cdef int score_alone(self, Rows rows, Py_ssize_t n, double *out) except -1:
        cdef void *memory = malloc((self.scratch_length() + 8) * sizeof(double))
        if memory == NULL:
            raise MemoryError()
        if n > 1:
            with nogil:
                self.score(rows, 0, n, out, align(memory))
        else:  # in a busy server, winning the GIL back takes far longer than one row
            self.score(rows, 0, n, out, align(memory))
        free(memory)
        return 0

    cdef Py_ssize_t scratch_length(self) noexcept nogil:
        return (4 * self.mixture.n_features + 2) * TILE

    cdef void score(
        self, Rows rows, Py_ssize_t first, Py_ssize_t n, double *out, double *scratch
    ) noexcept nogil:
        rows.data += first * rows.row_stride
        self.add_up(NULL, NULL, rows, n, self.floor, out, scratch)
        if self.floor:
            self.rescore_low(rows, n, out, scratch)

    cdef void rescore_low(
        self, Rows rows, Py_ssize_t n, double *out, double *scratch
    ) noexcept nogil:
        """Score again, from zero and with every kernel, the rows that came out below the floor."""
        cdef Py_ssize_t i = 0, j, count, d = self.mixture.n_features
        cdef double *values = scratch + 3 * d * TILE
        cdef double *scores = values + d * TILE
        cdef Py_ssize_t *indices = <Py_ssize_t *>(scores + TILE)
        while i < n:
            count = 0
            while i < n and count < TILE:
                if out[i] < self.log_floor:
                    for j in range(d):
                        values[count * d + j] = cell_of(&rows, i, j)
                    indices[count] = i
                    count += 1
                i += 1
            if count:
                self.add_up(NULL, NULL, rows_at(values, d), count, 0, scores, scratch)
            for j in range(count):
                out[indices[j]] = scores[j]

    cdef void add_up(
        self, const unsigned char *chosen, char *copies, Rows rows, Py_ssize_t n, double start,
        double *out, double *scratch,
    ) noexcept nogil:
        """Score with all kernels, or with `copies` of the `chosen` ones."""
        cdef Mixture some = self.mixture
        if chosen != NULL:
            some.n_kernels = self.copy_kernels(some.packed, some.n_kernels, chosen, copies)
            some.packed = <const double *>copies
        vector.logpdf(&some, &self.bounds, &rows, n, start, out, scratch)

    cdef Py_ssize_t copy_kernels(
        self, const void *packed, Py_ssize_t n, const unsigned char *chosen, char *copies
    ) noexcept nogil:
        cdef Py_ssize_t k, count = 0, size = self.kernel_bytes
        for k in range(n):
            if chosen[k]:
                memcpy(copies + count * size, <const char *>packed + k * size, size)
                count += 1
        return count


cdef class SingleMixture(PackedMixture):
    """A mixture in the form of gk_single."""

    cdef Single single
    cdef const float[::1] floats, shared_floats
    cdef const double[::1] origin, scale

    def __init__(self, packed, shared, double log_scale, Py_ssize_t n_split, origin, scale):
        self.floats = packed.ravel()
        self.shared_floats, self.origin, self.scale = shared, origin, scale
        self.mixture.n_features = len(origin)
        self.mixture.log_scale, self.kernel_bytes = log_scale, packed.shape[1] * sizeof(float)
        self.single = Single(
            len(packed), len(origin), &self.floats[0], NULL, log_scale, n_split, &self.origin[0],
            &self.scale[0], packed.shape[1],
        )
        if shared is not None:
            self.single.shared = &self.shared_floats[0]

    cdef void add_up(
        self, const unsigned char *chosen, char *copies, Rows rows, Py_ssize_t n, double start,
        double *out, double *scratch,
    ) noexcept nogil:
        cdef Py_ssize_t k
        cdef Single some = self.single
        if chosen != NULL:
            some.n_kernels = self.copy_kernels(some.packed, some.n_kernels, chosen, copies)
            some.packed, some.n_split = <const float *>copies, 0
            for k in range(self.single.n_split):
                some.n_split += chosen[k]
        vector.single_logpdf(&some, &self.bounds, &rows, n, start, out, scratch)


cdef class KernelTree:
    """A mixture with a floor, and a complete k-d tree with the kernels that `reach` each leaf.

    Node i has the children 2 i and 2 i + 1, and the root is node 1. Every leaf has a kernel.
    """

    cdef PackedMixture kernels
    cdef const Py_ssize_t[::1] columns
    cdef const double[::1] cuts
    cdef const unsigned char[:, ::1] reach

    def __init__(self, PackedMixture kernels, columns, cuts, reach):
        self.kernels, self.columns, self.cuts, self.reach = kernels, columns, cuts, reach

    def logpdf(self, x, double[::1] out, int n_threads):
        """As PackedMixture's, for at least one row."""
        cdef Py_ssize_t piece, first, n = out.shape[0], d = self.kernels.mixture.n_features
        cdef Py_ssize_t n_pieces = n_threads * ((n - 1) // (n_threads * SORTED_ROWS) + 1)
        cdef Py_ssize_t size = (n - 1) // n_pieces + 1
        cdef Py_ssize_t copies = self.reach.shape[1] * self.kernels.kernel_bytes // 8 + 1
        cdef Scratch scratch = Scratch(
            self.kernels.scratch_length() + (d + 2) * size + self.reach.shape[0] + copies, n_threads
        )
        cdef Py_buffer view
        cdef Rows rows
        PyObject_GetBuffer(x, &view, PyBUF_RECORDS_RO)
        try:
            if not view_rows(&view, &rows):
                raise TypeError("rows must be aligned native float32 or float64")
            for piece in prange(
                (n - 1) // size + 1, nogil=True, num_threads=n_threads, schedule="dynamic"
            ):
                first = piece * size
                self.score(rows, first, min(size, n - first), &out[first], scratch.of(threadid()))
        finally:
            PyBuffer_Release(&view)

    cdef void score(
        self, Rows rows, Py_ssize_t first, Py_ssize_t n, double *out, double *scratch
    ) noexcept nogil:
        cdef Py_ssize_t i, j, leaf, start = 0
        cdef Py_ssize_t d = self.kernels.mixture.n_features, n_leaves = self.reach.shape[0]
        cdef double *values = scratch + self.kernels.scratch_length()
        cdef double *scores = values + d * n
        cdef Py_ssize_t *indices = <Py_ssize_t *>(scores + n)
        cdef Py_ssize_t *ends = indices + n
        rows.data += first * rows.row_stride

        # A counting sort by leaf. `indices` holds each row's leaf, and then its sorted index.
        self.find_leaves(rows, n, indices)
        memset(ends, 0, n_leaves * sizeof(Py_ssize_t))
        for i in range(n):
            ends[indices[i]] += 1
        for leaf in range(n_leaves):
            ends[leaf], start = start, start + ends[leaf]
        for i in range(n):
            leaf = indices[i]
            indices[i] = ends[leaf]
            ends[leaf] += 1
        for j in range(d):
            for i in range(n):
                values[j * n + indices[i]] = cell_of(&rows, i, j)

        start = 0
        for leaf in range(n_leaves):
            if ends[leaf] > start:
                self.kernels.add_up(
                    &self.reach[leaf, 0], <char *>(ends + n_leaves),
                    Rows(<const char *>(values + start), sizeof(double), n * sizeof(double), False),
                    ends[leaf] - start, self.kernels.floor, scores + start, scratch,
                )
            start = ends[leaf]
        for i in range(n):
            out[i] = scores[indices[i]]
        self.kernels.rescore_low(rows, n, out, scratch)

    cdef void find_leaves(self, Rows rows, Py_ssize_t n, Py_ssize_t *leaves) noexcept nogil:
        """Move a tile of rows down a level at a time, so that no step waits for the last."""
        cdef Py_ssize_t i, node, width, end, first = 0, n_leaves = self.reach.shape[0]
        cdef const Py_ssize_t *columns = &self.columns[0]
        cdef const double *cuts = &self.cuts[0]
        while first < n:
            end, width = min(n, first + TILE), 1
            for i in range(first, end):
                leaves[i] = 1
            while width < n_leaves:
                for i in range(first, end):
                    node = leaves[i]
                    leaves[i] = 2 * node + (cell_of(&rows, i, columns[node]) > cuts[node])
                width *= 2
            for i in range(first, end):
                leaves[i] -= n_leaves
            first = end


def exp2_sums(const double[::1] x, Py_ssize_t repeats, int n_threads):
    """Sum 2**x, `repeats` times over: the benchmark's speed limit. x has whole tiles."""
    sums = np.empty(repeats)
    cdef double[::1] out = sums
    cdef Py_ssize_t i
    for i in prange(repeats, nogil=True, num_threads=n_threads, schedule="guided"):
        out[i] = vector.exp2_sum(&x[0], x.shape[0])
    return sums
