"""Chooses each code's parent, by what the edge gains given the kernel.

This is the Chow-Liu algorithm within a mixture, as in tree-augmented naive Bayes. An edge's gain is
in leave-one-out log-likelihood, so one that only fits noise has none, and is left out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gakde._typing import Floats, Indices

# The strengths on offer for a table's prior, in imaginary rows.
COUNT_STRENGTHS = np.geomspace(0.06, 600, 11)
# A kernel's tilt toward a level is steadied by this many imaginary rows.
TILT_ROWS = 3.0
# A table of more entries than the first is shared by all kernels. None has more than the second.
MOST_OWN_ENTRIES, MOST_SHARED_ENTRIES = 512, 1 << 18
# An edge must gain this much log-likelihood in all, and this much for each row.
PRICE_IN_TOTAL, PRICE_PER_ROW = 3.0, 1e-3
STRENGTHS = COUNT_STRENGTHS[::2]


class CodedRows(NamedTuple):
    """Rows' codes, with -1 for a missing one, and the kernel that each row was drawn to."""

    codes: Indices
    n_levels: Sequence[int]
    weights: Floats  # 1 is one independent row
    owners: Indices

    def counts(self, parent: int, child: int, n_kernels: int | None = None) -> Floats:
        """Count the pairs in each kernel, or in all together: (k or 1, parent's levels, own)."""
        above = np.zeros(len(self.codes), np.intp) if parent < 0 else self.codes[:, parent]
        shape = n_kernels or 1, 1 if parent < 0 else self.n_levels[parent], self.n_levels[child]
        seen = (above >= 0) & (self.codes[:, child] >= 0)
        keys = (self.owners * bool(n_kernels) * shape[1] + above) * shape[2] + self.codes[:, child]
        counts = np.bincount(keys[seen], self.weights[seen], np.prod(shape))
        return counts.reshape(shape).astype(float)


def is_shared(n_levels: Sequence[int], parent: int, child: int) -> bool:
    """Say whether an edge's table is too large to be kept in every kernel."""
    return parent >= 0 and n_levels[parent] * n_levels[child] > MOST_OWN_ENTRIES


def shared_table(rows: CodedRows, parent: int, child: int) -> Floats:
    """Return a code's probabilities for each level of its parent, shrunk toward its frequencies."""
    counts = rows.counts(parent, child)[0]
    frequencies = counts.sum(axis=0) + 1 / counts.shape[1]
    frequencies /= frequencies.sum()
    strengths = np.r_[np.geomspace(1e-3, 0.02, 3), COUNT_STRENGTHS]
    above, own = used = np.nonzero(counts)
    left_out = np.maximum(counts[used] - 1, 0), np.maximum(counts.sum(axis=1)[above] - 1, 0)
    scores = _log_shrunk(*left_out, frequencies[own], strengths) @ counts[used]
    table = counts + strengths[scores.argmax()] * frequencies
    return np.asarray(table / table.sum(axis=1, keepdims=True))


def edge_gains(rows: CodedRows, child: int) -> Floats:
    """Return what the child gains by each parent, over having none, less the edge's price."""
    n_levels, seen = np.array(rows.n_levels), rows.codes[:, child] >= 0
    kept = slice(None) if seen.all() else seen
    codes, weights, owners = rows.codes[kept], rows.weights[kept], rows.owners[kept]
    sizes, gains = n_levels * n_levels[child], np.full(len(n_levels), -np.inf)
    if not len(codes):
        return gains
    own = codes[:, child].copy()
    # A parent is compared with none on the rows that have that parent.
    logs = _leave_one_out(0 * own[:, None], own, weights, owners, np.ones(1, int))[1]
    alone = np.einsum("n,np->p", logs[owners, 0, own] * weights, codes >= 0)
    for chosen, kernels in (
        (sizes <= MOST_OWN_ENTRIES, owners),
        ((sizes > MOST_OWN_ENTRIES) & (sizes <= MOST_SHARED_ENTRIES), 0 * owners),
    ):
        chosen[child] = False
        if chosen.any():
            above = codes.compress(chosen, axis=1)
            scores = _leave_one_out(above, own, weights, kernels, n_levels[chosen])[0]
            gains[chosen] = scores - alone[chosen]
    return np.asarray(gains - PRICE_IN_TOTAL - PRICE_PER_ROW * rows.weights.sum())


def kernel_gain(rows: CodedRows, parent: int, child: int) -> float:
    """Return what a code gains by a table in every kernel, over a shared one, less its price."""
    above = 0 * rows.codes[:, :1] if parent < 0 else rows.codes[:, [parent]]
    n_levels = np.array([1 if parent < 0 else rows.n_levels[parent]])
    own, shared = (
        _leave_one_out(above, rows.codes[:, child], rows.weights, owners, n_levels)[0][0]
        for owners in (rows.owners, 0 * rows.owners)
    )
    return float(own - shared - PRICE_IN_TOTAL - PRICE_PER_ROW * rows.weights.sum())


