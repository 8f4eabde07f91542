# One column given the rest of its row: a mixture of normals on a line.

from cpython.buffer cimport PyBUF_RECORDS_RO, PyBuffer_Release, PyObject_GetBuffer
from cython.parallel cimport prange, threadid

from kernels cimport MAX_LANES, TILE, Question, Rows, em_scratch, univariate_scratch


def conditionals(
    MarginalMixture kernels, x, Py_ssize_t slot, double[:, :, ::1] out, int n_threads
):
    """Fill `out`, (3, n, k), with logs, and the means and deviations of a slot that is a gap."""
    cdef Scratch scratch = Scratch(em_scratch(&kernels.mixture) + MAX_LANES * TILE, n_threads)
    cdef Py_ssize_t tile, first, n = out.shape[1]
    cdef Py_buffer view
    cdef Rows rows
    PyObject_GetBuffer(x, &view, PyBUF_RECORDS_RO)
    try:
        if not view_rows(&view, &rows):
            raise TypeError("rows must be aligned native float32 or float64")
        for tile in prange(
            (n + TILE - 1) // TILE, nogil=True, num_threads=n_threads, schedule="dynamic"
        ):
            first = tile * TILE
            tile_conditionals(
                &kernels.mixture, rows, first, min(n - first, TILE), slot, &out[0, first, 0],
                &out[1, first, 0], &out[2, first, 0], scratch.of(threadid()),
            )
    finally:
        PyBuffer_Release(&view)


cdef void tile_conditionals(
    const Mixture *mixture, Rows rows, Py_ssize_t first, Py_ssize_t n, Py_ssize_t slot,
    double *logs, double *means, double *deviations, double *scratch,
) noexcept nogil:
    rows.data += first * rows.row_stride
    vector.conditionals(mixture, &rows, n, slot, logs, means, deviations, scratch)


def univariate(
    int question, const double[:, ::1] logs, const double[:, ::1] means,
    const double[:, ::1] deviations, const double[:, ::1] values, double[:, ::1] out, int n_threads,
):
    """Put the question to each row's mixture, at each of that row's values."""
    cdef Py_ssize_t i, k = logs.shape[1]
    cdef Scratch scratch = Scratch(univariate_scratch(k), n_threads)
    for i in prange(
        logs.shape[0], nogil=True, num_threads=n_threads, schedule="dynamic", chunksize=16
    ):
        vector.univariate(
            <Question>question, &logs[i, 0], &means[i, 0], &deviations[i, 0], k, &values[i, 0],
            values.shape[1], &out[i, 0], scratch.of(threadid()),
        )
