"""Fits a density to all rows, and finds densities that have not seen some of them.

The default search has such densities on its islands. Any other fit is repeated for each fold.
"""

import math
from contextlib import nullcontext
from copy import copy
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gakde._alarms.ranking import Smoothed, smooth, typicality
from gakde._engine.runtime import in_parallel_seeded, thread_count
from gakde._model.kernel_mixture import KernelMixture
from gakde._progress import ProgressBar, ProgressReporter, silenced
from gakde._rows.observations import LARGEST_FOLD, Observations
from gakde._rows.table import Table, effective_rows
from gakde._schema.equivalence import UNSEEN
from gakde._search.islands import N_FOLDS
from gakde._typing import Floats, Generator, Indices
from gakde.columns import Category
from gakde.exceptions import DegenerateDataWarning, GakdeWarning


class Fold(NamedTuple):
    """Entries of the observations, and a mixture that never saw them."""

    entries: Indices
    mixture: Any


class HeldOut(NamedTuple):
    """Entries of the observations, each with its score by a density that never saw it."""

    entries: Indices
    scores: Floats


class CrossFit:
    """The fits that one detector or monitor needs: `density` is the main one, and is copied.

    With a `trim`, even of 0, each fit is a detector's: trimmed before, and smoothed after.
    """

    def __init__(
        self,
        density: Any,
        table: Table,
        observations: Observations,
        rng: Generator,
        bar: ProgressBar,
        trim: float | None = None,
    ) -> None:
        self._density, self._table, self._observations = density, table, observations
        self._trim, self._rng, self._bar, self._most_reports = trim, rng, bar, math.inf
        # Counted here, as other threads do not see threadpoolctl's limit.
        self._n_threads = thread_count(density.n_threads)
        kinds = () if table.schema is None else table.schema.kinds
        self._categories = [j for j, kind in enumerate(kinds) if isinstance(kind, Category)]

    def fit_main(self, learnt: NDArray[np.bool_] | None = None, n_folds: int = 0) -> Any:
        """Return the mixture for these entries, or all, of which `n_folds` will be held out.

        The user hears of this fit alone.
        """
        reporter = ProgressReporter(self._density.callback, self._bar)
        has_islands = self._density._has_islands(self._observations)
        if self._trim and self._observations.dependent:  # islands saw the trimmed rows' neighbours
            has_islands = False
        self._bar.n_fits = 1 if has_islands else 1 + n_folds
        # Trimming can leave a column constant, which says nothing of the user's table.
        with silenced(DegenerateDataWarning) if self._trim else nullcontext():
            table, self._fitted, self._kept = self._trimmed(learnt, self._rng)
            self._islands = self._density._fit_observed(
                table, self._fitted, reporter, n_folds * has_islands
            )
        if reporter.stopped:
            self._most_reports = reporter.n_reports
        mixture, self._log_mass = self._smoothed(self._density.mixture_, self._fitted)
        return mixture

    def choose_folds(self, n_rows: float, n_folds: int = N_FOLDS) -> list[NDArray[np.bool_]]:
        """Mark the entries to learn from, in folds that together hold out `n_rows`, or all."""
        everything = self._observations
        folds = everything.assign_folds(n_folds, self._rng)
        needed = np.ceil(n_folds * min(n_rows / everything.effective_rows, 1))
        sizes = np.bincount(folds, everything.weights) / everything.weights.sum()
        chosen = [
            _with_two_values(everything, folds != fold, np.zeros(len(folds)))
            for fold in np.flatnonzero(sizes <= LARGEST_FOLD)[: int(needed)]
        ]
        if not (chosen := [learnt for learnt in chosen if not learnt.all()]):
            raise ValueError(
                f"X has {len(folds)} rows that count, and the density needs them all. "
                "Give more rows, so that some can be held out for calibration."
            )
        return chosen

    def fit_folds(self, folds: list[NDArray[np.bool_]]) -> list[tuple[Indices, Smoothed]]:
        """Return lots of entries, like those that these folds hold out, each with its mixture."""
        if len(self._islands) == len(folds):
            kept = np.flatnonzero(self._kept)
            trimmed = [np.flatnonzero(~learnt & ~self._kept) for learnt in folds]
            return [
                (np.append(kept[entries], others), self._smoothed(mixture, self._fitted))
                for (entries, mixture), others in zip(self._islands, trimmed, strict=True)
            ]
        with silenced(GakdeWarning):  # the main fit has said what there is to say
            fits = in_parallel_seeded(self._fit_fold, folds, self._rng, self._n_threads)
        # Smoothing comes last, as it leaves BLAS's threads spinning.
        pairs = zip(folds, fits, strict=True)
        return [(np.flatnonzero(~learnt), self._smoothed(*fit)) for learnt, fit in pairs]

    def score_folds(self, whole: Any, folds: list[NDArray[np.bool_]]) -> HeldOut:
        """Return the log-densities of about the rows that these folds hold out.

        `whole` is the mixture for all rows. It scores the independent rows that were trimmed from
        it, since the tails of trimmed fits differ.
        """
        everything, parts = self._observations, []
        for entries, (mixture, log_mass) in self.fit_folds(folds):
            rows = everything.rows.numbers[everything.indices[entries]]
            scores = self._score(mixture, rows)
            scores += log_mass - self._log_mass
            if (unseen := ~self._kept[entries]).any() and not everything.dependent:
                scores[unseen] = self._score(whole, rows[unseen])
            parts.append(HeldOut(entries, scores))
        return HeldOut(*map(np.concatenate, zip(*parts, strict=True)))

    def _fit_fold(self, learnt: NDArray[np.bool_], rng: Generator) -> tuple[Any, Observations]:
        """Fit one fold, and stop where a callback stopped the main fit."""
        table, observations, _ = self._trimmed(learnt, rng)
        density, reports = copy(self._density), count(1)
        reporter = ProgressReporter(lambda _: next(reports) >= self._most_reports, self._bar)
        density.random_state, density.n_threads = rng, self._n_threads
        density._fit_observed(table, observations, reporter)
        return density.mixture_, observations

    def _trimmed(
        self, learnt: NDArray[np.bool_] | None, rng: Generator
    ) -> tuple[Table, Observations, NDArray[np.bool_]]:
        """Return what is to be fitted of some entries, and which of them the trimming has kept."""
        observations = self._observations if learnt is None else self._observations.subset(learnt)
        kept = np.ones(len(observations.indices), bool)
        if self._trim:
            scores = typicality(
                observations.rows, self._categories, self._trim, rng, self._n_threads
            )
            kept = _untrimmed(observations, scores, self._trim)
            observations = observations.subset(kept)
        table = self._table
        if observations is not self._observations:
            table = table.restricted(np.flatnonzero(observations.row_indices >= 0))
        return table, observations, kept

    def _smoothed(self, mixture: Any, observations: Observations) -> Smoothed:
        # On a table's warped columns, wider kernels rank outliers worse.
        if self._trim is None or not isinstance(mixture, KernelMixture):
            return Smoothed(mixture)
        # Dependent rows have made the fit smoother already.
        n_rows = max(observations.effective_rows, effective_rows(observations.weights))
        return smooth(mixture, observations.rows, n_rows, self._trim)

    def _score(self, mixture: Any, rows: Indices) -> Floats:
        """Return the log-density of some rows, whatever their weights in the table."""
        cells, log_shares = self._table.held_out(rows), self._table.log_shares
        if isinstance(mixture, KernelMixture):
            return mixture._scorer.logpdf(cells, self._n_threads)
        logs: Floats = mixture._density.logpdf(cells, self._n_threads)
        # A new label is rarer in the main fit, which has more rows.
        ratio = self._density.mixture_._density.encoder.rare / mixture._density.encoder.rare
        logs += (cells[:, self._categories] == UNSEEN).sum(axis=1) * math.log(ratio)
        return logs if log_shares is None else logs + log_shares[rows]


def _untrimmed(observations: Observations, scores: Floats, trim: float) -> NDArray[np.bool_]:
    """Mark the entries that are left when the lowest rows go, up to `trim` of the weight."""
    order, weights = np.argsort(scores, kind="stable"), observations.rows.weights
    kept = np.empty(len(scores), bool)
    kept[order] = np.cumsum(weights[order]) > trim * weights.sum()
    return _with_two_values(observations, kept[observations.indices], scores[observations.indices])


def _with_two_values(
    observations: Observations, chosen: NDArray[np.bool_], preference: Floats
) -> NDArray[np.bool_]:
    """Choose more entries where a column would otherwise lose all values but one."""
    for column in observations.rows.values.T:
        cells = column[observations.indices]
        for _ in range(2):
            low = np.fmin.reduce(cells[chosen], initial=np.inf)
            if low < np.fmax.reduce(cells[chosen], initial=-np.inf):
                break
            others = np.flatnonzero((cells != low) & ~np.isnan(cells))
            if len(others):
                chosen[others[preference[others].argmax()]] = True
    return chosen
