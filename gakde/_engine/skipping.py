"""Scores a large mixture without the kernels that cannot change a bit of the result.

Each row's sum begins at a *floor*, a density below that of nearly all rows, which is taken off at
the end. Adding a term under half of the floor's last place changes nothing, so the score is the
same whether such kernels are skipped or not. Rows below the floor are scored again, from zero.

A k-d tree knows which kernels reach each of its leaves, and a batch is sorted by leaf.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gakde._engine import score
from gakde._typing import Floats

FEWEST_KERNELS = 80
MOST_FEATURES = 32  # above it, score.h has no plain sum in single precision
MOST_CENTER_VALUES = 1 << 15  # bounds the memory of building the tree
N_LEAVES = 128
# Building the tree costs about as much as scoring this many rows, so it is put off until then.
BUILD_ROWS = 30_000
# Sorting pays if a thread has this many rows, and if leaves keep at most this share of the kernels.
FEWEST_ROWS = 2048
LARGEST_SHARE = 0.7


class Format(NamedTuple):
    """What a floating-point type allows, in bits."""

    negligible: int  # half of the last place, and one more for the rounding of an exponent
    deepest_floor: int  # below the highest peak


DOUBLE, SINGLE = Format(55, 800), Format(26, 160)


class SkippingMixture:
    """Stands in for a compiled mixture, given its kernels in its own order. `peaks` are in bits."""

    def __init__(
        self,
        core: score.PackedMixture,
        number_format: Format,
        peaks: Floats,
        centers: Floats,
        weights: Floats,
        covariances: Floats,
    ) -> None:
        self.core, self._rows_seen = core, 0
        self._kernels = centers, weights, covariances
        self._radii: Floats | None = None
        n_kernels, d = centers.shape
        if n_kernels < FEWEST_KERNELS or d > MOST_FEATURES or centers.size > MOST_CENTER_VALUES:
            return
        # The floor is the density in the tail of a low kernel: 99% of the weight has higher peaks.
        order = np.argsort(peaks, kind="stable")
        low_peak = peaks[order[np.searchsorted(np.cumsum(weights[order]), 0.01 * weights.sum())]]
        floor = math.floor(low_peak - (d + 2 * math.sqrt(d)) / (2 * math.log(2)))
        if floor > peaks.max() - number_format.deepest_floor:
            core.set_floor(floor * math.log(2))
            self._radii = 2 * math.log(2) * (peaks - floor + number_format.negligible)

    def logpdf(self, x: NDArray[np.floating[Any]], out: Floats, n_threads: int) -> None:
        """Fill `out` with the rows' log-densities."""
        tree = None
        if len(out) >= FEWEST_ROWS * n_threads:
            self._rows_seen += len(out)  # a race between threads can only delay the tree
            tree = self._tree if self._rows_seen >= BUILD_ROWS else None
        (tree or self.core).logpdf(x, out, n_threads)

    @cached_property
    def _tree(self) -> score.KernelTree | None:
        if self._radii is None:
            return None
        with np.errstate(all="ignore"):
            columns, cuts, reach = _grow_tree(*self._kernels, self._radii)
        if reach.mean() > LARGEST_SHARE:
            return None
        reach[~reach.any(axis=1), 0] = True
        return score.KernelTree(self.core, columns, cuts, reach.view(np.uint8))


def _grow_tree(
    centers: Floats, weights: Floats, covariances: Floats, radii: Floats
) -> tuple[NDArray[np.intp], Floats, NDArray[np.bool_]]:
    """Return each node's column and cut, and the kernels within their squared `radii` of each leaf.

    A node halves its mass, in the column where that cuts through the fewest kernels.
    """
    n_kernels, d = centers.shape
    deviations = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    correlations = covariances / deviations[:, :, None] / deviations[:, None, :]
    deviations = np.broadcast_to(deviations, centers.shape)
    rng = np.random.default_rng(0)
    drawn = rng.choice(n_kernels, 16 * N_LEAVES, p=weights / weights.sum())
    points = (centers[drawn] + deviations[drawn] * rng.standard_normal((len(drawn), d)))[None]

    columns, cuts = np.zeros(N_LEAVES, np.intp), np.zeros(N_LEAVES)
    lower, upper = np.full((1, d), -np.inf), np.full((1, d), np.inf)
    reach = np.ones((1, n_kernels), bool)
    while (n := len(reach)) < N_LEAVES:
        nodes, half = np.arange(n), points.shape[1] // 2
        medians = np.partition(points, half, axis=1)[:, half]
        crossed = ((medians[:, None] - centers) / deviations) ** 2 < radii[:, None]
        column = (crossed & reach[:, :, None]).sum(axis=1).argmin(axis=1)
        columns[n : 2 * n], cuts[n : 2 * n] = column, medians[nodes, column]

        order = np.argpartition(points[nodes, :, column], half, axis=1)
        points = points[nodes[:, None], order].reshape(2 * n, half, d)
        lower, upper, reach = lower.repeat(2, 0), upper.repeat(2, 0), reach.repeat(2, 0)
        upper[2 * nodes, column] = lower[2 * nodes + 1, column] = cuts[n : 2 * n]
        node, kernel = np.nonzero(reach)
        box = ((side[node] - centers[kernel]) / deviations[kernel] for side in (lower, upper))
        distances = _least_distances(next(box), next(box), correlations, kernel % len(correlations))
        reach[node, kernel] = ~(distances > radii[kernel])
    return columns, cuts, reach


def _least_distances(
    lower: Floats, upper: Floats, correlations: Floats, kernel: NDArray[np.intp]
) -> Floats:
    """Bound from below the squared Mahalanobis distance from 0 to each box.

    For any v, that is at least the least of 2 v'y - v'Rv over the box. This is coordinate ascent on
    v, where a step gains at least its square.
    """
    v, gained = np.zeros_like(lower), np.zeros(len(lower))
    for j in [*range(lower.shape[1])] * 2:
        before, v[:, j] = v[:, j].copy(), 0
        expected = np.einsum("pi,pi->p", correlations[:, j].take(kernel, axis=0), v)
        v[:, j] = np.clip(expected, lower[:, j], upper[:, j]) - expected
        gained += (v[:, j] - before) ** 2
    return gained
