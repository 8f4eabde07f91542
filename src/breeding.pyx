"""The operators of the default fit, in which a chromosome is a mixture and a gene is a kernel.

*Crossover* cuts space by a random hyperplane, and takes one parent's kernels on each side, so that
parts which are good in different places combine. *Mutation* splits the kernels that gain most by
it, and drops those that are missed least. Each is a parallel loop over a whole brood.
"""

from libc.math cimport INFINITY, isnan
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memmove, memset

from gakde._engine._core cimport align, partition
from gakde._engine.em cimport Mixtures, Task
from gakde._engine.splits cimport Trial, best_split, split_scratch, uniform
from kernels cimport TILE, gaussian_length

import numpy as np

# Trying one way to split a kernel takes as long as this many of its M-steps.
cdef double TRY_COST = 12


cdef class Brood(Mixtures):
    """Children that are bred side by side. Child m draws its random numbers from `seeds[m]`."""

    cdef uint64_t[::1] states
    cdef const double[:, :, :] parents
    cdef const Py_ssize_t[::1] parent_sizes
    cdef const Py_ssize_t[:, ::1] couples
    cdef double[:, :, ::1] pairs
    cdef double[:, ::1] ranks  # for each kernel; the lowest come first
    cdef Py_ssize_t wanted, n_tries, trial_tiles
    cdef int n_steps
    cdef double crossed_share

    def __init__(self, rows, parts, genes, sizes, fixed, seeds):
        self.states, self.trial_tiles = seeds, 3 + rows.n_features // 8
        self.first_draw = self.states[0] % TILE
        super().__init__(rows, parts, genes, sizes, fixed)

    def cross(self, parents, parent_sizes, couples, double share):
        """Make child m of the chromosome `couples[m, 0]`, with this share from `couples[m, 1]`."""
        self.parents, self.parent_sizes, self.couples = parents, parent_sizes, couples
        self.crossed_share, self.is_packed = share, False
        self.each_mixture(<Task>cross)

    def split(self, Py_ssize_t size, Py_ssize_t n_tries, int n_steps):
        """Split the kernels that gain most by it, each at most once, until there are `size`."""
        cdef Py_ssize_t n = self.sizes.shape[0], most = np.max(self.sizes)
        self.assign()
        self.wanted, self.n_tries, self.n_steps = size, n_tries, n_steps
        self.pairs = np.empty((n, most, 2 * self.layout.gene_length))
        self.ranks = np.empty((n, most))
        self.each_kernel(<Task>try_splits, TRY_COST * (n_tries + 1))
        self.each_mixture(<Task>make_splits)
        self.pairs, self.is_packed = None, False

    def drop(self, Py_ssize_t size):
        """Drop the kernels that the likelihood would miss least, until `size` are left.

        Two halves of a cluster are each missed little. So a dropped kernel's heir is kept.
        """
        self.ranks = np.ascontiguousarray(self.assign()[2])
        self.wanted, self.is_packed = size, False
        self.each_mixture(<Task>drop)

    cdef Py_ssize_t more_scratch(self):
        cdef Py_ssize_t tiles = self.trial_tiles * self.tiles.shape[1] * TILE
        return split_scratch(self.layout) + tiles + 3 * self.genes.shape[1] + 8


cdef void cross(
    Brood self, Py_ssize_t m, Py_ssize_t piece, Py_ssize_t item, double *scratch
) noexcept nogil:
    cdef Py_ssize_t mother = self.couples[m, 0], father = self.couples[m, 1]
    cdef Py_ssize_t i, k, size = self.parent_sizes[mother], length = self.layout.gene_length
    cdef double *normal = scratch
    cdef double *heights = normal + length
    cdef Py_ssize_t *order = <Py_ssize_t *>(heights + size)
    for i in range(length):
        normal[i] = uniform(&self.states[m]) - 0.5
    for k in range(size):
        heights[k], order[k] = height(self, &self.parents[mother, k, 0], normal), k

    # The mother gives up the kernels that lie lowest, and the father fills their place.
    cdef double share = self.crossed_share * (0.5 + uniform(&self.states[m]))
    cdef Py_ssize_t n_given = min(<Py_ssize_t>(share * size + 0.5), size - 1)
    cdef double highest_given = -INFINITY, lowest_kept = INFINITY
    if n_given:
        partition(heights, order, size, n_given)
    self.sizes[m] = 0
    for k in range(size):
        if k < n_given:
            highest_given = max(highest_given, heights[k])
        else:
            lowest_kept = min(lowest_kept, heights[k])
            append(self, m, &self.parents[mother, order[k], 0])
    for k in range(self.parent_sizes[father] if n_given else 0):
        if 2 * height(self, &self.parents[father, k, 0], normal) < highest_given + lowest_kept:
            append(self, m, &self.parents[father, k, 0])
    normalize(self, m)


