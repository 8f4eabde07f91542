"""What the density estimators share: the way from the user's rows to a fit, and the score."""

from collections.abc import Callable
from types import MappingProxyType
from typing import Any, Literal, Self

from numpy.typing import ArrayLike

from gakde._alarms.cross_fitting import Fold
from gakde._estimators.protocol import UNCHANGED, Estimator, Request
from gakde._frames.arrays import as_floats
from gakde._progress import Progress, ProgressBar, ProgressReporter
from gakde._rows.observations import Observations, observe
from gakde._rows.table import Table, check_counts
from gakde._rows.weight_warnings import warn_of_groups, warn_of_weights
from gakde._typing import Floats, Generator, RandomState
from gakde._validation import check_weights

RowOrder = Literal["auto", "series", "ignore"]


class DensityEstimator(Estimator):
    """A subclass says how to read X, how to fit a table, and how to score."""

    _kind = "density_estimator"
    _requests = MappingProxyType(
        {
            "fit": dict.fromkeys(("sample_weight", "groups", "counts")),
            "score": dict.fromkeys(("sample_weight", "counts")),
        }
    )
    row_order: RowOrder
    n_threads: int | None
    random_state: RandomState
    verbose: bool
    callback: Callable[[Progress], object] | None

    def _has_islands(self, observations: Observations) -> bool:
        """Say whether the search's islands are fair stand-ins for fits to folds of these rows."""
        raise NotImplementedError

    def _read(self, X: Any, sample_weight: Any, counts: Any, groups: Any) -> Table:
        """Convert and check X and the arguments that go with its rows. This sets no attribute."""
        raise NotImplementedError

    def _fit_table(
        self, table: Table, observations: Observations, reporter: ProgressReporter, n_folds: int
    ) -> list[Fold]:
        """Set `mixture_` and the subclass's other attributes, but only once nothing can fail.

        The table may be `restricted` to some of the rows that were read. Return the mixtures of
        `n_folds` of the search's islands, or none.
        """
        raise NotImplementedError

    def score_samples(self, X: Any) -> Floats:
        """Return the log-density of each row."""
        raise NotImplementedError

    def fit(
        self,
        X: Any,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        counts: ArrayLike | None = None,
    ) -> Self:
        """Fit the density to the rows of X. A fit that fails leaves the estimator as it was.

        Parameters
        ----------
        X : array_like of shape (N, d), or a data frame
        y : ignored
        sample_weight : array_like of shape (N,), optional
            Only their ratios count. A row of weight zero is left out.
        groups : array_like of shape (N,), optional
            A label for each row. Rows of one label are not independent: one animal, user or storm.
        counts : array_like of shape (N,), optional
            How often each row occurred. The result is that of the repeated rows.
        """
        with ProgressBar(self.verbose) as bar:
            table, observations = self._observe(X, sample_weight, counts, groups)
            self._fit_observed(table, observations, ProgressReporter(self.callback, bar))
        return self

    def _seeded_copy(self, rng: Generator) -> Self:
        """Copy the settings shallowly, so that the user's own callback is the one called."""
        unfitted = type(self)(**self.get_params(deep=False))
        if unfitted.random_state is None:
            unfitted.random_state = int(rng.integers(2**32))
        return unfitted

    def _observe(
        self, X: Any, sample_weight: Any, counts: Any, groups: Any
    ) -> tuple[Table, Observations]:
        table = self._read(X, sample_weight, counts, groups)
        observations = observe(table, self.row_order)
        if sample_weight is not None:
            warn_of_weights(table, observations, as_floats(sample_weight, "sample_weight"))
        if table.groups is not None:
            warn_of_groups(observations)
        return table, observations

    def _fit_observed(
        self, table: Table, observations: Observations, reporter: ProgressReporter, n_folds: int = 0
    ) -> list[Fold]:
        folds = self._fit_table(table, observations, reporter, n_folds)
        self.effective_rows_ = observations.effective_rows
        return folds

    def score(
        self,
        X: Any,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        *,
        counts: ArrayLike | None = None,
    ) -> float:
        """Return the total log-density of the rows, each times its weight and its count."""
        scores = self.score_samples(X)
        factors = [] if counts is None else [check_counts(counts, len(scores))]
        if sample_weight is not None:
            factors.append(check_weights(sample_weight, len(scores), "sample_weight", "row"))
        for factor in factors:
            scores[factor == 0] = 0  # it may be -inf
            scores *= factor
        return float(scores.sum())

    def set_score_request(
        self, *, sample_weight: Request = UNCHANGED, counts: Request = UNCHANGED
    ) -> Self:
        """Say what metadata routing should pass to `score`, as `set_fit_request` does for `fit`."""
        return self._request("score", sample_weight=sample_weight, counts=counts)
