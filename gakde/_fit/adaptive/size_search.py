"""Evolves mixtures through a range of sizes, judging each on rows that it has not seen."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gakde._data.arrays import Batch
from gakde._engine.scorer import Scorer
from gakde._fit.adaptive.components import Components, join
from gakde._fit.adaptive.em import TrainingRows
from gakde._fit.adaptive.mutations import drop, split
from gakde._progress import Monitor, Progress
from gakde._typing import Floats

if TYPE_CHECKING:
    from numpy.random import Generator

# The ratio of one size to the next, and how far past the best size the search goes.
GROWTH, PATIENCE = 1.3, 2.0
# It stops sooner once the mean log-density has fallen by this much.
HOPELESS = 1.0
# Each generation breeds this share of kernels more than it keeps.
TURNOVER = 0.15
# Steps of EM after the splits, and after the drops.
STEPS_AFTER_SPLIT, STEPS_AFTER_DROP = 4, 6
# A kernel must earn this much mean log-density to be worth its time in scoring, and this much in
# total on the held-out rows, so that it is not kept by luck.
PRICE_PER_ROW, PRICE_IN_TOTAL = 3e-5, 0.5
# The smallest size within this many standard errors of the best is as good.
TIE = 0.7
# If the best size is the user's budget, this many more generations are spent there, each with more
# steps of EM after its drops, since no further kernels can make up for a loose fit.
GENERATIONS_AT_BUDGET, STEPS_AT_BUDGET = 10, 16


class Fold(NamedTuple):
    """The rows that one line of mixtures learns from, and the others, which judge it."""

    training: TrainingRows
    held_out: Floats
    held_out_weights: Floats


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
        weights = np.concatenate([fold.held_out_weights for fold in folds])
        self._shares = weights / weights.sum()
        self._price = PRICE_PER_ROW + PRICE_IN_TOTAL * (self._shares**2).sum()

    def run(self, start: Components, ceiling: int, is_budget: bool) -> None:
        """SizeSearch up from `start` while it pays, and then down."""
        self._total = math.ceil(math.log(ceiling, GROWTH)) + 1 + is_budget * GENERATIONS_AT_BUDGET
        training = self._folds[0].training
        affordable = max(1, int(training.total / (2 * len(training.rounding_variance))))
        size = first = min(start.size, ceiling, affordable)
        self._record(first, [self._settle(one.training, start, first) for one in self._folds])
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
                    mixtures = self._breed(mixtures, ceiling, STEPS_AT_BUDGET)

    def chosen_size(self) -> int:
        """Return the smallest size that ties with the best."""
        best = self._best_size()

        def ties(size: int) -> bool:
            gaps = self.sizes[best].row_scores - self.sizes[size].row_scores
            gaps = self._shares * (gaps - (self._shares * gaps).sum())
            # One far row, on which the sizes differ wildly, must not make all of them tie.
            error = min(math.sqrt((gaps**2).sum()), 4 * math.sqrt(best) * self._price)
            return self._worth(size) >= self._worth(best) - TIE * error

        return min(filter(ties, self.sizes), default=best) if len(self._folds) > 2 else best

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
            kernels = drop(
                training, training.improve(kernels, n_steps, retune=True), size, self._rng
            )
        return kernels

    def _breed(
        self, parents: list[Components], size: int, n_steps: int = STEPS_AFTER_DROP
    ) -> list[Components]:
        children = [
            self._mutate(fold.training, kernels, size, n_steps)
            for fold, kernels in zip(self._folds, parents, strict=True)
        ]
        self._record(size, children)
        return children

    def _mutate(
        self, training: TrainingRows, kernels: Components, size: int, n_steps: int
    ) -> Components:
        """Split more kernels than `size` has room for, and drop the least useful."""
        if size < kernels.size:
            kernels = training.improve(
                drop(training, kernels, size, self._rng), 3, retune=size == 1
            )
        if size == 1:
            return kernels
        surplus = math.ceil(TURNOVER * min(size, kernels.size))
        kernels = split(training, kernels, size + surplus - kernels.size, self._rng)
        kernels = training.improve(kernels, STEPS_AFTER_SPLIT, retune=True)
        return training.improve(drop(training, kernels, size, self._rng), n_steps)

    def _record(self, size: int, mixtures: list[Components]) -> None:
        parts = []
        for (training, rows, _), kernels in zip(self._folds, mixtures, strict=True):
            covered = join([kernels, self._background]).normalized()
            scorer = Scorer(covered.centers, covered.weights, covered.covariances)
            parts.append(scorer.logpdf(Batch(rows, rows.shape[1], None), training.n_threads))
        row_scores = np.concatenate(parts) - self._log_unit
        score = float((self._shares * row_scores).sum())
        if size not in self.sizes or score > self.sizes[size].score:
            self.sizes[size] = Generation(mixtures, row_scores, score)
        self._count += 1
        best = max(generation.score for generation in self.sizes.values())
        progress = Progress("adaptive", self._count, size, best)
        self._monitor.report(progress, max(self._total, self._count))
