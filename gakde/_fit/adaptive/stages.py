"""The adaptive fit, from a checked table to a mixture in the user's units."""

from typing import TYPE_CHECKING

import numpy as np

from gakde._data.observations import Observations
from gakde._data.table import Table
from gakde._fit.adaptive.averaging import average, refit_on_rows
from gakde._fit.adaptive.components import Components, join
from gakde._fit.adaptive.size_search import SizeSearch
from gakde._fit.adaptive.standardized import StandardTable
from gakde._fit.genetic.evolution import evolve
from gakde._fit.genetic.settings import AUTO_CEILING, Settings
from gakde._fit.genetic.shape import Landscape
from gakde._fit.result import Fit
from gakde._model.kernel_mixture import KernelMixture
from gakde._progress import Monitor

if TYPE_CHECKING:
    from numpy.random import Generator

# The adaptive fit starts from a genetic search on this many rows, by default with this many genes.
SEED_ROWS, SEED_GENES = 1_000, 8
# A smaller budget has no kernel to spare for the tails.
LEAST_WITH_BACKGROUND = 5


def fit_adaptive(
    table: Table,
    observations: Observations,
    free: bool,
    settings: Settings,
    rng: "Generator",
    monitor: Monitor,
    n_threads: int,
) -> Fit:
    """Go on from the paper's estimator to kernels with their own weights and covariances."""
    data = StandardTable(table, observations, n_threads)
    rows, scale = data.some_rows(SEED_ROWS, rng), data.columns.scale
    n_genes = settings.n_genes or SEED_GENES
    winner = evolve(Landscape(rows, n_threads), n_genes, settings, rng, monitor)
    covariances = np.tile(winner.covariance, (len(winner.support), 1, 1))
    start = Components.plain(winner.gammas, rows.values[winner.support], covariances)

    budget = settings.n_genes or min(AUTO_CEILING, max(SEED_GENES, int(data.n_rows / 2)))
    background = data.background()
    final_background = background if budget >= LEAST_WITH_BACKGROUND else None
    budget -= final_background is not None
    ceiling = max(1, min(budget, int(data.n_rows / 4), len(data.rows)))
    search = SizeSearch(data.folds(rng), background, np.log(scale).sum(), rng, monitor)
    search.run(start, ceiling, is_budget=settings.n_genes is not None)

    kernels = average(search, data.everything, final_background, budget)
    if free:
        kernels = kernels if final_background is None else join([kernels, background])
        support, centers = None, data.columns.location + scale * kernels.centers
    else:
        kernels, places = refit_on_rows(kernels, data.everything, final_background, budget, rng)
        support = data.rows.numbers[places]
        centers = table.values[support]
    covariances = kernels.covariances * np.outer(scale, scale)
    mixture = KernelMixture(centers, kernels.weights, covariances, table.names)
    size_scores = {size: search.sizes[size].score for size in sorted(search.sizes)}
    return Fit(mixture, support, rows.numbers[winner.genes], winner, size_scores)
