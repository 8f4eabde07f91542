"""The mutation of one gene: several ways to split a kernel in two, tried on its own rows.

Each way starts from a `pair` that holds the parent's gene twice, and changes it.
"""

from libc.math cimport INFINITY, fabs, isnan, log, sqrt
from libc.string cimport memcpy, memset

from gakde._engine._core cimport LN2, Layout, vector
from gakde._engine.em cimport own_prior, pack_gene, update_gene
from kernels cimport TILE, Mixture, em_scratch, matrix_scratch

cdef enum:
    HEAT_STEPS = 2  # of EM, for each way
    N_PROBES = 3  # a value that many rows share is sought in this many of them
    MOST_WAYS = 9
    CUTOFF = 14  # a child gets no share of a row where it lies this many bits below the other

cdef enum Way:
    SLAB, CORE_AND_HALO, SPOT, ALONG_A_COLUMN, TOWARD_A_ROW, ALONG_THE_LONGEST_AXIS, BY_LEVEL

cdef struct Heap:  # a value that many rows share
    Py_ssize_t column
    double value, share

# Halves lie this many standard deviations from their parent's centre.
cdef double SHIFT = 0.8


cdef Py_ssize_t work_length(Layout layout) noexcept nogil:
    cdef Mixture pair = layout.mixture(NULL, 2)
    return max(em_scratch(&pair), matrix_scratch(layout.d) + layout.first_level)


cdef Py_ssize_t split_scratch(Layout layout) noexcept nogil:
    cdef Py_ssize_t each = 2 * layout.gene_length + layout.kernel_length + layout.sums_length
    return work_length(layout) + 2 * each


cdef double best_split(
    Layout layout, Trial *trial, Py_ssize_t n_tries, int n_steps, double *pair, double *scratch
) noexcept nogil:
    """Try `n_tries` ways, give the best `n_steps` more of EM, write it and return its gain."""
    cdef Py_ssize_t i, pick, length = layout.gene_length
    cdef double *candidate = scratch + work_length(layout)
    cdef double *priors = candidate + 2 * length
    cdef double likelihood, best = -INFINITY
    cdef Way[MOST_WAYS] ways
    cdef Heap heap = find_heap(layout, trial)
    cdef Py_ssize_t n_ways = list_ways(layout, heap.share > 0, ways)

    own_prior(layout, trial.parent, 0.5, 1, priors)
    priors[0] = 1
    memcpy(priors + length, priors, length * sizeof(double))
    memcpy(candidate, trial.parent, length * sizeof(double))
    candidate[0] = 1
    cdef double whole = fit(layout, trial, candidate, 1, 1, scratch)

    for i in range(min(n_tries, n_ways)):
        # A heap is always worth a try.
        pick = i if ways[i] == SLAB else i + <Py_ssize_t>(uniform(&trial.state) * (n_ways - i))
        ways[i], ways[pick] = ways[pick], ways[i]
        memcpy(candidate, trial.parent, length * sizeof(double))
        memcpy(candidate + length, trial.parent, length * sizeof(double))
        candidate[0] = propose(layout, trial, ways[i], &heap, candidate, scratch)
        candidate[length] = 1 - candidate[0]
        use_priors(layout, trial, ways[i] == SLAB, candidate, priors)
        likelihood = fit(layout, trial, candidate, 2, HEAT_STEPS, scratch)
        if likelihood > best:
            best, ways[0] = likelihood, ways[i]
            memcpy(pair, candidate, 2 * length * sizeof(double))
    if best == -INFINITY:
        return best
    use_priors(layout, trial, ways[0] == SLAB, pair, priors)
    return fit(layout, trial, pair, 2, n_steps, scratch) - whole


cdef void use_priors(
    Layout layout, const Trial *trial, bint is_slab, const double *pair, double *priors
) noexcept nogil:
    """Give the first child one row of half the parent's covariance, or a slab half its own."""
    own_prior(layout, pair if is_slab else trial.parent, 0.5, 1, priors)
    priors[0] = 1


cdef double fit(
    Layout layout, const Trial *trial, double *genes, Py_ssize_t size, int n_steps, double *scratch
) noexcept nogil:
    """Run EM on one or two kernels, and return the log-likelihood."""
    cdef Py_ssize_t k, t, length = layout.gene_length, n_sums = layout.sums_length
    cdef Py_ssize_t tile_length = (layout.d + layout.shape.n_categories + 1) * TILE
    cdef double *priors = scratch + work_length(layout) + 2 * length
    cdef double *packed = priors + 2 * length
    cdef double *sums = packed + 2 * layout.kernel_length
    cdef Mixture mixture = layout.mixture(packed, size)
    cdef unsigned char[2] active
    cdef double likelihood = 0
    cdef int step
    for step in range(n_steps + 1):
        for k in range(size):
            if step > 0:
                update_gene(
                    layout, sums + k * n_sums, priors + k * length, False, genes + k * length
                )
                genes[k * length] = (sums[k * n_sums] + 0.5) / (sums[0] + sums[n_sums] + size / 2.0)
            pack_gene(layout, genes + k * length, packed + k * layout.kernel_length, scratch)
        memset(sums, 0, 2 * n_sums * sizeof(double))
        likelihood = 0
        for t in range(trial.n_tiles):
            active[0] = active[1] = 1
            likelihood += vector.expect(
                &mixture, trial.tiles + t * tile_length, active, CUTOFF,
                sums if step < n_steps else NULL, scratch,
            )
    return LN2 * likelihood


