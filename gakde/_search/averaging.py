"""Finds the mixtures that are worth averaging, and makes of them one that is as good, and small."""

import math
from typing import NamedTuple

from gakde._density.kernels import Kernels, join
from gakde._engine.runtime import in_parallel
from gakde._genetic.settings import AUTO_CEILING
from gakde._progress import ProgressReporter
from gakde._search.em import TrainingRows
from gakde._search.merging import draw_rows, merge_closest
from gakde._search.rare_groups import add_rare_groups
from gakde._search.size_search import GROWTH, SizeSearch
from gakde._search.standardized import StandardTable
from gakde._search.wide_search import WideSearch
from gakde._typing import Generator

# The search starts from this many kernels.
SEED_KERNELS = 8
# A smaller budget has no kernel to spare for the background.
LEAST_WITH_BACKGROUND = 5
# Steps of EM on all rows, on those of a wide table, and on draws from the average.
REFIT_STEPS, WIDE_REFIT_STEPS, DISTIL_STEPS = 12, 2, 2
# A smaller size that loses less than this may have been unlucky, so the next is tried too.
NOISE = 0.005


class Ensemble(NamedTuple):
    """Mixtures to be averaged, and what the search has learnt of their size."""

    members: list[Kernels]
    size: int  # the smallest that ties with the best
    budget: int  # the most kernels, not counting any background
    has_background: bool
    size_scores: dict[int, float]
    n_steps: int  # of EM, to refit the members


def kernel_limits(data: StandardTable, n_kernels: int | None) -> tuple[int, int, bool]:
    """Return the most kernels in all and in one mixture, and whether a background joins them."""
    budget = n_kernels or min(AUTO_CEILING, max(SEED_KERNELS, int(data.n_rows / 2)))
    has_background = budget >= LEAST_WITH_BACKGROUND
    budget -= has_background
    return budget, max(1, min(budget, int(data.n_rows / 4), len(data.rows))), has_background


def search_ensemble(
    data: StandardTable,
    start: Kernels,
    n_kernels: int | None,
    rng: Generator,
    reporter: ProgressReporter,
) -> Ensemble:
    """Search for the size, and return the folds' mixtures of the sizes that do well together."""
    (budget, ceiling, has_background), rows = kernel_limits(data, n_kernels), data.everything
    kind = WideSearch if rows.is_wide else SizeSearch
    search = kind(data.folds(rng), data.background, data.log_unit, rng, reporter)
    # Kernels that grow by splitting end better placed than as many that start on rows.
    search.run(merge_closest(start, SEED_KERNELS, rows.shapes, rows.n_threads), ceiling)
    members, size = search.members(rows, budget, data.slow_series)
    scores = {size: search.sizes[size].score for size in sorted(search.sizes)}
    n_steps = WIDE_REFIT_STEPS if rows.is_wide else REFIT_STEPS
    return Ensemble(members, size, budget, has_background, scores, n_steps)


def average(
    ensemble: Ensemble, data: StandardTable, most: int, price: float, rng: Generator
) -> Kernels:
    """Refit the members on all rows, and average them. The result lacks the background.

    An average of over `most` kernels is reduced, and further while a kernel earns under its `price`
    in mean log-density. Small groups of rows that are still unexplained then get kernels.
    """
    rows, background = data.everything, data.background if ensemble.has_background else None
    members = in_parallel(
        lambda member: rows.improve(member, ensemble.n_steps, retune=True, background=background),
        ensemble.members,
        rows.job_threads(ensemble.size),
    )
    kernels, most = join(members).normalized(), min(most, ensemble.budget)
    if len(members) > 1:
        most = min(most, kernels.size - 1)
        if rows.is_wide:  # it would take too many draws to refit the kernels
            kernels = merge_closest(kernels, most, (), rows.n_threads, price)
        else:
            kernels = _distil(kernels, most, price, rows, rng)
    # Kernels with fewer rows than columns are as small as any rare group.
    if background is None or (rows.is_wide and rows.total < kernels.size * rows.n_features):
        return kernels
    return add_rare_groups(kernels, rows, background, ensemble.budget, rng)


def _distil(
    pool: Kernels, most: int, price: float, training: TrainingRows, rng: Generator
) -> Kernels:
    """Return at most `most` kernels, trading divergence from the pool against their `price`."""
    n_draws, n_threads = max(4096, 64 * pool.size), training.n_threads
    draws, validation = (draw_rows(pool, n_draws, rng, n_threads) for _ in range(2))
    kept = kernels = pool
    best, size, n_misses = -math.inf, most, 0
    while size >= 1 and n_misses < 2:
        kernels = merge_closest(kernels, size, (), n_threads)
        kernels = draws.improve(kernels.held_for_draws(), DISTIL_STEPS)
        if (penalized := validation.mean_score(kernels) - price * size) > best:
            kept, best, n_misses = kernels, penalized, 0
        else:
            n_misses += 1 if penalized > best - NOISE else 2
        size = math.floor(size / GROWTH)
    return kept