def _leave_one_out(
    parents: Indices, child: Indices, weights: Floats, owners: Indices, n_levels: Indices
) -> tuple[Floats, Floats]:
    """Predict each row's child from each of its parents, by the other rows.

    Return each parent's log-likelihood, and the log-probabilities (k, all parents' levels, own).
    The prior is that of EM: the table of all kernels, tilted toward the kernel's own levels.
    """
    firsts, n_kernels, width = np.cumsum(n_levels) - n_levels, owners.max() + 1, child.max() + 1
    height = n_levels.sum() + 1  # the last level stands for a missing parent
    keys = parents + firsts
    keys[parents < 0] = height - 1
    keys *= width
    keys += (owners * (height * width) + child)[:, None]
    counts = np.bincount(keys.ravel(), weights.repeat(len(firsts)), n_kernels * height * width)
    counts = counts.reshape(n_kernels, height, width)[:, :-1]
    pooled, totals = counts.sum(axis=0), counts.sum(axis=2)
    frequencies = np.bincount(child, weights) + 1 / width
    frequencies /= frequencies.sum()
    kernel, level, own = used = np.nonzero(counts)
    parent, pooled_totals = np.arange(len(firsts)).repeat(n_levels), pooled.sum(axis=1)
    means = np.maximum(pooled[level, own] - 1, 0) + frequencies[own]
    means /= np.maximum(pooled_totals[level], 1)
    if n_kernels > 1 and height > 2:
        table = (pooled + frequencies) / (pooled_totals[:, None] + 1)
        observed = np.add.reduceat(counts, firsts, axis=1) + TILT_ROWS
        expected = np.add.reduceat(totals[:, :, None] * table, firsts, axis=1) + TILT_ROWS
        scales = np.einsum("klc,lc->kl", (observed / expected)[:, parent], table)
        at = kernel, parent[level], own
        means *= (observed[at] - 1) / expected[at] / scales[kernel, level]
    elif n_kernels == 1:
        means = frequencies[own]
    left_out = np.maximum(counts[used] - 1, 0), np.maximum(totals[kernel, level] - 1, 0)
    logs = _log_shrunk(*left_out, np.minimum(means, 1), STRENGTHS)
    sums = [np.bincount(parent[level], one * counts[used], len(firsts)) for one in logs]
    best = np.zeros((n_kernels, height, width))
    best[used] = logs[np.argmax(sums, axis=0)[parent[level]], np.arange(len(level))]
    return np.max(sums, axis=0), best


def _log_shrunk(counts: Floats, totals: Floats, means: Floats, strengths: Floats) -> Floats:
    """Return the log of the posterior mean, for each strength of the Dirichlet prior."""
    return np.asarray(np.log((counts + strengths[:, None] * means) / (totals + strengths[:, None])))


def best_forest(gains: Floats) -> list[int]:
    """Return the parents that maximise the sum of gains[parent, child]. A root gains 0."""
    n = len(gains)
    graph = np.full((n + 1, n + 1), -np.inf)
    graph[:n, :n], graph[n, :n] = gains, 0  # node n is above every root
    np.fill_diagonal(graph, -np.inf)
    return [-1 if parent == n else parent for parent in _arborescence(graph)[:n].tolist()]


def _arborescence(graph: Floats) -> Indices:
    """Find the best tree under the last node, by the algorithm of Chu, Liu and Edmonds."""
    parents: Indices = graph.argmax(axis=0)
    root = len(graph) - 1
    parents[root] = root
    ancestors = parents
    for _ in range(len(graph).bit_length()):
        ancestors = ancestors[ancestors]
    if (ancestors == root).all():
        return parents
    # Contract one cycle into a single node. To enter it at a node is to give up that node's edge.
    cycle = [int(ancestors[ancestors != root][0])]
    while (node := int(parents[cycle[-1]])) != cycle[0]:
        cycle.append(node)
    others = np.setdiff1d(np.arange(len(graph)), cycle)
    entering = graph[others][:, cycle] - graph[parents[cycle], cycle]
    leaving = graph[cycle][:, others]
    smaller = np.full((len(others) + 1,) * 2, -np.inf)
    smaller[1:, 1:] = graph[np.ix_(others, others)]
    smaller[1:, 0], smaller[0, 1:] = entering.max(axis=1), leaving.max(axis=0)
    found = _arborescence(smaller) - 1
    parents[others] = np.where(found[1:] < 0, np.take(cycle, leaving.argmax(0)), others[found[1:]])
    parents[cycle[entering[found[0]].argmax()]] = others[found[0]]
    return parents
