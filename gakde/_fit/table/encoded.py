"""A table as the engine's rows, under one plan of warps, and the mixtures that are fitted to it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from gakde._data.dependence.observations import Observations
from gakde._data.distinct import Rows
from gakde._data.measures import ColumnMeasures, measure_columns
from gakde._data.table import Table
from gakde._fit.adaptive.stages import FreeFit, fit_mixture
from gakde._fit.adaptive.standardized import StandardTable
from gakde._fit.table.coding import Column
from gakde._fit.table.warp_choice import Plan
from gakde._mixture.em import TrainingRows
from gakde._mixture.kernels import Kernels, join, outer
from gakde._mixture.splitting import mutate, split
from gakde._progress import ProgressReporter
from gakde._schema.encoder import Encoder
from gakde._typing import Floats

if TYPE_CHECKING:
    from numpy.random import Generator

# A periodic column is cut open at a place that varies from row to row, by this share of the period.
SEAM_BLUR = 0.08
# A mixture is grown by splitting this share of its kernels at a time, with steps of EM after each
# round and at the end.
SPLIT_SHARE, STEPS_EACH, STEPS_LAST = 0.8, 3, 6
# In a mixture that is to be averaged, a kernel tries this many ways to split. Few make them unlike.
N_TRIES = 2
# A trial's mixture evolves for at most this many generations, while each gains so many nats a row.
MOST_REPAIRS, LEAST_REPAIR = 4, 0.15
# While averaged kernels settle, what they were counts as this many rows: of numbers, and of codes.
OWN_ROWS, OWN_COUNTS, SETTLING_STEPS = 30, 5, 3


class EncodedTable:
    """Each entry of the observations as a row, with a warped value moved to somewhere in its cell.

    The engine allows for one step of rounding in each column, but a warp makes the cells unequal.
    """

    def __init__(
        self,
        columns: Sequence[Column],
        plan: Plan,
        observations: Observations,
        rng: "Generator",
        n_threads: int,
    ) -> None:
        fields = tuple(
            replace(column.field, warp=plan[j].warp) if j in plan else column.field
            for j, column in enumerate(columns)
        )
        coded = tuple(j for j, field in enumerate(fields) if field.n_codes > 1)
        self.n_rows, self._rng, self._n_threads = observations.effective_rows, rng, n_threads
        self.encoding = Encoder(fields, coded, rare=0.5 / (max(self.n_rows, 10) + 1))
        places, weights = observations.indices, observations.weights
        cells = observations.rows.values[places]
        self.rows, logs = self.encoding.encode(cells, n_threads)
        for slot, column in enumerate(self.encoding.warped):
            field, rest, seen = fields[column], columns[column].rest, ~np.isnan(self.rows[:, slot])
            assert field.warp is not None
            assert rest is not None
            noise = rng.random(len(seen))[seen]
            if field.period:
                angles = self.rows[seen, slot]
                self.rows[seen, slot] = _unwrap(angles, weights[seen], field.period, noise)
            elif not field.warp.is_linear and rest.is_rounded:
                values = cells[seen, column]
                which = np.searchsorted(rest.values, values)
                starts, ends = (edges[which].clip(*field.edges) for edges in rest.cells)
                moved = starts + noise * (ends - starts)
                self.rows[seen, slot] = field.warp.forward(moved)
                logs[seen] += np.log(field.warp.scale(values) / field.warp.scale(moved))
        entries = Rows(self.rows, weights, observations.rows.numbers[places])
        self._observations = replace(observations, rows=entries, indices=np.arange(len(places)))
        # What turns the engine's mean log-density into the table's.
        self._log_unit = float((weights * logs).sum() / weights.sum())

    @property
    def is_mixed(self) -> bool:
        """Whether the rows have codes or gaps."""
        return bool(self.encoding.levels or np.isnan(self.rows).any())

    def search(self, budget: int | None, reporter: ProgressReporter) -> FreeFit:
        """Run the adaptive fit, which chooses the size."""
        if not self.rows.size:  # every column is constant
            none = np.empty((1, 0))
            return FreeFit(np.ones(1), none, np.empty((1, 0, 0)), none, {1: 0.0})
        table = Table(self.rows, None, None, self.encoding.levels)
        arguments = budget, self._rng, reporter, self._n_threads
        fit = fit_mixture(table, self._observations, *arguments, keep_average=True)
        scores = {size: score + self._log_unit for size, score in fit.size_scores.items()}
        # The last kernel is the background, if there is one.
        return self._prune(fit._replace(size_scores=scores), spared=[-1])

    def grow(self, size: int) -> FreeFit:
        """Fit a mixture of about this size, with no search."""
        data = self._standardized()
        kernels = self._grow(data.everything, data.background, size, N_TRIES)
        location, scale = data.columns.location, data.columns.scale
        covariances = kernels.covariances * np.outer(scale, scale)
        weights, centers = kernels.normalized().weights, location + scale * kernels.centers
        return self._prune(
            FreeFit(weights, centers, covariances, kernels.probabilities, {}), spared=[]
        )

    def settle(self, fit: FreeFit) -> FreeFit:
        """Let averaged kernels, which were fitted apart, share the rows out among themselves.

        Each is its own strong prior, and keeps its centre. The last stays as it is.
        """
        data = self._standardized()
        location, scale = data.columns.location, data.columns.scale
        gaussians = (fit.centers - location) / scale, fit.covariances / outer(scale)
        whole = Kernels.plain(fit.weights, *gaussians, fit.probabilities)
        kernels, last = whole.take(np.arange(whole.size - 1)), whole.take(np.array([-1]))
        kernels.prior_rows[:] = OWN_ROWS
        # The M-step adds the rounding_variance to all rows, but these have it already.
        kernels.prior_scatter[:] -= np.diag(data.everything.rounding_variance)
        kernels.prior_scatter[:] *= OWN_ROWS
        kernels.prior_counts[:] *= OWN_COUNTS
        kernels = data.everything.improve(
            kernels, SETTLING_STEPS, fixed_centers=True, background=last
        )
        whole = join([kernels, last]).normalized()
        covariances = whole.covariances * outer(scale)
        return fit._replace(
            weights=whole.weights, covariances=covariances, probabilities=whole.probabilities
        )

    def held_out_score(self, size: int, n_judges: int) -> float:
        """Return the mean log-density that grown mixtures give to about so many other rows."""
        data, scores, weights, units = self._standardized(), [], [], []
        for training, held_out in data.folds(self._rng):
            kernels = self._grow(training, data.background, size, None)
            # Clusters that the growth has missed would count against the plan, so mend them.
            for _ in range(MOST_REPAIRS if len(held_out.values) >= n_judges / 2 else 0):
                before = training.mean_score(kernels)
                kernels = mutate(training, kernels, size, self._rng)
                if training.mean_score(kernels) < before + LEAST_REPAIR:
                    break
            scores.append(held_out.assign(join([kernels, data.background]).normalized()).scores)
            weights.append(held_out.weights)
            units.append(self._log_jacobians(held_out.values, data.columns))
            if sum(map(len, scores)) >= n_judges:
                break
        # A lost row is lost under every plan, by a margin that means nothing.
        every = np.concatenate(scores)
        every = np.maximum(every, np.median(every) - 10 * (1 + self.rows.shape[1]))
        return float(np.average(every + np.concatenate(units), weights=np.concatenate(weights)))

    def _log_jacobians(self, standard: Floats, measures: ColumnMeasures) -> Floats:
        """Return what turns each standardised row's log-density into one in the table's units.

        The mean over all rows would not do: its noise is more than most plans differ by.
        """
        logs = np.zeros(len(standard))
        for slot, column in enumerate(self.encoding.warped):
            warp, scale = self.encoding.fields[column].warp, measures.scale[slot]
            assert warp is not None
            seen = ~np.isnan(standard[:, slot])
            cells = warp.inverse(measures.location[slot] + scale * standard[seen, slot])
            logs[seen] -= np.log(scale * warp.scale(cells))
        return logs

    def _prune(self, fit: FreeFit, spared: list[int]) -> FreeFit:
        """Drop the kernels that rest on one row, or have drifted off where their rows have gaps."""
        numbers = self.rows[:, : fit.centers.shape[1]]
        low, high = np.nanmin(numbers, axis=0), np.nanmax(numbers, axis=0)
        rows, margin = fit.weights * self.n_rows, 0.1 * (high - low)
        adrift = ((fit.centers < low - margin) | (fit.centers > high + margin)).any(axis=1)
        kept = rows > np.where(adrift, 10, 1.5)
        kept[[int(rows.argmax()), *spared]] = True
        weights, parts = fit.weights[kept], (fit.centers, fit.covariances, fit.probabilities)
        centers, covariances, probabilities = (part[kept] for part in parts)
        return FreeFit(
            weights / weights.sum(), centers, covariances, probabilities, fit.size_scores
        )

    def _standardized(self) -> StandardTable:
        measures = measure_columns(self.rows[:, : len(self.encoding.warped)], None, warn=False)
        levels = self.encoding.levels
        return StandardTable(self._observations, measures, levels, self._rng, self._n_threads)

    def _grow(
        self, training: TrainingRows, background: Kernels, size: int, n_tries: int | None
    ) -> Kernels:
        parts = background.centers, background.covariances, background.probabilities
        kernels = training.improve(Kernels.plain(np.ones(1), *parts), 1)
        while (before := kernels.size) < size:
            count = min(size - before, max(1, int(SPLIT_SHARE * before)))
            kernels = split(training, kernels, count, self._rng, n_tries)
            kernels = training.improve(kernels, STEPS_EACH, retune=True)
            if kernels.size == before:
                break
        return training.improve(kernels, STEPS_LAST, retune=True, background=background)


def _unwrap(angles: Floats, weights: Floats, period: float, noise: Floats) -> Floats:
    """Cut the circle where it is emptiest. A blurred cut leaves no edge, and wrapping undoes it."""
    from scipy.special import ndtri

    places = np.arange(48) * period / 48
    counts = np.bincount((angles % period / period * 48).astype(np.intp) % 48, weights, 48)
    nearness = np.exp(4 * np.cos(2 * np.pi * (places[:, None] - places) / period))
    cuts = places[(nearness * counts).sum(axis=1).argmin()] + SEAM_BLUR * period * ndtri(noise)
    return np.asarray(angles - period * np.floor((angles - cuts) / period))
