# Scoring rows with a mixture.

from cpython.buffer cimport PyBUF_RECORDS_RO, PyBuffer_Release, PyObject_GetBuffer
from cython.parallel cimport prange, threadid
from libc.math cimport exp
from libc.string cimport memcpy

from kernels cimport TILE, Mixture, Rows, Single

cdef object ndarray = np.ndarray, empty = np.empty, float64 = np.float64

# Threads take this many rows at a time.
cdef Py_ssize_t SCORE_CHUNK = 4 * TILE


cdef bint view_rows(const Py_buffer *view, Rows *rows) noexcept nogil:
    """Describe a buffer of one or two axes, if it holds aligned native float32 or float64."""
    cdef const char *kind = view.format
    if view.ndim < 1 or view.ndim > 2 or kind[0] not in b"df" or kind[1] != 0:
        return False
    rows.data = <const char *>view.buf
    rows.row_stride = view.strides[0]
    rows.column_stride = view.strides[view.ndim - 1]
    rows.is_float32 = kind[0] == b"f"
    return True


cdef inline double cell_of(const Rows *rows, Py_ssize_t row, Py_ssize_t column) noexcept nogil:
    cdef const char *at = rows.data + row * rows.row_stride + column * rows.column_stride
    return (<const float *>at)[0] if rows.is_float32 else (<const double *>at)[0]


cdef inline Rows rows_at(const double *values, Py_ssize_t d) noexcept nogil:
    return Rows(<const char *>values, d * sizeof(double), sizeof(double), False)


