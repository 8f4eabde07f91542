"""Expectation-maximisation on a set of rows."""

import numpy as np

from gakde import _core
from gakde._adaptive import K
from gakde._adaptive.kernels import Kernels
from gakde._adaptive.prior import choose_priors
from gakde._runtime import threads_for
from gakde._scoring import CALL_WORK, Scorer, kernel_work
from gakde._arrays import Batch
from gakde._sums import monomial_factors, to_tiles
from gakde._typing import Floats, Indices

# A kernel is skipped on a tile where it lies this many bits below every row's largest.
CUTOFF = K("CUT", 14.0)


class Sample:
    """Standardised rows, with neighbours together. A weight of 1 counts as one row."""

    def __init__(self, values: Floats, weights: Floats, blur: Floats, n_threads: int) -> None:
        self.values, self.weights, self.blur, self.n_threads = values, weights, blur, n_threads
        self.total = float(weights.sum())
        self.factors = monomial_factors(len(blur), 2)
        self._tiles = to_tiles(values, weights)

    def improve(
        self, kernels: Kernels, n_steps: int, *, retune: bool = False, pinned: bool = False, guard: Kernels | None = None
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
            sums = np.zeros(packed.shape)
            for part in parts:
                tiles = self._tiles[part]
                sums += _core.expect(tiles, packed, active[part], CUTOFF, self.factors, n_threads)[1]
            sums = sums[: kernels.size]
            if retune and step == 0:
                kernels = Kernels(*kernels[:3], *choose_priors(sums, self.blur, kernels.covariances))
            _core.maximize(sums, *kernels[3:], self.blur, pinned, *kernels[:3])
        return kernels

    def survey(self, kernels: Kernels, rng: "np.random.Generator") -> tuple[Indices, Floats]:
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
        batch = Batch(self.values, len(self.blur), None)
        count = min(count, len(self.values) - (0 if taken is None else len(taken)))
        nearest = np.empty((kernels.size, count), np.intp)
        for k in range(kernels.size):
            alone = Scorer(kernels.centers[k : k + 1], np.ones(1), kernels.covariances[k : k + 1])
            distances = -alone.logpdf(batch, self.n_threads)
            if taken is not None:
                distances[taken] = np.inf
            places = np.argpartition(distances, count - 1)[:count]
            nearest[k] = places[np.lexsort((places, distances[places]))]
        return nearest

    def _plan(self, kernels: Kernels) -> tuple[list[slice], int]:
        work = 2 * _core.TILE_ROWS * kernels.size * kernel_work(len(self.blur))
        size, n_tiles = max(16, int(CALL_WORK / work)), len(self._tiles)
        parts = [slice(start, start + size) for start in range(0, n_tiles, size)]
        return parts, threads_for(work * n_tiles, self.n_threads)
