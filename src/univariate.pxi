# One column given the rest of its row: a mixture of normals on a line.

from cython.parallel cimport prange, threadid

from kernels cimport Question, univariate_scratch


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
