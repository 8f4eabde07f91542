"""Gives a kernel to each small group of rows that the search has left unexplained.

The search misses them because a hundred rows in a million hardly change the mean validation score.
"""

import numpy as np

from gakde._density.kernels import Kernels, join
from gakde._rows.sampling import LEVEL_ROWS
from gakde._search.em import TrainingRows
from gakde._typing import Generator

# Groups are sought among this many rows of the lowest density, from this many of them.
WORST_ROWS, N_SEEDS = 512, 8
# A group has at least this many rows, each of which gains this much log-density beyond chance.
FEWEST_ROWS, LEAST_GAIN = 5, 3.0
MOST_GROUPS = 12
# A kernel with less than this share of the rows may be a rare level's own.
RARE_SHARE = 0.002


def add_rare_groups(
    kernels: Kernels,
    training: TrainingRows,
    background: Kernels | None,
    budget: int,
    rng: Generator,
) -> Kernels:
    """Return at most `budget` kernels, with new ones where the likelihood gains much by them."""
    # Kernels with fewer rows than columns are as small as any rare group.
    if background is None or training.total < kernels.size * training.n_features * training.is_wide:
        return kernels
    for _ in range(MOST_GROUPS):
        if (added := _find_group(join([kernels, background]), training, rng)) is None:
            break
        child = _drop(training, join([kernels, added]).normalized(), budget)
        child = training.improve(child, 1, background=background)
        # `drop` caps each row's loss, so it may have given up a group that lies very far out.
        if kernels.size >= budget:
            before, after = (training.mean_score(join([k, background])) for k in (kernels, child))
            if after <= before:
                break
        kernels = child
    return kernels


def refit_rare_levels(
    kernels: Kernels, training: TrainingRows, background: Kernels | None
) -> Kernels:
    """Refit each small kernel that has most of some level, with a prior of only a few of its rows.

    The priors of the other kernels would outweigh those rows, the more so in a sample, where they
    are light.
    """
    masses = kernels.weights[:, None] * kernels.probabilities
    has_level = (2 * masses > masses.sum(axis=0)).any(axis=1)
    is_rare = has_level & (kernels.weights < RARE_SHARE)
    if not is_rare.any():
        return kernels
    few = kernels.weights * training.total * (training.n_features + 1) / LEVEL_ROWS
    held = np.where(is_rare, few, training.total)
    return training.improve(kernels, 2, held=held, background=background)


def _find_group(mixture: Kernels, training: TrainingRows, rng: Generator) -> Kernels | None:
    """Fit extra kernels to the rows of lowest density, and return the best if it gains enough."""
    d, count = training.n_features, min(WORST_ROWS, len(training.values) // 10)
    if count < FEWEST_ROWS:
        return None
    before = training.score(mixture)
    worst = np.argpartition(before, count)[:count]
    worst = worst[np.lexsort((worst, before[worst]))]
    rows = training.like(training.values[worst], training.weights[worst])
    rows.totals = training.totals  # a seed's weight is its share of all rows

    # Seeds take the heaviest kernel's covariance, and favour the rows of the lowest density.
    ranks = np.unique((count ** rng.random(N_SEEDS)).astype(np.intp) - 1)
    seeds = mixture.take(np.full(len(ranks), mixture.weights.argmax()))
    centers = np.where(np.isnan(rows.values[ranks, :d]), seeds.centers, rows.values[ranks, :d])
    probabilities = np.tile(training.frequencies, (len(ranks), 1))
    seeds = Kernels.of(seeds.weights, centers, seeds.covariances, probabilities)
    n_rows = float(FEWEST_ROWS * seeds.size)
    # Drop the weaker seeds in stages, or several would divide one group between them.
    for n_kept in (N_SEEDS // 2, 1, 1):
        mass = max(n_rows, 1) / training.total
        seeds = rows.improve(
            seeds.normalized(mass), 2, held=FEWEST_ROWS - 1, background=mixture
        ).normalized(mass)
        owners, after, _ = rows.assign(join([seeds, mixture]))
        surplus = after - before[worst] - 1 - LEAST_GAIN
        gains = np.bincount(owners, rows.weights * surplus, seeds.size)[: seeds.size]
        kept = np.argsort(-gains, kind="stable")[:n_kept]
        seeds, n_rows = seeds.take(kept), float(rows.weights[np.isin(owners, kept)].sum())
    n_parameters = d * (d + 3) / 2 + len(training.shapes)
    n_rows = max(n_rows, np.isin(owners, kept).sum())  # in a sample, a rare level's rows are light
    return seeds if n_rows >= FEWEST_ROWS and gains.max() > n_parameters else None


def _drop(training: TrainingRows, kernels: Kernels, size: int) -> Kernels:
    """Keep the `size` kernels that the likelihood would miss most."""
    if size >= kernels.size:
        return kernels
    losses = training.assign(kernels).losses
    return kernels.take(np.argsort(-losses, kind="stable")[:size]).normalized()
