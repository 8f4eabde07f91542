"""Expectation-maximisation on a set of rows."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gakde._density.kernels import Kernels, Shapes, as_conditional, as_joint
from gakde._engine import _core, em
from gakde._engine.kernel_sums import to_tiles
from gakde._engine.runtime import CALL_WORK, kernel_work, threads_for
from gakde._typing import Floats, Indices

# EM has converged when a step gains less than this log-density for each pair of columns.
TOLERANCE = 2e-6
# In standard units. A common fill value of 3e38 sets its column's unit, and dwarfs the rest.
SMALLEST_VARIANCE = 1e-91
# With more numbers than this a table is *wide*. A row then seldom leaves its kernel.
WIDE = 30


class Assignment(NamedTuple):
    """How a mixture explains the rows."""

    owners: Indices  # each row's kernel, drawn by the responsibilities
    scores: Floats  # each row's log-density
    losses: Floats  # what the log-likelihood would lose without each kernel


class TrainingRows:
    """Rows of numbers and then entries of tables, with neighbours together.

    A weight of 1 is one row. With `parts`, each is some rows with weights of its own, from which a
    mixture may learn; otherwise all rows are the one part.
    """

    # Every kernel's weight counts this many rows more than it has.
    prior_weight = 0.5
    # A kernel is skipped on a tile where it lies this many bits below every row's best.
    cutoff = 14.0

    def __init__(
        self,
        values: Floats,
        weights: Floats,
        rounding_variance: Floats,
        shapes: Shapes,
        n_threads: int,
        parts: Sequence[tuple[Indices, Floats]] = (),
    ) -> None:
        self.values, self.weights, self.total = values, weights, float(weights.sum())
        self.rounding_variance, self.shapes, self.n_threads = rounding_variance, shapes, n_threads
        self.n_features = d = len(rounding_variance)
        has_missing = bool(np.isnan(values[:, :d].sum()))
        self.layout = _core.Layout(rounding_variance, shapes, has_missing)
        self.is_mixed, self.is_wide = has_missing or bool(shapes), d > WIDE
        self.tolerance = TOLERANCE * values.shape[1] ** 2
        self.kernel_work = kernel_work(values.shape[1])
        self.matrix_work = 4 * (d + 100) * kernel_work(d)

        self._parts = parts or [(np.arange(len(values)), weights)]
        self.totals = np.array([own.sum() for _, own in self._parts], float)
        n_rows = np.array([len(rows) for rows, _ in self._parts], np.intp)
        self.n_tiles = -(-n_rows // _core.TILE_ROWS)
        self.first_tiles = np.cumsum(self.n_tiles) - self.n_tiles

    @cached_property
    def tiles(self) -> Floats:
        """The parts one after another, each padded to whole tiles by a row without weight."""
        starts = _core.TILE_ROWS * self.first_tiles
        indices = np.repeat([rows[-1] for rows, _ in self._parts], _core.TILE_ROWS * self.n_tiles)
        weights = np.zeros(len(indices))
        for start, (rows, own) in zip(starts.tolist(), self._parts, strict=True):
            indices[start : start + len(rows)], weights[start : start + len(rows)] = rows, own
        return to_tiles(self.values, weights, indices, self.n_threads)

    def like(
        self, values: Floats, weights: Floats, parts: Sequence[tuple[Indices, Floats]] = ()
    ) -> "TrainingRows":
        """Return other rows with the same columns."""
        columns = self.rounding_variance, self.shapes
        rows = TrainingRows(values, weights, *columns, self.n_threads, parts)
        rows.prior_weight, rows.frequencies = self.prior_weight, self.frequencies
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

    @cached_property
    def conditional_frequencies(self) -> Floats:
        """Each entry's share of the rows that have its parent's level."""
        return as_conditional(self.frequencies, self.shapes)

    def threads_for(self, work: float) -> int:
        """Choose the threads for a loop over these rows."""
        return threads_for(work, self.n_threads)

    def improve(
        self,
        kernels: Kernels,
        n_steps: int,
        *,
        held: Floats | float | None = None,
        fixed_centers: bool = False,
        background: Kernels | None = None,
    ) -> Kernels:
        """Return the kernels after some steps.

        The first step chooses the priors, unless each kernel is `held` as its own, worth so many
        rows. A `background` takes its part of the rows but stays as it is.
        """
        genes, mixtures = self._mixtures(kernels, background)
        if held is not None:
            mixtures.hold(np.full(kernels.size, held, float))
        mixtures.improve(n_steps, held is None, self.tolerance, fixed_centers)
        return self.as_kernels(genes[0]).normalized()

    def assign(self, kernels: Kernels) -> Assignment:
        """Assign the rows to kernels."""
        owners, scores, losses = self._mixtures(kernels, None)[1].assign()
        return Assignment(owners[0, : len(self.values)], scores[0, : len(self.values)], losses[0])

    def score(self, kernels: Kernels) -> Floats:
        """Return each row's log-density."""
        return self._mixtures(kernels, None)[1].score()[0, : len(self.values)]

    def mean_score(self, kernels: Kernels) -> float:
        """Return the weighted mean log-density."""
        return float((self.weights * self.score(kernels)).sum() / self.total)

    def nearest(self, kernels: Kernels, count: int, taken: Indices | None) -> Indices:
        """List each kernel's `count` nearest rows, in its own metric, that are not `taken`."""
        allowed = np.ones(len(self.values), np.uint8)
        if taken is not None:
            allowed[taken] = 0
        count, work = min(count, int(allowed.sum())), len(allowed) * kernels.size * self.kernel_work
        groups = np.array_split(self.pack(kernels), min(1 + int(work / CALL_WORK), kernels.size))
        found = (em.nearest(self.tiles, g, allowed, count, self.threads_for(work)) for g in groups)
        return np.vstack(list(found))

    def pack(self, kernels: Kernels | None) -> Floats:
        """Return a row for each kernel, in the form that the E-step reads."""
        if kernels is None:
            return np.empty((0, self.layout.kernel_length))
        parts = kernels.weights, kernels.centers, kernels.covariances, kernels.probabilities
        return self.layout.pack(*parts, self.threads_for(kernels.size * self.matrix_work))

    def as_kernels(self, genes: Floats) -> Kernels:
        """Undo `as_genes`."""
        d, end = self.n_features, self.layout.first_level
        covariances = genes[:, 1 + d : end].reshape(len(genes), d, d)
        return Kernels.of(genes[:, 0], genes[:, 1 : 1 + d], covariances, genes[:, end:]).copy()

    def _mixtures(self, kernels: Kernels, background: Kernels | None) -> tuple[Floats, em.Mixtures]:
        genes, sizes = as_genes(kernels)[None], np.array([kernels.size], np.intp)
        return genes, em.Mixtures(self, np.zeros(1, np.intp), genes, sizes, self.pack(background))


def as_genes(kernels: Kernels) -> Floats:
    """Return a row for each kernel: its weight, centre, covariance and probabilities."""
    covariances = kernels.covariances.reshape(kernels.size, -1)
    return np.hstack(
        [kernels.weights[:, None], kernels.centers, covariances, kernels.probabilities]
    )
