# From a table's cells to the engine's rows, as `gakde._schema.field` describes it.

from cython.parallel cimport prange
from libc.math cimport INFINITY, NAN, fabs, floor, isinf, log, rint

from kernels cimport TILE


cdef struct FieldRules:
    Py_ssize_t number, code  # indices among the row's numbers and its codes, or -1
    Py_ssize_t n_points, n_pieces
    bint whole, censored
    double step, period
    double lower, upper  # the bounds
    double log_outside  # the log of the factor on a value beyond them
    double spacing  # the unit of the distance from a value to the nearest point
    double first, last  # the least and the greatest value that is no point
    double low_edge, high_edge  # where the warped number is reflected, or wrapped
    double reflect_below, reflect_above  # a number beyond these has an image
    double widest_exact  # a cell that is wider once warped is an interval


cdef struct FieldArrays:
    const double *points
    const double *pieces


cdef inline double tidy(const FieldRules *field, double x, double *total) noexcept nogil:
    """Round or wrap a cell. An infinite one becomes missing, and makes its row impossible."""
    if isinf(x):
        total[0] = -INFINITY
        return NAN
    if field.whole:
        return rint(x)
    if field.period and (x < field.low_edge or x >= field.high_edge):
        x -= field.period * floor((x - field.low_edge) / field.period)
        return min(max(x, field.low_edge), field.high_edge)
    return x


cdef inline double log_nearness(
    const FieldRules *field, const double *points, double x, Py_ssize_t i
) noexcept nogil:
    """Fall off with the distance from the nearest point. i points lie below x."""
    cdef double distance = INFINITY
    if i > 0:
        distance = x - points[i - 1]
    if i < field.n_points:
        distance = min(distance, points[i] - x)
    return -2 * log(max(distance / field.spacing, 1.0))


cdef inline double image_offset(const FieldRules *field, double z) noexcept nogil:
    """Return the way to the nearest other number that gives the same value, or 0 for none."""
    # The tiny terms keep a number on the edge, which is its own image, from giving 0.
    if field.low_edge <= z < field.reflect_below:
        return field.period or 2 * (field.low_edge - z) - 1e-300
    if field.reflect_above <= z <= field.high_edge:
        return -field.period or 2 * (field.high_edge - z) + 1e-300
    return 0


cdef inline double write_number(
    const FieldRules *field, const double *pieces, double x, Py_ssize_t piece, double *out,
    Py_ssize_t d,
) noexcept nogil:
    """Write the number's low, high and image offset. Return what divides its density."""
    cdef double scale, half = field.step / 2
    cdef double z = warp_value(pieces, field.n_pieces, x, piece, &scale)
    cdef bint is_first = field.censored and fabs(x - field.first) < half
    cdef bint is_last = field.censored and fabs(x - field.last) < half
    if not (is_first or is_last or field.step > field.widest_exact * scale):
        out[0], out[d], out[2 * d] = z, z, image_offset(field, z)
        return scale / field.step if field.whole else scale
    out[0] = -INFINITY if is_first else warp_value(pieces, field.n_pieces, x - half, piece, &scale)
    out[d] = INFINITY if is_last else warp_value(pieces, field.n_pieces, x + half, piece, &scale)
    out[2 * d] = image_offset(field, (out[0] + out[d]) / 2)
    return 1 if field.whole else field.step


