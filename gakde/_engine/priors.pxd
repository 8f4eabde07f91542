# What src/priors.pyx shares with the other compiled modules.

cimport cython

from gakde._engine._core cimport Layout


@cython.final
cdef class Priors:
    cdef Layout layout
    cdef const double[::1] frequencies
    cdef double[:, :, ::1] values
    cdef double[:, ::1] pooled
    cdef double[:, :, :, ::1] table_evidence

    cdef Py_ssize_t scratch_length(self) noexcept nogil
    cdef void describe(
        self, Py_ssize_t m, Py_ssize_t k, const double *sums, double *scratch
    ) noexcept nogil
    cdef void pool(self, Py_ssize_t m, Py_ssize_t size) noexcept nogil
    cdef void choose(self, Py_ssize_t m, Py_ssize_t k, double *scratch) noexcept nogil
