# From a table's cells to the engine's rows, as `gakde._schema.field` describes it.

from cython.parallel cimport prange
from libc.math cimport INFINITY, NAN, expm1, floor, isinf, log, rint
from libc.stdint cimport uint64_t

from kernels cimport TILE


cdef struct ColumnCoding:
    Py_ssize_t number, code  # places in the engine's row, or -1
    Py_ssize_t n_points, n_knots
    const double *points
    const double *pieces  # as `Warp.pieces`: four rows of n_knots + 1
    bint whole
    double period, lower, upper
    double log_outside  # the log of the factor on a value beyond the bounds
    double spacing  # the unit of the distance from a value to the nearest point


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


cdef inline double warp_cell(
    const ColumnCoding *column, double x, Py_ssize_t knots_below, double *scale
) noexcept nogil:
    """Return z(x), and set the scale there."""
    cdef Py_ssize_t n = column.n_knots + 1
    cdef const double *piece = column.pieces + knots_below
    cdef double run = (x - piece[0]) / piece[2 * n], growth = piece[3 * n], ratio
    scale[0] = piece[2 * n]
    if growth != 0:
        # This is log1p(u) / u to full precision (Kahan), and much quicker.
        ratio = 1 + growth * run
        if ratio != 1:
            run *= log(ratio) / (ratio - 1)
            scale[0] *= ratio
    return piece[n] + run


cdef inline void warp_cells(
    const ColumnCoding *column, const double *x, const Py_ssize_t *rows, Py_ssize_t n,
    double *numbers, Py_ssize_t step, double *products, double *totals,
) noexcept nogil:
    """Write these rows' numbers, and gather their scales in the products."""
    cdef Py_ssize_t below[TILE]
    cdef Py_ssize_t i, row
    cdef double scale
    count_up_to(column.pieces + 1, column.n_knots, x, n, below)
    for i in range(n):
        row = rows[i]
        numbers[row * step] = warp_cell(column, x[i], below[i], &scale)
        # One logarithm serves the row, unless the product nears float64's limits.
        if 1e-100 < products[row] * scale < 1e100:
            products[row] *= scale
        else:
            totals[row] -= log(scale)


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


def number_words(const Py_ssize_t[::1] words, Py_ssize_t most):
    """Number the words as they first appear. Return the numbers, and where each first stands.

    If more than `most` differ, return None.
    """
    cdef int bits = 4
    while 1 << bits < 4 * most:
        bits += 1
    results = np.empty(words.shape[0], np.intp), np.empty(most, np.intp)
    cdef Py_ssize_t[::1] numbers = results[0], firsts = results[1]
    cdef Py_ssize_t[::1] table = np.full(1 << bits, -1, np.intp)
    cdef Py_ssize_t i, slot, count = 0
    for i in range(words.shape[0]):
        slot = <uint64_t>words[i] * 0x9E3779B97F4A7C15ULL >> (64 - bits)
        while table[slot] >= 0 and words[firsts[table[slot]]] != words[i]:
            slot = (slot + 1) & ((1 << bits) - 1)
        if table[slot] < 0:
            if count == most:
                return None
            table[slot], firsts[count] = count, i
            count += 1
        numbers[i] = table[slot]
    return results[0], results[1][:count]


cdef inline double tidy(const ColumnCoding *c, double x, double *total) noexcept nogil:
    """Round or wrap a cell. An infinite one becomes a gap, and makes its row impossible."""
    if isinf(x):
        total[0] = -INFINITY
        return NAN
    if c.whole:
        return rint(x)
    if c.period and (x < c.lower or x >= c.upper):
        return min(max(x - c.period * floor((x - c.lower) / c.period), c.lower), c.upper)
    return x


cdef inline double log_nearness(const ColumnCoding *column, double x, Py_ssize_t i) noexcept nogil:
    """Fall off with the distance from the nearest point. i points lie below x."""
    cdef double distance = INFINITY
    if i > 0:
        distance = x - column.points[i - 1]
    if i < column.n_points:
        distance = min(distance, column.points[i] - x)
    return -2 * log(max(distance / column.spacing, 1.0))


cdef class CellEncoder:
    """The fields of a table. It is never written to, so threads can share it."""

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
        cdef Py_ssize_t tile, n = cells.shape[0]
        for tile in prange(
            (n + TILE - 1) // TILE, nogil=True, num_threads=threads, schedule="dynamic"
        ):
            self.encode_tile(
                &cells[tile * TILE, 0], cells.strides[0] // 8, cells.strides[1] // 8,
                min(TILE, n - tile * TILE), &rows[tile * TILE, 0], rows.shape[1],
                &logs[tile * TILE],
            )

    def encode_one(self, const double[::1] cells, double[::1] row):
        """Do the same for one row, and return what must be added."""
        cdef double total
        self.encode_tile(&cells[0], 0, 1, 1, &row[0], 0, &total)
        return total

    cdef void encode_tile(
        self, const double *cells, Py_ssize_t row_step, Py_ssize_t column_step, Py_ssize_t n,
        double *rows, Py_ssize_t width, double *totals,
    ) noexcept nogil:
        """Go a column at a time, so that branches are predictable and cells overlap."""
        cdef double x[TILE]
        cdef double codes[TILE]
        cdef double products[TILE]
        cdef Py_ssize_t plain[TILE]
        cdef Py_ssize_t i, j, n_plain
        cdef const ColumnCoding *c
        for i in range(n):
            totals[i], products[i] = 0, 1
        for j in range(self.n_columns):
            c = self.columns + j
            for i in range(n):
                x[i] = tidy(c, cells[i * row_step + j * column_step], totals + i)
            n_plain = self.find_points(c, x, n, codes, plain, totals)
            if c.number >= 0:
                for i in range(n):
                    rows[i * width + c.number] = NAN
                warp_cells(c, x, plain, n_plain, rows + c.number, width, products, totals)
            if c.code >= 0:
                for i in range(n):
                    rows[i * width + c.code] = codes[i]
        for i in range(n):
            totals[i] -= log(products[i])

    cdef Py_ssize_t find_points(
        self, const ColumnCoding *c, double *x, Py_ssize_t n, double *codes, Py_ssize_t *plain,
        double *totals,
    ) noexcept nogil:
        """Write the codes. Move up the values on no point, list their rows, and count them."""
        cdef Py_ssize_t below[TILE]
        cdef Py_ssize_t i, row, count = 0
        cdef double seen = self.log_seen if c.number < 0 else 0
        cdef bint on_point
        count_up_to(c.points, c.n_points, x, n, below)
        for i in range(n):
            on_point = c.n_points > 0 and c.points[below[i] - (below[i] > 0)] == x[i]
            codes[i] = below[i] - 1 + 0 * x[i]  # NaN for a gap
            totals[i] += on_point * seen
            x[count], plain[count] = x[i], i
            count += (1 - on_point) & (x[i] == x[i])
        for i in range(count):
            row = plain[i]
            if x[i] < c.lower or x[i] > c.upper:
                totals[row] += c.log_outside
            codes[row] = c.n_points if c.number >= 0 else NAN
            if c.number < 0 and c.n_points:
                totals[row] += self.log_unseen + log_nearness(c, x[i], below[row])
        return count
