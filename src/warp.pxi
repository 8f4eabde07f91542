# The inverse of a warp, from `Warp.pieces`: four rows of `length`, with each piece's first x, z
# and scale, and the scale's growth.

from cython.parallel cimport prange
from libc.math cimport expm1

from kernels cimport TILE
from model cimport count_up_to


def unwarp(const double[:, ::1] pieces, const double[::1] z, int n_threads):
    """Return x(z), for a warp's `pieces`."""
    cdef Py_ssize_t tile, n = z.shape[0]
    values = np.empty(n)
    cdef double[::1] x = values
    for tile in prange((n + TILE - 1) // TILE, nogil=True, num_threads=n_threads):
        unwarp_tile(
            &pieces[0, 0], pieces.shape[1], &z[tile * TILE], min(TILE, n - tile * TILE),
            &x[tile * TILE],
        )
    return values


cdef inline void unwarp_tile(
    const double *pieces, Py_ssize_t length, const double *z, Py_ssize_t n, double *x
) noexcept nogil:
    cdef int below[TILE]
    cdef Py_ssize_t i
    cdef const double *piece
    cdef double run, bend
    count_up_to(pieces + length + 1, length - 1, z, n, below)
    for i in range(n):
        piece = pieces + below[i]
        run = z[i] - piece[length]
        bend = piece[3 * length] * run
        if piece[3 * length] != 0 and bend != 0:
            run *= expm1(bend) / bend
        x[i] = piece[0] + piece[2 * length] * run
