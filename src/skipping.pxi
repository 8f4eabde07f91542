# Scoring rows with just the kernels that reach them. _engine/skipping.py says why it is exact.

from cpython.buffer cimport PyBUF_RECORDS_RO, PyBuffer_Release, PyObject_GetBuffer
from cython.parallel cimport prange, threadid
from libc.string cimport memset

from kernels cimport TILE, Rows

# A thread sorts at most this many rows at a time.
cdef Py_ssize_t SORTED_ROWS = 128 * TILE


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