cdef double height(Brood self, const double *gene, const double *normal) noexcept nogil:
    """Project a kernel's centre and probabilities on a hyperplane's normal."""
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(1, 1 + self.layout.d):
        total += gene[i] * normal[i]
    for i in range(self.layout.first_level, self.layout.gene_length):
        total += gene[i] * normal[i]
    return total


cdef void append(Brood self, Py_ssize_t m, const double *gene) noexcept nogil:
    if self.sizes[m] < self.genes.shape[1]:
        memmove(&self.genes[m, self.sizes[m], 0], gene, self.layout.gene_length * sizeof(double))
        self.sizes[m] += 1


cdef void normalize(Brood self, Py_ssize_t m) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t k
    for k in range(self.sizes[m]):
        total += self.genes[m, k, 0]
    for k in range(self.sizes[m]):
        self.genes[m, k, 0] /= total


cdef void try_splits(
    Brood self, Py_ssize_t m, Py_ssize_t piece, Py_ssize_t k, double *scratch
) noexcept nogil:
    cdef double *tiles = align(scratch + split_scratch(self.layout))
    cdef uint64_t state = self.states[m] ^ (<uint64_t>(k + 1) * 0xD1B54A32D192ED03ULL)
    cdef Trial trial = Trial(&self.genes[m, k, 0], tiles, 0, 0, NULL, 0, state)
    cdef double scale = sample_own_rows(self, m, k, &trial, tiles)
    cdef double gain = -INFINITY, d = self.layout.d
    if trial.n_rows > 1:
        gain = best_split(
            self.layout, &trial, self.n_tries, self.n_steps, &self.pairs[m, k, 0], scratch
        )
    # A gain on some of a kernel's rows is scaled up to all of them, but for what is overfitting.
    self.ranks[m, k] = INFINITY if isnan(gain) else (d * (d + 3) / 4 - gain) * scale


