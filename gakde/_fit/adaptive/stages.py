"""The adaptive fit, from a checked table to a mixture in the user's units."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gakde._data.arrays import describe_column
from gakde._data.dependence.observations import Observations
from gakde._data.far_values import find_fill_value
from gakde._data.measures import measure_columns
from gakde._data.table import Table
from gakde._fit.adaptive.averaging import average
from gakde._fit.adaptive.rare_groups import add_rare_groups
from gakde._fit.adaptive.row_centers import refit_on_rows
from gakde._fit.adaptive.size_search import SizeSearch
from gakde._fit.adaptive.standardized import StandardTable
from gakde._fit.genetic.bandwidth_shape import Landscape
from gakde._fit.genetic.evolution import evolve
from gakde._fit.genetic.settings import AUTO_CEILING, Settings
from gakde._fit.result import Fit
from gakde._mixture.kernels import Kernels, by_category, join
from gakde._mixture.merging import merge_closest
from gakde._model.kernel_mixture import KernelMixture
from gakde._progress import ProgressReporter, warn_caller
from gakde._typing import Floats, Names
from gakde.exceptions import ColumnWarning

if TYPE_CHECKING:
    from numpy.random import Generator

# The search starts from this many kernels, which are chosen among this many rows.
SEED_KERNELS, SEED_ROWS = 8, 1_000
# Free kernels soon leave the rows that they start on, so that choice is cut short.
FREE_GENERATIONS = 10
# The most log-density that a kernel need earn. One on a row may come to need twins.
FREE_PRICE, ROW_PRICE = 3e-4, 8e-4
# A smaller budget has no kernel to spare for the tails.
LEAST_WITH_BACKGROUND = 5


class FreeFit(NamedTuple):
    """Kernels with free centres, in the table's units, and the held-out score of each size."""

    weights: Floats
    centers: Floats
    covariances: Floats
    probabilities: Floats
    size_scores: dict[int, float]


class Evolved(NamedTuple):
    """Kernels in standard units. The background, if any, comes on top of the `budget`."""

    kernels: Kernels
    background: Kernels | None
    budget: int
    size_scores: dict[int, float]


def fit_mixture(
    table: Table,
    observations: Observations,
    budget: int | None,
    rng: "Generator",
    reporter: ProgressReporter,
    n_threads: int,
    *,
    rounding_variance: Floats | None = None,
    keep_average: bool = False,
) -> FreeFit:
    """Fit free kernels to numbers and categories, which may have gaps.

    Each number's `rounding_variance` is measured from its values where it is not given, or is NaN.
    With `keep_average` the folds' mixtures are all kept, if the budget allows.
    """
    d = table.values.shape[1] - len(table.levels)
    columns = measure_columns(observations.rows.values[:, :d], None, n_threads, warn=False)
    data = StandardTable(observations, columns, table.levels, rng, n_threads, rounding_variance)
    seeds = data.some_rows(SEED_KERNELS, rng)
    start = data.background.take(np.zeros(len(seeds), np.intp))
    centers = np.where(np.isnan(seeds.values[:, :d]), start.centers, seeds.values[:, :d])
    firsts = np.cumsum([0, *table.levels])[:-1]
    # Each seed's own levels are made likelier, or seeds without numbers would all be the same.
    for probabilities, codes in zip(start.probabilities, firsts + seeds.values[:, d:], strict=True):
        probabilities[codes[~np.isnan(codes)].astype(np.intp)] += 1
        probabilities /= by_category(probabilities, table.levels)
    start = Kernels.plain(seeds.weights, centers, start.covariances / 16, start.probabilities)
    price = 0 if keep_average else FREE_PRICE
    evolved = _evolve_kernels(data, start.normalized(), budget, price, rng, reporter)
    kernels = _in_table_units(join([evolved.kernels, evolved.background]), data)
    parts = kernels.weights, kernels.centers, kernels.covariances, kernels.probabilities
    return FreeFit(*parts, evolved.size_scores)


