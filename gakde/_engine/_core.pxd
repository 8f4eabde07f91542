# What src/_core.pyx shares with the other compiled modules. Cython looks for this file by the
# module's full name, so it lies here. A call into another module goes through a pointer, so the
# helpers that loops call are inline.

cimport cython

from kernels cimport Mixture, VectorTable


cdef extern from *:
    """
    #define GK_RIDGE 1e-12
    """
    const double LN2 "M_LN2"
    # Keeps a covariance positive definite in float64, however thin its rows lie.
    const double RIDGE "GK_RIDGE"

cdef enum:
    MAX_PIECES = 32  # a sum is cut into at most this many, whatever the number of threads

cdef const VectorTable *vector  # the C kernels of the instruction set in use

cdef void partition(double *keys, Py_ssize_t *rows, Py_ssize_t n, Py_ssize_t cut) noexcept nogil


cdef inline double *align(void *memory) noexcept nogil:
    return <double *>((<size_t>memory + 63) // 64 * 64)


@cython.final
cdef class Scratch:
    cdef void *memory
    cdef Py_ssize_t length

    cdef inline double *of(self, int thread) noexcept nogil:
        return align(self.memory) + thread * self.length


cdef class Layout:
    cdef Mixture shape
    cdef const double[::1] rounding
    cdef const Py_ssize_t[::1] first_levels, widths
    cdef Py_ssize_t d, n_levels
    cdef readonly Py_ssize_t kernel_length, sums_length
    # A gene is a kernel's weight, centre and covariance, and from `first_level` its probabilities.
    cdef readonly Py_ssize_t first_level, gene_length

    cdef Mixture mixture(self, const double *packed, Py_ssize_t n_kernels) noexcept nogil
    cdef void pack_kernel(
        self, double weight, const double *center, const double *covariance,
        const double *probabilities, double *out, double *scratch,
    ) noexcept nogil
    cdef void write_log_conditionals(self, const double *joint, double *out) noexcept nogil
    cdef void pack_precision(self, const double *triangle, double *table) noexcept nogil
