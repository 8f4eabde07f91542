"""The search for a wide table's mixtures.

With many columns a row belongs to one kernel alone, and EM seldom moves it to another. Further work
on one mixture then gains little, while an average of mixtures that were split differently gains
much. So the size doubles only while that pays, and the time goes to members that are grown anew.
"""

import math

import numpy as np

from gakde._density.kernels import Kernels
from gakde._engine.runtime import in_parallel_seeded
from gakde._search.em import TrainingRows
from gakde._search.mutation import grow
from gakde._search.size_search import HOPELESS, PENALTY_PER_ROW, SMALL_SIZE, SizeSearch
from gakde._typing import Generator

# The generations at the ceiling have this many kernels in all.
KERNELS_AT_CEILING = 100
# On the way down, each size is this many times the next.
STRIDE = 1.5
# An average overfits less than one mixture, so new members are this many times the best size.
OVERSIZE = 1.5
# There are at most this many members, with this many times the budget of kernels in all.
MOST_MEMBERS, MOST_POOLED = 6, 1.5
# In a new member, a kernel tries only this many ways to split, which makes the members differ.
N_TRIES = 2


class WideSearch(SizeSearch):
    """Doubles the size up to the first that does not pay."""

    def run(self, start: Kernels, ceiling: int) -> None:
        """Double from `start`, and then look for true clusters below a small best size."""
        # A kernel's time grows with its columns.
        self._penalty += PENALTY_PER_ROW * start.n_features
        self._total, self._ceiling = 2 * math.ceil(math.log2(1 + ceiling)), ceiling
        size = self._begin(start, ceiling)
        # Kernels with fewer rows than columns are noisy, so leave room for an average of them.
        top = min(ceiling, max(ceiling // 2, int(self._folds[0].training.total / start.n_features)))
        # A few validation rows can make the smallest sizes look alike.
        while size < top and (size == self.best_size() or size < SMALL_SIZE / 3):
            if self._reporter.stopped:
                break
            size = self._double(size, top)
        self._best_doubled = self.best_size()
        if self._best_doubled < 2 * SMALL_SIZE:
            self._find_clusters()
        self._refine(ceiling, KERNELS_AT_CEILING // ceiling)

    def members(
        self, rows: TrainingRows, budget: int, slow_series: bool
    ) -> tuple[list[Kernels], int]:
        """Return the best size's mixtures, with new ones if a trial shows that averaging gains."""
        best = self.best_size()
        size = min(
            round(OVERSIZE * self._best_doubled),
            max(budget // 2, min(budget, SMALL_SIZE)),
            self._ceiling,
        )
        members, scores, _ = self.sizes[best]
        if size == 1 or self._reporter.stopped:
            return members, best
        # Many kernels with few rows are noisy for certain. Others may be true clusters.
        if best < 2 * SMALL_SIZE or 2 * rows.total > best * rows.n_features:
            trial = self._each_fold(lambda some, _, rng: grow_member(some, size, rng), best)
            average = np.logaddexp(scores, self._row_scores(trial)) - math.log(2)
            if not self._beats(average, scores, 0):
                return members, best
            members = members + trial
        room = MOST_POOLED * budget - sum(member.size for member in members)
        count = min(MOST_MEMBERS - len(members), round(room / size))
        others = in_parallel_seeded(
            lambda _, rng: grow_member(rows, size, rng),
            range(count),
            self._rng,
            rows.job_threads(size),
        )
        return members + others, size

    def _double(self, parent: int, most: int) -> int:
        size = min(2 * parent, most)
        self._record(
            size, self._each_fold(lambda rows, kernels, rng: grow(rows, kernels, size, rng), parent)
        )
        return size

    def _find_clusters(self) -> None:
        """Merge down in strides, and then step by one kernel while that gains.

        Doubling splits some clusters that are whole, and may leave others joined.
        """
        size = self.best_size()
        while size > 1 and self._loss(size) < HOPELESS and not self._reporter.stopped:
            size = self._breed(size, round(size / STRIDE))
        step, n_misses = 1, 0
        while n_misses < 2 and not self._reporter.stopped:
            best = self.best_size()
            if 1 <= best + step <= self._ceiling:
                self._breed(best, best + step)
            step, n_misses = (-step, n_misses + 1) if self.best_size() == best else (step, 0)

    def _loss(self, size: int) -> float:
        return self._penalized(self.best_size()) - self._penalized(size)


def grow_member(training: TrainingRows, size: int, rng: Generator) -> Kernels:
    """Grow a mixture from one kernel."""
    d = training.n_features
    start = Kernels.plain(np.ones(1), np.zeros((1, d)), np.eye(d)[None], training.frequencies[None])
    return grow(training, training.improve(start, 1, retune=True), size, rng, N_TRIES)
