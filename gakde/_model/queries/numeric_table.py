"""A `KernelMixture` as a table whose columns are all plain numbers, and the filling of its gaps."""

from typing import Any

import numpy as np

from gakde._data.validation import check_random_state
from gakde._model.gaussians import Gaussians
from gakde._model.tabular.draws import draw_gaps
from gakde._model.tabular.table_kernels import TableKernels
from gakde._schema.field import Field
from gakde._schema.mixed_rows import MixedRows
from gakde._schema.warp import Warp
from gakde._typing import Floats, Names, RandomState
from gakde.columns import Real


class NumericTable:
    """The `kernels` have no bound, point or warp, so their density is just the Gaussians'."""

    def __init__(self, gaussians: Gaussians, names: Names | None) -> None:
        k, d = gaussians.centers.shape
        self._names = names
        self.kernels = TableKernels(
            fields=(Field(Real(), np.empty(0), Warp.identity(), True),) * d,
            weights=gaussians.weights,
            centers=gaussians.centers,
            covariances=np.broadcast_to(gaussians.covariances, (k, d, d)),
            masses=np.ones((k, d)),
            probabilities=(np.ones((k, 1)),) * d,
            rare=0.5,  # never used: no value is new
        )

    def rows(self, x: Any, ignored: tuple[int, ...] = ()) -> MixedRows:
        """Read x's cells."""
        try:
            return MixedRows(x, self.kernels.fields, self._names, ignored=ignored)
        except ValueError as error:
            raise type(error)(str(error).replace("TableMixture", "KernelMixture")) from None

    def impute(self, x: Any, draw: bool, random_state: RandomState) -> Any:
        """Return x with its gaps filled, but for those in rows that have no density."""
        if not isinstance(draw, bool | np.bool_):
            raise ValueError(f"draw must be True or False, not {draw!r:.60}.")
        rows, rng = self.rows(x), check_random_state(random_state)
        cells = rows.cells.copy()
        wanted = np.flatnonzero(np.isnan(cells).any(axis=1))
        wanted = wanted[np.isfinite(self.kernels.logpdf(cells[wanted], 1))]
        with np.errstate(all="ignore"):
            gappy = cells[wanted]
            cells[wanted] = draw_gaps(self.kernels, gappy, rng) if draw else self._means(gappy)
        return rows.filled(cells)

    def _means(self, cells: Floats) -> Floats:
        means = np.empty(cells.shape)
        for place, shares, posterior in self.kernels.posteriors(cells):
            means[place] = np.einsum("nk,nkd->nd", shares, posterior.means)
        return means
