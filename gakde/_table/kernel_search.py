"""Grows a design's kernels while they earn their time, and averages mixtures that are noisy.

Scoring a row takes some time for each field, and some for each kernel. The *allowance* is the
number of kernels that take about as long as the fields. Up to there a kernel need only raise the
validation score. Beyond it the kernels decide the speed, and must pay `PRICE`.
"""

import math
from typing import NamedTuple

import numpy as np

from gakde._density.kernels import Kernels, join
from gakde._engine import _core
from gakde._engine.runtime import in_parallel, in_parallel_seeded, kernel_work
from gakde._progress import Progress, ProgressReporter
from gakde._search.averaging import kernel_limits
from gakde._search.em import TrainingRows
from gakde._search.merging import merge_closest
from gakde._search.mutation import SPLIT_SHARE, grow
from gakde._search.rare_groups import add_rare_groups
from gakde._search.size_search import CLEAR, PENALTY_PER_ROW, SizeSearch
from gakde._search.standardized import StandardTable
from gakde._search.wide_search import MOST_MEMBERS, MOST_POOLED, OVERSIZE, grow_member
from gakde._table.design_stages import is_better
from gakde._table.training import ROUND_STEPS, Trainer, background_of
from gakde._typing import Generator

# In the unit of `kernel_work`: the time to read one field, and for a kernel to look up one code.
# A row's own overhead is that of so many fields.
FIELD_WORK, CODE_WORK, ROW_FIELDS = 4.0, 0.02, 10
# The mean log-density that each further allowance of kernels must earn.
PRICE = 0.25
# The search goes at least this far, as small sizes can look alike. From here on, each size starts
# with a round of stochastic EM.
LEAST_SIZE = 8
# From there on a doubling must also gain this much, as an average of the smaller size would.
LEAST_GAIN = 0.015
# Steps of EM after a split.
N_STEPS = 2
# Steps of EM on an average. Each kernel is its own prior there, worth this many rows for its
# covariance and this many for its tables.
JOINT_STEPS, OWN_ROWS, OWN_COUNTS = 6, 60.0, 12.0


class Averaging(NamedTuple):
    """How to finish an average."""

    size: int  # of each further member
    shrink: bool  # whether its tables are still shrunk toward those of all rows


def allowance(trainer: Trainer) -> int:
    """Return the kernels that take as long as a row's fields, in whole groups of the scorer."""
    n_fields = sum(not field.is_blank for field in trainer.encoder.fields)
    work = kernel_work(len(trainer.encoder.numbers)) + CODE_WORK * len(trainer.structure.parents)
    return _in_groups(FIELD_WORK * (n_fields + ROW_FIELDS) / work)


def fit_kernels(
    trainer: Trainer, n_kernels: int | None, rng: Generator, reporter: ProgressReporter
) -> dict[int, float]:
    """Give the trainer its final kernels, and return the validation score of each size tried."""
    if trainer.is_constant:
        return {1: 0.0}
    data, start = trainer.refit_structure(forest=True)
    budget, ceiling, has_background = kernel_limits(data, n_kernels)
    allowed = budget if n_kernels else min(allowance(trainer) - has_background, budget)
    search = TableSearch(trainer, data, allowed, rng, reporter)
    del data  # every round makes new rows, which take several times the memory of the sample
    search.run(start, ceiling)
    members, plan = search.members_to_average()
    if reporter.stopped and max(search.sizes) < start.size:  # the trial's are the best so far
        members = [merge_closest(start, ceiling, trainer.structure.shapes, 1)]
    search.adopt(join(members))
    scores = search.scores
    del search

    if plan is None:
        trainer.run_round(forest=False)
    data, kernels = trainer.refit_structure(forest=False)
    rows, background = data.everything, background_of(data) if has_background else None
    if plan is None:
        kernels = rows.improve(kernels, ROUND_STEPS, retune=True, background=background)
    else:
        kernels = _average(members, plan, allowed, rows, background, rng)
        reporter.report(Progress("averaging", 1, kernels.size, max(scores.values())), 1)
    if background is not None:
        kernels = add_rare_groups(kernels, rows, background, budget, rng)
    trainer.take_kernels(join([kernels, background]), data)
    return scores


