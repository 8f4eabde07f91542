# Scoring rows by their pattern of gaps.

from cython.parallel cimport prange, threadid
from libc.stdint cimport uint64_t

from kernels cimport MAX_LANES, TILE, Pattern, Rows, pattern_scratch

GROUP_KERNELS = MAX_LANES


cdef class PatternMixture:
    """Kernels in the form of gk_pattern. Scoring never writes to it, so threads can share it."""

    cdef Pattern pattern
    cdef Layout layout
    cdef const Py_ssize_t[::1] present
    cdef const double[:, :, ::1] packed, probabilities

    def __cinit__(self, Layout layout, present, packed, probabilities, double log_scale):
        self.layout, self.present, self.packed, self.probabilities = layout, present, packed, probabilities
        self.pattern = Pattern(
            len(packed), layout.d, len(present), layout.shape.n_categories, &self.present[0],
            &layout.first_levels[0], &self.packed[0, 0, 0], &self.probabilities[0, 0, 0], log_scale,
        )

    def logpdf(
        self, const double[:, :] x, const Py_ssize_t[::1] places, double[::1] out, int n_threads
    ):
        """Score the rows at these places. One that is very far from every kernel gets NaN."""
        cdef Scratch scratch = Scratch(pattern_scratch(&self.pattern), n_threads)
        cdef Rows rows = Rows(<const char *>&x[0, 0], x.strides[0], x.strides[1], False)
        cdef Py_ssize_t tile, n = places.shape[0]
        for tile in prange(
            (n + TILE - 1) // TILE, nogil=True, num_threads=n_threads, schedule="dynamic"
        ):
            vector.pattern_logpdf(
                &self.pattern, &rows, &places[tile * TILE], min(TILE, n - tile * TILE), &out[0],
                scratch.of(threadid()),
            )

    def logpdf_one(self, const double[::1] row):
        """Do the same for one row, and keep the GIL."""
        cdef Scratch scratch = Scratch(pattern_scratch(&self.pattern), 1)
        cdef Rows rows = rows_at(&row[0], 0)
        cdef Py_ssize_t place = 0
        cdef double score
        vector.pattern_logpdf(&self.pattern, &rows, &place, 1, &score, scratch.of(0))
        return score


cdef class PatternIndex:
    """Rising patterns of gaps among d numbers, where bit j is set if number j is a gap."""

    cdef const uint64_t[::1] patterns
    cdef Py_ssize_t d

    def __cinit__(self, patterns, Py_ssize_t d):
        self.patterns, self.d = patterns, d

    def find(self, const double[:, :] x, int n_threads):
        """Return the number of each row's pattern, or the count of patterns if it has another."""
        found = np.empty(x.shape[0], np.uint8)
        cdef unsigned char[::1] out = found
        cdef Py_ssize_t i
        for i in prange(x.shape[0], nogil=True, num_threads=n_threads, schedule="static"):
            out[i] = self.number(&x[i, 0], x.strides[1] // 8)
        return found

    def find_one(self, const double[::1] row):
        """Do the same for one row."""
        return self.number(&row[0], 1)

    cdef unsigned char number(self, const double *row, Py_ssize_t step) noexcept nogil:
        cdef Py_ssize_t j, half, first = 0, n = self.patterns.shape[0]
        cdef uint64_t bits = 0
        for j in range(self.d):
            bits |= <uint64_t>(row[j * step] != row[j * step]) << j
        while n > 1:
            half = n >> 1
            first += half * (self.patterns[first + half] <= bits)
            n -= half
        return <unsigned char>(first if self.patterns[first] == bits else self.patterns.shape[0])
