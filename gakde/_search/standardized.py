"""A table in standard units, and the samples of it that the stages learn from."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gakde._density.kernels import Kernels, Shapes, as_joint
from gakde._engine import _core
from gakde._engine.runtime import in_parallel, threads_for
from gakde._rows.distinct import Rows
from gakde._rows.measures import ColumnMeasures, even_sample, read_rounding
from gakde._rows.observations import Observations
from gakde._schema.profile import far_rows
from gakde._search.em import SMALLEST_VARIANCE, TrainingRows
from gakde._typing import Floats, Generator, Indices

# The background is one kernel, this many times the table's covariance and with half a row's weight.
# It keeps a row beyond all those seen from scoring absurdly low.
BACKGROUND_WIDTH = 9.0
# A heavy row on a heap is spread over its cell in at most this many parts.
MOST_PARTS = 64
# Threads copy a large table in blocks of this many cells.
BLOCK_CELLS = 250_000


class StandardTable:
    """The distinct rows but the wild ones, standardised, and with neighbours together.

    `rows` are real. `everything` is what EM learns from, in which heaps are spread out. Each of
    the observations' `entries` has its row there, and its weight. With `shapes`, the rows are a
    table's latent numbers and codes.
    """

    def __init__(
        self,
        observations: Observations,
        columns: ColumnMeasures,
        shapes: Shapes | None,
        rng: Generator,
        n_threads: int,
    ) -> None:
        self._is_latent, shapes = shapes is not None, shapes or ()
        self.columns, self.n_rows = columns, observations.local_rows
        self.observations, rows, d = observations, observations.rows, len(columns.scale)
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
        self.entries = np.flatnonzero(~wild[observations.indices])
        self.entry_rows = ranks[observations.indices[self.entries]]
        self.entry_weights = unit * observations.weights[self.entries]
        self.everything = self._spread_heaps(rng)

    @cached_property
    def log_unit(self) -> float:
        """By how much standard units raise the mean log-density. A missing value has no unit."""
        seen = ~np.isnan(self.rows.values[:, : len(self.columns.scale)])
        shares = 1 if seen.all() else np.average(seen, axis=0, weights=self.rows.weights)
        return float((shares * np.log(self.columns.scale)).sum())

    def in_table_units(self, kernels: Kernels) -> Kernels:
        """Return finished kernels for the rows as they were given."""
        return kernels.normalized().transformed(self.columns.location, self.columns.scale)

    def in_standard_units(self, kernels: Kernels) -> Kernels:
        """Undo `in_table_units`."""
        location, scale = self.columns.location, self.columns.scale
        centered = kernels._replace(centers=kernels.centers - location)
        return centered.transformed(np.zeros(len(scale)), 1 / scale)

    @cached_property
    def background(self) -> Kernels:
        """The broad kernel that covers the tails of the table's body."""
        rows, d = self.real, self.real.n_features
        frequencies = rows.frequencies
        tables = (frequencies + as_joint(np.ones(len(frequencies)), rows.shapes))[None] / 2
        broad = Kernels.of(np.ones(1), np.zeros((1, d)), np.eye(d)[None], tables)
        if self._is_latent:  # it must be broad in every number, whatever predicts them
            squares = np.nan_to_num(rows.values[~self.remote, :d]) ** 2
            broad.covariances[0] *= np.maximum(squares.mean(axis=0), 1)
        else:
            if self.remote.any():
                rows = rows.like(rows.values[~self.remote], rows.weights[~self.remote])
            broad = rows.improve(broad, 1, held=0)
        return broad._replace(
            weights=np.array([0.5 / max(self.n_rows, 10)]),
            covariances=BACKGROUND_WIDTH * broad.covariances,
            is_background=np.ones(1, bool),
        )

    def _spread_heaps(self, rng: Generator) -> TrainingRows:
        """Move each value that was rounded coarsely to somewhere in its cell."""
        heaps = {j: one for j, one in enumerate(self.roundings) if one.heaped is not None}
        if not heaps:
            return self.real
        heaped = np.any([np.asarray(one.heaped) for one in heaps.values()], axis=0)[self.entry_rows]
        parts = np.where(heaped, np.clip(self.entry_weights.round(), 1, MOST_PARTS), 1).astype(
            np.intp
        )
        order = np.argsort(self.entry_rows, kind="stable")
        order = order.repeat(parts[order])
        sources, self.entry_weights = self.entry_rows[order], (self.entry_weights / parts)[order]
        self.entries, self.entry_rows = self.entries[order], np.arange(len(order))
        values = self.rows.values[sources]
        for j, (_, in_heap, step, _) in heaps.items():
            moved = np.asarray(in_heap)[sources]
            values[moved, j] += (rng.random(moved.sum()) - 0.5) * step / self.columns.scale[j]
        return self.real.like(values, self.entry_weights)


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
