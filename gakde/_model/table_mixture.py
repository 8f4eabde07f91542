"""The density that a `TableKDE` produces."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from gakde._data.arrays import describe_column
from gakde._data.frames import build_frame, cells_of
from gakde._data.validation import check_integer, check_random_state
from gakde._engine.runtime import thread_count
from gakde._engine.scorer import Precision
from gakde._model.files import storage, table_format
from gakde._model.files.json_text import parse
from gakde._model.queries import divergence, surprise
from gakde._model.queries.predictive import Predictive, predictive
from gakde._model.queries.selection import Column, Columns, find_columns, names_of, other_columns
from gakde._model.tabular.best_guesses import guess_gaps
from gakde._model.tabular.draws import draw_gaps, draw_rows
from gakde._model.tabular.table_kernels import TableKernels
from gakde._schema.mixed_rows import MixedRows
from gakde._typing import Floats, Names, RandomState
from gakde.columns import Kind

Backend = Literal["pandas", "polars", "pyarrow"]


class TableMixture:
    """An immutable density on a table of any kinds of column: all that a server needs.

    It comes from `TableKDE.fit` or `gakde.load`. Its `logpdf` is a probability in each category, whole
    number and point of mass, and a density in the other cells. Gaps are always marginalised.
    """

    __slots__ = ("_kernels", "_names", "_readers", "_threshold")

    def __init__(
        self, kernels: TableKernels, names: Names | None, threshold: float | None = None
    ) -> None:
        if not isinstance(kernels, TableKernels):
            raise TypeError("A TableMixture comes from TableKDE().fit(X).mixture_, or gakde.load.")
        self._kernels, self._names, self._threshold = kernels, names, threshold
        _ = kernels.scorer  # a bad kernel is refused now, and the first request does not wait
        # For the quick way with a dict: each key's column, and its levels' cells if it has any.
        self._readers = {
            key: (column, field.vocabulary and field.vocabulary.indices)
            for column, (key, field) in enumerate(zip(self.columns, kernels.fields, strict=True))
            if not (field.is_blank or kernels.relations)
        }

    @property
    def columns(self) -> dict[Any, Kind]:
        """The kind of each column, by its name or else its number."""
        keys = self._names or range(self.n_features)
        return {key: field.kind for key, field in zip(keys, self._kernels.fields, strict=True)}

    @property
    def feature_names(self) -> Names | None:
        """The columns' names, if the model has them."""
        return self._names

    @property
    def threshold(self) -> float | None:
        """The log-density below which a row is an outlier, if the model has one."""
        return self._threshold

    @property
    def n_kernels(self) -> int:
        """The number of kernels."""
        return len(self._kernels.weights)

    @property
    def n_features(self) -> int:
        """The number of columns."""
        return len(self._kernels.fields)

    def __repr__(self) -> str:
        features = self.n_features if self._names is None else list(self._names)
        threshold = "" if self._threshold is None else f", threshold={self._threshold:.4g}"
        return f"TableMixture(kernels={self.n_kernels}, features={features}{threshold})"

    def logpdf(
        self, x: Any, *, n_threads: int | None = None, precision: Precision = "double"
    ) -> Any:
        """Return the natural log of the density of each row's observed cells.

        Parameters
        ----------
        x : data frame, dict, or array_like of shape (..., d)
            Labelled columns are matched by name. A dict holds one row, or a column for each key;
            a key that it leaves out is a gap. With one feature, a vector is many rows.
        n_threads : int, optional
            By default, the processors that this process may use.
        precision : {"double", "single"}
            Single is faster on many rows, and within 1e-3, or 1e-4 of the score if that is more.

        Returns
        -------
        ndarray of shape (...), or a float for one row
            0 for a row of gaps. Low for a new level, or past an inferred bound; -inf past a
            declared one.
        """
        plain = type(x) is dict and n_threads is None and precision == "double"
        if plain and (score := self._quick_logpdf(x)) is not None:
            return score
        rows = self._rows(x)
        scores = self._kernels.logpdf(rows.cells, thread_count(n_threads), precision)
        return scores.reshape(rows.shape)[()]

    def pdf(self, x: Any, *, n_threads: int | None = None, precision: Precision = "double") -> Any:
        """Return the density of each row. The arguments are those of `logpdf`."""
        with np.errstate(under="ignore"):
            return np.exp(self.logpdf(x, n_threads=n_threads, precision=precision))

    def sample(
        self,
        n_samples: int = 1,
        random_state: RandomState = None,
        *,
        as_frame: Backend | None = None,
    ) -> Any:
        """Draw rows that could have been in the table: known levels, whole counts, within bounds.

        Returns
        -------
        A data frame of the library that `as_frame` names. Without it, a float array of shape
        (n_samples, d) if no column is a category, and otherwise a dict of arrays.
        """
        n_samples, fields = check_integer(n_samples, "n_samples", 0), self._kernels.fields
        cells = draw_rows(self._kernels, n_samples, check_random_state(random_state))
        if as_frame is None and not any(field.vocabulary for field in fields):
            return cells
        columns = {
            key: field.values(np.ascontiguousarray(column))
            for key, field, column in zip(self.columns, fields, cells.T, strict=True)
        }
        if as_frame is None:
            return columns
        frame = build_frame({str(key): values for key, values in columns.items()}, as_frame)
        return frame.set_axis(list(columns), axis=1) if as_frame == "pandas" else frame

    def impute(self, x: Any, *, draw: bool = False, random_state: RandomState = None) -> Any:
        """Return a copy of x, in its own type, with each gap filled from the rest of its row.

        A number gets its conditional mean, rounded only if x's column can hold no fraction. A
        category gets its likeliest level. With `draw`, a row's gaps get one joint draw instead.

        If a column's gaps fell on special rows in the fit, a gap there is taken as evidence too.
        """
        if not isinstance(draw, bool | np.bool_):
            raise ValueError(f"draw must be True or False, not {draw!r:.60}.")
        rows, rng = self._rows(x), check_random_state(random_state)
        kernels, cells = self._kernels, rows.cells
        if not rows.absent.isdisjoint(kernels.gap_rates):  # leaving a key out tells nothing
            told = {c: rates for c, rates in kernels.gap_rates.items() if c not in rows.absent}
            kernels = replace(kernels, gap_rates=told)
        return rows.filled(draw_gaps(kernels, cells, rng) if draw else guess_gaps(kernels, cells))

    def predictive(self, x: Any, column: Column) -> Predictive:
        """Return, for each row of x, the distribution of one column given the row's other cells.

        It has `mean`, `ppf`, `cdf`, `logpdf` and `sample`; for a category, `probabilities` and
        `levels`. The column's own cell is ignored, and a frame may lack it. Rows may have gaps.
        """
        return predictive(self._kernels, self._names, self._rows, x, column)

    def explain(self, x: Any) -> Floats:
        """Return how surprising each cell is, given the rest of its row, with the shape (..., d).

        A surprise is 0 for a gap or for the likeliest value, and has no unit: one above s has a
        probability of at most about exp(-s). Three standard deviations give 3.5, and six give 16.
        """
        return surprise.explain(self._kernels, self._rows(x))

    def kl(self, other: "TableMixture", *, return_error: bool = False) -> Any:
        """Return the Kullback-Leibler divergence KL(self ‖ other), in nats.

        Columns are matched by name. The estimate is the same at every call, and its Monte Carlo
        standard error is about 0.3% of its value. `return_error` gives both, as a pair.
        """
        if not isinstance(other, TableMixture):
            raise ValueError(f"other must be a TableMixture, not {type(other).__name__}.")
        found = divergence.kl(self._kernels, self._names, other._kernels, other._names)
        return found if return_error else found[0]

    def marginal(self, columns: Columns) -> "TableMixture":
        """Return the distribution of one or more columns, by number or name, in the order given.

        It has no `threshold`.
        """
        kept = find_columns(columns, self.n_features, self._names, "columns")
        return TableMixture(self._kernels.select(kept), names_of(kept, self._names))

    def condition(self, values: Mapping[Any, Any]) -> "TableMixture":
        """Return the distribution of the other columns, given ``{column: value}``.

        Columns go by number or name. A gap or a new level tells nothing of the others. The result
        has no `threshold`.
        """
        if (mapping := cells_of(values)) is None:
            raise ValueError(
                f"values must map columns to values, as {{'city': 'Lima'}} does, not be "
                f"{values!r:.80}."
            )
        given = find_columns(list(mapping), self.n_features, self._names, "values")
        others = other_columns(given, self.n_features, "values")
        keys, cells = list(self.columns), np.full(self.n_features, np.nan)
        for column, value in zip(given, mapping.values(), strict=True):
            row = MixedRows({keys[column]: value}, self._kernels.fields, self._names, "values")
            if row.shape or self._kernels.encoding.encode(row.cells)[1][0] == -np.inf:
                raise ValueError(
                    f"The value of {describe_column(column, self._names)} must be one value that "
                    f"{self._kernels.fields[column].kind!r:.200} allows, not {value!r:.80}."
                )
            cells[column] = row.cells[0, column]
        return TableMixture(self._kernels.condition(cells, others), names_of(others, self._names))

    def save(self, path: storage.FilePath) -> None:
        """Write the JSON file that `gakde.load` restores bit for bit.

        The file is replaced in one step: a failed save leaves the old one whole.
        """
        storage.write(path, self._parts())

    def __reduce__(self) -> tuple[Callable[[str], "TableMixture"], tuple[str]]:
        return _restore_table_mixture, (table_format.encode_table(self._parts()),)

    def _parts(self) -> table_format.TableParts:
        return table_format.TableParts(self._kernels, self._names, self._threshold)

    def _with_threshold(self, threshold: float) -> "TableMixture":
        return TableMixture(self._kernels, self._names, threshold)

    def _rows(self, x: Any, ignored: tuple[int, ...] = ()) -> MixedRows:
        return MixedRows(x, self._kernels.fields, self._names, ignored=ignored)

    def _quick_logpdf(self, row: dict[Any, Any]) -> np.float64 | None:
        """Score a dict of plain numbers and known levels. Return None for any other."""
        cells = [math.nan] * len(self._kernels.fields)
        try:
            for key, value in row.items():
                column, places = self._readers[key]
                if places:
                    cells[column] = places[value]
                elif isinstance(value, _NUMBERS):
                    cells[column] = float(value)
                elif value is not None:
                    return None
        except (KeyError, TypeError, OverflowError):
            return None
        numbers, log = self._kernels.encoding.encode_one(cells)
        return np.float64(log + self._kernels.scorer.marginal_logpdf(numbers))


_NUMBERS = (float, int, np.int64, np.float32)


def _restore_table_mixture(text: str) -> TableMixture:
    return TableMixture(*table_format.decode_table(parse(text)))


# Every pickle names this at its public place, so that it outlives a move of the private modules.
_restore_table_mixture.__module__ = "gakde"
