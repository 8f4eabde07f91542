"""The distribution of one column in each of many rows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gakde._data.arrays import as_floats, describe_column
from gakde._data.validation import check_integer, check_random_state
from gakde._model.queries.column_posterior import ColumnPosterior, row_blocks, softmax
from gakde._model.queries.quantiles import check_masses
from gakde._model.queries.segments import N_NODES, SegmentMasses, Segments
from gakde._model.queries.selection import find_columns
from gakde._model.tabular.table_kernels import TableKernels
from gakde._schema.cells import as_cell_array
from gakde._schema.misreadings import MAX_LEVELS
from gakde._schema.mixed_rows import MixedRows
from gakde._typing import Floats, Names, RandomState
from gakde.exceptions import DataTypeError


class Predictive:
    """For each row, the distribution of one column given the row's other cells.

    A mixture's `predictive` makes it. It keeps a copy of the rows, and works out each answer when
    asked, a block of rows at a time. Shapes are written for n rows; one row has no such axis. A row
    that has no density, as with an infinite cell, gives NaN.
    """

    def __init__(
        self,
        kernels: TableKernels,
        names: Names | None,
        column: int,
        cells: Floats,
        shape: tuple[int, ...],
    ) -> None:
        self._kernels, self._column, self._cells, self._shape = kernels, column, cells, shape
        self._codec, self._subject = kernels.fields[column], describe_column(column, names)
        if self._codec.is_blank:
            raise ValueError(f"The fit saw no value in {self._subject}, so it cannot predict any.")
        with np.errstate(all="ignore"):
            self._segments = Segments(kernels, column)

    def __repr__(self) -> str:
        return f"Predictive({self._subject}, shape={self._shape})"

    @property
    def mean(self) -> Any:
        """Each row's mean, of shape (n,). For a periodic column it is the mean direction."""
        self._need_numbers("mean")
        is_plain = np.isinf(self._segments.edges).all() and self._codec.warp.is_linear  # type: ignore[union-attr]
        work = 0 if is_plain else N_NODES * len(self._kernels.weights)
        means = self._answer(np.empty((1, 1)), lambda masses, _: masses.mean(), _itself, work)
        return means.reshape(self._shape)[()]

    @property
    def levels(self) -> Any:
        """The values of a category, or of a column with only a few, as an array."""
        return self._codec.values(self._all_cells())

    @property
    def probabilities(self) -> Floats:
        """Each row's probability of each of the `levels`, of shape (n, len(levels)). They sum to 1."""
        cells = self._all_cells()
        if self._codec.warp is None:
            probabilities = self._answer(cells[None], lambda masses, _: masses.masses, np.equal)
        else:
            probabilities = self._answer(cells[None], lambda m, y: softmax(m.logpdf(y)), np.equal)
        return probabilities.reshape(*self._shape, len(cells))

    def ppf(self, q: Any) -> Any:
        """Return each row's quantiles: of shape (n,) for one q in [0, 1], and else (n, len(q))."""
        self._need_numbers("ppf")
        masses = check_masses(q)
        values = self._answer(masses.reshape(1, -1), SegmentMasses.ppf, _itself)
        return values.reshape(self._shape + masses.shape)[()]

    def cdf(self, y: Any) -> Any:
        """Return the probability that the cell is at most y.

        y is one value for all rows, or one for each, (n,); or several, (1, m) or (n, m).
        """
        self._need_numbers("cdf")
        cells, shape = self._aligned(y)
        return self._answer(cells, SegmentMasses.cdf, np.less_equal).reshape(shape)[()]

    def logpdf(self, y: Any) -> Any:
        """Return the log of the density at y, which is shaped as in `cdf`.

        For a level, a whole number or a point of mass, it is the log of a probability.
        """

        def log_certainty(settled: Floats, cells: Floats) -> Floats:
            misses = np.abs(np.rint(cells) - settled)
            return np.where(misses == 0, 0, np.log(self._kernels.rare) - 2 * np.log(misses))

        cells, shape = self._aligned(y)
        return self._answer(cells, SegmentMasses.logpdf, log_certainty).reshape(shape)[()]

    def sample(self, n_samples: int | None = None, random_state: RandomState = None) -> Any:
        """Draw a value for each row, of shape (n,); or `n_samples` of them, (n, n_samples)."""
        extra = () if n_samples is None else (check_integer(n_samples, "n_samples", 0),)
        masses = check_random_state(random_state).random((len(self._cells), *(extra or (1,))))
        np.maximum(masses, 2.0**-54, out=masses)  # the quantile of 0 may be infinite
        cells = self._answer(masses, SegmentMasses.ppf, _itself)
        return self._codec.values(cells).reshape(self._shape + extra)[()]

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

    def _aligned(self, y: Any) -> tuple[Floats, tuple[int, ...]]:
        """Return y's cells, with a row for all rows or one for each, and the answer's shape."""
        if self._codec.vocabulary is None:
            cells = as_floats(y, "y")
        else:
            labels = MixedRows(
                np.asarray(as_cell_array(y, "y"))[..., None], [self._codec], None, "y"
            )
            cells = labels.cells.reshape(labels.shape)
        n_axes, given = len(self._shape), cells.shape
        cells = cells.reshape((1,) * (n_axes - cells.ndim) + given)
        try:
            shape = np.broadcast_shapes(cells.shape[:n_axes], self._shape) + cells.shape[n_axes:]
            if len(self._cells) == 1:
                return cells.reshape(1, -1), shape
            cells = np.broadcast_to(cells, self._shape + shape[n_axes:])
        except ValueError:
            raise ValueError(
                f"y has the shape {given}, but the rows have {self._shape}. Give one value, or one "
                "for each row; for the same m values in every row, give the shape (1, m)."
            ) from None
        return cells.reshape(len(self._cells), int(np.prod(shape[n_axes:]))), shape

    def _all_cells(self) -> Floats:
        """Return every value that the column can have, be it fitted as a level or as a number."""
        field, (lower, upper) = self._codec, self._codec.bounds
        if field.warp is None:
            return field.points.copy()
        if not (field.whole and upper - lower < MAX_LEVELS):
            raise DataTypeError(
                f"Only a category has levels and probabilities, and {self._subject} holds numbers. "
                "Use `logpdf` or `cdf`, or fit a TableKDE that declares it a Category()."
            )
        return np.union1d(field.points, np.arange(lower, upper + 1.0))

    def _need_numbers(self, member: str) -> None:
        if self._codec.vocabulary is not None:
            raise DataTypeError(
                f"`{member}` needs numbers, and {self._subject} is a category. "
                "Use `probabilities` and `levels`."
            )


def _itself(settled: Floats, values: Floats) -> Floats:
    return settled


def predictive(
    kernels: TableKernels, names: Names | None, read: Callable[..., MixedRows], x: Any, column: Any
) -> Predictive:
    """Return the distribution of a column in each row of x, which `read` turns into cells."""
    found = find_columns(column, len(kernels.fields), names, "column")
    if len(found) > 1:
        raise ValueError(
            f"column must be one column, not {len(found)}. `impute(x, draw=True)` draws several "
            "gaps together."
        )
    rows = read(x, (found[0],))
    return Predictive(kernels, names, found[0], rows.cells, rows.shape)
