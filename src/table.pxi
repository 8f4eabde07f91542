# Scores, conditionals and draws for a table's rows, which may have codes, intervals and missing
# values. kernels.h describes the rows and the model.

from cython.parallel cimport prange, threadid
from libc.stdint cimport uint64_t

from kernels cimport MAX_LANES, TABLE_ROWS, Node, Table, table_scratch

GROUP_KERNELS = MAX_LANES


cdef inline Py_ssize_t count_batches(Py_ssize_t n) noexcept nogil:
    return (n + TABLE_ROWS - 1) // TABLE_ROWS


cdef class TableModel:
    """The arrays of a gk_table. Nothing writes to them, so threads can share it."""

    cdef Table table
    cdef tuple arrays  # keeps alive what the table points to

    def __cinit__(
        self,
        Py_ssize_t n_kernels,
        Py_ssize_t most_combinations,
        Py_ssize_t most_terms,
        const Py_ssize_t[::1] number_order,
        const Py_ssize_t[::1] code_order,
        const Py_ssize_t[:, ::1] nodes,
        const double[:, :, ::1] gaussians,
        const double[:, :, ::1] tables,
        const double[:, :, ::1] log_tables,
        const double[:, :, ::1] log_masses,
        const double[::1] shared_tables,
        const double[::1] log_shared_tables,
        const double[:, ::1] shifts,
        const double[:, ::1] shift_sizes,
    ):
        self.arrays = (
            number_order, code_order, nodes, gaussians, tables, log_tables, log_masses,
            shared_tables, log_shared_tables, shifts, shift_sizes,
        )
        self.table = Table(
            n_kernels, number_order.shape[0], code_order.shape[0], shifts.shape[0], tables.shape[1],
            most_combinations, most_terms, &number_order[0], &code_order[0],
            <const Node *>&nodes[0, 0], &gaussians[0, 0, 0], &tables[0, 0, 0], &log_tables[0, 0, 0],
            NULL, &shared_tables[0], &log_shared_tables[0], &shifts[0, 0], &shift_sizes[0, 0],
        )
        if log_masses.shape[1]:
            self.table.log_masses = &log_masses[0, 0, 0]

    def logpdf(self, const double[:, ::1] rows, double[::1] out, int n_threads):
        """Fill `out` with each row's log-density."""
        cdef Scratch scratch = Scratch(table_scratch(&self.table), n_threads)
        cdef Py_ssize_t i, at, n = rows.shape[0]
        for i in prange(count_batches(n), nogil=True, num_threads=n_threads, schedule="dynamic"):
            at = i * TABLE_ROWS
            vector.table_logpdf(
                &self.table, &rows[at, 0], min(TABLE_ROWS, n - at), &out[at], scratch.of(threadid())
            )

    def conditionals(
        self, const double[:, ::1] rows, Py_ssize_t target, Py_ssize_t width, int n_threads
    ):
        """Return the logs, means and deviations of `table_conditionals`, as (3, n, width)."""
        cdef Scratch scratch = Scratch(table_scratch(&self.table), n_threads)
        cdef Py_ssize_t i, at, n = rows.shape[0], size = min(TABLE_ROWS, n // (2 * n_threads) + 1)
        parts = np.empty((3, n, max(width, 1)))
        cdef double[:, :, ::1] out = parts
        for i in prange(
            (n + size - 1) // size, nogil=True, num_threads=n_threads, schedule="dynamic"
        ):
            at = i * size
            vector.table_conditionals(
                &self.table, &rows[at, 0], min(size, n - at), target, width, &out[0, at, 0],
                &out[1, at, 0], &out[2, at, 0], scratch.of(threadid()),
            )
        return parts

    def draw_codes(self, double[:, ::1] rows, const uint64_t[::1] seeds, int n_threads):
        """Draw the missing codes in place, and return each row's kernel."""
        cdef Scratch scratch = Scratch(table_scratch(&self.table), n_threads)
        cdef Py_ssize_t i, at, n = rows.shape[0]
        kernels = np.empty(n, np.intp)
        cdef Py_ssize_t[::1] out = kernels
        for i in prange(count_batches(n), nogil=True, num_threads=n_threads, schedule="dynamic"):
            at = i * TABLE_ROWS
            vector.draw_codes(
                &self.table, &rows[at, 0], min(TABLE_ROWS, n - at), &seeds[at], &out[at],
                scratch.of(threadid()),
            )
        return kernels

    def draw_numbers(
        self,
        const double[:, ::1] rows,
        const Py_ssize_t[::1] order,
        const uint64_t[::1] seeds,
        const Py_ssize_t[::1] kernels,
        double[:, ::1] numbers,
        int n_threads,
    ):
        """Run `draw_numbers` on the rows in this order, which is quickest if it is by kernel."""
        cdef Scratch scratch = Scratch(table_scratch(&self.table), n_threads)
        cdef Py_ssize_t i, at, n = order.shape[0]
        for i in prange(count_batches(n), nogil=True, num_threads=n_threads, schedule="dynamic"):
            at = i * TABLE_ROWS
            vector.draw_numbers(
                &self.table, &rows[0, 0], &order[at], min(TABLE_ROWS, n - at), &seeds[0],
                &kernels[0], &numbers[0, 0], scratch.of(threadid()),
            )
