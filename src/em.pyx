"""Expectation-maximisation (EM) for several mixtures at once, each with a prior on each kernel.

The mixtures move in step. Each part of a step is one parallel loop over all of them, and over
pieces of their tiles or of their kernels. So sixty small mixtures keep the threads as busy as one
large one does.

A kernel is a *gene*: its weight, centre, covariance and probabilities, in a row. The E-step leaves
each kernel's *sums*: its moments about its centre (1, y, and y_i y_j for j <= i), then its count
of each entry of its tables, and of its missing codes.
"""

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, fabs
from libc.string cimport memset

from gakde._engine._core cimport LN2, MAX_PIECES, RIDGE, Layout, Scratch, vector
from gakde._engine.priors cimport Priors
from kernels cimport TILE, Mixture, em_scratch

import numpy as np

# One parallel loop does about this many kernel evaluations, so that Ctrl-C is heard between loops.
cdef double LOOP_WORK = 4e8
# Choosing a kernel's prior takes as long as this many of its M-steps.
cdef double PRIOR_COST = 12
# A piece is worth at least this many tiles of three columns, as its sums must travel between cores.
cdef double PIECE_TILES = 12
# A row of more weight than this is too heavy to be given to a kernel by chance.
cdef double HEAVY_ROW = 8


cdef class Mixtures:
    """Mixture m is `genes[m, :sizes[m]]`, and EM changes it in place.

    `rows` is a `TrainingRows`, and mixture m learns from its part `parts[m]`. The packed kernels
    `fixed` take their share of every mixture's rows, but do not change. `active[m, t, k]` says
    whether to try a kernel on a tile. Each pass clears it where the kernel lies `rows.cutoff` bits
    below every row's best.
    """

    def __init__(self, rows, parts, genes, sizes, const double[:, ::1] fixed):
        cdef Py_ssize_t n = genes.shape[0], capacity = genes.shape[1]
        self.rows, self.layout, self.tiles = rows, rows.layout, rows.tiles
        self.first_tiles, self.n_tiles = rows.first_tiles[parts], rows.n_tiles[parts]
        self.totals, self.prior_weight = rows.totals[parts], rows.prior_weight
        self.cutoff = rows.cutoff
        self.genes, self.sizes, self.n_fixed = genes, sizes, fixed.shape[0]
        self.priors = Priors(self.layout, rows.conditional_frequencies, n, capacity)

        cdef Py_ssize_t most_tiles = rows.n_tiles.max(), width = self.n_fixed + capacity
        cdef Py_ssize_t length = width * self.layout.sums_length
        # The partial sums stay within 16 MB, if two pieces allow.
        cdef Py_ssize_t n_pieces = min(MAX_PIECES, 2 * max(1, 1_000_000 // length))
        n_pieces = min(n_pieces, int(most_tiles * rows.kernel_work / PIECE_TILES))
        self.n_pieces = max(1, min(n_pieces, most_tiles, 2 * MAX_PIECES // n))
        self.sums = np.zeros((n, self.n_pieces, length + 8))
        packed = np.empty((n, width, self.layout.kernel_length))
        packed[:, : self.n_fixed] = fixed
        self.packed, self.is_packed = packed, False
        self.active = np.ones((n, most_tiles, width), np.uint8)
        self.tile_scores, self.likelihoods = np.zeros((n, most_tiles)), np.empty(n)
        self.is_moving = np.ones(n, np.uint8)
        self.tile_work = 2 * TILE * n * most_tiles * width * rows.kernel_work
        self.kernel_work = n * capacity * rows.matrix_work
        cdef Mixture largest = self.layout.mixture(NULL, max(width, 2))
        self.scratch = Scratch(
            max(em_scratch(&largest), self.priors.scratch_length()) + self.more_scratch(),
            rows.n_threads,
        )

    def hold(self, const double[:] n_rows):
        """Make each kernel k its own prior, worth `n_rows[k]` rows."""
        cdef Py_ssize_t m, k, i, d = self.layout.d
        cdef double *variance
        for m in range(self.sizes.shape[0]):
            for k in range(self.sizes[m]):
                own_prior(
                    self.layout, &self.genes[m, k, 0], n_rows[k], n_rows[k],
                    &self.priors.values[m, k, 0],
                )
                for i in range(d):  # the M-step adds the rounding, which the kernel has already
                    variance = &self.priors.values[m, k, 1 + d + i * (d + 1)]
                    variance[0] = max(variance[0] - n_rows[k] * self.layout.rounding[i], 0.0)

    def improve(self, int n_steps, bint choose_priors, double tolerance, bint fixed_centers=False):
        """Take some steps, and return each mixture's mean log-density at its last E-step.

        With `choose_priors`, the first step does so. A mixture rests once a step has gained less
        than `tolerance`.
        """
        cdef Py_ssize_t m, n_moving = self.sizes.shape[0]
        cdef double before
        self.pack()
        self.fixed_centers = fixed_centers
        self.is_moving[:] = 1
        self.likelihoods[:] = -INFINITY
        for step in range(n_steps):
            self.each_tile(expect)
            if choose_priors and step == 0:
                self.each_kernel(describe, 1)
                self.each_mixture(pool)
                self.each_kernel(choose_and_maximize, PRIOR_COST)
            else:
                self.each_kernel(maximize, 1)
            for m in range(self.sizes.shape[0]):
                if self.is_moving[m]:
                    before, self.likelihoods[m] = self.likelihoods[m], self.mean_score(m)
                    self.is_moving[m] = not fabs(self.likelihoods[m] - before) < tolerance
                    n_moving -= not self.is_moving[m]
            if n_moving == 0:
                break
        return np.array(self.likelihoods)

    def expect(self):
        """Return the sums of one E-step, for the fixed kernels and then the others."""
        self.pack()
        self.sums[...] = 0
        self.is_moving[:] = 1
        self.each_tile(expect)
        sums = np.sum(self.sums, axis=1)[:, :-8]
        self.sums[...] = 0
        return sums.reshape(self.sizes.shape[0], -1, self.layout.sums_length)

    def assign(self):
        """Return each row's owner and log-density, and the loss of doing without each kernel.

        An owner is drawn by the responsibilities. The fixed kernels have negative numbers.
        """
        cdef Py_ssize_t n = self.sizes.shape[0]
        self.pack()
        self.owners = np.empty((n, self.active.shape[1], TILE), np.intc)
        self.scores = np.empty((n, self.active.shape[1], TILE))
        losses = np.zeros((n, self.n_pieces, self.packed.shape[1] + 8))
        self.losses = losses
        self.each_tile(assign)
        # Without a kernel the others are scaled up to fill its place.
        weights = np.minimum(np.asarray(self.genes[:, :, 0]), 1 - 1e-12)
        return (
            np.reshape(self.owners, (n, -1)),
            np.reshape(self.scores, (n, -1)),
            LN2 * losses.sum(axis=1)[:, self.n_fixed : -8]
            + np.asarray(self.totals)[:, None] * np.log1p(-weights),
        )

    def score(self):
        """Return each row's log-density."""
        self.pack()
        self.scores = np.zeros((self.sizes.shape[0], self.active.shape[1], TILE))
        self.each_tile(score)
        return np.reshape(self.scores, (self.sizes.shape[0], -1))

    cdef Py_ssize_t more_scratch(self):
        return 0

    cdef pack(self):
        if not self.is_packed:
            self.each_kernel(pack, 1)
        self.is_packed = True

    cdef double mean_score(self, Py_ssize_t m) noexcept nogil:
        cdef double total = 0
        cdef Py_ssize_t t
        for t in range(self.n_tiles[m]):
            total += self.tile_scores[m, t]
        return LN2 * total / self.totals[m]

    cdef each_tile(self, Task task):
        self.run(task, self.n_tiles, self.n_pieces, self.tile_work)

    cdef each_kernel(self, Task task, double cost):
        cdef double work = cost * self.kernel_work
        cdef Py_ssize_t most = self.genes.shape[1] // (1 + <Py_ssize_t>(work / LOOP_WORK))
        self.run(task, self.sizes, max(1, min(most, MAX_PIECES // self.sizes.shape[0])), work)

    cdef each_mixture(self, Task task):
        self.run(task, np.ones(self.sizes.shape[0], np.intp), 1, 0)

    cdef run(self, Task task, const Py_ssize_t[::1] counts, Py_ssize_t n_pieces, double work):
        """The one parallel loop: do a task on each of the `counts[m]` items of each mixture m.

        A piece's items are taken in order, whatever the number of threads or of turns.
        """
        cdef Py_ssize_t i, m, piece, item, share, turn
        cdef Py_ssize_t n_turns = 1 + <Py_ssize_t>(work / LOOP_WORK), n_shares = n_pieces * n_turns
        cdef int n_threads
        for turn in range(n_turns):
            n_threads = self.rows.threads_for(self.tile_work + self.kernel_work)
            for i in prange(
                counts.shape[0] * n_pieces, nogil=True, num_threads=n_threads, schedule="dynamic"
            ):
                m, piece = i // n_pieces, i % n_pieces
                share = piece * n_turns + turn
                for item in range(
                    share * counts[m] // n_shares, (share + 1) * counts[m] // n_shares
                ):
                    task(self, m, piece, item, self.scratch.of(threadid()))
            PyErr_CheckSignals()


cdef inline Mixture mixture_of(Mixtures self, Py_ssize_t m) noexcept nogil:
    return self.layout.mixture(&self.packed[m, 0, 0], self.n_fixed + self.sizes[m])


cdef void pack(
    Mixtures self, Py_ssize_t m, Py_ssize_t piece, Py_ssize_t k, double *scratch
) noexcept nogil:
    pack_gene(self.layout, &self.genes[m, k, 0], &self.packed[m, self.n_fixed + k, 0], scratch)


cdef void expect(
    Mixtures self, Py_ssize_t m, Py_ssize_t piece, Py_ssize_t t, double *scratch
) noexcept nogil:
    """The E-step on a tile."""
    cdef Mixture mixture = mixture_of(self, m)
    if self.is_moving[m]:
        self.tile_scores[m, t] = vector.expect(
            &mixture, &self.tiles[self.first_tiles[m] + t, 0, 0], &self.active[m, t, 0],
            self.cutoff, &self.sums[m, piece, 0], scratch,
        )


cdef double *gather_sums(Mixtures self, Py_ssize_t m, Py_ssize_t k) noexcept nogil:
    """Move a kernel's sums from all pieces to the first, in order."""
    cdef Py_ssize_t i, piece, length = self.layout.sums_length
    cdef double *total = &self.sums[m, 0, (self.n_fixed + k) * length]
    cdef double *partial
    for piece in range(1, self.n_pieces):
        partial = &self.sums[m, piece, (self.n_fixed + k) * length]
        for i in range(length):
            total[i] += partial[i]
            partial[i] = 0
    return total


cdef void maximize(
    Mixtures self, Py_ssize_t m, Py_ssize_t piece, Py_ssize_t k, double *scratch
) noexcept nogil:
    """The M-step of a kernel, which leaves its sums at zero."""
    if not self.is_moving[m]:
        return
    cdef double *sums = gather_sums(self, m, k)
    cdef double *gene = &self.genes[m, k, 0]
    update_gene(self.layout, sums, &self.priors.values[m, k, 0], self.fixed_centers, gene)
    gene[0] = (sums[0] + self.prior_weight) / (self.totals[m] + self.sizes[m] * self.prior_weight)
    memset(sums, 0, self.layout.sums_length * sizeof(double))
    pack(self, m, piece, k, scratch)


cdef void describe(
    Mixtures self, Py_ssize_t m, Py_ssize_t piece, Py_ssize_t k, double *scratch
) noexcept nogil:
    self.priors.describe(m, k, gather_sums(self, m, k), scratch)


cdef void pool(
    Mixtures self, Py_ssize_t m, Py_ssize_t piece, Py_ssize_t item, double *scratch
) noexcept nogil:
    self.priors.pool(m, self.sizes[m])


cdef void choose_and_maximize(
    Mixtures self, Py_ssize_t m, Py_ssize_t piece, Py_ssize_t k, double *scratch
) noexcept nogil:
    self.priors.choose(m, k, scratch)
    maximize(self, m, piece, k, scratch)


cdef void assign(
    Mixtures self, Py_ssize_t m, Py_ssize_t piece, Py_ssize_t t, double *scratch
) noexcept nogil:
    cdef Mixture mixture = mixture_of(self, m)
    cdef const double *weights = &self.tiles[self.first_tiles[m] + t, self.tiles.shape[1] - 1, 0]
    cdef double[TILE] draws
    cdef int i, start = (37 * t + 13 * m + self.first_draw) % TILE
    # Neighbours get draws that lie far apart. A heavy row goes whole to its median kernel.
    for i in range(TILE):
        draws[i] = 0.5 if weights[i] > HEAVY_ROW else (((49 * i + start) & (TILE - 1)) + 0.5) / TILE
    vector.assign(
        &mixture, &self.tiles[self.first_tiles[m] + t, 0, 0], &self.active[m, t, 0], self.cutoff,
        draws, &self.scores[m, t, 0], &self.losses[m, piece, 0], scratch,
    )
    for i in range(TILE):
        self.owners[m, t, i] = <int>draws[i] - self.n_fixed


cdef void score(
    Mixtures self, Py_ssize_t m, Py_ssize_t piece, Py_ssize_t t, double *scratch
) noexcept nogil:
    cdef Mixture mixture = mixture_of(self, m)
    vector.assign(
        &mixture, &self.tiles[self.first_tiles[m] + t, 0, 0], &self.active[m, t, 0], self.cutoff,
        NULL, &self.scores[m, t, 0], NULL, scratch,
    )


cdef void pack_gene(Layout layout, const double *gene, double *out, double *scratch) noexcept nogil:
    layout.pack_kernel(
        gene[0], gene + 1, gene + 1 + layout.d, gene + layout.first_level, out, scratch
    )


cdef void own_prior(
    Layout layout, const double *gene, double n_rows, double n_counts, double *prior
) noexcept nogil:
    cdef Py_ssize_t i
    prior[0] = n_rows
    for i in range(1 + layout.d, layout.first_level):
        prior[i] = n_rows * gene[i]
    for i in range(layout.first_level, layout.gene_length):
        prior[i] = n_counts * gene[i]


cdef void update_gene(
    Layout layout, const double *sums, const double *prior, bint fixed_center, double *gene
) noexcept nogil:
    """Give a kernel the centre, covariance and probabilities of its sums and its prior."""
    cdef Py_ssize_t i, j, d = layout.d
    cdef const double *second = sums + 1 + d
    cdef const double *scatter = prior + 1 + d
    cdef double *covariance = gene + 1 + d
    cdef double value, pull = 0 if fixed_center else 1 / (sums[0] + 1e-3)
    cdef double per_row = 1 / (sums[0] + prior[0])
    for i in range(d):
        gene[1 + i] += pull * sums[1 + i]
        for j in range(i + 1):
            value = (second[j] - pull * sums[1 + i] * sums[1 + j] + scatter[i * d + j]) * per_row
            covariance[i * d + j] = covariance[j * d + i] = value
        covariance[i * (d + 1)] += layout.rounding[i] + RIDGE * (
            covariance[i * (d + 1)] + second[i] * per_row
        )
        second += i + 1

    cdef const double *counts = second
    cdef const double *prior_counts = prior + layout.first_level
    cdef double *probabilities = gene + layout.first_level
    for j in range(layout.shape.n_categories):
        value = 0
        for i in range(layout.first_levels[j], layout.first_levels[j + 1]):
            value += counts[i] + prior_counts[i]
        for i in range(layout.first_levels[j], layout.first_levels[j + 1]):
            probabilities[i] = (counts[i] + prior_counts[i]) / value


cdef void replace_lowest(
    double *exponents, Py_ssize_t *rows, Py_ssize_t count, double exponent, Py_ssize_t row
) noexcept nogil:
    """Put a row into a heap that has its lowest first."""
    cdef Py_ssize_t at = 0, child = 1
    while child < count:
        if child + 1 < count and exponents[child + 1] < exponents[child]:
            child += 1
        if exponents[child] >= exponent:
            break
        exponents[at], rows[at] = exponents[child], rows[child]
        at, child = child, 2 * child + 1
    exponents[at], rows[at] = exponent, row


cdef void find_nearest(
    const double[:, :, ::1] tiles, const double *kernel, const unsigned char[::1] allowed,
    Py_ssize_t count, double *exponents, Py_ssize_t *rows, double *scratch,
) noexcept nogil:
    cdef Py_ssize_t t, i, d = tiles.shape[1] - 1
    for t in range(tiles.shape[0]):
        if vector.exponents(kernel, &tiles[t, 0, 0], d, scratch) < exponents[0]:
            continue
        for i in range(min(TILE, allowed.shape[0] - t * TILE)):
            if scratch[i] > exponents[0] and allowed[t * TILE + i]:
                replace_lowest(exponents, rows, count, scratch[i], t * TILE + i)


def nearest(
    const double[:, :, ::1] tiles,
    const double[:, ::1] packed,
    const unsigned char[::1] allowed,
    Py_ssize_t count,
    int n_threads,
):
    """List the `count` allowed rows where each kernel is highest, from the highest down."""
    cdef Py_ssize_t k, n_kernels = packed.shape[0]
    cdef Scratch scratch = Scratch((tiles.shape[1] + 1) * TILE, n_threads)
    all_exponents = np.full((n_kernels, count), -INFINITY)
    all_rows = np.zeros((n_kernels, count), np.intp)
    cdef double[:, ::1] exponents = all_exponents
    cdef Py_ssize_t[:, ::1] rows = all_rows
    for k in prange(n_kernels, nogil=True, num_threads=n_threads, schedule="dynamic"):
        find_nearest(
            tiles, &packed[k, 0], allowed, count, &exponents[k, 0], &rows[k, 0],
            scratch.of(threadid()),
        )
    return np.take_along_axis(all_rows, np.lexsort((all_rows, -all_exponents)), axis=1)
