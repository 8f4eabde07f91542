"""One fit, from checked input to a mixture in the user's units."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gakde._adaptive.data import Data
from gakde._adaptive.finish import pin_to_rows, pool
from gakde._adaptive.kernels import Kernels
from gakde._adaptive.walk import Walk
from gakde._columns import measure_columns
from gakde._mixture import KernelMixture
from gakde._progress import Monitor, warn_caller
from gakde._rows import distinct_rows
from gakde._search.genetic import Winner, evolve
from gakde._search.settings import AUTO_CEILING, Settings
from gakde._search.shape import Landscape, ShapedLandscape
from gakde._search.sizes import choose_size
from gakde._typing import Indices
from gakde._validation import Table
from gakde.exceptions import BandwidthBoundWarning

if TYPE_CHECKING:
    from numpy.random import Generator

BANDWIDTH_TYPES = ("adaptive", "scalar", "diag", "full")

# The adaptive fit starts from a genetic search on this many rows, by default with this many genes.
SEED_ROWS, SEED_GENES = 1_000, 8
# A smaller budget has no kernel to spare for the tails.
SMALLEST_GUARDED = 5


class Fit(NamedTuple):
    """What a fit found. Rows go by their numbers in the user's table."""

    mixture: KernelMixture
    support: Indices
    chromosome: Indices
    winner: Winner
    size_scores: dict[int, float]


def fit_shared(
    table: Table, kind: str, settings: Settings, rng: "Generator", monitor: Monitor, n_threads: int
) -> Fit:
    """Fit the paper's estimator, with one bandwidth matrix for all kernels."""
    rows, _ = distinct_rows(table.values, table.weights)
    columns = measure_columns(rows.values, table.names)
    if kind == "scalar":
        landscape = Landscape(rows, n_threads)
    else:
        landscape = ShapedLandscape(rows, columns, kind == "diag", n_threads)

    if settings.n_genes is None:
        winner, size_scores = choose_size(landscape, table.effective_rows, settings, rng, monitor)
    else:
        winner = evolve(landscape, settings.n_genes, settings, rng, monitor)
        size_scores = {settings.n_genes: winner.fitness}
    if winner.at_bound:
        warn_caller(
            f"The best bandwidth, {winner.bandwidth:.3g}, is the lower bound of the search. Some "
            "rows may be equal but for rounding error: round X, or use the default bandwidth_type.",
            BandwidthBoundWarning,
        )
    centers = rows.values[winner.support]
    mixture = KernelMixture(centers, winner.gammas, winner.covariance, table.names)
    return Fit(
        mixture, rows.numbers[winner.support], rows.numbers[winner.genes], winner, size_scores
    )


def fit_adaptive(
    table: Table, settings: Settings, rng: "Generator", monitor: Monitor, n_threads: int
) -> Fit:
    """Go on from the paper's estimator to kernels with their own weights and covariances."""
    data = Data(table, n_threads)
    rows, scale = data.some_rows(SEED_ROWS, rng), data.columns.scale
    n_genes = settings.n_genes or SEED_GENES
    winner = evolve(Landscape(rows, n_threads), n_genes, settings, rng, monitor)
    covariances = np.tile(winner.covariance, (len(winner.support), 1, 1))
    start = Kernels.plain(winner.gammas, rows.values[winner.support], covariances)

    budget = settings.n_genes or min(AUTO_CEILING, max(SEED_GENES, int(data.n_rows / 2)))
    guard = data.guard()
    final_guard = guard if budget >= SMALLEST_GUARDED else None
    budget -= final_guard is not None
    ceiling = max(1, min(budget, int(data.n_rows / 4), len(data.rows)))
    walk = Walk(data.lineages(rng), guard, np.log(scale).sum(), rng, monitor)
    walk.run(start, ceiling, is_budget=settings.n_genes is not None)

    kernels = pool(walk, data.everything, final_guard, budget)
    kernels, places = pin_to_rows(kernels, data.everything, final_guard, budget, rng)
    support = data.rows.numbers[places]
    covariances = kernels.covariances * np.outer(scale, scale)
    mixture = KernelMixture(table.values[support], kernels.weights, covariances, table.names)
    size_scores = {size: walk.sizes[size].score for size in sorted(walk.sizes)}
    return Fit(mixture, support, rows.numbers[winner.genes], winner, size_scores)
