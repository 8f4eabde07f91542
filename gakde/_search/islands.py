"""Deals a table's rows to islands. Each breeds its own mixtures, and holds out its own rows."""

import numpy as np

from gakde._engine import _core
from gakde._rows.observations import LARGEST_FOLD
from gakde._rows.sampling import subsample
from gakde._rows.table import effective_rows
from gakde._search.em import TrainingRows
from gakde._search.standardized import StandardTable
from gakde._typing import Floats, Generator, Indices

# Each island holds out one of this many folds. Further islands come from further rounds of folds.
N_FOLDS = 5
# The islands see at most this many rows for each kernel that is allowed, counting at least 32.
ROWS_PER_KERNEL = 600
# All islands together have about this many rows, so a large table has one island.
ISLAND_ROWS = 7_500
# This many on all islands keep the seed from moving over a few percent of a small sample's mass.
MOST_CHROMOSOMES = 100
# Missing values, codes and many columns make an island cost more, so such tables have fewer.
COSTLY_ISLAND_ROWS = 2_000
MOST_COSTLY_ISLANDS = 3
# A validation row scores at most this far below the typical one, for each column. Otherwise the
# noise of extreme outliers would decide every comparison.
CLIP_DEPTH = 50.0


class Islands:
    """The `training` and `held_out` rows have a part for each island: at least `n_folds` of them.

    The *validation rows* are those that some island holds out. `folds` lists the entries of the
    observations that each of the first `n_folds` has never seen, unless one has too few to learn.
    """

    def __init__(
        self, data: StandardTable, n_kernels: int, n_chromosomes: int, n_folds: int, rng: Generator
    ) -> None:
        rows = data.everything
        chosen, weights = subsample(data.entry_weights, ROWS_PER_KERNEL * max(n_kernels, 32), rng)
        if len(chosen) < len(data.entries):
            weights *= min(1, effective_rows(weights) / weights.sum())
        entries, indices = data.entries[chosen], data.entry_rows[chosen]
        n_rows = min(len(indices), data.n_rows)
        if rows.is_wide or rows.is_mixed:
            wanted = min(round(COSTLY_ISLAND_ROWS / n_rows), MOST_COSTLY_ISLANDS)
        else:
            wanted = min(
                round(ISLAND_ROWS / n_rows), max(MOST_CHROMOSOMES // n_chromosomes, N_FOLDS)
            )
        wanted = max(wanted, n_folds, 1)
        n_rounds = max(1, round(wanted / N_FOLDS))
        dealt = [data.observations.assign_folds(N_FOLDS, rng) for _ in range(n_rounds)]
        rounds = [labels[entries] for labels in dealt]
        folds = [np.flatnonzero(np.bincount(labels))[:wanted] for labels in rounds]
        validated = np.flatnonzero(rounds[0] <= folds[0][-1])

        sizes = np.bincount(rounds[0], weights) / weights.sum()
        self.folds = [np.flatnonzero(dealt[0] == fold) for fold in folds[0][:n_folds]]
        if sizes.max() > LARGEST_FOLD:
            self.folds = []

        training: list[tuple[Indices, Floats]] = []
        held_out: list[tuple[Indices, Floats]] = []
        # In each round, a validation row is scored on one island, and in one place there.
        homes, places = np.empty((2, n_rounds, len(validated)), np.intp)
        for number, labels in enumerate(rounds):
            for fold in folds[number]:
                learnt = labels != fold
                totals = np.bincount(indices, weights * learnt if learnt.any() else weights)
                training.append((np.flatnonzero(totals), totals[totals > 0].astype(float)))
                held = np.flatnonzero(labels[validated] == fold)
                homes[number, held] = len(held_out)
                places[number, held] = np.arange(len(held))
                held_out.append((held, np.ones(len(held))))
        self.count, self.training = len(training), rows.like(rows.values, rows.weights, training)

        # Rows move within their rounding, so that a spike on a rounded value earns nothing.
        values, d, weights = rows.values[indices[validated]], rows.n_features, weights[validated]
        values[:, :d] += (rng.random((len(values), d)) - 0.5) * np.sqrt(12 * rows.rounding_variance)
        columns = np.zeros(d), rows.shapes, rows.n_threads
        self.held_out = TrainingRows(values, weights, *columns, held_out)
        self._slots = homes * self.held_out.n_tiles.max() * _core.TILE_ROWS + places
        self.weights = weights / weights.sum()
        self.n_validation = min(float(weights.sum()), effective_rows(weights))

        broad = TrainingRows(values, weights, *columns).score(data.background)
        self._floors = self._by_place(np.fmax(broad, np.median(broad) - CLIP_DEPTH * (1 + d)))
        self._weights = self._by_place(self.weights / n_rounds)
        self.shares = self._weights.sum(axis=(1, 2))  # of the validation rows' weight
        self._weights /= self.shares[:, None, None]

    def floored(self, scores: Floats) -> Floats:
        """Raise the held-out scores, by (island, chromosome, place), to the background's."""
        return np.asarray(np.fmax(scores, self._floors, out=scores))

    def means(self, scores: Floats) -> Floats:
        """Return each chromosome's weighted mean of such scores."""
        return np.asarray((scores * self._weights).sum(axis=2))

    def by_row(self, scores: Floats) -> Floats:
        """Rearrange such scores as (a chromosome that held it out, validation row)."""
        by_chromosome = scores.swapaxes(0, 1).reshape(scores.shape[1], -1)
        return np.asarray(by_chromosome.take(self._slots, axis=1)).reshape(-1, len(self.weights))

    def _by_place(self, of_rows: Floats) -> Floats:
        placed = np.zeros((self.count, 1, self.held_out.n_tiles.max() * _core.TILE_ROWS))
        placed.ravel()[self._slots] = of_rows
        return placed
