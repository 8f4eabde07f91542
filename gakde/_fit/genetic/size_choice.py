"""`n_genes="auto"` for the types with one shared bandwidth matrix."""

import math
from typing import TYPE_CHECKING

import numpy as np

from gakde._fit.genetic.bandwidth_shape import Landscape
from gakde._fit.genetic.evolution import Winner, evolve
from gakde._fit.genetic.settings import AUTO_CEILING, Settings
from gakde._progress import ProgressReporter

if TYPE_CHECKING:
    from numpy.random import Generator

SIZES = (4, 8, 16, 32, 64, 128, AUTO_CEILING)
# The search chooses its centres on the rows that V is measured on, so V is optimistic by about
# this fraction of V / N for each centre.
OPTIMISM = 0.5


def choose_size(
    landscape: Landscape,
    n_rows: float,
    settings: Settings,
    rng: "Generator",
    reporter: ProgressReporter,
) -> tuple[Winner, dict[int, float]]:
    """Double the size until two in a row do no better. Return the best, and each size's score."""

    def beaten_by_random_genes(log_score: float) -> bool:
        # With many clusters V is flat in the size until most have a kernel, and then leaps.
        genes = landscape.rows.draw((1, AUTO_CEILING), rng)
        (log_fitness,), _ = landscape.evaluate(genes, settings.betas(AUTO_CEILING))
        return bool(log_fitness - OPTIMISM * len(np.unique(genes)) / n_rows > log_score)

    winners, log_scores = {}, {}
    reporter.n_stages = len(SIZES)
    for size in SIZES:
        winner = winners[size] = evolve(landscape, size, settings, rng, reporter)
        log_scores[size] = winner.log_fitness - OPTIMISM * len(winner.support) / n_rows
        best = max(log_scores, key=log_scores.__getitem__)
        if reporter.stopped or size >= n_rows / 2:
            break
        if size >= 4 * best and not beaten_by_random_genes(log_scores[best]):
            break
    scores = {
        size: winner.fitness * math.exp(log_scores[size] - winner.log_fitness)
        for size, winner in winners.items()
    }
    return winners[best], scores
