"""A table in standard units, and the samples of it that the stages learn from."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gakde._density.kernels import Kernels, Shapes
from gakde._engine import _core
from gakde._engine.runtime import in_parallel, threads_for
from gakde._rows.distinct import Rows
from gakde._rows.measures import ColumnMeasures, even_sample, read_rounding
from gakde._rows.observations import Observations
from gakde._rows.sampling import subsample
from gakde._rows.table import effective_rows
from gakde._schema.profile import far_rows
from gakde._search.em import SMALLEST_VARIANCE, TrainingRows
from gakde._search.size_search import Fold
from gakde._typing import Floats, Generator, Indices

# The search sees at most this many rows. The last steps of EM see them all.
SEARCH_ROWS = 160_000
N_FOLDS = 5
# Small tables use all the folds, large ones only one: about this many rows in all.
# A narrow table's row counts as less.
FOLD_ROWS, NARROW_ROW = 7_500, 0.7
# Missing values, codes and many columns make a fold cost more, and such a table gets more members.
MIXED_FOLD_ROWS, MIXED_FOLDS = 3_000, 3
WIDE_FOLD_ROWS, WIDE_FOLDS = 1_000, 2
# The background is one kernel, this many times the table's covariance and with half a row's weight.
# It keeps a row beyond all those seen from scoring absurdly low.
BACKGROUND_WIDTH = 9.0
# A heavy row on a heap is spread over its cell in at most this many parts.
MOST_PARTS = 64
# Threads copy a large table in blocks of this many cells.
BLOCK_CELLS = 250_000


class StandardTable:
    """The distinct rows but the wild ones, standardised, and with neighbours together.

    `rows` are real. `everything` is what EM learns from, in which heaps are spread out.
    """

    def __init__(
        self,
        observations: Observations,
        columns: ColumnMeasures,
        shapes: Shapes,
        rng: Generator,
        n_threads: int,
    ) -> None:
        self.columns, self.n_rows = columns, observations.local_rows
        self.slow_series = observations.slow
        self._observations, rows, d = observations, observations.rows, len(columns.scale)
        unit = self.n_rows / rows.weights.sum()
        values = np.empty((len(rows), d + len(shapes)))

        def standardize(block: slice) -> None:
            values[block, :d] = columns.standardize(rows.values[block, :d])
            values[block, d:] = rows.values[block, d : d + len(shapes)]

        in_parallel(standardize, _row_blocks(values), n_threads)
        remote, wild = far_rows(values[:, :d], rows.weights)
        order = _core.neighbours_together(values, d, threads_for(10 * values.size, n_threads))
        order = _group_by_pattern(order[~wild[order]], np.isnan(values[:, :d]))
        self.rows = Rows(
            _take_rows(values, order, n_threads), unit * rows.weights[order], rows.numbers[order]
        )
        self.remote = remote[order]

        sample = even_sample(self.rows.weights)
        self.roundings = [
            read_rounding(rows.values[:, j], order, self.rows.weights, sample, columns.spacing[j])
            for j in range(d)
        ]
        variances = np.array([one.variance for one in self.roundings]) / columns.scale**2
        variances = np.where(
            columns.constant,
            np.maximum(variances, columns.rounding_variance),
            variances + SMALLEST_VARIANCE,
        )
        self.real = TrainingRows(self.rows.values, self.rows.weights, variances, shapes, n_threads)

        ranks = np.full(len(values), -1)
        ranks[order] = np.arange(len(order))
        self._entries = np.flatnonzero(~wild[observations.indices])
        self._indices = ranks[observations.indices[self._entries]]
        self._weights = unit * observations.weights[self._entries]
        self.everything = self._spread_heaps(rng)

    @property
    def log_unit(self) -> float:
        """By how much standard units raise the mean log-density. A missing value has no unit."""
        seen = ~np.isnan(self.rows.values[:, : len(self.columns.scale)])
        shares = 1 if seen.all() else np.average(seen, axis=0, weights=self.rows.weights)
        return float((shares * np.log(self.columns.scale)).sum())

    def in_table_units(self, kernels: Kernels) -> Kernels:
        """Return finished kernels for the rows as they were given."""
        return kernels.normalized().transformed(self.columns.location, self.columns.scale)

    def in_standard_units(self, kernels: Kernels) -> Kernels:
        """Undo `in_table_units`, and make the kernels ready for EM."""
        location, scale = self.columns.location, self.columns.scale
        centered = kernels._replace(centers=kernels.centers - location)
        return centered.transformed(np.zeros(len(scale)), 1 / scale).with_priors()

    def some_rows(self, count: int, rng: Generator) -> Rows:
        """Return at most `count` distinct rows that stand for all."""
        chosen, weights = subsample(self.rows.weights, count, rng)
        return Rows(self.rows.values[chosen], weights, self.rows.numbers[chosen])

    def folds(self, rng: Generator) -> list[Fold]:
        """Deal the observations into folds, and hold out a different one each time."""
        chosen, weights = subsample(self._weights, SEARCH_ROWS, rng)
        if len(chosen) < len(self._weights):
            weights *= min(1, effective_rows(weights) / weights.sum())
        indices, labels = self._indices[chosen], self._observations.assign_folds(N_FOLDS, rng)
        labels, rows, folds = labels[self._entries[chosen]], self.everything, []
        present = np.flatnonzero(np.bincount(labels))
        n_rows = min(len(indices), self.n_rows) * (NARROW_ROW if rows.values.shape[1] <= 3 else 1)
        if rows.is_wide:
            wanted = min(WIDE_FOLD_ROWS / n_rows, WIDE_FOLDS)
        elif rows.is_mixed:
            wanted = min(MIXED_FOLD_ROWS / n_rows, MIXED_FOLDS)
        else:
            wanted = FOLD_ROWS / n_rows
        for fold in present[: max(1, round(wanted))]:
            learnt = (labels != fold) | (len(present) == 1)
            totals = np.bincount(indices, weights * learnt, len(rows.values)).astype(float)
            training = rows.like(rows.values.compress(totals > 0, axis=0), totals[totals > 0])
            held = np.flatnonzero(labels == fold)
            held = held[np.argsort(indices[held], kind="stable")]
            folds.append(Fold(training, self._jittered(indices[held], weights[held], rng)))
        return folds

    @cached_property
    def background(self) -> Kernels:
        """The broad kernel that covers the tails of the table's body."""
        rows, d = self.real, self.real.n_features
        if self.remote.any():
            rows = rows.like(rows.values[~self.remote], rows.weights[~self.remote])
        # A thin prior keeps a column with one value or none from having no variance.
        whole = Kernels.plain(np.ones(1), np.zeros((1, d)), np.eye(d)[None], rows.frequencies[None])
        whole.prior_scatter[0] = (
            np.diag(np.isnan(rows.values[:, :d]).any(axis=0) * 1.0) if rows.is_mixed else 0
        )
        whole = rows.improve(whole, 1 + 4 * bool(whole.prior_scatter.any()))
        weight = np.array([0.5 / max(self.n_rows, 10)])
        covariances = BACKGROUND_WIDTH * whole.covariances
        broad = Kernels.plain(weight, whole.centers, covariances, rows.frequencies[None])
        return broad._replace(is_background=np.ones(1, bool))

    def _jittered(self, indices: Indices, weights: Floats, rng: Generator) -> TrainingRows:
        """Move rows within their rounding, so that a spike on a rounded value earns nothing."""
        rows, d = self.everything, self.everything.n_features
        values = rows.values.take(indices, axis=0)
        values[:, :d] += (rng.random((len(values), d)) - 0.5) * np.sqrt(12 * rows.rounding_variance)
        return TrainingRows(values, weights, np.zeros(d), rows.shapes, rows.n_threads)

    def _spread_heaps(self, rng: Generator) -> TrainingRows:
        """Move each value that was rounded coarsely to somewhere in its cell."""
        heaps = {j: one for j, one in enumerate(self.roundings) if one.heaped is not None}
        if not heaps:
            return self.real
        heaped = np.any([np.asarray(one.heaped) for one in heaps.values()], axis=0)[self._indices]
        parts = np.where(heaped, np.clip(self._weights.round(), 1, MOST_PARTS), 1).astype(np.intp)
        order = np.argsort(self._indices, kind="stable")
        order = order.repeat(parts[order])
        sources, self._weights = self._indices[order], (self._weights / parts)[order]
        self._entries, self._indices = self._entries[order], np.arange(len(order))
        values = self.rows.values[sources]
        for j, (_, in_heap, step, _) in heaps.items():
            moved = np.asarray(in_heap)[sources]
            values[moved, j] += (rng.random(moved.sum()) - 0.5) * step / self.columns.scale[j]
        return self.real.like(values, self._weights)


def _row_blocks(values: Floats) -> list[slice]:
    size = 1 + BLOCK_CELLS // max(values.shape[1], 1)
    return [slice(start, start + size) for start in range(0, len(values), size)]


def _take_rows(values: Floats, order: Indices, n_threads: int) -> Floats:
    taken = np.empty((len(order), values.shape[1]))

    def take(block: slice) -> None:
        taken[block] = values.take(order[block], axis=0)

    in_parallel(take, _row_blocks(taken), n_threads)
    return taken


def _group_by_pattern(order: Indices, missing: NDArray[np.bool_]) -> Indices:
    """Sort each tile by pattern of missing values: the E-step reuses work between equal ones."""
    if not missing.any():
        return order
    tiles = np.arange(len(order)) // _core.TILE_ROWS
    return order[np.lexsort((*np.packbits(missing[order], axis=1).T, tiles))]
