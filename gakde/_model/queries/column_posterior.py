"""What the kernels say of one column, given each row's other cells."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from gakde._data.arrays import BLOCK_VALUES
from gakde._engine.normal_mixtures import NormalMixtures
from gakde._model.density import Density
from gakde._schema.encoder import Encoder
from gakde._typing import Floats


class ColumnPosterior:
    """For a block of rows, whose cells in the column are gaps: its codes' probabilities, and its number.

    `impossible` marks the rows that have no density: nothing follows from those.
    """

    def __init__(self, kernels: Density, column: int, cells: Floats) -> None:
        self.kernels, self.column, self.field = kernels, column, kernels.fields[column]
        rows, logs = kernels.encoding.encode_related(cells)
        self._slot = kernels.slots.get(column)
        self._mixtures = kernels.scorer.conditionals(rows, self._slot)
        self.impossible = logs == -np.inf

    @cached_property
    def shares(self) -> Floats:
        """Each kernel's share of each row, (n, k)."""
        return softmax(self._mixtures.logs)

    @cached_property
    def probabilities(self) -> Floats:
        """The probability of each code, (n, n_codes)."""
        if self.field.n_codes == 1:
            return np.ones((len(self.impossible), 1))
        return np.asarray(
            np.einsum("nk,kc->nc", self.shares, self.kernels.probabilities[self.column])
        )

    @cached_property
    def numbers(self) -> NormalMixtures:
        """The warped number, given that the cell is no point, and as if there were no bounds."""
        factors, mixtures = self._number_factors, self._mixtures
        if (factors == 1).all():
            return mixtures
        return mixtures._replace(logs=mixtures.logs + np.log(factors))

    @cached_property
    def log_number(self) -> Floats:
        """The log of the weight that `numbers` have beside the points' `probabilities`, (n, 1)."""
        if self.field.n_codes == 1:
            return np.zeros((len(self.impossible), 1))
        return np.asarray(np.log(np.einsum("nk,k->n", self.shares, self._number_factors))[:, None])

    def read(self, cells: Floats) -> tuple[Floats, Floats, Floats]:
        """Split (n, m) cells of the column into three such arrays.

        They are the log of the point's probability, or NaN; the warped number, or NaN; and the log of
        the Jacobian and of any rare probability.
        """
        encoding = Encoder((self.field,), (0,), self.kernels.rare)
        rows, logs = encoding.encode(cells.reshape(-1, 1))
        codes = rows[:, -1].reshape(cells.shape)
        is_point = codes < len(self.field.points)
        probabilities = np.take_along_axis(
            self.probabilities, np.where(is_point, codes, 0).astype(np.intp), 1
        )
        numbers = np.full(len(rows), np.nan) if self._slot is None else rows[:, 0]
        points = np.where(is_point, np.log(probabilities), np.nan)
        return points, numbers.reshape(cells.shape), logs.reshape(cells.shape)

    @property
    def _number_factors(self) -> Floats:
        return self.kernels.probabilities[self.column][:, -1] / self.kernels.masses[:, self._slot]


def row_blocks(kernels: Density, n_rows: int, values_per_row: int = 0) -> Iterator[slice]:
    """Cut the rows so that a posterior, and these further values, take bounded memory."""
    width = 3 * len(kernels.weights) + 4 * len(kernels.fields) + values_per_row
    size = max(1, BLOCK_VALUES // width)
    return (slice(start, start + size) for start in range(0, n_rows, size))


def softmax(logs: Floats) -> Floats:
    """Return each row's exponentials, scaled to sum to 1."""
    shares: Floats = np.exp(logs - logs.max(axis=1, keepdims=True))
    shares /= shares.sum(axis=1, keepdims=True)
    return shares
