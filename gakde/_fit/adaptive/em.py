"""Expectation-maximisation on a set of rows."""

from typing import TYPE_CHECKING

import numpy as np

from gakde._engine import _core
from gakde._engine.runtime import threads_for
from gakde._engine.scorer import CALL_WORK, kernel_work
from gakde._engine.tile_sums import monomial_factors, to_tiles
from gakde._fit.adaptive.components import Components
from gakde._fit.adaptive.priors import choose_priors
from gakde._typing import Floats, Indices

if TYPE_CHECKING:
    from numpy.random import Generator

# A kernel is skipped on a tile where it lies this many bits below every row's largest.
CUTOFF = 14.0


class TrainingRows:
    """Standardised rows, with neighbours together. A weight of 1 counts as one row."""

    def __init__(
        self, values: Floats, weights: Floats, rounding_variance: Floats, n_threads: int
    ) -> None:
        self.values, self.weights, self.rounding_variance, self.n_threads = (
            values,
            weights,
            rounding_variance,
            n_threads,
        )
        self.total = float(weights.sum())
        self.factors = monomial_factors(len(rounding_variance), 2)
        self._tiles = to_tiles(values, weights)

    def improve(
        self,
        kernels: Components,
        n_steps: int,
        *,
        retune: bool = False,
        fixed_centers: bool = False,
        background: Components | None = None,
    ) -> Components:
        """Return the kernels after some steps, with new priors from the first if `retune`.

        A `background` takes its share of the rows but stays as it is, so far rows distort nothing.
        """
        kernels = kernels.copy()
        active = np.ones((len(self._tiles), kernels.size + (background is not None)), np.uint8)
        parts, n_threads = self._plan(kernels)
        for step in range(n_steps):
            packed = kernels.pack(self.rounding_variance)
            if background is not None:
                packed = np.vstack([packed, background.pack(self.rounding_variance)])
            sums = np.zeros((kernels.size, packed.shape[1]))
            for part in parts:
                tiles, marks = self._tiles[part], active[part]
                _, more = _core.expect(tiles, packed, marks, CUTOFF, self.factors, n_threads)
                sums += more[: kernels.size]
            if retune and step == 0:
                rows, scatter = choose_priors(sums, self.rounding_variance)
                kernels = kernels._replace(prior_rows=rows, prior_scatter=scatter)
            _core.maximize(
                sums, kernels.prior_rows, kernels.prior_scatter, self.rounding_variance,
                fixed_centers, kernels.weights, kernels.centers, kernels.covariances,
            )  # fmt: skip
        return kernels

    def assign(self, kernels: Components, rng: "Generator") -> tuple[Indices, Floats]:
        """Draw each row's kernel, and say what the log-likelihood would lose without each one."""
        draws = rng.random((len(self._tiles), _core.TILE_ROWS))
        packed = kernels.pack(self.rounding_variance)
        # Without a kernel the others are scaled up to fill its place.
        losses = self.total * np.log1p(-np.minimum(kernels.weights, 1 - 1e-12))
        parts, n_threads = self._plan(kernels)
        for part in parts:
            losses += _core.assign(self._tiles[part], packed, CUTOFF, draws[part], n_threads)
        return draws.ravel()[: len(self.values)].astype(np.intp), losses

    def nearest(self, kernels: Components, count: int, taken: Indices | None) -> Indices:
        """List each kernel's `count` nearest rows, in its own metric, that are not `taken`."""
        allowed = np.ones(len(self.values), np.uint8)
        if taken is not None:
            allowed[taken] = 0
        count, packed = min(count, int(allowed.sum())), kernels.pack(self.rounding_variance)
        parts, n_threads = self._plan(kernels)
        groups = np.array_split(packed, min(len(parts), kernels.size))
        return np.vstack([_core.nearest(self._tiles, g, allowed, count, n_threads) for g in groups])

    def _plan(self, kernels: Components) -> tuple[list[slice], int]:
        """Cut the tiles into calls, and choose the number of threads."""
        work = 2 * _core.TILE_ROWS * kernels.size * kernel_work(len(self.rounding_variance))
        size, n_tiles = max(16, int(CALL_WORK / work)), len(self._tiles)
        parts = [slice(start, start + size) for start in range(0, n_tiles, size)]
        return parts, threads_for(work * n_tiles, self.n_threads)
