"""Evolves mixtures through a range of sizes, judging each on rows that it has not seen."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gakde._em.components import Components, join
from gakde._em.mutations import drop, mutate
from gakde._em.training import TrainingRows
from gakde._progress import Monitor, Progress
from gakde._typing import Floats

if TYPE_CHECKING:
    from numpy.random import Generator

# The ratio of one size to the next, and how far past the best size the search goes.
GROWTH, PATIENCE = 1.3, 2.0
# It stops sooner once the mean log-density has fallen by this much.
HOPELESS = 1.0
# A kernel must earn this much mean log-density to be worth its time in scoring, and this much in
# total on the held-out rows, so that it is not kept by luck.
PRICE_PER_ROW, PRICE_IN_TOTAL = 3e-5, 0.5
# The smallest size within this many standard errors of the best is as good.
TIE = 0.7
# If the best size is the user's budget, this many more generations are spent there.
GENERATIONS_AT_BUDGET = 12
# A held-out row that scores this far below the median, for each column, is lost to every size.
LOST = 50.0


class Fold(NamedTuple):
    """The rows that one line of mixtures learns from, and the others, which judge it."""

    training: TrainingRows
    held_out: TrainingRows


class Generation(NamedTuple):
    """One mixture for each fold, with the log-density of each held-out row, and its mean."""

    mixtures: list[Components]
    row_scores: Floats
    score: float


class SizeSearch:
    """The best generation at each size. `log_unit` turns scores into the user's units."""

    def __init__(
        self,
        folds: list[Fold],
        background: Components,
        log_unit: float,
        rng: "Generator",
        monitor: Monitor,
    ) -> None:
        self.sizes: dict[int, Generation] = {}
        self._folds, self._background, self._log_unit = folds, background, log_unit
        self._rng, self._monitor = rng, monitor
        self._count = self._total = 0
        weights = np.concatenate([fold.held_out.weights for fold in folds])
        self._shares = weights / weights.sum()
        self._n_judges = min(weights.sum(), 1 / (self._shares**2).sum())
        self._price = PRICE_PER_ROW + PRICE_IN_TOTAL / self._n_judges
        self._floor = -np.inf

    def run(self, start: Components, ceiling: int, is_budget: bool) -> None:
        """Go up from `start` while it pays, and then down."""
        self._total = math.ceil(math.log(ceiling, GROWTH)) + 1 + is_budget * GENERATIONS_AT_BUDGET
        training = self._folds[0].training
        affordable = max(1, int(training.total / (2 * training.values.shape[1])))
        size = first = min(start.size, ceiling, affordable)
        self._record(first, [self._settle(fold.training, start, first) for fold in self._folds])
        self._climb(first, ceiling)
        while size > max(1, self._best_size() / PATIENCE - 2) and not self._monitor.stopped:
            parent, size = size, min(size - 1, round(size / GROWTH))
            self._breed(self.sizes[parent].mixtures, size)
        if is_budget and self._best_size() < first:
            # The smaller mixtures may have won only because they have had more generations.
            self._climb(self._best_size(), ceiling)
        if is_budget and self._best_size() * GROWTH >= ceiling > 1 and ceiling in self.sizes:
            mixtures = self.sizes[ceiling].mixtures
            for _ in range(GENERATIONS_AT_BUDGET):
                if not self._monitor.stopped:
                    mixtures = self._breed(mixtures, ceiling)

    def chosen_size(self) -> int:
        """Return the smallest size that ties with the best."""
        best = self._best_size()

        def ties(size: int) -> bool:
            gaps = self.sizes[best].row_scores - self.sizes[size].row_scores
            variance = (self._shares * (gaps - (self._shares * gaps).sum()) ** 2).sum()
            # One far row, on which the sizes differ wildly, must not make all of them tie.
            error = min(math.sqrt(variance / self._n_judges), 4 * math.sqrt(best) * self._price)
            return self._worth(size) >= self._worth(best) - TIE * error

        return min(filter(ties, self.sizes), default=best)

    def _climb(self, size: int, ceiling: int) -> None:
        while size < ceiling and self._may_gain_above(size) and not self._monitor.stopped:
            parent, size = size, min(ceiling, max(size + 1, round(size * GROWTH)))
            self._breed(self.sizes[parent].mixtures, size)

    def _may_gain_above(self, size: int) -> bool:
        best = self._best_size()
        hopeless = size > best + 2 and self._worth(size) < self._worth(best) - HOPELESS
        return size < PATIENCE * best + 4 and not hopeless

    def _worth(self, size: int) -> float:
        return float(self.sizes[size].score - self._price * size)

    def _best_size(self) -> int:
        return max(self.sizes, key=self._worth)

    def _settle(self, training: TrainingRows, kernels: Components, size: int) -> Components:
        for n_steps in (3, 12):
            kernels = drop(training, training.improve(kernels, n_steps, retune=True), size)
        return kernels

    def _breed(self, parents: list[Components], size: int) -> list[Components]:
        children = [
            mutate(fold.training, kernels, size, self._rng)
            for fold, kernels in zip(self._folds, parents, strict=True)
        ]
        self._record(size, children)
        return children

    def _record(self, size: int, mixtures: list[Components]) -> None:
        parts = [
            fold.held_out.assign(join([kernels, self._background]).normalized()).scores
            for fold, kernels in zip(self._folds, mixtures, strict=True)
        ]
        row_scores = np.concatenate(parts) - self._log_unit
        if not self.sizes:
            self._floor = np.median(row_scores) - LOST * (1 + self._folds[0].training.n_features)
        row_scores = np.maximum(row_scores, self._floor)
        score = float((self._shares * row_scores).sum())
        if size not in self.sizes or score > self.sizes[size].score:
            self.sizes[size] = Generation(mixtures, row_scores, score)
        self._count += 1
        best = max(generation.score for generation in self.sizes.values())
        progress = Progress("adaptive", self._count, size, best)
        self._monitor.report(progress, max(self._total, self._count))
