"""Outlier detection, with a threshold from rows that the density has not seen."""

from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gakde._alarms.baseline import completed_logs, fit_baseline, standard_scores
from gakde._alarms.calibration import (
    ENOUGH_OUTLIERS,
    check_share,
    find_slips,
    find_threshold,
    warn_of_few_rows,
)
from gakde._alarms.cross_fitting import CrossFit
from gakde._engine.runtime import thread_count
from gakde._estimators.density_estimator import DensityEstimator
from gakde._estimators.kde import GAKDE, score_matrix
from gakde._estimators.protocol import Estimator
from gakde._estimators.table_kde import TableKDE
from gakde._model.kernel_mixture import KernelMixture
from gakde._model.mixture import Mixture
from gakde._model.table_mixture import TableMixture
from gakde._progress import ProgressBar
from gakde._schema.batch import Batch
from gakde._typing import Floats, RandomState
from gakde._validation import as_matrix, check_random_state, check_real


class DensityOutlierDetector(Estimator):
    """Flags the rows whose density is unusually low.

    `fit` fits a density to all rows, and smooths it. A density scores its own rows too well to be
    calibrated on them, so the threshold comes from the rows that the search's islands held out.

    Parameters
    ----------
    estimator : GAKDE or TableKDE, optional
        The settings of the density; ``GAKDE()`` by default. A copy of it is fitted.
    contamination : float
        The share of new rows to flag, if they are like the training rows. In (0, 0.5].
    trim : float
        The share of training rows that may be outliers, and must not shape the density. In
        [0, 0.5]. They still count toward `contamination`.
    random_state : int, Generator or RandomState, optional
        Chooses the folds, and seeds the density unless `estimator` has its own seed.

    Attributes
    ----------
    mixture_ : KernelMixture or TableMixture
        The smoothed density with its `threshold`, which holds for rows with no missing value.
    offset_ : float
        The score below which a row is an outlier. On a `GAKDE` it is that threshold.
    estimator_ : GAKDE or TableKDE
        The fitted copy, before smoothing. Its row numbers are those of X.
    held_out_ : ndarray
        The numbers of the rows that set the threshold.
    effective_rows_ : float
        How many independent rows X was worth.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if X was a data frame with named columns.
    """

    _kind = "outlier_detector"
    # scikit-learn's mark of a detector whose `contamination` is a share of new rows.
    novelty = True

    def __init__(
        self,
        estimator: GAKDE | TableKDE | None = None,
        *,
        contamination: float = 0.01,
        trim: float = 0.0,
        random_state: RandomState = None,
    ) -> None:
        self.estimator = estimator
        self.contamination = contamination
        self.trim = trim
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        counts: ArrayLike | None = None,
    ) -> Self:
        """Fit the density and its threshold. A fit that fails leaves the detector as it was.

        Parameters
        ----------
        X : array_like of shape (N, d), or a data frame
        y : ignored
        sample_weight, groups, counts : array_like of shape (N,), optional
            As for the estimator. They count in the density and in the threshold, which is set
            for the rows of new groups.
        """
        share = check_share(self.contamination, "contamination")
        trim, rng = check_real(self.trim, "trim", 0, 0.5), check_random_state(self.random_state)
        kde = _settings(self.estimator)._seeded_copy(rng)
        if isinstance(kde, GAKDE) and isinstance(kde.bounds, str) and kde.bounds == "auto":
            kde.bounds = None  # a row just beyond all others is no outlier for that alone
        with ProgressBar(kde.verbose) as bar, np.errstate(over="ignore", under="ignore"):
            table, observations = kde._observe(X, sample_weight, counts, groups)
            fits = CrossFit(kde, table, observations, rng, bar, trim)
            folds = fits.choose_folds(ENOUGH_OUTLIERS / share)
            mixture = fits.fit_main(n_folds=len(folds))
            entries, logs = fits.score_folds(mixture, folds)
            cells = observations.rows.values[observations.indices[entries]]
            weights = observations.weights[entries]
            baseline, scores = None, logs
            if isinstance(mixture, TableMixture):  # rows that lack different cells differ in units
                density, n_threads = mixture._density, thread_count(kde.n_threads)
                baseline = fit_baseline(density, cells, logs, weights, n_threads)
                scores = standard_scores(density, baseline, cells, logs)
                logs = completed_logs(density, baseline, cells, scores)
            kept = ~find_slips(scores, weights, cells)
            offset, threshold = (
                find_threshold(own[kept], entries[kept], observations, share)
                for own in (scores, logs)
            )
        warn_of_few_rows(observations, share, "contamination")

        self.mixture_, self.estimator_ = mixture._with_threshold(threshold), kde
        self._baseline, self._offset = baseline, offset
        indices = observations.indices[entries[kept]]
        self.held_out_ = np.flatnonzero(np.isin(observations.row_indices, indices))
        self.effective_rows_ = observations.effective_rows
        return self

    @property
    def offset_(self) -> float:
        """The score below which a row is an outlier."""
        self._fitted_mixture()
        return self._offset

    def score_samples(self, X: Any) -> Floats:
        """Return each row's score: the lower, the more unusual.

        On a `GAKDE` it is the log-density. On a `TableKDE` it is how far that lies above the
        log-density of normal rows with the same missing values and points of mass, and has no unit.
        """
        mixture = self._fitted_mixture()
        if isinstance(mixture, KernelMixture):
            return score_matrix(mixture, X, self.estimator_.n_threads)
        batch = Batch(mixture._schema, as_matrix(X), "X")
        logs: Floats = mixture._score(batch, self.estimator_.n_threads)
        if self._baseline is None:  # from a pickle of state 2
            return logs
        return standard_scores(mixture._density, self._baseline, batch.cells, logs)

    def decision_function(self, X: Any) -> Floats:
        """Return ``score_samples(X) - offset_``, which is negative for outliers."""
        scores = self.score_samples(X)
        scores -= self.offset_
        return scores

    def predict(self, X: Any) -> NDArray[np.int_]:
        """Return -1 for each outlier and 1 for each other row."""
        return np.where(self.score_samples(X) < self.offset_, -1, 1)

    @property
    def fit_predict(self) -> NoReturn:
        """Absent, as in scikit-learn's novelty detectors."""
        raise AttributeError(
            "DensityOutlierDetector has no fit_predict, which would have to flag `contamination` "
            "of the training rows: its threshold is set for new rows. Use fit(X).predict(X), "
            "which tends to flag fewer."
        )

    @property
    def _allows_nan(self) -> bool:  # type: ignore[override]
        return getattr(self.estimator, "_allows_nan", False)

    @property
    def _mixture_class(self) -> type[Mixture]:  # type: ignore[override]
        return getattr(self.estimator, "_mixture_class", KernelMixture)

    def _upgrade_version_1(self) -> None:
        super()._upgrade_version_1()
        if self.__sklearn_is_fitted__():
            self.effective_rows_ = self.estimator_.effective_rows_

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if state["version"] < 3 and self.__sklearn_is_fitted__():  # scores were log-densities
            self._baseline, self._offset = None, self.mixture_.threshold


def _settings(estimator: object) -> DensityEstimator:
    if estimator is None:
        return GAKDE()
    if not isinstance(estimator, DensityEstimator):
        hint = " Give `contamination` by name." if isinstance(estimator, float) else ""
        raise ValueError(
            f"estimator must be None or a GAKDE or a TableKDE, not {estimator!r:.80}.{hint}"
        )
    return estimator
