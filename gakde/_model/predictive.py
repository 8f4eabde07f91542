"""The distribution of one column in each of many rows."""

from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from gakde._density.density import Density
from gakde._density.field_predictive import FieldPredictive
from gakde._density.imputation import impute
from gakde._frames.arrays import as_array
from gakde._model.boxes import check_masses
from gakde._schema.batch import Batch
from gakde._schema.kinds.categories import MAX_LEVELS, CategoryColumn
from gakde._schema.kinds.durations import DurationColumn
from gakde._schema.kinds.timestamps import LaterColumn, origins_of
from gakde._schema.schema import Schema
from gakde._typing import Floats, Generator, RandomState
from gakde._validation import check_integer, check_random_state
from gakde.exceptions import DataTypeError


class Predictive:
    """For each row, the distribution of one column given the row's other cells.

    A mixture's `predictive` makes it. It keeps a copy of the rows, and works out each answer when
    asked, a block of rows at a time. Shapes are written for n rows; one row has no such axis. A row
    that has no density, as with an infinite cell, gives NaN.
    """

    def __init__(self, density: Density, schema: Schema, batch: Batch, column: int) -> None:
        self._column, self._reader = schema.columns[column], schema.select([column])
        self._subject = schema.describe(column)
        self._shape, self._n_rows = batch.shape, batch.n_rows
        # A later timestamp's field counts from each row's own origin.
        self._origins: Any = None
        if isinstance(self._column, LaterColumn):
            self._origins = origins_of(self._column, schema.columns, batch.values)[:, None]
        self._ask(density, schema.fields_of(column), batch)

    def _ask(self, density: Density, fields: range, batch: Batch) -> None:
        self._distributions = FieldPredictive.of(density, batch.cells, fields[0], batch.absent)
        self._field = self._distributions.field

    def __repr__(self) -> str:
        return f"Predictive({self._subject}, shape={self._shape})"

    @property
    def mean(self) -> Any:
        """Each row's mean, of shape (n,). For a periodic column it is the mean direction."""
        self._need_numbers("mean")
        return self._spelt(self._distributions.mean()[:, None]).reshape(self._shape)[()]

    @property
    def levels(self) -> Any:
        """The values of a category, or of a column with only a few, as an array."""
        if isinstance(self._column, CategoryColumn):
            return self._column.spell(np.arange(float(len(self._column.vocabulary.levels))))
        return self._values(self._all_cells())

    @property
    def probabilities(self) -> Floats:
        """Each row's probability of each of the `levels`, of shape (n, len(levels))."""
        cells = self._all_cells()
        probabilities = self._distributions.probabilities(cells)
        if isinstance(self._column, CategoryColumn):
            probabilities = self._column.spread(probabilities)
        return probabilities.reshape(*self._shape, probabilities.shape[-1])

    def ppf(self, q: Any) -> Any:
        """Return each row's quantiles: of shape (n,) for one q in [0, 1], and else (n, len(q))."""
        self._need_numbers("ppf")
        masses = check_masses(q)
        values = self._spelt(self._distributions.ppf(masses.reshape(1, -1)))
        return values.reshape(self._shape + masses.shape)[()]

    def cdf(self, y: Any) -> Any:
        """Return the probability that the cell is at most y.

        y is one value for all rows, or one for each, (n,); or several, (1, m) or (n, m).
        """
        self._need_numbers("cdf")
        values, shape = self._aligned(y)
        return self._distributions.cdf(self._cells(values)).reshape(shape)[()]

    def logpdf(self, y: Any) -> Any:
        """Return the log of the density at y, which is shaped as in `cdf`.

        For a level, a whole number or a point of mass, it is the log of a probability.
        """
        values, shape = self._aligned(y)
        logs = self._distributions.logpdf(self._cells(values))
        if isinstance(self._column, CategoryColumn):
            logs = logs + self._column.log_shares(values)
        return logs.reshape(shape)[()]

    def sample(self, n_samples: int | None = None, random_state: RandomState = None) -> Any:
        """Draw a value for each row, of shape (n,); or `n_samples` of them, (n, n_samples)."""
        extra = () if n_samples is None else (check_integer(n_samples, "n_samples", 0),)
        rng, shape = check_random_state(random_state), (self._n_rows, *(extra or (1,)))
        return self._draw(shape, rng).reshape(self._shape + extra)[()]

    def _draw(self, shape: tuple[int, ...], rng: Generator) -> NDArray[Any]:
        masses = rng.random(shape)
        np.maximum(masses, 2.0**-54, out=masses)  # the quantile of 0 may be infinite
        cells = self._distributions.ppf(masses)
        if isinstance(self._column, CategoryColumn):
            return self._column.spell(self._column.decode(cells.reshape(-1, 1), rng))
        return self._values(cells)

    def _values(self, cells: Floats) -> NDArray[Any]:
        """Return possible values of the column: whole numbers as integers, and times as times."""
        if self._column.kind == self._field.kind:
            return self._field.values(cells)
        return self._spelt(cells)

    def _cells(self, values: Floats) -> Floats:
        if isinstance(self._column, LaterColumn):
            origins, values = np.broadcast_arrays(self._origins, values)
            return self._column.distances(origins.ravel(), values.ravel()).reshape(values.shape)
        return self._column.encode(values.ravel()).reshape(values.shape)

    def _spelt(self, cells: Floats) -> NDArray[Any]:
        """Return numbers as they are, and times as the training table had them."""
        if isinstance(self._column, LaterColumn) and self._origins is not None:
            origins = np.broadcast_to(self._origins, cells.shape).ravel()
            return self._column.spell(self._column.after(origins, cells.ravel())).reshape(
                cells.shape
            )
        if isinstance(self._column, DurationColumn):
            return self._column.spell(cells.ravel()).reshape(cells.shape)
        return cells

    def _aligned(self, y: Any) -> tuple[Floats, tuple[int, ...]]:
        """Return y's values, with a row for all rows or one for each, and the answer's shape."""
        if hasattr(type(y), "to_frame"):  # as an array it would lose its zone
            batch = Batch(replace(self._reader, names=None), y, "y")
        else:
            batch = Batch(self._reader, (y := as_array(y, "y")).reshape(-1, 1), "y")
        cells = batch.values.reshape(y.shape)
        n_axes, given = len(self._shape), cells.shape
        cells = cells.reshape((1,) * (n_axes - cells.ndim) + given)
        try:
            shape = np.broadcast_shapes(cells.shape[:n_axes], self._shape) + cells.shape[n_axes:]
            if self._n_rows == 1:
                return cells.reshape(1, -1), shape
            cells = np.broadcast_to(cells, self._shape + shape[n_axes:])
        except ValueError:
            raise ValueError(
                f"y has the shape {given}, but the rows have {self._shape}. Give one value, or one "
                "for each row; for the same m values in every row, give the shape (1, m)."
            ) from None
        return cells.reshape(self._n_rows, int(np.prod(shape[n_axes:]))), shape

    def _all_cells(self) -> Floats:
        """Return every value that the column can have, be it fitted as a level or as a number."""
        field, (lower, upper) = self._field, self._field.bounds
        if field.warp is None and self._origins is None:
            return field.points.copy()
        if not (field.whole and upper - lower < MAX_LEVELS) or self._origins is not None:
            raise DataTypeError(
                f"Only a category has levels and probabilities, and {self._subject} holds numbers. "
                "Use `logpdf` or `cdf`, or fit a TableKDE that declares it a Category()."
            )
        return np.union1d(field.points, np.arange(field.ends[0], field.ends[1] + 1, field.step))

    def _need_numbers(self, member: str) -> None:
        if self._field.vocabulary is not None:
            raise DataTypeError(
                f"`{member}` needs numbers, and {self._subject} is a category. "
                "Use `probabilities` and `levels`."
            )