cdef class PackedMixture:
    """A mixture in the form of gk_mixture. Scoring never writes to it, so threads can share it."""

    cdef Mixture mixture
    cdef const double[:, ::1] packed
    cdef const double[::1] shared
    cdef Py_ssize_t few_rows, kernel_bytes
    cdef double floor, log_floor

    def __init__(self, packed, shared, double log_scale, Py_ssize_t d, Py_ssize_t few_rows):
        self.packed, self.shared, self.few_rows = packed, shared, few_rows
        self.mixture = Mixture(len(packed), d, &self.packed[0, 0], NULL, log_scale, False, 0, NULL)
        if shared is not None:
            self.mixture.shared = &self.shared[0]
        self.kernel_bytes = packed.shape[1] * sizeof(double)

    def set_floor(self, double log_floor):
        """Before any scoring, make sums begin at this density. Rows below it are scored twice."""
        self.log_floor, self.floor = log_floor, exp(log_floor - self.mixture.log_scale)

    def logpdf(self, x, double[::1] out, int n_threads):
        """Fill `out` from the (n, d) rows x, which are aligned native float32 or float64."""
        cdef Scratch scratch = Scratch(self.scratch_length(), n_threads)
        cdef Py_ssize_t first, n = out.shape[0], chunk = min(SCORE_CHUNK, n // 16 + 1)
        cdef Py_ssize_t piece, size = (chunk + 63) // 64 * 64
        cdef Py_buffer view
        cdef Rows rows
        PyObject_GetBuffer(x, &view, PyBUF_RECORDS_RO)
        try:
            if not view_rows(&view, &rows):
                raise TypeError("rows must be aligned native float32 or float64")
            for piece in prange(
                (n + size - 1) // size, nogil=True, num_threads=n_threads, schedule="dynamic"
            ):
                first = piece * size
                self.score(rows, first, min(size, n - first), &out[first], scratch.of(threadid()))
        finally:
            PyBuffer_Release(&view)

    def quick_logpdf(self, x):
        """Score a few plain rows with the least overhead. Return None for any other input."""
        cdef Py_buffer view
        if type(x) is list or type(x) is tuple:
            for value in x:
                if type(value) is not float:
                    return None
            x = np.array(x)
        elif type(x) is not ndarray:
            return None
        try:
            PyObject_GetBuffer(x, &view, PyBUF_RECORDS_RO)
        except ValueError:  # dates have no buffer format
            return None
        try:
            return self.score_view(&view)
        finally:
            PyBuffer_Release(&view)

    cdef object score_view(self, const Py_buffer *view):
        cdef Py_ssize_t n, d = self.mixture.n_features
        cdef Py_buffer out
        cdef double value
        cdef Rows rows
        if not view_rows(view, &rows):
            return None
        if view.ndim == 1 and d > 1:
            if view.shape[0] != d:
                return None
            self.score_alone(rows, 1, &value)
            return float64(value)
        n = view.shape[0]
        if n > self.few_rows or (view.ndim == 2 and view.shape[1] != d):
            return None
        scores = empty(n)
        PyObject_GetBuffer(scores, &out, PyBUF_RECORDS_RO)
        try:
            self.score_alone(rows, n, <double *>out.buf)
        finally:
            PyBuffer_Release(&out)
        return scores

    cdef int score_alone(self, Rows rows, Py_ssize_t n, double *out) except -1:
        cdef void *memory = malloc((self.scratch_length() + 8) * sizeof(double))
        if memory == NULL:
            raise MemoryError()
        if n > 1:
            with nogil:
                self.score(rows, 0, n, out, align(memory))
        else:  # in a busy server, winning the GIL back takes far longer than one row
            self.score(rows, 0, n, out, align(memory))
        free(memory)
        return 0

    cdef Py_ssize_t scratch_length(self) noexcept nogil:
        return (4 * self.mixture.n_features + 2) * TILE

    cdef void score(
        self, Rows rows, Py_ssize_t first, Py_ssize_t n, double *out, double *scratch
    ) noexcept nogil:
        rows.data += first * rows.row_stride
        self.add_up(NULL, NULL, rows, n, self.floor, out, scratch)
        if self.floor:
            self.rescore_low(rows, n, out, scratch)

    cdef void rescore_low(
        self, Rows rows, Py_ssize_t n, double *out, double *scratch
    ) noexcept nogil:
        """Score again, from zero and with every kernel, the rows that came out below the floor."""
        cdef Py_ssize_t i = 0, j, count, d = self.mixture.n_features
        cdef double *values = scratch + 3 * d * TILE
        cdef double *scores = values + d * TILE
        cdef Py_ssize_t *indices = <Py_ssize_t *>(scores + TILE)
        while i < n:
            count = 0
            while i < n and count < TILE:
                if out[i] < self.log_floor:
                    for j in range(d):
                        values[count * d + j] = cell_of(&rows, i, j)
                    indices[count] = i
                    count += 1
                i += 1
            if count:
                self.add_up(NULL, NULL, rows_at(values, d), count, 0, scores, scratch)
            for j in range(count):
                out[indices[j]] = scores[j]

    cdef void add_up(
        self, const unsigned char *chosen, char *copies, Rows rows, Py_ssize_t n, double start,
        double *out, double *scratch,
    ) noexcept nogil:
        """Score with all kernels, or with `copies` of the `chosen` ones."""
        cdef Mixture some = self.mixture
        if chosen != NULL:
            some.n_kernels = self.copy_kernels(some.packed, some.n_kernels, chosen, copies)
            some.packed = <const double *>copies
        vector.logpdf(&some, &rows, n, start, out, scratch)

    cdef Py_ssize_t copy_kernels(
        self, const void *packed, Py_ssize_t n, const unsigned char *chosen, char *copies
    ) noexcept nogil:
        cdef Py_ssize_t k, count = 0, size = self.kernel_bytes
        for k in range(n):
            if chosen[k]:
                memcpy(copies + count * size, <const char *>packed + k * size, size)
                count += 1
        return count


cdef class SingleMixture(PackedMixture):
    """A mixture in the form of gk_single."""

    cdef Single single
    cdef const float[::1] floats, shared_floats
    cdef const double[::1] origin, scale

    def __init__(self, packed, shared, double log_scale, Py_ssize_t n_split, origin, scale):
        self.floats = packed.ravel()
        self.shared_floats, self.origin, self.scale = shared, origin, scale
        self.mixture.n_features = len(origin)
        self.mixture.log_scale, self.kernel_bytes = log_scale, packed.shape[1] * sizeof(float)
        self.single = Single(
            len(packed), len(origin), &self.floats[0], NULL, log_scale, n_split, &self.origin[0],
            &self.scale[0], packed.shape[1],
        )
        if shared is not None:
            self.single.shared = &self.shared_floats[0]

    cdef void add_up(
        self, const unsigned char *chosen, char *copies, Rows rows, Py_ssize_t n, double start,
        double *out, double *scratch,
    ) noexcept nogil:
        cdef Py_ssize_t k
        cdef Single some = self.single
        if chosen != NULL:
            some.n_kernels = self.copy_kernels(some.packed, some.n_kernels, chosen, copies)
            some.packed, some.n_split = <const float *>copies, 0
            for k in range(self.single.n_split):
                some.n_split += chosen[k]
        vector.single_logpdf(&some, &rows, n, start, out, scratch)


def exp2_sums(const double[::1] x, Py_ssize_t repeats, int n_threads):
    """Sum 2**x, `repeats` times over: the benchmark's speed limit. x has whole tiles."""
    sums = np.empty(repeats)
    cdef double[::1] out = sums
    cdef Py_ssize_t i
    for i in prange(repeats, nogil=True, num_threads=n_threads, schedule="guided"):
        out[i] = vector.exp2_sum(&x[0], x.shape[0])
    return sums
