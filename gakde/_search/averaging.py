"""Makes one small mixture of what the search has left: its elite, or an average of its populations.

With few rows each chromosome is noisy, and the average is the estimate. No size is chosen, so no
chance in that choice can change the curve.
"""

import math
from typing import NamedTuple

import numpy as np

from gakde._density.kernels import Kernels, join
from gakde._engine import em
from gakde._search.em import TrainingRows
from gakde._search.merging import draw_rows, merge_closest
from gakde._search.search import Population, Search
from gakde._typing import Floats, Generator

# A size starts with a weight that goes as the root of its held-out likelihood, over this power of
# the size, or half the number of columns if that is more. Both allow for that likelihood's noise.
SIZE_POWER = 2
# So many steps of EM then raise the sizes that mend each other's errors (stacking). Near ties,
# which are noise, hardly move in that time.
STACKING_STEPS = 24
# They see at most this many validation rows.
STACKING_ROWS = 1_500
# A size needs this share of the greatest weight. Each starts with at least a fifth of that.
LEAST_SHARE = 0.04
# The average has at most this many kernels, or four times those allowed if that is more.
POOLED_KERNELS = 800
# Where draws cannot refit it, it has at most this many times the kernels that are allowed.
MERGED_POOL = 2.5
# It is reduced to at most this many times its members' size.
MOST_GROWTH = 4
# One of its kernels must then earn this much mean log-density.
PRICE = 2.5e-4
# A smaller size that loses less than this may have been unlucky, so the next is tried too.
NOISE = 0.005
# Steps of EM for the members on all rows. The elite gets twice as many.
REFIT_STEPS = 6
# Steps of EM on draws, at each size.
DISTIL_STEPS = 3


class Member(NamedTuple):
    """A chromosome, and its share of an average."""

    genes: Floats
    share: float


def weigh_sizes(search: Search) -> list[tuple[Population, float]]:
    """Return the populations that are to be averaged, each with its weight."""
    if search.is_binding:
        return [(search.best, 1.0)]
    populations, islands = list(search.populations.values()), search.islands
    sizes = np.array([one.size for one in populations])
    merits = np.array([search.merit(one) for one in populations])
    power = max(SIZE_POWER, islands.training.n_features / 2)
    logs = islands.n_validation * merits / 2 - power * np.log(sizes)
    weights = np.maximum(np.exp(logs - logs.max()), LEAST_SHARE / 5)

    some = slice(None, None, 1 + len(islands.weights) // STACKING_ROWS)
    scores = np.array([one.pooled_scores[some] for one in populations])
    densities, rows = np.exp(scores - scores.max(axis=0)), islands.weights[some]
    discounts = np.exp([-search.cost(size) for size in sizes])
    for _ in range(STACKING_STEPS):
        mixed = np.einsum("s,sn->n", weights, densities)  # BLAS would start threads of its own
        weights *= discounts * np.einsum("sn,n->s", densities, rows / mixed)
        weights /= weights.sum()
    weights *= weights >= LEAST_SHARE * weights.max()
    return [(one, w) for one, w in zip(populations, weights / weights.sum(), strict=True) if w]


def choose_members(search: Search, island: int | None = None) -> list[Member]:
    """Return as many chromosomes as an average has room for, from one island or from all."""
    weighed, rows, allowed = weigh_sizes(search), search.data.everything, search.budget.allowed
    room = max(POOLED_KERNELS, 4 * allowed) if _takes_draws(rows) else MERGED_POOL * allowed
    count = max(1, room / sum(one.size * weight for one, weight in weighed))
    counts = np.diff(np.round(count * np.cumsum([0, *(weight for _, weight in weighed)])))
    members = []
    for (population, weight), most in zip(weighed, counts.astype(int), strict=True):
        # The islands take turns, each with its fittest first.
        ranked = np.argsort(-population.fitness, axis=1, kind="stable")
        homes = range(len(ranked)) if island is None else [island]
        ranks = range(1 if search.is_binding or population.size == 1 else ranked.shape[1])
        places = [(home, ranked[home, rank]) for rank in ranks for home in homes]
        places = places if search.is_binding else places[: 1 if population.size == 1 else most]
        for place in places:
            genes = population.genes[place][: population.sizes[place]]
            members.append(Member(genes, weight / len(places)))
    return members


def island_average(search: Search, island: int) -> Kernels:
    """Return the average on one island, which has never seen the rows that it holds out."""
    as_kernels = search.data.everything.as_kernels
    members = choose_members(search, island)
    return join([as_kernels(genes).normalized(share) for genes, share in members]).normalized()


def average(
    search: Search, rows: TrainingRows, background: Kernels | None, rng: Generator
) -> Kernels:
    """Refit the members on these rows, and return their average, reduced; or else the elite."""
    members = choose_members(search)
    members = [members[i] for i in rng.permutation(len(members))]
    sizes = np.array([len(member.genes) for member in members], np.intp)
    genes = np.zeros((len(members), sizes.max(), rows.layout.gene_length))
    is_used = np.arange(sizes.max()) < sizes[:, None]
    genes[is_used] = np.vstack([member.genes for member in members])
    mixtures = em.Mixtures(rows, np.zeros(len(genes), np.intp), genes, sizes, rows.pack(background))
    n_steps = min(2 * search.effort.n_steps - 1, REFIT_STEPS) * (1 + search.is_binding)
    likelihoods = mixtures.improve(n_steps, True, rows.tolerance)
    if search.is_binding or len(members) == 1:
        best = np.nan_to_num(likelihoods, nan=-np.inf).argmax()
        return rows.as_kernels(genes[best, : sizes[best]]).normalized()

    shares = np.array([member.share for member in members])
    genes[:, :, 0] *= shares[:, None]
    pool = rows.as_kernels(genes[is_used]).normalized()
    most = min(MOST_GROWTH * np.average(sizes, weights=shares), pool.size - 1)
    most = min(math.ceil(most), max(search.budget.allowed, search.best.size))
    if not _takes_draws(rows):
        return merge_closest(pool, most, rows.shapes, rows.n_threads, PRICE)
    return _distil(pool, int(sizes.min()), most, rows.n_threads, rng)


def _takes_draws(rows: TrainingRows) -> bool:
    """Say whether a few draws from each kernel are enough to refit an average."""
    return not (rows.is_wide or rows.is_mixed)


def _distil(pool: Kernels, fewest: int, most: int, n_threads: int, rng: Generator) -> Kernels:
    """Return at most `most` kernels, trading divergence from the pool against their price."""
    # Mergers are nearly exact while the kernels are many, and draws from fewer kernels are cheaper.
    kernels = pool = merge_closest(pool, 2 * most, (), n_threads, PRICE / 30, max(3 * most, 128))
    if pool.size <= fewest:  # the members were all alike
        return pool
    n_draws = max(2048, 64 * pool.size)
    draws, validation = (draw_rows(pool, n_draws, rng, n_threads) for _ in range(2))
    best, highest, size, n_misses = pool, -math.inf, most, 0
    while size >= 1 and n_misses < 2:
        kernels = merge_closest(kernels, size, (), n_threads, PRICE / 3)
        kernels = draws.improve(kernels, DISTIL_STEPS, held=1 + kernels.n_features**2)
        merit = validation.mean_score(kernels) - PRICE * kernels.size
        if merit > highest or best is pool:
            best, highest, n_misses = kernels, merit, 0
        else:
            n_misses += 1 if merit > highest - NOISE else 2
        size = int(0.77 * kernels.size)
    return best
