# Scores, conditionals and draws for a table's rows of numbers and codes. Each function takes the
# `Record` of a gk_table.

from cython.parallel cimport prange, threadid
from libc.stdint cimport uint64_t

from kernels cimport MAX_LANES
from model cimport TABLE_ROWS, Arena, Table

MOST_LANES = MAX_LANES


cdef inline const void *address_of(record) except NULL:
    return <const void *><size_t>record.address


cdef class Blocks:
    """Rows cut into blocks for the threads. No row's result depends on its block."""

    cdef Py_ssize_t n, size, count
    cdef int n_threads
    cdef Arena needed  # a kernel that gets this arena counts the bytes that it needs
    cdef Scratch scratch

    def __cinit__(self, Py_ssize_t n, int n_threads):
        self.n, self.n_threads = n, n_threads
        self.size = min(TABLE_ROWS, n if n_threads == 1 else n // (4 * n_threads) + 1) or 1
        self.count = (n + self.size - 1) // self.size

    cdef allocate(self):
        self.scratch = Scratch(self.needed.used // 8 + 8, self.n_threads)

    cdef inline Py_ssize_t rows_from(self, Py_ssize_t start) noexcept nogil:
        return min(self.size, self.n - start)

    cdef inline Arena *arena(self, int thread) noexcept nogil:
        """Return a thread's empty arena, which itself stands at the start of its scratch."""
        cdef Arena *own = <Arena *>self.scratch.of(thread)
        own[0] = Arena(<char *>own + 64, 0)
        return own


def table_logpdf(record, const double[:, ::1] rows, double[::1] out, int n_threads):
    """Fill `out` with each row's log-density."""
    cdef const Table *table = <const Table *>address_of(record)
    cdef Blocks blocks = Blocks(rows.shape[0], n_threads)
    cdef Py_ssize_t i, at
    vector.table_logpdf(table, NULL, blocks.size, NULL, &blocks.needed)
    blocks.allocate()
    for i in prange(blocks.count, nogil=True, num_threads=n_threads, schedule="dynamic"):
        at = i * blocks.size
        vector.table_logpdf(
            table, &rows[at, 0], blocks.rows_from(at), &out[at], blocks.arena(threadid())
        )


def table_conditionals(
    record, const double[:, ::1] rows, Py_ssize_t target, Py_ssize_t width, int n_threads
):
    """Return the logs, means and deviations of one number in each row, as (3, n, width)."""
    cdef const Table *table = <const Table *>address_of(record)
    cdef Blocks blocks = Blocks(rows.shape[0], n_threads)
    cdef Py_ssize_t i, at
    parts = np.empty((3, blocks.n, max(width, 1)))
    cdef double[:, :, ::1] out = parts
    vector.table_conditionals(table, NULL, blocks.size, 0, 0, NULL, NULL, NULL, &blocks.needed)
    blocks.allocate()
    for i in prange(blocks.count, nogil=True, num_threads=n_threads, schedule="dynamic"):
        at = i * blocks.size
        vector.table_conditionals(
            table, &rows[at, 0], blocks.rows_from(at), target, width, &out[0, at, 0],
            &out[1, at, 0], &out[2, at, 0], blocks.arena(threadid()),
        )
    return parts


def draw_codes(record, double[:, ::1] rows, const uint64_t[::1] seeds, int n_threads):
    """Draw the missing codes in place, and return each row's kernel."""
    cdef const Table *table = <const Table *>address_of(record)
    cdef Blocks blocks = Blocks(rows.shape[0], n_threads)
    cdef Py_ssize_t i, at
    kernels = np.empty(blocks.n, np.intp)
    cdef Py_ssize_t[::1] out = kernels
    vector.draw_codes(table, NULL, blocks.size, NULL, NULL, &blocks.needed)
    blocks.allocate()
    for i in prange(blocks.count, nogil=True, num_threads=n_threads, schedule="dynamic"):
        at = i * blocks.size
        vector.draw_codes(
            table, &rows[at, 0], blocks.rows_from(at), &seeds[at], &out[at],
            blocks.arena(threadid()),
        )
    return kernels


def draw_numbers(
    record,
    const double[:, ::1] rows,
    const Py_ssize_t[::1] order,
    const uint64_t[::1] seeds,
    const Py_ssize_t[::1] kernels,
    double[:, ::1] numbers,
    int n_threads,
):
    """Draw the numbers of the rows in this order, which is quickest if it is by kernel."""
    cdef const Table *table = <const Table *>address_of(record)
    cdef Blocks blocks = Blocks(order.shape[0], n_threads)
    cdef Py_ssize_t i, at
    vector.draw_numbers(table, NULL, NULL, 0, NULL, NULL, NULL, &blocks.needed)
    blocks.allocate()
    for i in prange(blocks.count, nogil=True, num_threads=n_threads, schedule="dynamic"):
        at = i * blocks.size
        vector.draw_numbers(
            table, &rows[0, 0], &order[at], blocks.rows_from(at), &seeds[0], &kernels[0],
            &numbers[0, 0], blocks.arena(threadid()),
        )
