"""Outlier detection, with a threshold from rows that the density has not seen."""

from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gakde._data.dependence.observations import Observations
from gakde._data.evidence import RowArguments
from gakde._data.table import effective_rows
from gakde._data.validation import check_random_state, check_real
from gakde._estimators.calibration import calibrate, find_slips, warn_of_few_rows
from gakde._estimators.cross_fitting import CrossFit, HeldOut
from gakde._estimators.density_estimator import DensityEstimator
from gakde._estimators.kde import GAKDE
from gakde._estimators.protocol import Estimator
from gakde._estimators.table_kde import TableKDE
from gakde._model.kernel_mixture import KernelMixture
from gakde._model.mixture import Mixture
from gakde._typing import Floats, RandomState
from gakde.exceptions import NotFittedError

# A series leaves its tail sooner than it forgets its level: for a quantile, it is worth more rows.
TAIL_GAIN = 1.5


class DensityOutlierDetector(Estimator):
    """Flags the rows whose density is unusually low.

    `fit` fits a density to all rows, and smooths it. A density scores its own rows too well to be
    calibrated on them, so the threshold comes from up to five more fits, each with a fold held out.

    Parameters
    ----------
    estimator : GAKDE or TableKDE, optional
        The settings of the density; ``GAKDE(centers="free")`` by default. A copy of it is fitted.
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
        The smoothed density with its `threshold`: all that a server needs.
    offset_ : float
        That threshold. A row with a lower log-density is an outlier.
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
        share, trim = (
            _check_contamination(self.contamination),
            check_real(self.trim, "trim", 0, 0.5),
        )
        density, rng = _unfitted_copy(self.estimator), check_random_state(self.random_state)
        table, observations = density._observe(X, RowArguments(sample_weight, counts, groups))
        if density.random_state is None:
            density.random_state = int(rng.integers(2**32))
        with np.errstate(over="ignore", under="ignore"):
            fits = CrossFit(density, table, observations, trim, rng)
            mixture = fits.fit_all()
            held_out = _without_slips(fits.score_folds(mixture, share), observations)
            threshold = _threshold(held_out, observations, share)
        warn_of_few_rows(observations.effective_rows, share, observations.dependent)

        self.mixture_, self.estimator_ = mixture._with_threshold(threshold), density
        places = observations.indices[held_out.entries]
        self.held_out_ = np.flatnonzero(np.isin(observations.row_indices, places))
        self.effective_rows_ = observations.effective_rows
        return self

    @property
    def offset_(self) -> float:
        """The log-density below which a row is an outlier: ``mixture_.threshold``."""
        threshold: float | None = self._fitted_mixture().threshold
        if threshold is None:
            raise NotFittedError("This detector's mixture_ has no threshold. Call fit first.")
        return threshold

    def score_samples(self, X: Any) -> Floats:
        """Return the log-density of each row: the lower, the more unusual."""
        mixture = self._fitted_mixture()
        return self.estimator_._score_with(mixture, X)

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


def _without_slips(held_out: HeldOut, observations: Observations) -> HeldOut:
    entries, scores = held_out
    values = observations.rows.values[observations.indices[entries]]
    kept = ~find_slips(scores, observations.weights[entries], values)
    return HeldOut(entries[kept], scores[kept])


def _threshold(held_out: HeldOut, observations: Observations, share: float) -> float:
    weights = observations.weights[held_out.entries]
    worth, n_entries = observations.effective_rows, effective_rows(observations.weights)
    worth = float(np.clip(n_entries, worth, TAIL_GAIN * worth))
    return calibrate(held_out.scores, weights, share, worth * effective_rows(weights) / n_entries)


def _check_contamination(contamination: object) -> float:
    try:
        if share := check_real(contamination, "contamination", 0, 0.5):
            return share
    except ValueError:
        pass
    raise ValueError(f"contamination must be a number in (0, 0.5], not {contamination!r}.")


def _unfitted_copy(estimator: object) -> DensityEstimator:
    """Copy shallowly, so that the user's own callback is the one that is called."""
    if estimator is None:
        return GAKDE(centers="free")
    if not isinstance(estimator, DensityEstimator):
        hint = " Give `contamination` by name." if isinstance(estimator, float) else ""
        raise ValueError(
            f"estimator must be None or a GAKDE or a TableKDE, not {estimator!r:.80}.{hint}"
        )
    return type(estimator)(**estimator.get_params(deep=False))
