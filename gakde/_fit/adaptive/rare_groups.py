"""Gives a kernel to each small group of rows that the search has left unexplained.

A hundred rows in a million hardly show among the held-out rows, or in a mean.
"""

from typing import TYPE_CHECKING

import numpy as np

from gakde._em.components import Components, join
from gakde._em.mutations import drop
from gakde._em.training import TrainingRows

if TYPE_CHECKING:
    from numpy.random import Generator

# Groups are sought among this many rows of the lowest density, from this many of them.
WORST_ROWS, N_SEEDS = 512, 8
# A group has at least this many rows, each of which gains this much log-density beyond chance.
FEWEST_ROWS, LEAST_GAIN = 5, 3.0
MOST_ROUNDS = 6


def add_rare_groups(
    kernels: Components,
    training: TrainingRows,
    background: Components,
    budget: int,
    rng: "Generator",
) -> Components:
    """Return at most `budget` kernels, with new ones where the likelihood gains much by them."""
    for _ in range(MOST_ROUNDS):
        born = _find_groups(join([kernels, background]), training, rng)
        if born.size == 0:
            break
        kernels = drop(training, join([kernels, born]).normalized(), budget)
        kernels = training.improve(kernels, 2, retune=True, background=background)
    return kernels


def _find_groups(mixture: Components, training: TrainingRows, rng: "Generator") -> Components:
    """Fit new kernels to the worst rows beside the mixture, and keep those that earn a place."""
    d, before = training.n_features, training.assign(mixture).scores
    count = min(WORST_ROWS, len(before) // 10)
    if count < FEWEST_ROWS:
        return mixture.take(np.empty(0, np.intp))
    worst = np.argpartition(before, count)[:count]
    worst = worst[np.lexsort((worst, before[worst]))]
    rows = training.like(training.values[worst], training.weights[worst])

    # Seeds have the commonest shape, and lean to the very worst rows.
    ranks = np.unique((count ** rng.random(N_SEEDS)).astype(np.intp) - 1)
    seeds = mixture.take(np.full(len(ranks), mixture.weights.argmax()))
    centers = np.where(np.isnan(rows.values[ranks, :d]), seeds.centers, rows.values[ranks, :d])
    chances = np.tile(training.frequencies, (len(ranks), 1))
    seeds = Components.plain(seeds.weights, centers, seeds.covariances, chances).normalized()
    seeds.prior_scatter[:] /= 4
    mass = 2 * FEWEST_ROWS / training.total
    for _ in range(3):
        seeds = rows.improve(seeds, 2, background=mixture._replace(weights=mixture.weights / mass))
        owners = rows.assign(join([seeds.normalized(mass), mixture])).owners
        mass = max(rows.weights[owners < seeds.size].sum(), 1) / training.total

    seeds = seeds.normalized(mass)
    owners, after, _ = rows.assign(join([seeds, mixture]), rng)
    counts = np.bincount(owners, rows.weights, seeds.size)[: seeds.size]
    gains = np.bincount(owners, rows.weights * (after - before[worst] - 1 - LEAST_GAIN), seeds.size)
    n_parameters = d * (d + 3) / 2 + len(training.levels)
    return seeds.take(
        np.flatnonzero((counts >= FEWEST_ROWS) & (gains[: seeds.size] > n_parameters))
    )
