"""The shape of the shared bandwidth matrix H = h² shape, where the shape has determinant 1.

The genetic algorithm only ever sees spherical kernels, on rows that the shape has whitened. Every
so often the shape is optimised, on the same criterion, for the best chromosome.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import compress

import numpy as np

from gakde._engine.kernel_sums import moments, rate_of, to_tiles, unpack_symmetric
from gakde._engine.scorer import Scorer
from gakde._genetic.bandwidth_ladder import Ladder
from gakde._genetic.fitness import log_peak
from gakde._rows.distinct import Rows
from gakde._rows.measures import ColumnMeasures
from gakde._rows.table import effective_rows
from gakde._typing import Floats, Indices

# The shape is optimised in these generations, in every hundredth, and in the last.
EARLY_GENERATIONS = (1, 5, 15, 30, 60)
MAX_ROUNDS = 8
# Keeps H positive definite in float64, where the criterion would flatten it onto collinear rows.
RIDGE = 1e-11
# V grows without limit as H flattens onto a gene and a few rows, once those number about
# N 2^(-d/2). Unless that is this many times H's free entries, other rows must confirm each change.
AMPLE = 10
# The fractions of a change that are then tried on those validation rows.
FRACTIONS = (0, 1 / 8, 1 / 4, 1 / 2, 1)


class Landscape:
    """The fitness of chromosomes under spherical kernels: `bandwidth_type="scalar"`."""

    def __init__(self, rows: Rows, n_threads: int) -> None:
        self.rows, self.shape = rows, np.eye(rows.values.shape[1])
        self.ladder = Ladder(rows, n_threads)

    def at_bound(self, h: float) -> bool:
        """Say whether h is the least that was tried."""
        return h < self.ladder.bottom * (1 + 1e-6)

    def reshape(self, generation: int, last: int, genes: Indices, betas: Floats) -> bool:
        """Improve the shape for the best chromosome, and say whether it changed."""
        return False


class ShapedLandscape(Landscape):
    """The fitness under one diagonal or full H, which is never narrower than the rounding."""

    _standard_shape: Floats  # the shape on standardised columns
    _floor: float

    def __init__(self, rows: Rows, columns: ColumnMeasures, diagonal: bool, n_threads: int) -> None:
        self.rows, self._columns, self._n_threads = rows, columns, n_threads
        self._standard = columns.standardize(rows.values)
        # The free entries of H's triangular factor. A constant column has nothing to optimise.
        varying = ~columns.constant
        self._free = np.diag(varying) if diagonal else np.tril(np.outer(varying, varying))
        neighbours = effective_rows(rows.weights) * 2 ** (-len(varying) / 2)
        self._ample = neighbours >= AMPLE * self._free.sum()
        # Far rows are clipped, or they would dominate the first shape.
        lengths = np.abs(self._standard).max(axis=1, keepdims=True)
        near = self._standard / np.maximum(1, lengths / 4)
        near -= near.mean(axis=0)
        scatter = np.einsum("ni,nj->ij", near, near) / len(near) * (self._free | self._free.T)
        self._adopt(self._floored(0.1 * scatter))

    def at_bound(self, h: float) -> bool:
        """Say whether h is the least that was tried, although the rounding allows less."""
        return super().at_bound(h) and h > self._floor * (1 + 1e-6)

    def reshape(self, generation: int, last: int, genes: Indices, betas: Floats) -> bool:
        """Improve the shape for the best chromosome, and say whether it changed."""
        if generation % 100 and generation not in (*EARLY_GENERATIONS, last):
            return False
        first = self.ladder
        # Clusters far apart make the first shape wrong by more than one round can correct.
        for _ in range(MAX_ROUNDS):
            if self._improve(genes, betas) < 1:
                break
        return self.ladder is not first

    def _improve(self, genes: Indices, betas: Floats) -> float:
        """Optimise for one round, keep the better shape, and return the gain in log V."""
        before = self.ladder, self.shape, self._standard_shape, self._floor
        (log_fitness,), (h,) = self.ladder.evaluate(genes[None], betas)
        support, indices = np.unique(genes, return_inverse=True)
        gammas = np.bincount(indices, betas).astype(float)
        start = h**2 * self._standard_shape
        self._adopt(self._optimize(start, support, gammas))
        (new_log_fitness,), (h,) = self.ladder.evaluate(genes[None], betas)
        if new_log_fitness > log_fitness and (
            self._ample or self._most_rows_gain(start, h**2 * self._standard_shape, support, gammas)
        ):
            return float(new_log_fitness - log_fitness)
        self.ladder, self.shape, self._standard_shape, self._floor = before
        return 0.0

    def _most_rows_gain(self, old: Floats, new: Floats, support: Indices, gammas: Floats) -> bool:
        """Say whether most validation rows gain. V itself can be dominated by one close pair."""
        validation = np.setdiff1d(np.arange(1, len(self.rows), 2), support)
        centers, rows = self._standard[support], self._standard[validation]
        before, after = (
            Scorer(centers, gammas, covariance[None]).logpdf(rows, self._n_threads)
            for covariance in (old, new)
        )
        return bool((np.sign(after - before) * self.rows.weights[validation]).sum() >= 0)

    def _adopt(self, covariance: Floats) -> None:
        """Take the shape of a covariance in standard units."""
        factor, scale = np.linalg.cholesky(covariance), self._columns.scale
        size = math.exp(np.log(np.diag(factor) * scale).mean())
        self._standard_shape = covariance / size**2
        self.shape = self._standard_shape * np.outer(scale, scale)
        whitener = size * np.linalg.inv(factor)
        rows = self.rows.with_values(_transform(self._standard, whitener))
        # At any smaller h the kernel would be narrower than the rounding in some direction.
        self._floor = float(np.linalg.norm(whitener * np.sqrt(self._columns.rounding_variance), 2))
        self.ladder = Ladder(rows, self._n_threads, self._floor)

    def _floored(self, covariance: Floats) -> Floats:
        return covariance + np.diag(self._columns.rounding_variance + RIDGE * np.diag(covariance))

    def _optimize(self, start: Floats, support: Indices, gammas: Floats) -> Floats:
        """Maximise V over H = F F' + floor, where F = L M and L L' is the start."""
        from scipy.optimize import minimize

        base = np.asarray(np.linalg.cholesky(start), float)
        free, weights = self._free, self.rows.weights
        entries = np.eye(len(free))[free]
        odd = np.arange(len(weights)) % 2
        parts = [weights] if self._ample else [weights * (1 - odd), weights * odd]
        if min(map(np.count_nonzero, parts)) < 2:
            return self._floored(start)

        objectives = [self._objective(base, support, gammas, part) for part in parts]
        # One round moves each axis by a bounded factor, and never through zero.
        bounds = [(0.05, 20.0) if entry else (-5.0, 5.0) for entry in entries]
        options = {"maxfun": 30, "ftol": 1e-7}
        best = minimize(objectives[0], entries, jac=True, bounds=bounds, options=options).x  # type: ignore[call-overload]
        if not self._ample:
            trials = [entries + fraction * (best - entries) for fraction in FRACTIONS]
            old, *others = (self._covariance(base, trial) for trial in trials)
            confirmed = [True, *(self._most_rows_gain(old, new, support, gammas) for new in others)]
            best = min(compress(trials, confirmed), key=lambda trial: objectives[1](trial)[0])
        return self._covariance(base, best)

    def _covariance(self, base: Floats, entries: Floats) -> Floats:
        factor = self._factor(base, entries)
        return self._floored(factor @ factor.T)

    def _factor(self, base: Floats, entries: Floats) -> Floats:
        change = np.zeros(self._free.shape)
        change[self._free] = entries
        return base @ change

    def _objective(
        self, base: Floats, support: Indices, gammas: Floats, weights: Floats
    ) -> Callable[[Floats], tuple[float, Floats]]:
        """Return a loss that falls as V rises on rows of these weights, with its gradient."""
        unit: list[float] = []  # log V at the first trial, which keeps the loss near 1

        def objective(entries: Floats) -> tuple[float, Floats]:
            factor = self._factor(base, entries)
            whitener = np.linalg.inv(np.linalg.cholesky(self._covariance(base, entries)))
            rows = replace(self.rows, values=_transform(self._standard, whitener), weights=weights)
            surplus, slope = _surplus(rows, support, gammas, self._n_threads)
            height = np.log(np.diag(whitener)).sum() + log_peak(1, len(base))
            unit.append(height + math.log(abs(surplus)))
            # asinh is log V where V is large, but also lets V pass through zero.
            ratio = math.exp(min(height - unit[0], 300))
            gradient = base.T @ whitener.T @ slope @ whitener @ factor
            gradient *= ratio / math.hypot(1, ratio * surplus)
            return -math.asinh(ratio * surplus), gradient[self._free]

        return objective


def _surplus(rows: Rows, support: Indices, gammas: Floats, n_threads: int) -> tuple[float, Floats]:
    """Return the surplus at h = 1, and V's slope, in the same units, as the rows are stretched."""
    points, n_features = rows.values[support], rows.values.shape[1]
    # Sum the other rows directly: subtracting a dominant gene from the total would lose all digits.
    own = rows.weights[support]
    others = np.delete(rows.weights, support).sum() * gammas.sum()
    pairs = others + (own * (gammas.sum() - gammas)).sum()
    tiles, rate, shrink = to_tiles(rows.values, rows.weights), rate_of(1), 2 ** (-n_features / 2)
    cross = 2 * moments(points, gammas, tiles, rate, 2, n_threads) / pairs
    overlap = shrink * moments(points, gammas, to_tiles(points, gammas), rate / 2, 2, n_threads)
    surplus = cross[0] - overlap[0] - shrink * (gammas**2).sum()
    spread = unpack_symmetric((cross - overlap / 2)[1 + n_features :], n_features)
    return surplus, surplus * np.eye(n_features) - spread


def _transform(rows: Floats, matrix: Floats) -> Floats:
    """Multiply without BLAS, whose threads would compete with the core's."""
    return np.asarray(np.einsum("nj,ij->ni", rows, matrix))
