"""The paper's fit, from a checked table to a mixture in the user's units."""

from typing import TYPE_CHECKING

from gakde._data.distinct import Rows
from gakde._data.measures import measure_columns
from gakde._data.table import Table
from gakde._fit.genetic.bandwidth_shape import Landscape, ShapedLandscape
from gakde._fit.genetic.evolution import evolve
from gakde._fit.genetic.settings import Settings
from gakde._fit.genetic.size_choice import choose_size
from gakde._fit.result import Fit
from gakde._model.kernel_mixture import KernelMixture
from gakde._progress import ProgressReporter, warn_caller
from gakde.exceptions import BandwidthBoundWarning

if TYPE_CHECKING:
    from numpy.random import Generator


def fit_shared(
    table: Table,
    rows: Rows,
    kind: str,
    settings: Settings,
    rng: "Generator",
    reporter: ProgressReporter,
    n_threads: int,
) -> Fit:
    """Fit the paper's estimator, with one bandwidth matrix for all kernels."""
    columns = measure_columns(rows.values, table.names, n_threads)
    if kind == "scalar":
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
    centers = rows.values[winner.support]
    mixture = KernelMixture(centers, winner.gammas, winner.covariance, table.names)
    return Fit(
        mixture, rows.numbers[winner.support], rows.numbers[winner.genes], winner, size_scores
    )
