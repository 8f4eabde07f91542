# A warp and its inverse, from `Warp.pieces`: four rows of `length`, with each piece's first x, z
# and scale, and the scale's growth.

from cython.parallel cimport prange
from libc.math cimport expm1, log

from kernels cimport TILE


cdef inline void count_up_to(
    const double *rising, Py_ssize_t length, const double *x, Py_ssize_t n, Py_ssize_t *counts
) noexcept nogil:
    """Count the values that are at most each x. The searches go in step, and never branch."""
    cdef Py_ssize_t i, half
    for i in range(n):
        counts[i] = 0
    while length > 0:
        half = (length + 1) >> 1
        for i in range(n):
            counts[i] += half * (rising[counts[i] + half - 1] <= x[i])
        length -= half


cdef inline double warp_value(
    const double *pieces, Py_ssize_t length, double x, Py_ssize_t near, double *scale
) noexcept nogil:
    """Return z(x), and set the scale there. The search for x's piece starts at piece `near`."""
    while near > 0 and x < pieces[near]:
        near -= 1
    while near < length - 1 and x >= pieces[near + 1]:
        near += 1
    cdef const double *piece = pieces + near
    cdef double run = (x - piece[0]) / piece[2 * length], growth = piece[3 * length], ratio
    scale[0] = piece[2 * length]
    if growth != 0:
        # This is log1p(u) / u to full precision (Kahan), and much quicker.
        ratio = 1 + growth * run
        if ratio != 1:
            run *= log(ratio) / (ratio - 1)
            scale[0] *= ratio
    return piece[length] + run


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
    cdef Py_ssize_t below[TILE]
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
