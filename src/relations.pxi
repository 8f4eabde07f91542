# Runs the functions of relations.h on each of many rows of cells.

from libc.string cimport memcpy

from model cimport (
    MOST_COMPLETIONS, Arena, Encoder, Equations, Relations, complete_members, count_steps,
    count_values, field_of, is_possible, miss_of, open_equations, read_members, reduce_members,
    solve_for_pivot, solve_members,
)


cdef class Solver:
    """The working memory for the `Record`s of a gk_encoder and its gk_relations, on one thread."""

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
