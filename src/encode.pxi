# From a table's cells to the engine's rows, as `gakde._data.mixed.codec` describes it.

from cython.parallel cimport prange
from libc.math cimport INFINITY, NAN, floor, isinf, isnan, log, rint


cdef struct ColumnCoding:
    Py_ssize_t number, code  # places in the engine's row, or -1
    Py_ssize_t n_points, n_knots
    const double *points
    const double *pieces  # as `Warp.pieces`: four rows of n_knots + 1
    bint whole
    double period, lower, upper
    double log_outside  # the log of the factor on a value beyond the bounds
    double spacing  # the unit of the distance from a value to the nearest point


cdef inline Py_ssize_t count_up_to(const double *rising, Py_ssize_t n, double x) noexcept nogil:
    """Count the values that are at most x, with no branch to mispredict. n is at least 1."""
    cdef Py_ssize_t first = 0, half
    while n > 1:
        half = n >> 1
        first += half * (rising[first + half - 1] <= x)
        n -= half
    return first + (rising[first] <= x)


cdef inline double warp_cell(const ColumnCoding *column, double x, double *scale) noexcept nogil:
    """Return z(x), and set the scale there."""
    cdef Py_ssize_t n = column.n_knots + 1
    cdef const double *piece = column.pieces + count_up_to(column.pieces + 1, n - 1, x)
    cdef double run = (x - piece[0]) / piece[2 * n], growth = piece[3 * n], ratio
    scale[0] = piece[2 * n]
    if growth != 0:
        # This is log1p(u) / u to full precision (Kahan), and much quicker.
        ratio = 1 + growth * run
        if ratio != 1:
            run *= log(ratio) / (ratio - 1)
            scale[0] *= ratio
    return piece[n] + run


cdef inline double log_nearness(const ColumnCoding *column, double x, Py_ssize_t i) noexcept nogil:
    """Fall off with the distance from the nearest point. i points lie below x."""
    cdef double distance = INFINITY
    if i > 0:
        distance = x - column.points[i - 1]
    if i < column.n_points:
        distance = min(distance, column.points[i] - x)
    return -2 * log(max(distance / column.spacing, 1.0))


cdef class CellEncoder:
    """The codecs of a table. It is never written to, so threads can share it."""

    cdef ColumnCoding *columns
    cdef Py_ssize_t n_columns
    cdef double log_unseen, log_seen
    cdef list arrays  # keeps alive what the columns point to

    def __cinit__(self, list columns, double rare):
        """Each column is a tuple of ColumnCoding's fields, with two arrays for its four."""
        cdef const double[::1] points, pieces
        cdef ColumnCoding *c
        self.n_columns, self.arrays = len(columns), []
        self.log_unseen, self.log_seen = log(rare), log(1 - rare)
        self.columns = <ColumnCoding *>malloc(self.n_columns * sizeof(ColumnCoding))
        if self.columns == NULL:
            raise MemoryError()
        for j, fields in enumerate(columns):
            c = self.columns + <Py_ssize_t>j
            c.number, c.code, points, pieces, c.whole, c.period = fields[:6]
            c.lower, c.upper, c.log_outside, c.spacing = fields[6:]
            c.n_points, c.n_knots = points.shape[0], pieces.shape[0] // 4 - 1
            c.points, c.pieces = &points[0], &pieces[0]
            self.arrays.append(fields)

    def __dealloc__(self):
        free(self.columns)

    def encode(self, const double[:, :] cells, double[:, ::1] rows, double[::1] logs, int threads):
        """Fill in the engine's rows, and what must be added to the log-density of each."""
        cdef Py_ssize_t i
        for i in prange(cells.shape[0], nogil=True, num_threads=threads, schedule="static"):
            logs[i] = self.encode_row(&cells[i, 0], cells.strides[1] // 8, &rows[i, 0])

    def encode_one(self, const double[::1] cells, double[::1] row):
        """Do the same for one row, and return what must be added."""
        return self.encode_row(&cells[0], 1, &row[0])

    cdef double encode_row(self, const double *cells, Py_ssize_t step, double *row) noexcept nogil:
        cdef double x, number, code, scale, total = 0, product = 1
        cdef const ColumnCoding *c
        cdef Py_ssize_t i, j
        for j in range(self.n_columns):
            c, x, number, code, i = self.columns + j, cells[j * step], NAN, NAN, 0
            if isinf(x):
                total = -INFINITY
            elif not isnan(x):
                if c.whole:
                    x = rint(x)
                elif c.period and not c.lower <= x < c.upper:
                    x = min(max(x - c.period * floor((x - c.lower) / c.period), c.lower), c.upper)
                if c.n_points:
                    i = count_up_to(c.points, c.n_points, x)
                if i and c.points[i - 1] == x:
                    code = i - 1
                    total += self.log_seen if c.number < 0 else 0
                else:
                    if x < c.lower or x > c.upper:
                        total += c.log_outside
                    if c.number >= 0:
                        code, number = c.n_points, warp_cell(c, x, &scale)
                        # One logarithm serves the row, unless the product nears float64's limits.
                        if 1e-100 < product * scale < 1e100:
                            product *= scale
                        else:
                            total -= log(scale)
                    elif c.n_points:
                        total += self.log_unseen + log_nearness(c, x, i)
            if c.number >= 0:
                row[c.number] = number
            if c.code >= 0:
                row[c.code] = code
        return total - log(product)