cdef Py_ssize_t list_ways(Layout layout, bint has_heap, Way *ways) noexcept nogil:
    cdef Py_ssize_t d = layout.d, count = 0
    cdef Py_ssize_t way, _copy
    cdef Py_ssize_t[7] copies = [
        has_heap, d > 0, d > 0, d > 0, d > 1, d > 3, min(layout.shape.n_categories, 3)
    ]
    for way in range(7):
        for _copy in range(copies[way]):
            ways[count] = <Way>way
            count += 1
    return count


cdef double propose(
    Layout layout, Trial *trial, Way way, const Heap *heap, double *pair, double *scratch
) noexcept nogil:
    """Change the pair in one way, and return the first child's share of the weight."""
    cdef Py_ssize_t i, d = layout.d
    cdef double *first = pair + 1
    cdef double *second = first + layout.gene_length
    cdef double *direction = scratch + matrix_scratch(d)
    if way == BY_LEVEL:
        return part_by_level(layout, trial, pair)
    if way == CORE_AND_HALO:
        for i in range(d, d + d * d):
            first[i] *= 0.4
            second[i] *= 2
        return 0.6
    if way == SPOT:  # a small kernel on one of the rows
        draw_offset(trial, d, direction)
        for i in range(d):
            first[i] += direction[i]
        for i in range(d, d + d * d):
            first[i] *= 0.15
        return 0.2
    if way == SLAB:
        flatten(first, d, heap, layout.rounding[heap.column], direction)
        return min(max(heap.share, 0.05), 0.95)

    if way == ALONG_A_COLUMN:
        column_direction(first + d, d, most_bimodal(trial, d), direction)
    elif way == TOWARD_A_ROW:
        row_direction(trial, d, direction, scratch)
    else:
        longest_axis(trial, d, direction)
    move(first, d, direction, SHIFT, SHIFT * SHIFT)
    move(second, d, direction, -SHIFT, SHIFT * SHIFT)
    return 0.5


cdef void move(
    double *center, Py_ssize_t d, const double *direction, double distance, double narrowing
) noexcept nogil:
    """Move a kernel along a direction one deviation long, and narrow it there by a share."""
    cdef double *covariance = center + d
    cdef Py_ssize_t i, j
    for i in range(d):
        center[i] += distance * direction[i]
        for j in range(d):
            covariance[i * d + j] -= narrowing * (direction[i] * direction[j])


cdef void flatten(
    double *center, Py_ssize_t d, const Heap *heap, double rounding, double *direction
) noexcept nogil:
    """Make a kernel flat on a heap's value."""
    cdef double variance = center[d + heap.column * (d + 1)]
    cdef double kept = min(max(rounding / variance, 1e-6), 1.0)
    column_direction(center + d, d, heap.column, direction)
    move(center, d, direction, (heap.value - center[heap.column]) / sqrt(variance), 1 - kept)


cdef double part_by_level(Layout layout, Trial *trial, double *pair) noexcept nogil:
    """Make a kernel for one table entry, drawn among the uncertain, and one for the rest."""
    cdef const double *probabilities = trial.parent + layout.first_level
    cdef double *first = pair + layout.first_level
    cdef double *second = first + layout.gene_length
    cdef Py_ssize_t i, level = 0, table = 0
    cdef double odds, total = 0
    for i in range(layout.n_levels):
        odds = (probabilities[i] * (1 - probabilities[i])) ** 2
        total += odds
        if uniform(&trial.state) * total < odds:
            level = i
    while layout.first_levels[table + 1] <= level:
        table += 1
    cdef double share = probabilities[level]
    first[level] *= 1e3
    second[level] /= 1e3
    for i in range(layout.first_levels[table], layout.first_levels[table + 1]):
        first[i] /= 1 - share + 1e3 * share
        second[i] /= 1 - share + share / 1e3
    return min(max(share, 0.01), 0.99)


cdef Py_ssize_t draw_row(Trial *trial) noexcept nogil:
    cdef double left = uniform(&trial.state) * trial.total
    cdef Py_ssize_t row = 0
    while row < trial.n_rows - 1 and left >= trial.weights[row]:
        left -= trial.weights[row]
        row += 1
    return row


