"""Expectation-maximisation on a set of rows."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gakde._density.kernels import Kernels, Shapes, as_joint, join
from gakde._engine import _core, em
from gakde._engine.kernel_sums import to_tiles
from gakde._engine.runtime import CALL_WORK, kernel_work, threads_for
from gakde._search.priors import choose_counts, choose_scatters
from gakde._typing import Floats, Generator, Indices

# A kernel is skipped on a tile where it lies this many bits below every row's largest.
CUTOFF = 14.0
# EM has converged when a step gains less than this log-density for each pair of columns.
TOLERANCE = 2e-6
# In standard units. A common fill value of 3e38 sets its column's unit, and dwarfs the rest.
SMALLEST_VARIANCE = 1e-91
# With more numbers than this a table is *wide*. A row then seldom leaves its kernel.
WIDE = 30
# A pass over the rows of this many kernel evaluations outweighs the Python code around it.
JOB_WORK = 200_000

# Whether to try each kernel on each tile, (n_tiles, k). Every pass clears what it has skipped.
Reach = NDArray[np.uint8]


class Assignment(NamedTuple):
    """How a mixture explains the rows."""

    owners: Indices  # each row's kernel, drawn by the responsibilities
    scores: Floats  # each row's log-density
    losses: Floats  # what the log-likelihood would lose without each kernel


class TrainingRows:
    """Rows of numbers and then entries of tables, with neighbours together.

    A weight of 1 is one row.
    """

    # Every kernel's weight counts this many rows more than it has.
    prior_weight = 0.5

    def __init__(
        self,
        values: Floats,
        weights: Floats,
        rounding_variance: Floats,
        shapes: Shapes,
        n_threads: int,
    ) -> None:
        self.values, self.weights, self.total = values, weights, float(weights.sum())
        self.rounding_variance, self.shapes, self.n_threads = rounding_variance, shapes, n_threads
        self.n_features = d = len(rounding_variance)
        has_missing = bool(np.isnan(values[:, :d]).any())
        self.layout = _core.Layout(rounding_variance, shapes, has_missing)
        self.is_mixed = has_missing or bool(shapes)
        self.is_wide = d > WIDE
        self._tiles = to_tiles(values, weights, None, n_threads)

    def like(self, values: Floats, weights: Floats) -> "TrainingRows":
        """Return other rows with the same columns."""
        rows = TrainingRows(values, weights, self.rounding_variance, self.shapes, self.n_threads)
        rows.prior_weight = self.prior_weight
        return rows

    @cached_property
    def frequencies(self) -> Floats:
        """Each entry's share of its table, which is never zero."""
        counts: list[NDArray[Any]] = [np.empty(0)]
        for entries, shape in zip(self.values.T[self.n_features :], self.shapes, strict=True):
            size = shape[0] * shape[1]
            indices = np.nan_to_num(entries, nan=size).astype(np.intp)
            counts.append(np.bincount(indices, self.weights, size + 1)[:-1] + 1 / size)
        return as_joint(np.concatenate(counts), self.shapes)

    def everywhere(self, n_kernels: int) -> Reach:
        """Return the reach of kernels of which nothing is known yet."""
        return np.ones((len(self._tiles), n_kernels), np.uint8)

    def improve(
        self,
        kernels: Kernels,
        n_steps: int,
        *,
        retune: bool = False,
        fixed_centers: bool = False,
        background: Kernels | None = None,
        active: Reach | None = None,
    ) -> Kernels:
        """Return the kernels after some steps, with new priors from the first if `retune`.

        A `background` takes its part of the rows but stays as it is.
        """
        kernels = kernels.copy()
        packed = self._pack(kernels if background is None else join([kernels, background]))
        active = self.everywhere(len(packed)) if active is None else active
        parts, n_threads = self._plan(len(packed))
        matrix_threads = self._matrix_threads(kernels.size)
        parameters = em.Parameters(self.layout, kernels, self.prior_weight)
        likelihood = -np.inf
        for step in range(n_steps):
            results = [
                em.expect(self.layout, self._tiles[p], packed, active[p], CUTOFF, n_threads)
                for p in parts
            ]
            before, likelihood = likelihood, sum(result[0] for result in results)
            sums = sum((result[1] for result in results[1:]), results[0][1])[: kernels.size]
            if retune and step == 0:
                self._retune(kernels, sums)
            packed[: kernels.size] = parameters.maximize(sums, fixed_centers, matrix_threads)
            if abs(likelihood - before) < TOLERANCE * self.total * self.values.shape[1] ** 2:
                break
        return kernels

    def assign(
        self, kernels: Kernels, rng: "Generator | None" = None, active: Reach | None = None
    ) -> Assignment:
        """Assign the rows to kernels. Without `rng`, each row's owner is the median kernel."""
        shape, packed = (len(self._tiles), _core.TILE_ROWS), self._pack(kernels)
        draws, scores = np.full(shape, 0.5) if rng is None else rng.random(shape), np.empty(shape)
        active = self.everywhere(kernels.size) if active is None else active
        # Without a kernel the others are scaled up to fill its place.
        losses = self.total * np.log1p(-np.minimum(kernels.weights, 1 - 1e-12))
        parts, n_threads = self._plan(kernels.size)
        for p in parts:
            arrays = self._tiles[p], packed, active[p]
            losses += em.assign(self.layout, *arrays, CUTOFF, draws[p], scores[p], n_threads)
        n_rows = len(self.values)
        return Assignment(draws.ravel()[:n_rows].astype(np.intp), scores.ravel()[:n_rows], losses)

    def mean_score(self, kernels: Kernels) -> float:
        """Return the weighted mean log-density."""
        return float((self.weights * self.assign(kernels).scores).sum() / self.total)

    def nearest(self, kernels: Kernels, count: int, taken: Indices | None) -> Indices:
        """List each kernel's `count` nearest rows, in its own metric, that are not `taken`."""
        allowed = np.ones(len(self.values), np.uint8)
        if taken is not None:
            allowed[taken] = 0
        count, packed = min(count, int(allowed.sum())), self._pack(kernels)
        parts, n_threads = self._plan(kernels.size)
        groups = np.array_split(packed, min(len(parts), kernels.size))
        return np.vstack([em.nearest(self._tiles, g, allowed, count, n_threads) for g in groups])

    def job_threads(self, n_kernels: int) -> int:
        """Choose the threads on which to fit several mixtures of this size side by side.

        Small ones spend their time in Python, where threads only hinder each other.
        """
        work = len(self.values) * n_kernels * kernel_work(self.values.shape[1])
        return self.n_threads if work > JOB_WORK else 1

    def _retune(self, kernels: Kernels, sums: Floats) -> None:
        d = self.n_features
        moments, counts = np.split(sums, [1 + d * (d + 3) // 2], axis=1)
        if d:
            rows, scatter = choose_scatters(moments, self.rounding_variance, self.n_threads)
            kernels.prior_rows[:], kernels.prior_scatter[:] = rows, scatter
        if self.shapes:
            kernels.prior_counts[:] = choose_counts(counts[:, :-1], self.frequencies, self.shapes)

    def _pack(self, kernels: Kernels) -> Floats:
        parts = kernels.weights, kernels.centers, kernels.covariances, kernels.probabilities
        return self.layout.pack(*parts, self._matrix_threads(kernels.size))

    def _matrix_threads(self, n_matrices: int) -> int:
        """Choose the threads for factorising so many covariances."""
        work = n_matrices * (self.n_features + 100) * kernel_work(self.n_features) * 4
        return threads_for(work, self.n_threads)

    def _plan(self, n_kernels: int) -> tuple[list[slice], int]:
        """Cut the tiles into calls, and choose the number of threads."""
        work = 2 * _core.TILE_ROWS * n_kernels * kernel_work(self.values.shape[1])
        size, n_tiles = max(64, int(4 * CALL_WORK / work)), len(self._tiles)
        parts = [slice(start, start + size) for start in range(0, n_tiles, size)]
        return parts, threads_for(work * n_tiles, self.n_threads)
