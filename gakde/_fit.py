"""One fit, from checked input to a mixture in the user's units."""

import warnings
from typing import TYPE_CHECKING, NamedTuple

from gakde._columns import measure_columns
from gakde._mixture import KernelMixture
from gakde._progress import Monitor
from gakde._rows import distinct_rows
from gakde._search.genetic import Winner, evolve
from gakde._search.settings import Settings
from gakde._search.shape import Landscape, ShapedLandscape
from gakde._search.sizes import choose_size
from gakde._typing import Indices
from gakde._validation import Table
from gakde.exceptions import BandwidthBoundWarning

if TYPE_CHECKING:
    from numpy.random import Generator

BANDWIDTH_TYPES = ("adaptive", "scalar", "diag", "full")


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

    def run(n_genes: int) -> Winner:
        return evolve(landscape, n_genes, settings, rng, monitor)

    if settings.n_genes is None:
        winner, size_scores = choose_size(run, table.effective_rows, monitor)
    else:
        winner = run(settings.n_genes)
        size_scores = {settings.n_genes: winner.fitness}
    if winner.at_bound:
        warnings.warn(
            f"The best bandwidth, {winner.bandwidth:.3g}, is the lower bound of the search. Some "
            "rows may be equal but for rounding error: round X, or use the default bandwidth_type.",
            BandwidthBoundWarning,
            stacklevel=3,
        )
    centers = rows.values[winner.support]
    mixture = KernelMixture(centers, winner.gammas, winner.covariance, table.names)
    return Fit(
        mixture, rows.numbers[winner.support], rows.numbers[winner.genes], winner, size_scores
    )
