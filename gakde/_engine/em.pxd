# What src/em.pyx shares with the other compiled modules.

from gakde._engine._core cimport Layout, Scratch
from gakde._engine.priors cimport Priors

cdef class Mixtures

# Does a part of a step, on one tile or kernel of mixture m.
ctypedef void (*Task)(
    Mixtures, Py_ssize_t m, Py_ssize_t piece, Py_ssize_t item, double *scratch
) noexcept nogil


cdef class Mixtures:
    cdef object rows
    cdef Layout layout
    cdef Priors priors
    cdef Scratch scratch
    cdef const double[:, :, ::1] tiles
    cdef const Py_ssize_t[::1] first_tiles, n_tiles
    cdef const double[::1] totals
    cdef Py_ssize_t[::1] sizes
    cdef double[:, :, ::1] genes, packed, sums, scores, losses
    cdef int[:, :, ::1] owners
    cdef readonly unsigned char[:, :, ::1] active
    cdef unsigned char[::1] is_moving
    cdef double[:, ::1] tile_scores
    cdef double[::1] likelihoods
    cdef Py_ssize_t n_fixed, n_pieces
    cdef Py_ssize_t first_draw  # varies the draws of `assign`
    cdef double prior_weight, cutoff, tile_work, kernel_work
    cdef bint is_packed, fixed_centers

    cdef Py_ssize_t more_scratch(self)
    cdef pack(self)
    cdef double mean_score(self, Py_ssize_t m) noexcept nogil
    cdef each_tile(self, Task task)
    cdef each_kernel(self, Task task, double cost)
    cdef each_mixture(self, Task task)
    cdef run(self, Task task, const Py_ssize_t[::1] counts, Py_ssize_t n_pieces, double work)


cdef void pack_gene(Layout layout, const double *gene, double *out, double *scratch) noexcept nogil
cdef void own_prior(
    Layout layout, const double *gene, double n_rows, double n_counts, double *prior
) noexcept nogil
cdef void update_gene(
    Layout layout, const double *sums, const double *prior, bint fixed_center, double *gene
) noexcept nogil
