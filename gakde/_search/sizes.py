"""`n_genes="auto"` for the types with one shared bandwidth matrix."""

import math
from collections.abc import Callable

from gakde._progress import Monitor
from gakde._search.genetic import Winner
from gakde._search.settings import AUTO_CEILING

SIZES = (4, 8, 16, 32, 64, 128, AUTO_CEILING)
# The search picks its centres on the rows that judge them, which flatters V by about this
# fraction of V / N for each centre.
OPTIMISM = 0.5


def choose_size(
    run: Callable[[int], Winner], n_rows: float, monitor: Monitor
) -> tuple[Winner, dict[int, float]]:
    """Double the size until two in a row do no better. Return the best, and each size's score."""
    winners, log_scores = {}, {}
    for size in SIZES:
        winner = winners[size] = run(size)
        log_scores[size] = winner.log_fitness - OPTIMISM * len(winner.support) / n_rows
        best = max(log_scores, key=log_scores.__getitem__)
        if monitor.stopped or size >= min(4 * best, n_rows / 2):
            break
    scores = {
        size: winner.fitness * math.exp(log_scores[size] - winner.log_fitness)
        for size, winner in winners.items()
    }
    return winners[best], scores
