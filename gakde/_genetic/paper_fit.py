"""The paper's fit, from a checked table to a mixture in the user's units, and its size."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gakde._density.kernels import Kernels
from gakde._frames.arrays import describe_column
from gakde._genetic.bandwidth_shape import Landscape, ShapedLandscape
from gakde._genetic.evolution import Winner, evolve
from gakde._genetic.settings import AUTO_CEILING, Settings
from gakde._progress import ProgressReporter, warn_caller
from gakde._rows.distinct import Rows
from gakde._rows.measures import ColumnMeasures, measure_columns
from gakde._rows.table import Table
from gakde._typing import Generator, Indices, Names
from gakde.exceptions import BandwidthBoundWarning, ColumnWarning

SIZES = (4, 8, 16, 32, 64, 128, AUTO_CEILING)
# The search chooses its centres on the rows that V is measured on, so V is optimistic by about
# this fraction of V / N for each centre.
OPTIMISM = 0.5
# The "scalar" type warns if one column's spread is over this many times another's.
UNEQUAL_SPREADS = 10


class Fit(NamedTuple):
    """What a fit found. Rows are given by their indices in the user's table."""

    kernels: Kernels
    support: Indices
    chromosome: Indices
    bandwidth: float
    fitness: float
    history: NDArray[Any]
    size_scores: dict[int, float]
    # Entries of the observations, each lot with kernels that never saw it.
    folds: Sequence[tuple[Indices, Kernels]] = ()


def fit_shared(
    table: Table,
    rows: Rows,
    kind: str,
    settings: Settings,
    rng: Generator,
    reporter: ProgressReporter,
    n_threads: int,
) -> Fit:
    """Fit the paper's estimator, with one bandwidth matrix for all kernels."""
    columns = measure_columns(rows.values, table.names, n_threads)
    if kind == "scalar":
        if len(rows) > len(columns.scale):  # fewer rows have had a warning of their own
            _warn_of_spreads(columns, table.names)
        landscape = Landscape(rows, n_threads)
    else:
        landscape = ShapedLandscape(rows, columns, kind == "diag", n_threads)

    if settings.n_genes is None:
        winner, size_scores = choose_size(landscape, table.effective_rows, settings, rng, reporter)
    else:
        winner = evolve(landscape, settings.n_genes, settings, rng, reporter)
        size_scores = {settings.n_genes: winner.fitness}
    if winner.at_bound:
        warn_caller(
            f"The best bandwidth, {winner.bandwidth:.3g}, is the lower bound of the search. Some "
            "rows may be equal but for rounding error: round X, or use the default bandwidth_type.",
            BandwidthBoundWarning,
        )
    kernels = Kernels.of(winner.gammas, rows.values[winner.support], winner.covariance[None])
    rows_chosen = rows.numbers[winner.support], rows.numbers[winner.genes]
    return Fit(kernels, *rows_chosen, winner.bandwidth, winner.fitness, winner.history, size_scores)


def _warn_of_spreads(columns: ColumnMeasures, names: Names | None) -> None:
    spreads = np.where(columns.constant, np.nan, columns.scale)
    least, most = int(np.nanargmin(spreads)), int(np.nanargmax(spreads))
    if spreads[most] > UNEQUAL_SPREADS * spreads[least]:
        warn_caller(
            f"X's {describe_column(least, names)} has a spread of {spreads[least]:.3g}, and its "
            f"{describe_column(most, names)} of {spreads[most]:.3g}, so the one bandwidth of "
            "'scalar' cannot suit both. Use bandwidth_type='diag', or standardise the columns.",
            ColumnWarning,
        )


def choose_size(
    landscape: Landscape,
    n_rows: float,
    settings: Settings,
    rng: Generator,
    reporter: ProgressReporter,
) -> tuple[Winner, dict[int, float]]:
    """Double the size until two in a row do no better. Return the best, and each size's score."""

    def beaten_by_random_genes(log_score: float) -> bool:
        # With many clusters V is flat in the size until most have a kernel, and then leaps.
        genes = landscape.rows.draw((1, AUTO_CEILING), rng)
        (log_fitness,), _ = landscape.ladder.evaluate(genes, settings.betas(AUTO_CEILING))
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
