"""Encodes, scores, explains, judges and draws the rows of a table of any kind.

The loops here deal blocks of rows to threads, and the C headers in _engine/include do the rest. An
argument named for a struct of model.h is its `Record`, and a plain `record` is that of a gk_table.
`rows` are the engine's numbers and codes, and `cells` are the fields before they are encoded.
"""

from cython.parallel cimport prange, threadid
from libc.math cimport expm1
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from gakde._engine._core cimport Scratch, vector
from kernels cimport MAX_LANES, TILE, Question, univariate_scratch
from model cimport (
    MOST_COMPLETIONS, TABLE_ROWS, Arena, CalendarPart, Cells, Density, Encoder, Equations, Findings,
    Relations, Table, Tests, calendar_part, complete_members, count_steps, count_up_to,
    count_values, field_of, is_novel, is_possible, miss_of, open_equations, read_members,
    reduce_members, solve_for_pivot, solve_members, weigh,
)

import numpy as np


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


cdef inline Cells cells_from(const double[:, :] cells, Py_ssize_t start) noexcept nogil:
    return Cells(&cells[start, 0], cells.strides[0] // 8, cells.strides[1] // 8)


def calendar_parts(const double[:] times, int part):
    """Return one gk_calendar_part of each time."""
    cdef Py_ssize_t i
    parts = np.empty(times.shape[0])
    cdef double[::1] out = parts
    for i in range(times.shape[0]):
        out[i] = calendar_part(times[i], <CalendarPart>part)
    return parts


def encode(encoder, const double[:, :] cells, int n_threads):
    """Return the engine's rows, and what must be added to the log-density of each."""
    cdef const Encoder *own = <const Encoder *>address_of(encoder)
    cdef Blocks blocks = Blocks(cells.shape[0], n_threads)
    cdef Py_ssize_t i, at
    results = np.empty((blocks.n, 3 * own.n_numbers + own.n_codes)), np.empty(blocks.n)
    cdef double[:, ::1] rows = results[0]
    cdef double[::1] logs = results[1]
    for i in prange(blocks.count, nogil=True, num_threads=n_threads, schedule="dynamic"):
        at = i * blocks.size
        vector.encode(own, cells_from(cells, at), blocks.rows_from(at), &rows[at, 0], &logs[at])
    return results


def cells_logpdf(
    density, const double[:, :] cells, const double[:, ::1] patterns, double[::1] out, int n_threads
):
    """Fill `out` with each row's log-density. `patterns` holds the indicators, or is None."""
    cdef const Density *own = <const Density *>address_of(density)
    cdef Blocks blocks = Blocks(cells.shape[0], n_threads)
    cdef Py_ssize_t i, at
    cdef bint has_patterns = patterns is not None
    vector.cells_logpdf(own, Cells(NULL, 0, 0), NULL, blocks.size, NULL, &blocks.needed)
    blocks.allocate()
    for i in prange(blocks.count, nogil=True, num_threads=n_threads, schedule="dynamic"):
        at = i * blocks.size
        vector.cells_logpdf(
            own, cells_from(cells, at), &patterns[at, 0] if has_patterns else NULL,
            blocks.rows_from(at), &out[at], blocks.arena(threadid()),
        )


def logpdf_one(density, list cells):
    """Score one row. This keeps the GIL, which a busy server would be slow to give back."""
    cdef const Density *own = <const Density *>address_of(density)
    cdef Arena arena = Arena(NULL, 0)
    cdef Py_ssize_t j
    cdef double score
    vector.cells_logpdf(own, Cells(NULL, 0, 0), NULL, 1, NULL, &arena)
    cdef Scratch scratch = Scratch(arena.used // 8 + len(cells), 1)
    cdef double *row = scratch.of(0) + arena.used // 8
    for j in range(len(cells)):
        row[j] = cells[j]
    arena = Arena(<char *>scratch.of(0), 0)
    vector.cells_logpdf(own, Cells(row, 0, 1), NULL, 1, &score, &arena)
    return score


def explain(
    density,
    const double[:, :] cells,
    const unsigned char[:, ::1] is_missing,
    double[:, ::1] of_values,
    double[:, ::1] of_missing,
    int n_threads,
):
    """Write the surprise of each value, and unless `is_missing` is None that of its absence."""
    cdef const Density *own = <const Density *>address_of(density)
    cdef Blocks blocks = Blocks(cells.shape[0], n_threads)
    cdef Py_ssize_t i, at
    cdef bint has_marks = is_missing is not None
    vector.cells_explain(own, Cells(NULL, 0, 0), NULL, blocks.size, NULL, NULL, &blocks.needed)
    blocks.allocate()
    for i in prange(blocks.count, nogil=True, num_threads=n_threads, schedule="dynamic"):
        at = i * blocks.size
        vector.cells_explain(
            own, cells_from(cells, at), &is_missing[at, 0] if has_marks else NULL,
            blocks.rows_from(at), &of_values[at, 0], &of_missing[at, 0] if has_marks else NULL,
            blocks.arena(threadid()),
        )


def judge(
    density,
    tests,
    const double[:, :] cells,
    double[::1] p_values,
    Py_ssize_t[:, ::1] suspects,
    int n_threads,
):
    """Write each row's p-value, and its most suspect field beside the gk_cause."""
    cdef const Density *own = <const Density *>address_of(density)
    cdef const Tests *own_tests = <const Tests *>address_of(tests)
    cdef Blocks blocks = Blocks(cells.shape[0], n_threads)
    cdef Py_ssize_t i, at
    vector.cells_judge(own, own_tests, Cells(NULL, 0, 0), blocks.size, NULL, NULL, &blocks.needed)
    blocks.allocate()
    for i in prange(blocks.count, nogil=True, num_threads=n_threads, schedule="dynamic"):
        at = i * blocks.size
        vector.cells_judge(
            own, own_tests, cells_from(cells, at), blocks.rows_from(at), &p_values[at],
            &suspects[at, 0], blocks.arena(threadid()),
        )


def find_novel(encoder, const double[:, :] cells):
    """Mark new levels, broken bounds, and what lies between a whole number's steps."""
    cdef const Encoder *own = <const Encoder *>address_of(encoder)
    cdef Py_ssize_t i, j
    novel = np.empty((cells.shape[0], own.n_fields), np.uint8)
    cdef unsigned char[:, ::1] out = novel
    for j in range(own.n_fields):
        for i in range(cells.shape[0]):
            out[i, j] = is_novel(own.fields + j, cells[i, j])
    return novel.view(bool)


def weigh_rows(
    encoder,
    tests,
    const double[:, :, ::1] rarities,
    const double[:, ::1] cells,
    const unsigned char[:, ::1] novel,
    const unsigned char[:, ::1] missing,
    const double[:, ::1] of_values,
    const double[:, ::1] of_missing,
    const double[::1] logs,
):
    """Return each row's score without its offset, where each has its own (2, d) `rarities`."""
    cdef const Encoder *own = <const Encoder *>address_of(encoder)
    cdef const Tests *own_tests = <const Tests *>address_of(tests)
    cdef Scratch evidence = Scratch(2 * own.n_fields + 2 + MAX_LANES, 1)
    cdef Findings row
    cdef Py_ssize_t i
    scores = np.empty(cells.shape[0])
    cdef double[::1] out = scores
    for i in range(cells.shape[0]):
        row = Findings(
            &cells[i, 0], &novel[i, 0], &missing[i, 0], &of_values[i, 0], &of_missing[i, 0], logs[i]
        )
        out[i] = weigh(own, own_tests, &rarities[i, 0, 0], &row, evidence.of(0))
    return scores


cdef class Solver:
    """Runs the functions of relations.h on each of many rows of cells, on one thread."""

    cdef Equations equations
    cdef Scratch scratch
    cdef tuple records  # keeps alive what the equations point to

    def __cinit__(self, encoder, relations):
        cdef const Encoder *own = <const Encoder *>address_of(encoder)
        cdef const Relations *own_relations = <const Relations *>address_of(relations)
        cdef Arena arena = Arena(NULL, 0)
        open_equations(&self.equations, own, own_relations, &arena)
        self.records, self.scratch = (encoder, relations), Scratch(arena.used // 8, 1)
        arena = Arena(<char *>self.scratch.of(0), 0)
        open_equations(&self.equations, own, own_relations, &arena)

    def solve(self, double[:, ::1] cells):
        """Fill in place each missing member that the present ones determine."""
        cdef Py_ssize_t i
        for i in range(cells.shape[0]):
            solve_members(&self.equations, &cells[i, 0])

    def reduce(self, double[:, ::1] cells, double[::1] logs):
        """Take out the redundant members in place, and write their log-probabilities."""
        cdef Py_ssize_t i
        for i in range(cells.shape[0]):
            logs[i] = reduce_members(&self.equations, &cells[i, 0])

    def feasible(self, const double[:, ::1] cells, int member, double[::1] fewest, counts):
        """Write the fewest steps that a missing member can have, and how many values it can."""
        cdef Py_ssize_t[::1] out = counts
        cdef Py_ssize_t i
        for i in range(cells.shape[0]):
            out[i] = count_values(&self.equations, &cells[i, 0], member, &fewest[i])

    def enforce(self, double[:, ::1] drawn, const double[:, ::1] cells, unsigned char[::1] failed):
        """Solve for the missing pivots in `drawn`. Mark the rows where no allowed value does."""
        cdef Equations *equations = &self.equations
        cdef Py_ssize_t i
        cdef int q
        cdef double cell
        for i in range(cells.shape[0]):
            read_members(equations, &cells[i, 0])
            count_steps(equations, &drawn[i, 0])
            for q in range(equations.count):
                if equations.is_missing[equations.pivots[q]]:
                    cell = solve_for_pivot(equations, q, &drawn[i, 0])
                    failed[i] |= miss_of(equations, q) != 0
                    failed[i] |= not is_possible(field_of(equations, equations.pivots[q]), cell)

    def complete(self, const double[:, ::1] cells, Py_ssize_t[::1] counts, double[:, ::1] out):
        """Write how many completions each row has; and unless `out` is None, all of those."""
        cdef Py_ssize_t i, at = 0, size = cells.shape[1] * sizeof(double)
        cdef Scratch rows = Scratch(MOST_COMPLETIONS * cells.shape[1], 1)
        for i in range(cells.shape[0]):
            memcpy(rows.of(0), &cells[i, 0], size)
            counts[i] = complete_members(&self.equations, rows.of(0))
            if out is not None:
                memcpy(&out[at, 0], rows.of(0), counts[i] * size)
            at += counts[i]


def univariate(
    int question, const double[:, ::1] logs, const double[:, ::1] means,
    const double[:, ::1] deviations, const double[:, ::1] values, double[:, ::1] out, int n_threads,
):
    """Put the question to each row's mixture of normals on a line, at each of that row's values."""
    cdef Py_ssize_t i, k = logs.shape[1]
    cdef Scratch scratch = Scratch(univariate_scratch(k), n_threads)
    for i in prange(
        logs.shape[0], nogil=True, num_threads=n_threads, schedule="dynamic", chunksize=16
    ):
        vector.univariate(
            <Question>question, &logs[i, 0], &means[i, 0], &deviations[i, 0], k, &values[i, 0],
            values.shape[1], &out[i, 0], scratch.of(threadid()),
        )


def unwarp(const double[:, ::1] pieces, const double[::1] z, int n_threads):
    """Return x(z), for a warp's `pieces`.

    Those are four rows, with each piece's first x, z and scale, and the scale's growth.
    """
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


def number_words(const Py_ssize_t[::1] words, Py_ssize_t most):
    """Number the words as they first appear. Return the numbers, and where each first stands.

    This tells a column's labels apart by their addresses. If more than `most` differ, return None.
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