class CalendarPredictive(Predictive):
    """That of a timestamp which counts by what recurs. It has `logpdf` and `sample` alone.

    `logpdf` is the log of the probability of y's hour, weekday and month, as far as the model has
    them. Draws fall within the training period.
    """

    def _ask(self, density: Density, fields: range, batch: Batch) -> None:
        self._density, self._fields = density, slice(fields.start, fields.stop)
        self._rows, self._absent = batch.cells, batch.absent | set(fields)

    def logpdf(self, y: Any) -> Any:
        values, shape = self._aligned(y)
        values = np.broadcast_to(values, (self._n_rows, values.shape[1]))
        cells = self._rows.repeat(values.shape[1], axis=0)
        cells[:, self._fields] = self._column.encode(values.ravel())
        logs = self._density.logpdf(cells, 1).reshape(values.shape)
        with np.errstate(invalid="ignore"):
            logs -= self._density.logpdf(self._rows, 1)[:, None]
        return np.where(np.isnan(values), np.nan, logs).reshape(shape)[()]

    def _draw(self, shape: tuple[int, ...], rng: Generator) -> NDArray[Any]:
        cells = impute(self._density, self._rows.repeat(shape[1], axis=0), rng, self._absent)
        return self._column.spell(self._column.decode(cells[:, self._fields], rng))

    def _all_cells(self) -> NoReturn:
        self._need_numbers("probabilities")

    def _need_numbers(self, member: str) -> NoReturn:
        raise DataTypeError(
            f"{self._subject} is a timestamp that counts by what recurs, so it has no `{member}`. "
            "Use `logpdf` or `sample`."
        )
