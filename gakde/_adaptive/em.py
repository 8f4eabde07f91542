"""Expectation-maximisation on a set of rows."""

from typing import TYPE_CHECKING

import numpy as np

from gakde import _core
from gakde._adaptive.kernels import Kernels
from gakde._adaptive.prior import choose_priors
from gakde._runtime import threads_for
from gakde._scoring import CALL_WORK, kernel_work
from gakde._sums import monomial_factors, to_tiles
from gakde._typing import Floats, Indices

if TYPE_CHECKING:
    from numpy.random import Generator

# A kernel is skipped on a tile where it lies this many bits below every row's largest.
CUTOFF = 14.0


class Sample:
    """Standardised rows, with neighbours together. A weight of 1 counts as one row."""

    def __init__(self, values: Floats, weights: Floats, blur: Floats, n_threads: int) -> None:
        self.values, self.weights, self.blur, self.n_threads = values, weights, blur, n_threads
        self.total = float(weights.sum())
        self.factors = monomial_factors(len(blur), 2)
        self._tiles = to_tiles(values, weights)

    def improve(
        self,
        kernels: Kernels,
        n_steps: int,
        *,
        retune: bool = False,
        pinned: bool = False,
        guard: Kernels | None = None,
    ) -> Kernels:
        """Return the kernels after some steps, with new priors from the first if `retune`.

        A `guard` takes its share of the rows but stays as it is, so far rows distort nothing.
        """
        kernels = kernels.copy()
        active = np.ones((len(self._tiles), kernels.size + (guard is not None)), np.uint8)
        parts, n_threads = self._plan(kernels)
        for step in range(n_steps):
            packed = kernels.pack(self.blur)
            if guard is not None:
                packed = np.vstack([packed, guard.pack(self.blur)])
            sums = np.zeros((kernels.size, packed.shape[1]))
            for part in parts:
                tiles, marks = self._tiles[part], active[part]
                _, more = _core.expect(tiles, packed, marks, CUTOFF, self.factors, n_threads)
                sums += more[: kernels.size]
            if retune and step == 0:
                kernels = Kernels(*kernels[:3], *choose_priors(sums, self.blur))
            _core.maximize(
                sums, kernels.prior_rows, kernels.prior_scatter, self.blur, pinned,
                kernels.weights, kernels.centers, kernels.covariances,
            )  # fmt: skip
        return kernels

    def survey(self, kernels: Kernels, rng: "Generator") -> tuple[Indices, Floats]:
        """Draw each row's kernel, and say what the log-likelihood would lose without each one."""
        draws = rng.random((len(self._tiles), _core.TILE_ROWS))
        packed = kernels.pack(self.blur)
        # Without a kernel the others are scaled up to fill its place.
        losses = self.total * np.log1p(-np.minimum(kernels.weights, 1 - 1e-12))
        parts, n_threads = self._plan(kernels)
        for part in parts:
            losses += _core.survey(self._tiles[part], packed, CUTOFF, draws[part], n_threads)
        return draws.ravel()[: len(self.values)].astype(np.intp), losses

    def nearest(self, kernels: Kernels, count: int, taken: Indices | None) -> Indices:
        """List each kernel's `count` nearest rows, in its own metric, that are not `taken`."""
        allowed = np.ones(len(self.values), np.uint8)
        if taken is not None:
            allowed[taken] = 0
        count, packed = min(count, int(allowed.sum())), kernels.pack(self.blur)
        parts, n_threads = self._plan(kernels)
        groups = np.array_split(packed, min(len(parts), kernels.size))
        return np.vstack([_core.nearest(self._tiles, g, allowed, count, n_threads) for g in groups])

    def _plan(self, kernels: Kernels) -> tuple[list[slice], int]:
        """Cut the tiles into calls, and choose the number of threads."""
        work = 2 * _core.TILE_ROWS * kernels.size * kernel_work(len(self.blur))
        size, n_tiles = max(16, int(CALL_WORK / work)), len(self._tiles)
        parts = [slice(start, start + size) for start in range(0, n_tiles, size)]
        return parts, threads_for(work * n_tiles, self.n_threads)
