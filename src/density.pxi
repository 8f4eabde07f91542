# Encodes, scores, explains and judges rows of a table's cells. The arguments named for a struct of
# model.h are its `Record`.

from cython.parallel cimport prange, threadid

from kernels cimport MAX_LANES
from model cimport (
    CalendarPart, Cells, Density, Encoder, Findings, Tests, calendar_part, is_novel, weigh,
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
