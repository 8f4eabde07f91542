"""Turns the search's best mixtures into one that is about as good as their average, and small."""

import math
from typing import TYPE_CHECKING

from gakde._em.components import Components, join
from gakde._em.reduction import draw_rows, merge_closest
from gakde._em.training import TrainingRows
from gakde._fit.adaptive.size_search import GROWTH, SizeSearch

if TYPE_CHECKING:
    from numpy.random import Generator

# Steps of EM on all rows, and on draws from the average.
REFIT_STEPS, DISTIL_STEPS = 12, 8
# The average is cut to at most this many times the chosen size, and further while a kernel earns
# less than this share of the search's price. The average is smoother than held-out rows are.
MOST_GROWTH, PRICE_SHARE = 3, 0.07


def average(
    search: SizeSearch,
    training: TrainingRows,
    background: Components | None,
    budget: int,
    whole: bool,
    rng: "Generator",
) -> Components:
    """Refit the folds' mixtures on all rows, average them, and distil that unless `whole`."""
    sizes = search.best_blend()
    blend = [search.sizes[size].mixtures for size in sizes]
    count = 1 if sizes == [1] else max(len(blend[0]), len(blend))
    mixtures = [blend[i % len(blend)][i % len(blend[0])] for i in range(count)]
    pool = join(
        [training.improve(one, REFIT_STEPS, retune=True, background=background) for one in mixtures]
    ).normalized()
    if count == 1 or (whole and pool.size <= budget):
        return pool
    most = budget if whole else min(budget, MOST_GROWTH * sizes[0], pool.size - 1)
    return _distil(pool, most, 0 if whole else PRICE_SHARE * search.price, training, rng)


def _distil(
    pool: Components, most: int, price: float, training: TrainingRows, rng: "Generator"
) -> Components:
    """Return at most `most` kernels, trading divergence from the pool against their `price`."""
    levels, n_threads = training.levels, training.n_threads
    draws = draw_rows(pool, max(4096, 64 * pool.size), levels, rng, n_threads)
    kept, best, size = pool, -math.inf, most
    while size >= 1:
        kernels = merge_closest(kept, size, levels, n_threads)
        # Each kernel is its own prior, which keeps it from fitting the noise of a few draws.
        kernels.prior_rows[:] = 1 + training.n_features**2
        kernels.prior_scatter[:] = kernels.prior_rows[:, None, None] * kernels.covariances
        kernels.prior_counts[:] = 10 * kernels.chances
        kernels = draws.improve(kernels, DISTIL_STEPS)
        if (worth := draws.mean_score(kernels) - price * size) < best:
            break
        kept, best, size = kernels, worth, math.floor(size / GROWTH)
    return kept
