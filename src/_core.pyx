# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False, auto_pickle=False, freethreading_compatible=True
"""The threaded loops over the vector kernels.

Nothing here validates: the Python layer does that once, at the door. Work is cut into pieces that
depend on the input alone, and partial sums are added in a fixed order, so no result depends on the
number of threads. The parts are included into one module because they share the choice of kernels.
"""

from libc.stdlib cimport free, malloc

from kernels cimport TILE, VectorTable, gk_openmp_threads, supported

import numpy as np

TILE_ROWS = TILE

cdef const VectorTable *vector = supported(0)
cdef double LN2 = 0.6931471805599453


def instruction_sets():
    """Name the instruction sets that this machine can run, slowest first."""
    names = []
    while supported(len(names)) != NULL:
        names.append(supported(len(names)).name.decode())
    return names


def instruction_set():
    """Name the instruction set in use."""
    return vector.name.decode()


def use_instruction_set(name):
    """Switch to one of `instruction_sets()`."""
    global vector
    vector = supported(instruction_sets().index(name))


def openmp_threads():
    """Return OpenMP's current maximum, or 0 in a build without OpenMP."""
    return gk_openmp_threads()


cdef inline double *align(void *memory) noexcept nogil:
    return <double *>((<size_t>memory + 63) // 64 * 64)


cdef class Scratch:
    """Aligned working memory for each thread: on the heap, as musl's thread stacks are small."""

    cdef void *memory
    cdef Py_ssize_t length

    def __cinit__(self, Py_ssize_t length, int n_threads):
        self.length = (length + 15) // 8 * 8
        self.memory = malloc((self.length * n_threads + 8) * sizeof(double))
        if self.memory == NULL:
            raise MemoryError("gakde could not allocate working memory for its threads")

    def __dealloc__(self):
        free(self.memory)

    cdef inline double *of(self, int thread) noexcept nogil:
        return align(self.memory) + thread * self.length


include "pack.pxi"
include "score.pxi"
include "skipping.pxi"
include "table.pxi"
include "univariate.pxi"
include "sums.pxi"
include "bandwidth.pxi"
include "tiling.pxi"
include "em.pxi"
include "merging.pxi"
include "evidence.pxi"
include "split_statistics.pxi"
include "nearest.pxi"
include "warp.pxi"
include "density.pxi"
include "relations.pxi"
include "factorize.pxi"