def fit_adaptive(
    table: Table,
    observations: Observations,
    free: bool,
    settings: Settings,
    rng: "Generator",
    reporter: ProgressReporter,
    n_threads: int,
) -> Fit:
    """Go on from the paper's estimator to kernels with their own weights and covariances."""
    columns = measure_columns(observations.rows.values, table.names, n_threads)
    data = StandardTable(observations, columns, (), rng, n_threads)
    _warn_of_points(data, table.names)
    _warn_of_fill_values(data, table)
    rows = data.some_rows(SEED_ROWS, rng)
    n_genes = settings.n_genes or SEED_KERNELS
    if free:
        settings = replace(settings, n_generations=min(settings.n_generations, FREE_GENERATIONS))
    winner = evolve(Landscape(rows, n_threads), n_genes, settings, rng, reporter)
    covariances = np.tile(winner.covariance, (len(winner.support), 1, 1))
    start = Kernels.plain(winner.gammas, rows.values[winner.support], covariances)

    kernels, background, budget, scores = _evolve_kernels(
        data, start, settings.n_genes, FREE_PRICE if free else ROW_PRICE, rng, reporter
    )
    if free:
        kernels, support = _in_table_units(join([kernels, background]), data), None
        _restore_exact_centers(kernels, table.values)
    else:
        kernels, places = refit_on_rows(kernels, data, background, budget, rng)
        support = data.rows.numbers[places]
        kernels = _in_table_units(kernels, data)._replace(centers=table.values[support])
    mixture = KernelMixture(kernels.centers, kernels.weights, kernels.covariances, table.names)
    return Fit(mixture, support, rows.numbers[winner.genes], winner, scores)


def _evolve_kernels(
    data: StandardTable,
    start: Kernels,
    n_kernels: int | None,
    most_price: float,
    rng: "Generator",
    reporter: ProgressReporter,
) -> Evolved:
    budget = n_kernels or min(AUTO_CEILING, max(SEED_KERNELS, int(data.n_rows / 2)))
    background = data.background if budget >= LEAST_WITH_BACKGROUND else None
    budget -= background is not None
    ceiling = max(1, min(budget, int(data.n_rows / 4), len(data.rows)))
    rows = data.everything
    search = SizeSearch(data.folds(rng), data.background, data.log_unit, rng, reporter)
    # Kernels that grow by splitting end better placed than as many that start on rows.
    search.run(merge_closest(start, SEED_KERNELS, rows.levels, rows.n_threads), ceiling)

    sizes = search.sizes_to_average(data.slow_series)
    kernels = average(search, sizes, rows, background, budget, most_price, rng)
    if background is not None:
        kernels = add_rare_groups(kernels, rows, background, budget, rng)
    scores = {size: search.sizes[size].score for size in sorted(search.sizes)}
    return Evolved(kernels, background, budget, scores)


def _in_table_units(kernels: Kernels, data: StandardTable) -> Kernels:
    location, scale = data.columns.location, data.columns.scale
    return kernels.normalized()._replace(
        centers=location + scale * kernels.centers,
        covariances=kernels.covariances * np.outer(scale, scale),
    )


def _restore_exact_centers(kernels: Kernels, values: Floats) -> None:
    """Put a kernel that is narrower than a step of float64, as on a fill value of 1e20, back on it.

    The way to standard units and back can move its centre by such a step.
    """
    deviations = np.sqrt(np.einsum("kjj->kj", kernels.covariances))
    steps = np.spacing(np.abs(kernels.centers))
    for k, j in np.argwhere(deviations < steps):
        misses = np.abs(values[:, j] - kernels.centers[k, j])
        if misses.min() <= 4 * steps[k, j]:
            kernels.centers[k, j] = values[misses.argmin(), j]


def _warn_of_points(data: StandardTable, names: Names | None) -> None:
    points = [
        f"{describe_column(j, names)} is often exactly {rounding.point:g}"
        for j, rounding in enumerate(data.roundings)
        if rounding.point is not None
    ]
    if points:
        warn_caller(
            f"X's {', and '.join(points)}. A density has a spike of arbitrary height on such a "
            "value. Use gakde.TableKDE, which gives it a probability of its own.",
            ColumnWarning,
        )


def _warn_of_fill_values(data: StandardTable, table: Table) -> None:
    """Warn of those that are too many to be left out as slips."""
    fills = [
        f"{describe_column(j, table.names)} is {table.values[rows[0], j]:g} in row {rows.min()}"
        for j, column in enumerate(data.rows.values.T if data.remote.any() else ())
        if len(rows := data.rows.numbers[find_fill_value(column, data.remote)])
    ]
    if fills:
        warn_caller(
            f"X's {', and '.join(fills[:3])}, as in other rows, and far from all other values. "
            "Such a value is fitted as real, and moves every mean. If it stands for a gap, drop "
            "those rows, or make it NaN and use gakde.TableKDE.",
            ColumnWarning,
        )
