"""The density that a `TableKDE` produces."""

import math
from typing import Any, Literal, Self

import numpy as np

from gakde._data.arrays import describe_column
from gakde._data.frames import build_frame, cells_of
from gakde._engine.runtime import thread_count
from gakde._engine.scorer import Precision
from gakde._model.density import Density
from gakde._model.files import table_format
from gakde._model.files.json_text import parse
from gakde._model.mixture import Mixture
from gakde._model.queries.selection import find_columns
from gakde._schema.mixed_rows import MixedRows
from gakde._typing import Floats, Names, RandomState
from gakde.columns import Kind

Backend = Literal["pandas", "polars", "pyarrow"]


def _restore_table_mixture(text: str) -> "TableMixture":
    return TableMixture(*table_format.decode_table(parse(text)))


_restore_table_mixture.__module__ = "gakde"


class TableMixture(Mixture):
    """An immutable density on a table of any kinds of column: all that a server needs.

    It comes from `TableKDE.fit` or `gakde.load`. Its `logpdf` is a probability in each category,
    whole number and point of mass, and a density in the other cells. Missing values are always
    marginalised.
    """

    __slots__ = ("_readers",)
    _restore = staticmethod(_restore_table_mixture)

    def __init__(
        self, kernels: Density, names: Names | None, threshold: float | None = None
    ) -> None:
        if not isinstance(kernels, Density):
            raise TypeError("A TableMixture comes from TableKDE().fit(X).mixture_, or gakde.load.")
        self._density, self._names, self._threshold = kernels, names, threshold
        # This refuses a bad kernel now, and spares the first request the wait for the scorer.
        kernels.logpdf_one([math.nan] * len(kernels.fields))
        # For the quick way with a dict: each key's column, and its levels' cells if it has any.
        self._readers = {
            key: (column, field.vocabulary and field.vocabulary.indices)
            for column, (key, field) in enumerate(zip(self.columns, kernels.fields, strict=True))
            if not field.is_blank
        }

    @property
    def columns(self) -> dict[Any, Kind]:
        """The kind of each column, by its name or else its number."""
        keys = self._names or range(self.n_features)
        return {key: field.kind for key, field in zip(keys, self._density.fields, strict=True)}

    def logpdf(
        self, x: Any, *, n_threads: int | None = None, precision: Precision = "double"
    ) -> Any:
        """Return the natural log of the density of each row's observed cells.

        Parameters
        ----------
        x : data frame, dict, or array_like of shape (..., d)
            Labelled columns are matched by name. A dict holds one row, or a column for each key;
            a key that it leaves out is missing. With one feature, a vector is many rows.
        n_threads : int, optional
            By default, the processors that this process may use.
        precision : {"double", "single"}
            Single is faster on many rows, and within 1e-3, or 1e-4 of the score if that is more.

        Returns
        -------
        ndarray of shape (...), or a float for one row
            0 if every value is missing. Low for a new level, or past an inferred bound; -inf past
            a declared one.
        """
        plain = type(x) is dict and n_threads is None and precision == "double"
        if plain and (score := self._quick_logpdf(x)) is not None:
            return score
        rows = self._rows(x)
        scores = self._density.logpdf(rows.cells, thread_count(n_threads), precision)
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
        cells, fields = self._draw(n_samples, random_state), self._density.fields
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

    @classmethod
    def _of(cls, density: Density, names: Names | None, threshold: float | None = None) -> Self:
        return cls(density, names, threshold)

    def _read_values(self, values: Any) -> tuple[list[int], Floats]:
        if (mapping := cells_of(values)) is None:
            raise ValueError(
                f"values must map columns to values, as {{'city': 'Lima'}} does, not be "
                f"{values!r:.80}."
            )
        given = find_columns(list(mapping), self.n_features, self._names, "values")
        keys, cells = list(self.columns), np.full(self.n_features, np.nan)
        for column, value in zip(given, mapping.values(), strict=True):
            row = MixedRows({keys[column]: value}, self._density.fields, self._names, "values")
            if row.shape or self._density.encoding.encode(row.cells)[1][0] == -np.inf:
                raise ValueError(
                    f"The value of {describe_column(column, self._names)} must be one value that "
                    f"{self._density.fields[column].kind!r:.200} allows, not {value!r:.80}."
                )
            cells[column] = row.cells[0, column]
        return given, cells

    def _parts(self) -> table_format.TableParts:
        return table_format.TableParts(self._density, self._names, self._threshold)

    def _quick_logpdf(self, row: dict[Any, Any]) -> np.float64 | None:
        """Score a dict of plain numbers and known levels. Return None for any other."""
        cells = [math.nan] * len(self._density.fields)
        try:
            for key, value in row.items():
                column, indices = self._readers[key]
                if indices:
                    cells[column] = indices[value]
                elif isinstance(value, _NUMBERS):
                    cells[column] = float(value)
                elif value is not None:
                    return None
        except (KeyError, TypeError, OverflowError):
            return None
        return np.float64(self._density.logpdf_one(cells))


_NUMBERS = (float, int, np.int64, np.float32)
