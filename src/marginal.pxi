# Scoring rows that may have gaps and categories.

from cpython.buffer cimport PyBUF_RECORDS_RO, PyBuffer_Release, PyObject_GetBuffer
from cython.parallel cimport prange, threadid

from kernels cimport TILE, Mixture, Rows, em_scratch


cdef class MarginalMixture:
    """Kernels as a `Layout` with gaps packs them. Rows are aligned native float32 or float64."""

    cdef Layout layout
    cdef Mixture mixture
    cdef const double[:, ::1] packed

    def __cinit__(self, Layout layout, packed):
        self.layout, self.packed = layout, packed
        self.mixture = layout.mixture(&self.packed[0, 0], len(packed))

    def logpdf(self, x, double[::1] out, int n_threads):
        """Fill `out` with the log-density of each row's observed cells."""
        self.run(x, out.shape[0], &out[0], NULL, NULL, n_threads)

    def posterior(
        self, x, double[:, ::1] logs, double[:, :, ::1] means, double[:, :, ::1] variances,
        int n_threads,
    ):
        """Fill in each kernel's log-density of each row, and its moments of the row's numbers."""
        self.run(x, logs.shape[0], &logs[0, 0], &means[0, 0, 0], &variances[0, 0, 0], n_threads)

    cdef int run(
        self, x, Py_ssize_t n, double *logs, double *means, double *variances, int n_threads
    ) except -1:
        cdef Scratch scratch = Scratch(em_scratch(&self.mixture), n_threads)
        cdef Py_ssize_t tile
        cdef Py_buffer view
        cdef Rows rows
        PyObject_GetBuffer(x, &view, PyBUF_RECORDS_RO)
        try:
            if not view_rows(&view, &rows):
                raise TypeError("rows must be aligned native float32 or float64")
            if n == 1:  # in a busy server, winning the GIL back takes far longer than one row
                self.run_tile(rows, 0, n, logs, means, variances, scratch.of(0))
                return 0
            for tile in prange(
                (n + TILE - 1) // TILE, nogil=True, num_threads=n_threads, schedule="dynamic"
            ):
                self.run_tile(rows, tile * TILE, n, logs, means, variances, scratch.of(threadid()))
        finally:
            PyBuffer_Release(&view)
        return 0

    cdef void run_tile(
        self, Rows rows, Py_ssize_t first, Py_ssize_t n, double *logs, double *means,
        double *variances, double *scratch,
    ) noexcept nogil:
        cdef Py_ssize_t k = self.mixture.n_kernels, start = first * k * self.mixture.n_features
        rows.data += first * rows.row_stride
        n = min(n - first, TILE)
        if means == NULL:
            vector.marginal_logpdf(&self.mixture, &rows, n, logs + first, scratch)
        else:
            vector.posterior(
                &self.mixture, &rows, n, logs + first * k, means + start, variances + start, scratch
            )
