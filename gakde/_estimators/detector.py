"""Outlier detection, with a threshold from rows that the density has not seen."""

from typing import NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gakde._data.evidence import RowArguments
from gakde._data.observations import observe
from gakde._data.validation import check_random_state, check_real
from gakde._estimators.calibration import calibrate, hold_out, merge_copies
from gakde._estimators.kde import GAKDE
from gakde._estimators.protocol import Estimator
from gakde._estimators.strict_scoring import score_matrix
from gakde._model.kernel_mixture import KernelMixture
from gakde._typing import Floats, RandomState
from gakde.exceptions import NotFittedError


class DensityOutlierDetector(Estimator):
    """Flags the rows whose density is unusually low.

    `fit` holds some rows out, fits a `GAKDE` to the rest, and takes the threshold from the scores
    of those held out. A density scores its own rows too well to be calibrated on them.

    Parameters
    ----------
    estimator : GAKDE, optional
        The settings of the density; ``GAKDE()`` by default. A copy of it is fitted.
    contamination : float
        The share of new rows to flag, if they are like the training rows. In (0, 0.5].
    random_state : int, Generator or RandomState, optional
        Chooses the held-out rows, and seeds the density unless `estimator` has its own seed.

    Attributes
    ----------
    mixture_ : KernelMixture
        The density with its `threshold`: all that a server needs.
    offset_ : float
        That threshold. A row with a lower log-density is an outlier.
    estimator_ : GAKDE
        The fitted copy. Its row numbers are those of X.
    held_out_ : ndarray
        The numbers of the rows that set the threshold.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if X was a data frame with named columns.
    """

    _kind = "outlier_detector"
    # scikit-learn's mark of a detector whose `contamination` is a share of new rows.
    novelty = True

    def __init__(
        self,
        estimator: GAKDE | None = None,
        *,
        contamination: float = 0.01,
        random_state: RandomState = None,
    ) -> None:
        self.estimator = estimator
        self.contamination = contamination
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the density and its threshold. A fit that fails leaves the detector as it was.

        Parameters
        ----------
        X : array_like of shape (N, d), or a data frame
        y : ignored
        sample_weight : array_like of shape (N,), optional
            They count in the density and in the threshold. Only their ratios matter.
        """
        share = _check_contamination(self.contamination)
        density, rng = _unfitted_copy(self.estimator), check_random_state(self.random_state)
        table = density._read(X, RowArguments(sample_weight))
        weights = np.ones(len(table.values)) if table.weights is None else table.weights
        weights = merge_copies(table.values, weights)
        held_out = hold_out(table.values, np.flatnonzero(weights), share, rng)
        if density.random_state is None:
            density.random_state = int(rng.integers(2**32))
        # Weights of zero hide the rows, and keep the others' numbers and the columns' names.
        training_weights = weights.copy()
        training_weights[held_out] = 0
        training = table._replace(weights=training_weights / training_weights.max())
        mixture = density._fit_observed(training, observe(training, density.row_order)).mixture_
        scores = density._score_rows(mixture, table, held_out)
        with np.errstate(under="ignore"):
            threshold = calibrate(scores, weights[held_out], share)

        parts = mixture.centers, mixture.weights, mixture.covariances, mixture.feature_names
        self.mixture_ = KernelMixture(*parts, threshold=threshold)
        self.estimator_, self.held_out_ = density, held_out
        return self

    @property
    def offset_(self) -> float:
        """The log-density below which a row is an outlier: ``mixture_.threshold``."""
        threshold = self._fitted_mixture().threshold
        if threshold is None:
            raise NotFittedError("This detector's mixture_ has no threshold. Call fit first.")
        return threshold

    def score_samples(self, X: ArrayLike) -> Floats:
        """Return the log-density of each row: the lower, the more unusual."""
        return score_matrix(self._fitted_mixture(), X, self.estimator_.n_threads)

    def decision_function(self, X: ArrayLike) -> Floats:
        """Return ``score_samples(X) - offset_``, which is negative for outliers."""
        scores = self.score_samples(X)
        scores -= self.offset_
        return scores

    def predict(self, X: ArrayLike) -> NDArray[np.int_]:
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


def _check_contamination(contamination: object) -> float:
    try:
        if share := check_real(contamination, "contamination", 0, 0.5):
            return share
    except ValueError:
        pass
    raise ValueError(f"contamination must be a number in (0, 0.5], not {contamination!r}.")


def _unfitted_copy(estimator: object) -> GAKDE:
    """Copy shallowly, so that the user's own callback is the one that is called."""
    if estimator is None:
        return GAKDE()
    if not isinstance(estimator, GAKDE):
        hint = " Give `contamination` by name." if isinstance(estimator, float) else ""
        raise ValueError(f"estimator must be None or a GAKDE, not {estimator!r:.80}.{hint}")
    return type(estimator)(**estimator.get_params(deep=False))
