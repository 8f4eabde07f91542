"""Turns the search's best mixtures into one that is about as good as their average, and small."""

import math
from itertools import accumulate
from typing import TYPE_CHECKING

from gakde._fit.adaptive.size_search import GROWTH, SizeSearch
from gakde._mixture.em import TrainingRows
from gakde._mixture.kernels import Kernels, join
from gakde._mixture.merging import draw_rows, merge_closest

if TYPE_CHECKING:
    from numpy.random import Generator

# Steps of EM on all rows, and on draws from the average.
REFIT_STEPS, DISTIL_STEPS = 12, 2
# The average is cut to at most this many times the chosen size, and further while a kernel earns
# less than this much on the whole table, or than this much a row.
MOST_GROWTH, PRICE_IN_TOTAL, LEAST_PRICE = 4, 1.0, 2e-4
# A smaller size that loses less than this may have been unlucky, so the next is tried too.
NOISE = 0.005


def average(
    search: SizeSearch,
    sizes: list[int],
    training: TrainingRows,
    background: Kernels | None,
    budget: int,
    most_price: float,
    rng: "Generator",
) -> Kernels:
    """Refit the folds' mixtures of these sizes on all rows, average them, and distil that.

    No kernel need earn more than `most_price` a row. If that is 0, the average is kept whole.
    """
    whole = most_price == 0
    blend = [search.sizes[size].mixtures for size in sizes]
    count = 1 if sizes == [1] else max(len(blend[0]), len(blend))
    mixtures = [blend[i % len(blend)][i % len(blend[0])] for i in range(count)]
    if whole and training.is_mixed:  # fits from fresh starts make better use of the other half
        totals = accumulate(one.size for one in mixtures)
        mixtures = mixtures[: max(1, sum(total <= budget / 2 for total in totals))]
    pool = join(
        [training.improve(one, REFIT_STEPS, retune=True, background=background) for one in mixtures]
    ).normalized()
    if count == 1 or (whole and pool.size <= budget):
        return pool
    most = budget if whole else min(budget, MOST_GROWTH * sizes[0], pool.size - 1)
    price = min(max(PRICE_IN_TOTAL / training.total, LEAST_PRICE), most_price)
    return _distil(pool, most, price, training, rng)


def _distil(
    pool: Kernels, most: int, price: float, training: TrainingRows, rng: "Generator"
) -> Kernels:
    """Return at most `most` kernels, trading divergence from the pool against their `price`."""
    levels, n_threads = training.levels, training.n_threads
    n_draws = max(4096, 64 * pool.size)
    draws, judges = (draw_rows(pool, n_draws, levels, rng, n_threads) for _ in range(2))
    kept = kernels = pool
    best, size, n_misses = -math.inf, most, 0
    while size >= 1 and n_misses < 2:
        kernels = merge_closest(kernels, size, levels, n_threads)
        kernels = draws.improve(kernels.held_for_draws(), DISTIL_STEPS)
        if (worth := judges.mean_score(kernels) - price * size) > best:
            kept, best, n_misses = kernels, worth, 0
        else:
            n_misses += 1 if worth > best - NOISE else 2
        size = math.floor(size / GROWTH)
    return kept