cdef void draw_offset(Trial *trial, Py_ssize_t d, double *offset) noexcept nogil:
    """Write the way from the parent's centre to one of its rows."""
    cdef Py_ssize_t i, row = draw_row(trial)
    cdef double value
    for i in range(d):
        value = trial.tiles[i * TILE + row]
        offset[i] = 0 if isnan(value) else value - trial.parent[1 + i]


cdef void column_direction(
    const double *covariance, Py_ssize_t d, Py_ssize_t column, double *direction
) noexcept nogil:
    """Write how the mean moves with one deviation of a column."""
    cdef double deviation = sqrt(covariance[column * (d + 1)])
    cdef Py_ssize_t i
    for i in range(d):
        direction[i] = covariance[column * d + i] / deviation


cdef void row_direction(
    Trial *trial, Py_ssize_t d, double *direction, double *scratch
) noexcept nogil:
    """Write one deviation along the line from the centre to one of the rows."""
    cdef double *triangle = direction + d
    cdef double whitened, square = 0
    cdef Py_ssize_t i, j
    draw_offset(trial, d, direction)
    vector.whitener(trial.parent + 1 + d, d, triangle, scratch)
    for i in range(d):
        whitened = 0
        for j in range(i + 1):
            whitened += triangle[j] * direction[j]
        square += whitened * whitened
        triangle += i + 1
    for i in range(d):
        direction[i] /= sqrt(square) + 1e-9


cdef void longest_axis(Trial *trial, Py_ssize_t d, double *image) noexcept nogil:
    """Write one deviation along about the first principal axis, by the power method."""
    cdef const double *covariance = trial.parent + 1 + d
    cdef double *axis = image + d
    cdef double largest, square = 0
    cdef Py_ssize_t i, j, _step
    for i in range(d):
        image[i] = uniform(&trial.state) - 0.5
    for _step in range(5):
        largest = 0
        for i in range(d):
            largest = max(largest, fabs(image[i]))
        for i in range(d):
            axis[i] = image[i] / largest
            image[i] = 0
        for j in range(d):
            for i in range(d):
                image[i] += covariance[j * d + i] * axis[j]
    for i in range(d):
        square += axis[i] * image[i]
    for i in range(d):
        image[i] /= sqrt(fabs(square))


cdef Py_ssize_t most_bimodal(const Trial *trial, Py_ssize_t d) noexcept nogil:
    """Return the column with the highest of Sarle's coefficient, (skewness² + 1) / kurtosis."""
    cdef Py_ssize_t i, j, best = 0
    cdef double[TILE] scores
    cdef double mean, second, third, fourth, per_deviation, value, square, coefficient, highest = 0
    for j in range(d if d > 1 else 0):
        per_deviation = 1 / sqrt(trial.parent[1 + d + j * (d + 1)])
        mean = second = third = fourth = 0
        for i in range(trial.n_rows):
            value = (trial.tiles[j * TILE + i] - trial.parent[1 + j]) * per_deviation
            scores[i] = 0 if isnan(value) else min(max(value, -1e3), 1e3)
            mean += trial.weights[i] * scores[i]
        mean /= trial.total
        for i in range(trial.n_rows):
            value = scores[i] - mean
            square = trial.weights[i] * value * value
            second += square
            third += square * value
            fourth += square * value * value
        if second > 0.1 * trial.total:
            coefficient = (third * third / second + second * second / trial.total) / fourth
            if coefficient > highest:
                best, highest = j, coefficient
    return best


cdef Heap find_heap(Layout layout, Trial *trial) noexcept nogil:
    """Return the probed value that the parent most underrates. Its share is 0 if there is none."""
    cdef Py_ssize_t i, j, row, count, _probe, d = layout.d
    cdef const double *cells
    cdef double weight, usual, gain, best = 0
    cdef Heap heap = Heap(0, 0, 0)
    for _probe in range(N_PROBES):
        row = draw_row(trial)
        for j in range(d):
            cells, count, weight = trial.tiles + j * TILE, 0, 0
            for i in range(trial.n_rows):
                count += cells[i] == cells[row]
            # The parent itself puts about this share of its rows on one value.
            usual = 1.4 * sqrt(layout.rounding[j] / trial.parent[1 + d + j * (d + 1)])
            # One row that repeats is a heap too, but only where values are rounded.
            if count < 3 and not (trial.weights[row] >= 3 and usual > 1e-6):
                continue
            for i in range(trial.n_rows):
                weight += trial.weights[i] * (cells[i] == cells[row])
            gain = weight * log(weight / trial.total / (usual + 1e-300))
            if gain > best:
                best, heap = gain, Heap(j, cells[row], weight / trial.total)
    return heap
