"""Turns the search's best mixtures into one that is about as good as their average, and small."""

import math
from typing import TYPE_CHECKING

from gakde._em.components import Components, join
from gakde._em.reduction import draw_rows, merge_closest
from gakde._em.training import TrainingRows
from gakde._fit.adaptive.size_search import GROWTH, SizeSearch

if TYPE_CHECKING:
    from numpy.random import Generator

# How many sizes above the chosen one each fold's mixture is taken from, if there are more than
# two. Averaging removes some of the noise that held the size down, and hedges the choice.
STEPS_UP = (1, 0, 2, 0, 1)
# Steps of EM on all rows, and on draws from the average.
REFIT_STEPS, DISTIL_STEPS = 10, 8
# The average is made smaller while it diverges by no more than this.
TOLERANCE = 0.004


def average(
    search: SizeSearch, training: TrainingRows, background: Components | None
) -> Components:
    """Refit each fold's mixture on all rows, and average them."""
    size = search.chosen_size()
    mixtures = search.sizes[size].mixtures[: 1 if size == 1 else None]
    if len(mixtures) > 2:
        larger = [search.sizes[other] for other in sorted(search.sizes) if other >= size]
        mixtures = [
            larger[min(step, len(larger) - 1)].mixtures[fold]
            for fold, step in enumerate(STEPS_UP[: len(mixtures)])
        ]
    refitted = [
        training.improve(one, REFIT_STEPS, retune=True, background=background) for one in mixtures
    ]
    return join(refitted).normalized()


def distil(
    pool: Components, least: int, most: int, training: TrainingRows, rng: "Generator"
) -> Components:
    """Return the smallest mixture, of `least` to `most` kernels, that is close to the pool."""
    if pool.size <= least:
        return pool
    levels, n_threads = training.levels, training.n_threads
    draws = draw_rows(pool, max(4096, 64 * pool.size), levels, rng, n_threads)
    mark, kept, size = draws.mean_score(pool) - TOLERANCE, pool, min(most, 3 * least, pool.size)
    while size >= least:
        kernels = merge_closest(kept, size, levels, n_threads)
        # Each kernel is its own prior, which keeps it from fitting the noise of a few draws.
        kernels.prior_rows[:] = 1 + training.n_features**2
        kernels.prior_scatter[:] = kernels.prior_rows[:, None, None] * kernels.covariances
        kernels.prior_counts[:] = 10 * kernels.chances
        kernels = draws.improve(kernels, DISTIL_STEPS)
        if draws.mean_score(kernels) < mark:
            return kernels if kept is pool else kept
        kept, size = kernels, math.floor(size / GROWTH)
    return kept
