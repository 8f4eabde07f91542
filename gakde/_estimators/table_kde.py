"""The estimator for a table of any kinds of column."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal

import numpy as np

from gakde._alarms.cross_fitting import Fold
from gakde._engine.runtime import thread_count
from gakde._estimators.density_estimator import DensityEstimator, RowOrder
from gakde._frames.arrays import describe_column
from gakde._model.selection import find_columns
from gakde._model.table_mixture import TableMixture
from gakde._progress import Progress, ProgressReporter
from gakde._rows.observations import Observations
from gakde._rows.reading import read_table
from gakde._rows.table import Table
from gakde._schema.batch import Batch
from gakde._table.table_fit import fit_table
from gakde._typing import Floats, Names, RandomState
from gakde._validation import as_matrix, check_integer, check_random_state
from gakde.columns import ColumnKind

MAX_KERNELS = 4_096
# Islands share their points, bounds and warps with the whole fit. With fewer rows, those fit the
# held-out rows too well: a monitor of 300 rows would raise a third more false alarms than it says.
FEWEST_FOR_ISLANDS = 900


class TableKDE(DensityEstimator):
    """A density for a table as it is: with labels, counts, timestamps and missing values.

    X may be a pandas, polars or Arrow table, a dict of columns, a list of dicts, or an array.
    Identifiers and free text are ignored, and one warning says so.

    Parameters
    ----------
    n_kernels : int or "auto"
        The most kernels that the fit may use. ``"auto"`` weighs each kernel against its time in
        scoring, and chooses up to 256. With a number, any gain in accuracy is taken. A kernel that
        crosses the seam of a periodic column counts once for each side.
    columns : mapping, optional
        From a column's name or number to its kind, from `gakde.columns`. The others are inferred.
    row_order : {"auto", "series", "ignore"}
        Whether neighbouring rows may depend on each other. ``"auto"`` looks for itself.
    n_threads : int, optional
        By default, the processors that this process may use. No result depends on it.
    random_state : int, Generator or RandomState, optional
    verbose : bool
        Whether to show a progress bar.
    callback : callable, optional
        Gets a `Progress` after each generation. If it returns true, the fit ends with the best
        model so far.

    Attributes
    ----------
    mixture_ : TableMixture
        The density.
    columns_ : dict
        The kind of every column. It can be passed back as `columns`, which makes its bounds
        absolute.
    effective_rows_ : float
        How many independent rows X was worth.
    size_scores_ : dict
        The held-out mean log-density of each number of kernels that was tried.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if X had named columns.
    """

    mixture_: TableMixture
    _mixture_class = TableMixture
    _allows_nan = True

    def __init__(
        self,
        n_kernels: int | Literal["auto"] = "auto",
        *,
        columns: Mapping[Any, ColumnKind] | None = None,
        row_order: RowOrder = "auto",
        n_threads: int | None = None,
        random_state: RandomState = None,
        verbose: bool = False,
        callback: Callable[[Progress], object] | None = None,
    ) -> None:
        self.n_kernels = n_kernels
        self.columns = columns
        self.row_order = row_order
        self.n_threads = n_threads
        self.random_state = random_state
        self.verbose = verbose
        self.callback = callback

    @property
    def columns_(self) -> dict[Any, ColumnKind]:
        """The kind of every column, by its name or else its number."""
        columns: dict[Any, ColumnKind] = self._fitted_mixture().columns
        return columns

    def score_samples(self, X: Any) -> Floats:
        """Return the log-density of each row's observed cells.

        To score one row, such as a dict, use ``mixture_.logpdf``.
        """
        mixture: TableMixture = self._fitted_mixture()
        return mixture._score(Batch(mixture._schema, as_matrix(X), "X"), self.n_threads)

    def sample(self, n_samples: int = 1, random_state: RandomState = None) -> Any:
        """Draw rows, as the kind of data frame that was fitted; else as ``mixture_.sample``."""
        return self._fitted_mixture().sample(n_samples, random_state, as_frame=self._backend)

    def _has_islands(self, observations: Observations) -> bool:
        return observations.effective_rows >= FEWEST_FOR_ISLANDS

    def _read(self, X: Any, sample_weight: Any, counts: Any, groups: Any) -> Table:
        return read_table(X, partial(_check_columns, self.columns), sample_weight, counts, groups)

    def _fit_table(
        self, table: Table, observations: Observations, reporter: ProgressReporter, n_folds: int
    ) -> list[Fold]:
        assert table.schema is not None
        budget = None
        if not (isinstance(self.n_kernels, str) and self.n_kernels == "auto"):
            budget = check_integer(self.n_kernels, "n_kernels", 1, MAX_KERNELS, '"auto"')
        n_threads, rng = thread_count(self.n_threads), check_random_state(self.random_state)
        with np.errstate(over="ignore", under="ignore"):
            fit = fit_table(table, observations, budget, rng, reporter, n_threads, n_folds)
            self.mixture_ = TableMixture._of(fit.density, table.schema)
        self.size_scores_, self._backend = fit.size_scores, table.schema.backend
        return [Fold(entries, TableMixture._of(own, table.schema)) for entries, own in fit.folds]


def _check_columns(columns: Any, n_columns: int, names: Names | None) -> dict[int, ColumnKind]:
    if columns is None or (isinstance(columns, Mapping) and not columns):
        return {}
    if not isinstance(columns, Mapping):
        raise ValueError(
            "columns must map names or numbers to kinds, as {'age': gakde.columns.Integer(0)} "
            f"does, not be {columns!r:.80}."
        )
    numbers = find_columns(list(columns), n_columns, names, "columns")
    for number, kind in zip(numbers, columns.values(), strict=True):
        if not isinstance(kind, ColumnKind):
            raise ValueError(
                f"columns gives {describe_column(number, names)} the kind {kind!r:.80}. It must be "
                "a Real(), Integer(), Category(), Periodic(lower, upper), Timestamp(), Duration() "
                "or Ignored(), from gakde.columns."
            )
    return dict(zip(numbers, columns.values(), strict=True))