cdef class CellEncoder:
    """The fields of a table. It is never written to, so threads can share it."""

    cdef FieldRules *rules
    cdef FieldArrays *arrays
    cdef Py_ssize_t n_fields, d, width
    cdef double log_unseen, log_seen
    cdef list fields  # keeps alive what the arrays point to

    def __cinit__(self, list fields, Py_ssize_t n_numbers, Py_ssize_t n_codes, double rare):
        """Each field is a dict of its rules, its points, and its warp's pieces."""
        cdef const double[::1] points, pieces
        cdef Py_ssize_t j
        self.n_fields, self.fields = len(fields), fields
        self.d, self.width = n_numbers, 3 * n_numbers + n_codes
        self.log_unseen, self.log_seen = log(rare), log(1 - rare)
        self.rules = <FieldRules *>malloc((self.n_fields + 1) * sizeof(FieldRules))
        self.arrays = <FieldArrays *>malloc((self.n_fields + 1) * sizeof(FieldArrays))
        if self.rules == NULL or self.arrays == NULL:
            raise MemoryError()
        for j in range(self.n_fields):
            self.rules[j], points, pieces = fields[j]
            self.arrays[j] = FieldArrays(&points[0], &pieces[0])

    def __dealloc__(self):
        free(self.rules)
        free(self.arrays)

    def encode(self, const double[:, :] cells, int n_threads):
        """Return the engine's rows, and what must be added to the log-density of each."""
        cdef Py_ssize_t tile, n = cells.shape[0]
        results = np.empty((n, self.width)), np.empty(n)
        cdef double[:, ::1] rows = results[0]
        cdef double[::1] logs = results[1]
        for tile in prange(
            (n + TILE - 1) // TILE, nogil=True, num_threads=n_threads, schedule="dynamic"
        ):
            self.encode_tile(
                &cells[tile * TILE, 0], cells.strides[0] // 8, cells.strides[1] // 8,
                min(TILE, n - tile * TILE), &rows[tile * TILE, 0], &logs[tile * TILE],
            )
        return results

    def logpdf_one(self, TableModel model, list cells):
        """Score one row. This keeps the GIL, which a busy server would be slow to give back."""
        cdef Py_ssize_t j, room = table_scratch(&model.table)
        cdef Scratch scratch = Scratch(room + self.width + self.n_fields, 1)
        cdef double *row = scratch.of(0) + room
        cdef double total, score
        for j in range(self.n_fields):
            row[self.width + j] = cells[j]
        self.encode_tile(row + self.width, 0, 1, 1, row, &total)
        vector.table_logpdf(&model.table, row, 1, &score, scratch.of(0))
        return total + score

    cdef void encode_tile(
        self, const double *cells, Py_ssize_t row_step, Py_ssize_t column_step, Py_ssize_t n,
        double *rows, double *totals,
    ) noexcept nogil:
        """Go a field at a time, so that branches are predictable and cells overlap."""
        cdef double x[TILE]
        cdef double products[TILE]
        cdef Py_ssize_t plain[TILE]
        cdef Py_ssize_t i, j, n_plain
        for i in range(n * self.width):
            rows[i] = NAN
        for i in range(n):
            totals[i], products[i] = 0, 1
        for j in range(self.n_fields):
            for i in range(n):
                x[i] = tidy(self.rules + j, cells[i * row_step + j * column_step], totals + i)
            n_plain = self.write_codes(j, x, n, rows, plain, totals)
            if self.rules[j].number >= 0:
                self.write_numbers(j, x, plain, n_plain, rows, products, totals)
        for i in range(n):
            totals[i] -= log(products[i])

    cdef Py_ssize_t write_codes(
        self, Py_ssize_t j, double *x, Py_ssize_t n, double *rows, Py_ssize_t *plain, double *totals
    ) noexcept nogil:
        """Move up the values that are on no point, list their rows, and count them."""
        cdef const FieldRules *field = self.rules + j
        cdef const double *points = self.arrays[j].points
        cdef double *codes = rows + 3 * self.d + field.code
        cdef Py_ssize_t below[TILE]
        cdef Py_ssize_t i, row, count = 0
        cdef double seen = self.log_seen if field.number < 0 else 0
        cdef bint on_point
        count_up_to(points, field.n_points, x, n, below)
        for i in range(n):
            on_point = field.n_points > 0 and points[below[i] - (below[i] > 0)] == x[i]
            if field.code >= 0:
                codes[i * self.width] = below[i] - 1 + 0 * x[i]  # NaN if it is missing
            totals[i] += on_point * seen
            x[count], plain[count] = x[i], i
            count += (1 - on_point) & (x[i] == x[i])
        for i in range(count):
            row = plain[i]
            if x[i] < field.lower or x[i] > field.upper:
                totals[row] += field.log_outside
            if field.code >= 0:
                codes[row * self.width] = field.n_points if field.number >= 0 else NAN
            if field.number < 0 and field.n_points:
                totals[row] += self.log_unseen + log_nearness(field, points, x[i], below[row])
        return count

    cdef void write_numbers(
        self, Py_ssize_t j, double *x, const Py_ssize_t *plain, Py_ssize_t n, double *rows,
        double *products, double *totals,
    ) noexcept nogil:
        """Write these rows' numbers, and gather what divides their densities in the products."""
        cdef const FieldRules *field = self.rules + j
        cdef const double *pieces = self.arrays[j].pieces
        cdef Py_ssize_t below[TILE]
        cdef Py_ssize_t i, row
        cdef double nearest, divisor
        for i in range(n if field.step and not (field.whole and field.step == 1) else 0):
            nearest = rint(x[i] / field.step) * field.step
            if field.whole and nearest != x[i]:
                totals[plain[i]] += self.log_unseen - log(field.step)
            x[i] = x[i] if isinf(nearest) else nearest
        count_up_to(pieces + 1, field.n_pieces - 1, x, n, below)
        for i in range(n):
            row = plain[i]
            divisor = write_number(
                field, pieces, x[i], below[i], rows + row * self.width + field.number, self.d
            )
            # One logarithm serves the row, unless the product nears float64's limits.
            if 1e-100 < products[row] * divisor < 1e100:
                products[row] *= divisor
            else:
                totals[row] -= log(divisor)
