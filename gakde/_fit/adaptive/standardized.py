"""A table in standard units, and the samples of it that the stages learn from."""

from typing import TYPE_CHECKING

import numpy as np

from gakde._data.distinct import Rows
from gakde._data.measures import measure_columns
from gakde._data.observations import Observations
from gakde._data.table import Table, effective_rows
from gakde._fit.adaptive.components import Components
from gakde._fit.adaptive.em import TrainingRows
from gakde._fit.adaptive.size_search import Fold
from gakde._typing import Floats, Indices

if TYPE_CHECKING:
    from numpy.random import Generator

# The search sees at most this many rows. The last steps of EM see them all.
SEARCH_ROWS = 160_000
N_FOLDS = 5
# Small tables use all the folds, large ones only one: about this many rows in all.
FOLD_ROWS = 7_500
# The background is one kernel, this many times the table's covariance and with half a row's weight.
# It keeps a row beyond all those seen from scoring absurdly low.
BACKGROUND_WIDTH = 9.0


class StandardTable:
    """The distinct rows, standardised, and ordered so that neighbours stand together."""

    def __init__(self, table: Table, observations: Observations, n_threads: int) -> None:
        from scipy.spatial import KDTree

        rows, self._observations = observations.rows, observations
        self.columns = columns = measure_columns(rows.values, table.names)
        values = columns.standardize(rows.values)
        order = KDTree(np.arcsinh(values), leafsize=64, compact_nodes=False).indices
        self.rows = Rows(values[order], rows.weights[order], rows.numbers[order])
        ranks = np.empty_like(order)
        ranks[order] = np.arange(len(order))
        self._places, self._weights = ranks[observations.places], observations.weights
        self._rounding_variance, self._n_threads = columns.rounding_variance, n_threads
        self.n_rows = observations.effective_rows
        weights = self.rows.weights * (self.n_rows / self.rows.weights.sum())
        self.everything = TrainingRows(
            self.rows.values, weights, self._rounding_variance, n_threads
        )

    def some_rows(self, count: int, rng: "Generator") -> Rows:
        """Return at most `count` distinct rows that stand for all."""
        chosen, weights = _subsample(self.rows.weights, count, rng)
        return Rows(self.rows.values[chosen], weights, self.rows.numbers[chosen])

    def folds(self, rng: "Generator") -> list[Fold]:
        """Deal the observations into folds, and hold out a different one from each fold."""
        chosen, weights = _subsample(self._weights, SEARCH_ROWS, rng)
        places, weights = (
            self._places[chosen],
            weights * (min(self.n_rows, effective_rows(weights)) / weights.sum()),
        )
        labels = self._observations.deal(N_FOLDS, rng)[chosen]
        values, rounding_variance, folds = self.rows.values, self._rounding_variance, []
        for fold in range(min(N_FOLDS, len(places), max(1, round(FOLD_ROWS / len(places))))):
            totals = np.bincount(places, weights * (labels != fold), len(values)).astype(float)
            training = TrainingRows(
                values[totals > 0], totals[totals > 0], rounding_variance, self._n_threads
            )
            # Jitter within the rounding, so that a spike on a rounded value earns nothing.
            held_out = values[places[labels == fold]]
            held_out += (rng.random(held_out.shape) - 0.5) * np.sqrt(12 * rounding_variance)
            folds.append(Fold(training, held_out, weights[labels == fold]))
        return folds

    def background(self) -> Components:
        """Return the broad kernel that covers the tails."""
        d = len(self._rounding_variance)
        # As wide as the farthest row at first, so that no row is beyond float64's reach.
        reach = 1 + np.abs(self.rows.values).max(axis=0)
        whole = Components.plain(np.ones(1), np.zeros((1, d)), np.diag(reach**2)[None])
        whole = self.everything.improve(whole._replace(prior_scatter=np.zeros((1, d, d))), 1)
        weight = np.array([0.5 / max(self.n_rows, 10)])
        return Components.plain(weight, whole.centers, BACKGROUND_WIDTH * whole.covariances)


def _subsample(weights: Floats, count: int, rng: "Generator") -> tuple[Indices, Floats]:
    """Choose rows by priority sampling, with new weights that keep every sum unbiased."""
    if len(weights) <= count:
        return np.arange(len(weights)), weights
    priorities = weights / (1 - rng.random(len(weights)))
    order = np.argpartition(-priorities, count)
    chosen = np.sort(order[:count])
    return chosen, np.maximum(weights[chosen], priorities[order[count]])