cdef double sample_own_rows(
    Brood self, Py_ssize_t m, Py_ssize_t k, Trial *trial, double *out
) noexcept nogil:
    """Write tiles of a kernel's rows, and return how many rows each stands for.

    Neighbours stand together, so evenly spaced rows are a fair sample. So is each tile of them.
    """
    cdef Py_ssize_t t, i, j, n_own, count = 0, taken = 0, seen = 0, width = self.tiles.shape[1]
    cdef int[TILE] slots
    cdef const double *tile
    cdef double *row
    for t in range(self.n_tiles[m]):
        count += own_slots(self, m, k, t, NULL)
    if count == 0:
        return 1
    trial.n_tiles = min((count + TILE - 1) // TILE, self.trial_tiles)
    cdef double scale = max(1.0, count / <double>(trial.n_tiles * TILE))
    cdef double position = uniform(&trial.state) * (scale - 1)
    memset(out, 0, trial.n_tiles * width * TILE * sizeof(double))
    for t in range(self.n_tiles[m]):
        n_own, tile = own_slots(self, m, k, t, slots), &self.tiles[self.first_tiles[m] + t, 0, 0]
        while position < seen + n_own and taken < trial.n_tiles * TILE:
            i = slots[<Py_ssize_t>position - seen]
            row = out + (taken % trial.n_tiles) * width * TILE + taken // trial.n_tiles
            for j in range(width):
                row[j * TILE] = tile[j * TILE + i]
            position += scale
            taken += 1
        seen += n_own
    trial.n_rows = (taken + trial.n_tiles - 1) // trial.n_tiles
    trial.weights = out + (width - 1) * TILE
    for i in range(trial.n_rows):
        trial.total += trial.weights[i]
    return scale


cdef inline Py_ssize_t own_slots(
    Brood self, Py_ssize_t m, Py_ssize_t k, Py_ssize_t t, int *slots
) noexcept nogil:
    """Count a kernel's rows in a tile, and list them unless `slots` is NULL."""
    cdef const int *owners = &self.owners[m, t, 0]
    cdef const double *weights = &self.tiles[self.first_tiles[m] + t, self.tiles.shape[1] - 1, 0]
    cdef int i, count = 0, n_rows = TILE, owner = k
    if not self.active[m, t, self.n_fixed + k]:
        return 0
    while n_rows and weights[n_rows - 1] == 0:  # padding
        n_rows -= 1
    for i in range(n_rows):
        count += owners[i] == owner
    if slots != NULL and count:
        count = 0
        for i in range(n_rows):
            slots[count] = i
            count += owners[i] == owner
    return count


cdef void make_splits(
    Brood self, Py_ssize_t m, Py_ssize_t piece, Py_ssize_t item, double *scratch
) noexcept nogil:
    cdef Py_ssize_t i, k, t, length = self.layout.gene_length, first = self.n_fixed
    cdef Py_ssize_t count = min(self.wanted - self.sizes[m], self.sizes[m])
    cdef Py_ssize_t *order = <Py_ssize_t *>scratch
    cdef double *pair
    for k in range(self.sizes[m]):
        order[k] = k
    if 0 < count < self.sizes[m]:
        partition(&self.ranks[m, 0], order, self.sizes[m], count)
    uniform(&self.states[m])
    for i in range(count):
        if self.ranks[m, i] == INFINITY:
            continue
        k = order[i]
        pair = &self.pairs[m, k, 0]
        pair[0] *= self.genes[m, k, 0]
        pair[length] *= self.genes[m, k, 0]
        # Children stay near their parent, so they are tried only on the tiles that it reached.
        for t in range(self.n_tiles[m]):
            self.active[m, t, first + self.sizes[m]] = self.active[m, t, first + k]
        memcpy(&self.genes[m, k, 0], pair, length * sizeof(double))
        append(self, m, pair + length)


cdef Py_ssize_t find_heir(Brood self, Py_ssize_t m, Py_ssize_t k, double *offset) noexcept nogil:
    """Return the remaining kernel that is highest at kernel k's centre and probabilities."""
    cdef Py_ssize_t i, j, other, heir = k, d = self.layout.d
    cdef const double *gene = &self.genes[m, k, 0]
    cdef const double *packed
    cdef const double *entry
    cdef double exponent, whitened, highest = -INFINITY
    for other in range(self.sizes[m]):
        if self.genes[m, other, 0] == 0:
            continue
        packed = &self.packed[m, self.n_fixed + other, 0]
        exponent, entry = packed[0], packed + 1 + d
        for i in range(d):
            offset[i] = gene[1 + i] - packed[1 + i]
            whitened = 0
            for j in range(i + 1):
                whitened += entry[j] * offset[j]
            exponent -= whitened * whitened
            entry += i + 1
        entry = packed + gaussian_length(&self.layout.shape)
        for i in range(self.layout.n_levels):
            exponent += gene[self.layout.first_level + i] * entry[i]
        if exponent > highest:
            heir, highest = other, exponent
    return heir


cdef void drop(
    Brood self, Py_ssize_t m, Py_ssize_t piece, Py_ssize_t item, double *scratch
) noexcept nogil:
    cdef Py_ssize_t k, least, _turn, size = self.sizes[m]
    if size <= self.wanted:
        return
    for _turn in range(size - self.wanted):
        least = -1
        for k in range(size):
            if self.genes[m, k, 0] != 0 and (least < 0 or self.ranks[m, k] < self.ranks[m, least]):
                least = k
        self.genes[m, least, 0] = 0
        self.ranks[m, find_heir(self, m, least, scratch)] += self.totals[m]
    self.sizes[m] = 0
    for k in range(size):
        if self.genes[m, k, 0] != 0:
            append(self, m, &self.genes[m, k, 0])
    normalize(self, m)
    memset(&self.active[m, 0, 0], 1, self.active.shape[1] * self.active.shape[2])
