"""The alarm for a table: a p-value and a reason for each row, and the drift of a batch."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from gakde._alarms.calibration import (
    calibrate_monitor,
    check_share,
    find_lone_levels,
    warn_of_few_rows,
)
from gakde._alarms.checking import Alarms
from gakde._alarms.cross_fitting import CrossFit
from gakde._alarms.reports import DriftReport, RowReport
from gakde._engine.runtime import thread_count
from gakde._estimators.protocol import Estimator
from gakde._estimators.table_kde import TableKDE
from gakde._files import formats, storage
from gakde._files.keys import Content, Entries
from gakde._files.mixtures import read_mixture
from gakde._model.kernel_mixture import KernelMixture
from gakde._model.table_mixture import TableMixture
from gakde._progress import ProgressBar
from gakde._rows.observations import observe
from gakde._rows.table import Table
from gakde._search.islands import N_FOLDS
from gakde._typing import RandomState
from gakde._validation import check_random_state

# Calibration wants so many independent rows, and enough for so many false alarms.
WANTED_ROWS, WANTED_ALARMS = 1_000, 10


class TableMonitor(Estimator):
    """Flags the odd rows of a table as it is, says why, and tells which columns have drifted.

    Parameters
    ----------
    estimator : TableKDE, optional
        The settings of the density. A copy of it is fitted.
    false_alarm_rate : float
        The share of normal rows to flag. In (0, 0.5]. It may be changed after the fit.
    random_state : int, Generator or RandomState, optional
        Chooses the held-out rows, and seeds the density unless `estimator` has its own seed.

    Attributes
    ----------
    mixture_ : TableMixture
        The density. Of a large table it has not seen the rows that calibrate it.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if X had named columns.
    """

    mixture_: TableMixture
    _kind = None
    _mixture_class = TableMixture
    _allows_nan = True

    def __init__(
        self,
        estimator: TableKDE | None = None,
        *,
        false_alarm_rate: float = 0.01,
        random_state: RandomState = None,
    ) -> None:
        self.estimator = estimator
        self.false_alarm_rate = false_alarm_rate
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
        """Learn what normal rows are like. A fit that fails leaves the monitor as it was.

        Parameters
        ----------
        X : a table, as `TableKDE` takes it
        y : ignored
        sample_weight, groups, counts : array_like of shape (N,), optional
            As for `TableKDE`. With groups, the p-values hold for the rows of new groups.
        """
        rate, rng = self._rate(), check_random_state(self.random_state)
        kde = self._settings()._seeded_copy(rng)
        with ProgressBar(kde.verbose) as bar, np.errstate(over="ignore", under="ignore"):
            table, observations = kde._observe(X, sample_weight, counts, groups)
            fits = CrossFit(kde, table, observations, rng, bar)
            wanted, n_rows = max(WANTED_ROWS, WANTED_ALARMS / rate), observations.effective_rows
            if n_rows >= 2 * wanted:  # one split, for which the p-values are exact
                folds = fits.choose_folds(1, int(np.clip(n_rows // wanted, 3, N_FOLDS)))
            else:
                folds = fits.choose_folds(wanted)
            if len(folds) == 1:
                mixture = fits.fit_main(folds[0])
                held_out = [(mixture, np.flatnonzero(~folds[0]))]
            else:
                mixture = fits.fit_main(n_folds=len(folds))
                held_out = [(fit.mixture, entries) for entries, fit in fits.fit_folds(folds)]
            novel = find_lone_levels(table, observations, mixture._density.fields)
            alarms = calibrate_monitor(
                mixture, observations, novel, held_out, rate, self._threads()
            )
        warn_of_few_rows(observations, rate, "false_alarm_rate")
        self.mixture_, self._alarms = mixture, alarms
        return self

    def p_value(self, x: Any) -> Any:
        """Return for each row the probability that a normal row is at least as odd.

        x is what ``mixture_.logpdf`` takes, and one row gives a float. A row with a cell that
        cannot be read has the p-value 0. No row's p-value depends on the others.
        """
        return self._fitted_alarms().p_value(x, self._threads())

    def check(self, x: Any) -> RowReport:
        """Return a report with each row's `p_value`, whether it is `flagged`, and its `column`.

        The report prints the worst rows with their reasons, and has `reasons()` and `to_frame()`.
        """
        return self._fitted_alarms().check(x, self._rate(), self._threads())

    def drift(self, x: Any) -> DriftReport:
        """Return a report whose `drifted` lists the columns that have changed, worst first.

        Of batches like the normal rows, at most 5% have any. The report prints what has changed
        and by how much, and has `to_frame()`.
        """
        return self._fitted_alarms().drift(x)

    def recalibrate(self, x: Any) -> Self:
        """Return a new monitor with the same density, for which these rows are the normal ones.

        They set both the p-values and what `drift` compares with. The density must not have been
        fitted to them.
        """
        alarms, rate = self._fitted_alarms(), self._rate()
        cells, novel = alarms.read_normal(x)
        observations = observe(Table(cells, None, None), self._settings().row_order)
        novel = novel[observations.rows.numbers[observations.indices]]
        held_out = [(self.mixture_, np.arange(len(novel)))]
        monitor = type(self)(**self.get_params(deep=False))
        with np.errstate(over="ignore", under="ignore"):
            monitor._alarms = calibrate_monitor(
                self.mixture_, observations, novel, held_out, rate, self._threads()
            )
        warn_of_few_rows(observations, rate, "false_alarm_rate")
        monitor.mixture_ = self.mixture_
        return monitor

    def save(self, path: storage.FilePath) -> None:
        """Write the JSON file from which `gakde.load` restores the fitted monitor, bit for bit.

        The file is replaced in one step: a failed save leaves the old one whole.
        """
        storage.save(path, self._content(), self.mixture_._density)

    def export_c(self, folder: storage.FilePath, name: str = "model") -> None:
        """Write the monitor as C11 that needs only the maths library: `name`.h and `name`.c.

        The header declares ``name_p_value(row, &column)``, and all that the mixture's `export_c`
        does. `name` must be a C identifier. The folder is made if it does not exist.
        """
        from gakde._files.c_export import export_c

        tests, mixture = self._fitted_alarms().record, self.mixture_
        export_c(folder, name, mixture._density, mixture._schema, tests, self._rate())

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if self.__sklearn_is_fitted__():  # as the file's text, which outlives upgrades
            del state["attributes"]["mixture_"]
            state["attributes"]["_alarms"] = storage.to_text(self._content())
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if text := state["attributes"].get("_alarms"):
            with storage.opened(text, formats.TABLE_MONITOR) as file:
                self._adopt(file, TableMixture(*read_mixture(file["mixture"])))

    def _content(self) -> Content:
        return self._fitted_alarms().describe(self._rate())

    def _adopt(self, file: Entries, mixture: TableMixture) -> Self:
        self.mixture_, self._alarms = mixture, Alarms.read(file, mixture)
        return self

    def _fitted_alarms(self) -> Alarms:
        self._fitted_mixture()
        return self._alarms

    def _rate(self) -> float:
        return check_share(self.false_alarm_rate, "false_alarm_rate")

    def _threads(self) -> int:
        return thread_count(getattr(self.estimator, "n_threads", None))

    def _settings(self) -> TableKDE:
        if not isinstance(self.estimator, TableKDE | None):
            hint = " Give `false_alarm_rate` by name." if isinstance(self.estimator, float) else ""
            raise ValueError(
                f"estimator must be None or a TableKDE, not {self.estimator!r:.80}.{hint}"
            )
        return TableKDE() if self.estimator is None else self.estimator


def load(path: storage.FilePath) -> Any:
    """Return the `KernelMixture`, `TableMixture` or fitted `TableMonitor` that `save` wrote.

    No code in the file is run.

    Raises
    ------
    gakde.exceptions.ModelFileError
        A `ValueError`, if the file is truncated, foreign, newer, inconsistent or too large.
    """
    with storage.loading(path) as file:
        is_monitor = file["format"] in formats.TABLE_MONITOR
        density, schema, threshold = read_mixture(file["mixture"] if is_monitor else file)
        storage.check_density(density)
        if schema.is_plain:
            return KernelMixture._of(density, schema, threshold)
        mixture = TableMixture(density, schema, threshold)
        if not is_monitor:
            return mixture
        return TableMonitor(false_alarm_rate=file["false_alarm_rate"])._adopt(file, mixture)
