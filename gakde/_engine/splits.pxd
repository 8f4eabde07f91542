# What src/splits.pyx shares with the other compiled modules.

from libc.stdint cimport uint64_t

from gakde._engine._core cimport Layout


cdef struct Trial:  # one kernel, and tiles of its own rows on which to try splitting it
    const double *parent
    const double *tiles
    Py_ssize_t n_tiles
    # The first tile is a fair sample of all. It has so many rows, with these weights and this sum.
    Py_ssize_t n_rows
    const double *weights
    double total
    uint64_t state  # of the random numbers


cdef Py_ssize_t split_scratch(Layout layout) noexcept nogil
cdef double best_split(
    Layout layout, Trial *trial, Py_ssize_t n_tries, int n_steps, double *pair, double *scratch
) noexcept nogil


cdef inline double uniform(uint64_t *state) noexcept nogil:
    """Draw from [0, 1), by SplitMix64 (Steele, Lea and Flood, 2014)."""
    state[0] += 0x9E3779B97F4A7C15ULL
    cdef uint64_t bits = state[0]
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ULL
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBULL
    return ((bits ^ (bits >> 31)) >> 11) / 9007199254740992.0
