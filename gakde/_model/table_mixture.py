"""The density that a `TableKDE` produces."""

from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from gakde._density.density import Density
from gakde._density.views import without_hidden
from gakde._engine.runtime import thread_count
from gakde._files import formats, storage
from gakde._files.mixtures import read_mixture
from gakde._model.highest_density import level_of
from gakde._model.mixture import Mixture
from gakde._model.predictive import Predictive
from gakde._model.selection import Position
from gakde._schema.batch import Batch
from gakde._schema.kinds.numbers import NumberColumn
from gakde._schema.schema import Schema
from gakde._typing import Floats, RandomState
from gakde._validation import check_flag
from gakde.columns import ColumnKind

# `hdr_level` takes this many draws.
LEVEL_DRAWS = 100_000

Backend = Literal["pandas", "polars", "pyarrow"]


def _restore_table_mixture(text: str) -> "TableMixture":
    with storage.opened(text, formats.TABLE_MIXTURE) as file:
        return TableMixture(*read_mixture(file))


_restore_table_mixture.__module__ = "gakde"


class TableMixture(Mixture):
    """An immutable density on a table of any kinds of column: all that a server needs.

    It comes from `TableKDE.fit` or `gakde.load`. Its `logpdf` is a probability in each category,
    whole number and point of mass, and a density in the other cells. Missing values are always
    marginalised.
    """

    __slots__ = ()
    _restore = staticmethod(_restore_table_mixture)

    def __init__(self, density: Density, schema: Schema, threshold: float | None = None) -> None:
        if not isinstance(density, Density):
            raise TypeError("A TableMixture comes from TableKDE().fit(X).mixture_, or gakde.load.")
        self._density, self._threshold = density, threshold
        self._schema = schema.fitted(density.fields)
        # This refuses a bad kernel now, and spares the first request the wait for the scorer.
        self.logpdf({})

    @property
    def columns(self) -> dict[Any, ColumnKind]:
        """The kind of each column, by its name or else its number."""
        pairs = zip(self._schema.labels, self._schema.columns, strict=True)
        return {label: column.kind for label, column in pairs}

    @property
    def mean(self) -> Floats:
        """Each column's mean, of shape (d,). It is NaN for a column that does not hold numbers."""
        means = np.full(self.n_features, np.nan)
        for j in self._number_columns:
            means[j] = self.predictive({}, Position(j)).mean
        return means

    def logpdf(self, x: Any, *, n_threads: int | None = None) -> Any:
        """Return the natural log of the density of each row's observed cells.

        Parameters
        ----------
        x : data frame, dict, or array_like of shape (..., d)
            Labelled columns are matched by name. A dict holds one row, or a column for each key;
            a key that it leaves out is missing. With one feature, a vector is many rows.
        n_threads : int, optional
            By default, the processors that this process may use.

        Returns
        -------
        ndarray of shape (...), or a float for one row
            0 if every value is missing. Low for a new level, or past an inferred bound; -inf past
            a declared one.
        """
        plain = type(x) is dict and n_threads is None
        if plain and (row := self._schema.read_one(x)) is not None:
            return np.float64(self._density.logpdf_one(row[0]) + row[1])
        batch = Batch(self._schema, x)
        return self._score(batch, n_threads).reshape(batch.shape)[()]

    def pdf(self, x: Any, *, n_threads: int | None = None) -> Any:
        """Return the density of each row. The arguments are those of `logpdf`."""
        with np.errstate(under="ignore"):
            return np.exp(self.logpdf(x, n_threads=n_threads))

    def cdf(self, x: Any) -> Any:
        """Return the probability that the one column is at most x, which is shaped as in `logpdf`.

        `marginal` chooses the column. It must hold numbers or durations.
        """
        own, batch = self._only_column("cdf"), Batch(self._schema, x)
        return own._distributions.cdf(batch.cells.reshape(1, -1)).reshape(batch.shape)[()]

    def ppf(self, q: ArrayLike) -> Any:
        """Return the least value of the one column whose `cdf` reaches each q in [0, 1]."""
        return self._only_column("ppf").ppf(q)

    def hdr_level(self, mass: ArrayLike, *, log: bool = False) -> Any:
        """Return the level of `pdf`, or of `logpdf`, above which the rows have the given mass.

        The level comes from fixed draws of complete rows, and its mass is within about 0.005. If
        many rows have that very density, as whole numbers may, the mass is larger.
        """
        values = self._draw(LEVEL_DRAWS, 0)
        scores = self._density.logpdf(self._schema.encode(values), thread_count(None))
        scores += self._schema.log_shares(values)
        return level_of(scores, np.ones(LEVEL_DRAWS), mass, log)[()]

    def sample(
        self,
        n_samples: int = 1,
        random_state: RandomState = None,
        *,
        as_frame: Backend | None = None,
        gaps: bool = False,
    ) -> Any:
        """Draw rows that could have been in the table: known levels, whole counts, within bounds.

        With `gaps`, values are missing in the table's own patterns.

        Returns
        -------
        A data frame of the library that `as_frame` names; in the training table's library, with its
        dtypes. Without it, a float array of shape (n_samples, d) if all columns are numbers, and
        otherwise a dict of arrays.
        """
        values = self._draw(n_samples, random_state, check_flag(gaps, "gaps"))
        return self._schema.write(values, as_frame)

    @classmethod
    def _of(cls, density: Density, schema: Schema, threshold: float | None = None) -> Self:
        return cls(without_hidden(density), schema, threshold)

    @property
    def _number_columns(self) -> list[int]:
        columns = enumerate(self._schema.columns)
        return [j for j, column in columns if isinstance(column, NumberColumn)]

    def _only_column(self, member: str) -> Predictive:
        if self.n_features != 1:
            raise ValueError(
                f"{member} needs a TableMixture of one column, but this one has {self.n_features}. "
                "Choose one with marginal(column)."
            )
        own = self.predictive({}, Position(0))
        own._need_numbers(member)
        return own

    def _score(self, batch: Batch, n_threads: int | None) -> Floats:
        scores = self._density.logpdf(batch.cells, thread_count(n_threads))
        return scores if self._schema.is_direct else scores + self._schema.log_shares(batch.values)
