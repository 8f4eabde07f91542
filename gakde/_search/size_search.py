"""Evolves mixtures through a range of sizes, and scores each size on validation rows."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gakde._density.kernels import Kernels, join
from gakde._engine.runtime import in_parallel, in_parallel_seeded
from gakde._progress import Progress, ProgressReporter
from gakde._search.em import TrainingRows
from gakde._search.mutation import drop, mutate
from gakde._typing import Floats, Generator

# The ratio of one size to the next, and how far past the best size the search goes.
GROWTH, PATIENCE = 1.3, 2.0
# It stops sooner if the mean log-density falls by HOPELESS, or at two sizes in a row by DECLINE
# over the number of columns: on a wide table, sizes cost more to try and overfit sooner.
HOPELESS, DECLINE = 1.0, 0.05
# The penalty for each kernel: this much mean log-density for its time in scoring, and this much in
# total over the validation rows, so that it is not kept by chance.
PENALTY_PER_ROW, PENALTY_IN_TOTAL = 1e-4, 0.5
# Sizes up to this are close together and cheap, so the downward search tries each.
SMALL_SIZE = 20
# In standard errors: a gain that is slight, one that counts, and one that is clear.
SLIGHT, REAL, CLEAR = 0.5, 1.0, 2.0
# Caps the standard error of the total validation score. Otherwise a few rows on which the sizes
# differ greatly would make all sizes tie.
LARGEST_ERROR = 3.0
# A slow series has too few effective rows to rule out structure. So prefer a mixture of at least
# this size that scores within this many nats of one Gaussian: once averaged, it is about as good on
# normal rows, and better on others.
RIVAL_SIZE, RIVAL_LEEWAY = 3, 0.05
# At most this many larger sizes are averaged with the chosen one, each this many times the last.
MOST_AVERAGED, AVERAGED_RATIO = 4, 1.24
# With more validation rows than this, a size that worsens the average is tolerated less and less.
FEW_VALIDATION_ROWS = 250
# Where the ceiling holds the size down, up to this many more generations are spent there, while
# three in a row gain this much.
MOST_AT_CEILING, LEAST_PROGRESS = 16, 0.01
# Clip validation scores at this far below the median, for each column. Otherwise the noise of
# extreme outliers would decide the comparison.
CLIP_DEPTH = 50.0


class Fold(NamedTuple):
    """The training rows and the validation rows of one fold."""

    training: TrainingRows
    held_out: TrainingRows


class Generation(NamedTuple):
    """One mixture for each fold, with the log-density of each validation row, and its mean."""

    mixtures: list[Kernels]
    row_scores: Floats
    score: float


class SizeSearch:
    """The best generation at each size. `log_unit` turns scores into the user's units."""

    def __init__(
        self,
        folds: list[Fold],
        background: Kernels,
        log_unit: float,
        rng: Generator,
        reporter: ProgressReporter,
    ) -> None:
        self.sizes: dict[int, Generation] = {}
        self._folds, self._background, self._log_unit = folds, background, log_unit
        self._rng, self._reporter = rng, reporter
        self._count = self._total = 0
        weights = np.concatenate([fold.held_out.weights for fold in folds])
        self._weights = weights / weights.sum()
        self._n_validation = min(weights.sum(), 1 / (self._weights**2).sum())
        self._penalty = PENALTY_PER_ROW + PENALTY_IN_TOTAL / self._n_validation
        self._floor = -np.inf

    def run(self, start: Kernels, ceiling: int) -> None:
        """Grow from `start` and then shrink from the best size, while that may gain. Refine it."""
        self._total = math.ceil(math.log(ceiling, GROWTH)) + 1
        size = self._begin(start, ceiling)
        while size < ceiling and self._may_gain_above(size):
            size = self._breed(size, min(ceiling, max(size + 1, round(size * GROWTH))))
        size = self.best_size()
        while size > 1 and self._may_gain_below(size):
            size = self._shrink(size)
        self._refine(ceiling, MOST_AT_CEILING)

    def best_size(self) -> int:
        """Return the size whose penalised score is best."""
        return max(self.sizes, key=self._penalized)

    def members(
        self, rows: TrainingRows, budget: int, slow_series: bool
    ) -> tuple[list[Kernels], int]:
        """Return the mixtures to be averaged on all `rows`, and their usual size."""
        sizes = self._sizes_to_average(slow_series)
        by_size = [self.sizes[size].mixtures for size in sizes]
        count = 1 if sizes == [1] else max(len(by_size[0]), len(by_size))
        return [by_size[i % len(by_size)][i % len(by_size[0])] for i in range(count)], sizes[0]

    def _sizes_to_average(self, slow_series: bool) -> list[int]:
        """Return the smallest size that ties with the best, and larger ones to average with it."""
        first = min(n for n in self.sizes if self._ties(n, REAL if n == 1 else SLIGHT))
        needed = REAL
        # Averaging several folds removes much of the overfitting that each one's score shows.
        if len(self._folds) > 2 and first > 1:
            first = self.best_size()
            needed = -2 * CLEAR * min(1, FEW_VALIDATION_ROWS / self._n_validation) ** 2
        rivals = [n for n in self.sizes if n >= RIVAL_SIZE and slow_series and first == 1]
        rival = max(rivals, key=self._penalized, default=None)
        if (
            rival
            and len(self._folds) > 2
            and self._penalized(rival) > self._penalized(1) - RIVAL_LEEWAY
        ):
            first, needed = rival, -2 * CLEAR
        chosen, scores = [first], self.sizes[first].row_scores
        for size in sorted(self.sizes):
            if size >= chosen[-1] * AVERAGED_RATIO and first > 1:
                total = np.logaddexp(scores + math.log(len(chosen)), self.sizes[size].row_scores)
                trial = total - math.log(len(chosen) + 1)
                if len(chosen) <= MOST_AVERAGED and self._beats(trial, scores, needed):
                    chosen, scores = [*chosen, size], trial
        return chosen

    def _ties(self, size: int, n_errors: float) -> bool:
        best = self.best_size()
        target = self.sizes[best].row_scores - self._penalty * (best - size)
        return not self._beats(target, self.sizes[size].row_scores, n_errors)

    def _beats(self, scores: Floats, others: Floats, n_errors: float) -> bool:
        """Say whether the validation rows' mean score is higher by so many standard errors."""
        gain = float((self._weights * (scores - others)).sum())
        error = math.sqrt(
            (self._weights * (scores - others - gain) ** 2).sum() / self._n_validation
        )
        return gain > n_errors * min(error, LARGEST_ERROR / self._n_validation)

    def _may_gain_below(self, size: int) -> bool:
        best = self.best_size()
        cheap = size <= SMALL_SIZE / 2 and self._penalized(size) > self._penalized(best) - HOPELESS
        promising = self._ties(size, CLEAR if size <= SMALL_SIZE else 0)
        return (promising or (cheap and size > best / PATIENCE - 2)) and not self._reporter.stopped

    def _may_gain_above(self, size: int) -> bool:
        best = self.best_size()
        losses = [self._penalized(best) - self._penalized(n) for n in self.sizes if n > best]
        hopeless = size > best + 2 and losses[-1] > HOPELESS
        # Larger sizes are worth having for an average of many folds, even if each overfits.
        if len(self._folds) <= 2 <= len(losses):
            hopeless |= min(losses[-2:]) > DECLINE / self._folds[0].training.values.shape[1]
        return size < PATIENCE * best + 4 and not hopeless and not self._reporter.stopped

    def _penalized(self, size: int) -> float:
        return float(self.sizes[size].score - self._penalty * size)

    def _begin(self, start: Kernels, ceiling: int) -> int:
        """Fit as many of these kernels as the rows can carry, and return that size."""
        training = self._folds[0].training
        affordable = max(1, int(training.total / (2 * training.values.shape[1])))
        size = min(start.size, ceiling, affordable)

        def fit(fold: Fold) -> Kernels:
            rows, kernels = fold.training, start
            for n_steps in (3, 12):
                kernels = drop(rows, rows.improve(kernels, n_steps, retune=True), size)
            return kernels

        self._record(size, in_parallel(fit, self._folds, self._n_jobs(size)))
        return size

    def _shrink(self, size: int) -> int:
        return self._breed(size, size - 1 if size <= SMALL_SIZE else round(size / GROWTH))

    def _refine(self, ceiling: int, n_generations: int) -> None:
        """Spend generations at the ceiling, if it holds the size down."""
        scores: list[float] = []
        while (size := self.best_size()) * GROWTH > ceiling > 1 and not self._reporter.stopped:
            scores.append(self.sizes[size].score)
            stalled = len(scores) > 3 and scores[-1] - scores[-4] < LEAST_PROGRESS
            if stalled or len(scores) > n_generations:
                break
            self._breed(size, ceiling)

    def _breed(self, parent: int, size: int) -> int:
        children = self._each_fold(
            lambda rows, kernels, rng: mutate(rows, kernels, size, rng), parent
        )
        self._record(size, children)
        return size

    def _each_fold(
        self, breed: Callable[[TrainingRows, Kernels, Generator], Kernels], parent: int
    ) -> list[Kernels]:
        """Call `breed` on each fold's training rows and its mixture of the size `parent`."""
        jobs = list(
            zip((fold.training for fold in self._folds), self.sizes[parent].mixtures, strict=True)
        )
        return in_parallel_seeded(
            lambda job, rng: breed(*job, rng), jobs, self._rng, self._n_jobs(parent)
        )

    def _n_jobs(self, size: int) -> int:
        return self._folds[0].training.job_threads(size)

    def _row_scores(self, mixtures: list[Kernels]) -> Floats:
        parts = [
            fold.held_out.assign(join([kernels, self._background]).normalized()).scores
            for fold, kernels in zip(self._folds, mixtures, strict=True)
        ]
        return np.concatenate(parts) - self._log_unit

    def _record(self, size: int, mixtures: list[Kernels]) -> None:
        row_scores = self._row_scores(mixtures)
        if not self.sizes:
            self._floor = np.median(row_scores) - CLIP_DEPTH * (
                1 + self._folds[0].training.n_features
            )
        row_scores = np.maximum(row_scores, self._floor)
        score = float((self._weights * row_scores).sum())
        if size not in self.sizes or score > self.sizes[size].score:
            self.sizes[size] = Generation(mixtures, row_scores, score)
        self._count += 1
        best = max(generation.score for generation in self.sizes.values())
        progress = Progress("adaptive", self._count, size, best)
        self._reporter.report(progress, max(self._total, self._count))