class TableSearch(SizeSearch):
    """Nearly doubles the size while that pays, and refits the structure on the way."""

    def __init__(
        self,
        trainer: Trainer,
        data: StandardTable,
        allowed: int,
        rng: Generator,
        reporter: ProgressReporter,
    ) -> None:
        self.scores: dict[int, float] = {}
        self._trainer, self._allowed, self._seed = trainer, allowed, rng.integers(2**63)
        self._learn_from(data)
        super().__init__(self._folds, self._background, self._log_unit, rng, reporter)

    def run(self, start: Kernels, ceiling: int) -> None:
        """Grow from one kernel, which has the moments of `start`."""
        self._total = 2 * math.ceil(math.log2(1 + self._allowed))
        one = merge_closest(start, 1, self._data.real.shapes, 1).normalized().with_priors()
        self._record(1, [fold.training.improve(one, N_STEPS) for fold in self._folds])
        size, slope = 1, math.inf
        # The gain from a doubling only falls, so the last one bounds what the next may earn.
        while size < ceiling and (size < self._allowed or slope > PRICE * size / self._allowed):
            if self._reporter.stopped:
                break
            if size >= LEAST_SIZE:
                self._refit_structure(size)
            parent, size = size, min(self._next_size(size), ceiling)
            self._grow(parent, size)
            gain = self.sizes[size].score - self.sizes[parent].score
            if size >= LEAST_SIZE and size != self.best_size():
                # Large gains that end at once are those of separate clusters. Mergers then undo
                # the splits that cut a cluster in two.
                if slope > PRICE:
                    self._merge_back(size, parent)
                break
            slope = gain / math.log(size / parent)

    def members_to_average(self) -> tuple[list[Kernels], Averaging | None]:
        """Return the best mixture, and others with their plan unless an average scores lower.

        The benefit of the doubt goes to the average, as it will have more members than two.
        """
        best = 1 if 1 in self.sizes and self._ties(1, CLEAR) else self.best_size()
        mixtures, scores, _ = self.sizes[best]
        if not 2 < best < self._allowed or self._reporter.stopped:
            return mixtures[:1], None
        size = min(round(OVERSIZE * best), max(self.sizes), (self._allowed + 1) // 2)
        others = self._each_fold(lambda rows, _, rng: grow_member(rows, size, rng), best)
        pairs = list(zip(mixtures, others, strict=True))
        unshrunk = [
            _jointly(join(pair), fold.training, None, shrink=False)
            for pair, fold in zip(pairs, self._folds, strict=True)
        ]
        plain = np.logaddexp(scores, self._row_scores(others)) - math.log(2)
        sharp = np.maximum(self._row_scores(unshrunk), self._floor)
        shrink = bool(self._weights @ sharp < self._weights @ plain)
        if is_better(scores + PENALTY_PER_ROW * size, plain if shrink else sharp, self._weights):
            return mixtures[:1], None
        return [member for pair in pairs for member in pair][:MOST_MEMBERS], Averaging(size, shrink)

    def adopt(self, kernels: Kernels) -> None:
        """Hand the trainer these kernels."""
        self._trainer.take_kernels(join([kernels.normalized(), self._background]), self._data)

    def _next_size(self, size: int) -> int:
        if size >= self._allowed:
            return _in_groups(1.5 * (size + 1)) - 1
        size += max(1, int(SPLIT_SHARE * size))
        return self._allowed if 1.15 * size > self._allowed else size

    def _grow(self, parent: int, size: int) -> None:
        def breed(rows: TrainingRows, kernels: Kernels, rng: Generator) -> Kernels:
            return rows.improve(grow(rows, kernels, size, rng), N_STEPS)

        self._record(size, self._each_fold(breed, parent))

    def _merge_back(self, size: int, parent: int) -> None:
        size = self._breed(size, parent)
        while 1 < size == self.best_size() and not self._reporter.stopped:
            size = self._shrink(size)

    def _refit_structure(self, size: int) -> None:
        """Run a round of stochastic EM. Smaller sizes then have no comparable score."""
        mixtures = self.sizes[size].mixtures
        # A new forest has new tables, and only the first fold's can be started from its rows.
        forest = len(mixtures) == 1 and min(self.sizes) == 1
        self.adopt(mixtures[0])
        del self._data, self._folds
        data, kernels = self._trainer.refit_structure(forest)
        self._learn_from(data)
        jobs = zip(self._folds, [kernels] if forest else mixtures, strict=True)
        self.sizes = {}
        self._record(
            size,
            in_parallel(
                lambda job: job[0].training.improve(job[1], N_STEPS + forest, retune=forest),
                jobs,
                self._n_jobs(size),
            ),
        )

    def _learn_from(self, data: StandardTable) -> None:
        """Take newly completed rows, in the same folds as before."""
        self._data, self._background = data, background_of(data)
        self._folds = data.folds(np.random.default_rng(self._seed))
        self._log_unit = data.log_unit - self._trainer.mean_log_jacobian()
        weights = np.concatenate([fold.held_out.weights for fold in self._folds])
        self._weights = weights / weights.sum()

    def _penalized(self, size: int) -> float:
        price = PRICE * max(size / self._allowed - 1, 0)
        return super()._penalized(size) - price - LEAST_GAIN * max(math.log2(size / LEAST_SIZE), 0)

    def _record(self, size: int, mixtures: list[Kernels]) -> None:
        super()._record(size, mixtures)
        self.scores[size] = self.sizes[size].score


def _average(
    members: list[Kernels],
    plan: Averaging,
    allowed: int,
    rows: TrainingRows,
    background: Kernels | None,
    rng: Generator,
) -> Kernels:
    """Refit the members on all rows, add new ones, and merge them into `allowed`."""

    def refit(member: Kernels | None, own: Generator) -> Kernels:
        member = grow_member(rows, plan.size, own) if member is None else member
        return rows.improve(member, ROUND_STEPS, retune=True, background=background)

    room = MOST_POOLED * allowed - sum(member.size for member in members)
    new = [None] * min(MOST_MEMBERS - len(members), round(room / plan.size))
    pool = join(in_parallel_seeded(refit, [*new, *members], rng, rows.job_threads(plan.size)))
    kernels = merge_closest(pool.normalized(), allowed, rows.shapes, rows.n_threads)
    return _jointly(kernels, rows, background, plan.shrink)


def _jointly(
    kernels: Kernels, rows: TrainingRows, background: Kernels | None, shrink: bool
) -> Kernels:
    """Let kernels that were fitted apart divide the rows among themselves.

    Shrinkage steadies large tables, but keeps kernels from differing as much as they might.
    """
    held = kernels.normalized().with_priors(OWN_ROWS, OWN_COUNTS)
    held.prior_counts[:] += shrink * kernels.prior_counts
    return rows.improve(held, JOINT_STEPS, background=background)


def _in_groups(n_kernels: float) -> int:
    return _core.MOST_LANES * math.ceil(n_kernels / _core.MOST_LANES)
