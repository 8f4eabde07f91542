"""The distribution of one column in each of many rows."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gakde._data.arrays import as_floats
from gakde._data.validation import check_integer, check_random_state
from gakde._model.density import Density
from gakde._model.queries.column_posterior import ColumnPosterior, row_blocks, softmax
from gakde._model.queries.quantiles import check_masses
from gakde._model.queries.segments import N_NODES, SegmentMasses, Segments
from gakde._schema.cells import as_cell_array
from gakde._schema.misreadings import MAX_LEVELS
from gakde._schema.mixed_rows import MixedRows
from gakde._typing import Floats, RandomState
from gakde.exceptions import DataTypeError


class Predictive:
    """For each row, the distribution of one column given the row's other cells.

    A mixture's `predictive` makes it. It keeps a copy of the rows, and works out each answer when
    asked, a block of rows at a time. Shapes are written for n rows; one row has no such axis. A row
    that has no density, as with an infinite cell, gives NaN.
    """

    def __init__(
        self, distributions: "FieldPredictive", subject: str, shape: tuple[int, ...]
    ) -> None:
        self._distributions, self._field = distributions, distributions.field
        self._subject, self._shape, self._n_rows = subject, shape, math.prod(shape)

    def __repr__(self) -> str:
        return f"Predictive({self._subject}, shape={self._shape})"

    @property
    def mean(self) -> Any:
        """Each row's mean, of shape (n,). For a periodic column it is the mean direction."""
        self._need_numbers("mean")
        return self._distributions.mean().reshape(self._shape)[()]

    @property
    def levels(self) -> Any:
        """The values of a category, or of a column with only a few, as an array."""
        return self._field.values(self._all_cells())

    @property
    def probabilities(self) -> Floats:
        """Each row's probability of each of the `levels`, of shape (n, len(levels))."""
        cells = self._all_cells()
        return self._distributions.probabilities(cells).reshape(*self._shape, len(cells))

    def ppf(self, q: Any) -> Any:
        """Return each row's quantiles: of shape (n,) for one q in [0, 1], and else (n, len(q))."""
        self._need_numbers("ppf")
        masses = check_masses(q)
        values = self._distributions.ppf(masses.reshape(1, -1))
        return values.reshape(self._shape + masses.shape)[()]

    def cdf(self, y: Any) -> Any:
        """Return the probability that the cell is at most y.

        y is one value for all rows, or one for each, (n,); or several, (1, m) or (n, m).
        """
        self._need_numbers("cdf")
        cells, shape = self._aligned(y)
        return self._distributions.cdf(cells).reshape(shape)[()]

    def logpdf(self, y: Any) -> Any:
        """Return the log of the density at y, which is shaped as in `cdf`.

        For a level, a whole number or a point of mass, it is the log of a probability.
        """
        cells, shape = self._aligned(y)
        return self._distributions.logpdf(cells).reshape(shape)[()]

    def sample(self, n_samples: int | None = None, random_state: RandomState = None) -> Any:
        """Draw a value for each row, of shape (n,); or `n_samples` of them, (n, n_samples)."""
        extra = () if n_samples is None else (check_integer(n_samples, "n_samples", 0),)
        masses = check_random_state(random_state).random((self._n_rows, *(extra or (1,))))
        np.maximum(masses, 2.0**-54, out=masses)  # the quantile of 0 may be infinite
        cells = self._distributions.ppf(masses)
        return self._field.values(cells).reshape(self._shape + extra)[()]

    def _aligned(self, y: Any) -> tuple[Floats, tuple[int, ...]]:
        """Return y's cells, with a row for all rows or one for each, and the answer's shape."""
        if self._field.vocabulary is None:
            cells = as_floats(y, "y")
        else:
            labels = MixedRows(
                np.asarray(as_cell_array(y, "y"))[..., None], [self._field], None, "y"
            )
            cells = labels.cells.reshape(labels.shape)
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
        if field.warp is None:
            return field.points.copy()
        if not (field.whole and upper - lower < MAX_LEVELS):
            raise DataTypeError(
                f"Only a category has levels and probabilities, and {self._subject} holds numbers. "
                "Use `logpdf` or `cdf`, or fit a TableKDE that declares it a Category()."
            )
        return np.union1d(field.points, np.arange(lower, upper + 1.0))

    def _need_numbers(self, member: str) -> None:
        if self._field.vocabulary is not None:
            raise DataTypeError(
                f"`{member}` needs numbers, and {self._subject} is a category. "
                "Use `probabilities` and `levels`."
            )


class FieldPredictive:
    """One field's distribution in each of n rows, in cells. Values broadcast to (n, m)."""

    def __init__(self, density: Density, column: int, cells: Floats) -> None:
        self._kernels, self._column, self._cells = density, column, cells
        self.field = density.fields[column]
        with np.errstate(all="ignore"):
            self._segments = Segments(density, column)

    def mean(self) -> Floats:
        """Return each row's mean, of shape (n,)."""
        is_plain = np.isinf(self._segments.edges).all() and self.field.warp.is_linear  # type: ignore[union-attr]
        work = 0 if is_plain else N_NODES * len(self._kernels.weights)
        return self._answer(np.empty((1, 1)), lambda masses, _: masses.mean(), _itself, work)[:, 0]

    def probabilities(self, cells: Floats) -> Floats:
        """Return each row's probability of each of the `cells`, all that the field can have."""
        if self.field.warp is None:
            return self._answer(cells[None], lambda masses, _: masses.masses, np.equal)
        return self._answer(cells[None], lambda masses, y: softmax(masses.logpdf(y)), np.equal)

    def ppf(self, masses: Floats) -> Floats:
        """Return the quantiles."""
        return self._answer(masses, SegmentMasses.ppf, _itself)

    def cdf(self, cells: Floats) -> Floats:
        """Return the probability of a value up to each cell."""
        return self._answer(cells, SegmentMasses.cdf, np.less_equal)

    def logpdf(self, cells: Floats) -> Floats:
        """Return the log of each cell's density, or of its probability."""

        def log_certainty(settled: Floats, cells: Floats) -> Floats:
            misses = np.abs(np.rint(cells) - settled)
            return np.where(misses == 0, 0, np.log(self._kernels.rare) - 2 * np.log(misses))

        return self._answer(cells, SegmentMasses.logpdf, log_certainty)

    def _answer(
        self,
        values: Floats,
        ask: Callable[[SegmentMasses, Floats], Floats],
        ask_certain: Callable[[Floats, Floats], Any],
        work: int = 0,
    ) -> Floats:
        """Answer at values that broadcast to (n, m). `work` is the memory that a row needs.

        Where a relation among the columns settles the cell, `ask_certain` gets it instead.
        """
        kernels, column = self._kernels, self._column
        values = np.broadcast_to(values, (len(self._cells), values.shape[1]))
        answers = np.empty(values.shape)
        work += 16 * (values.shape[1] + len(self._segments.starts))
        with np.errstate(all="ignore"):
            for place in row_blocks(kernels, len(values) if values.size else 0, work):
                cells = kernels.encoding.solved(self._cells[place])
                settled = cells[:, [column]]
                posterior = ColumnPosterior(kernels, column, cells)
                block = ask(SegmentMasses(posterior, self._segments), values[place])
                if kernels.relations:
                    block = np.where(np.isnan(settled), block, ask_certain(settled, values[place]))
                block[posterior.impossible] = np.nan
                answers[place] = block
        return answers


def _itself(settled: Floats, values: Floats) -> Floats:
    return settled
