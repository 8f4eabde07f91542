"""The adaptive fit, from a checked table to a mixture in the user's units."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gakde._density.kernels import Kernels, join, outer
from gakde._frames.arrays import describe_column
from gakde._genetic.evolution import history_of
from gakde._genetic.paper_fit import Fit
from gakde._genetic.settings import Settings
from gakde._progress import ProgressReporter, warn_caller
from gakde._rows.measures import measure_columns
from gakde._rows.observations import Observations
from gakde._rows.table import Table
from gakde._schema.profile import find_fill_value
from gakde._search.averaging import average, island_average
from gakde._search.rare_groups import add_rare_groups
from gakde._search.row_centers import refit_on_rows
from gakde._search.search import Budget, Search
from gakde._search.standardized import StandardTable
from gakde._typing import Floats, Generator, Names
from gakde.exceptions import ColumnWarning

# The history shows each kernel by its most typical row among about this many.
HISTORY_ROWS = 500


def fit_adaptive(
    table: Table,
    observations: Observations,
    free: bool,
    settings: Settings,
    rng: Generator,
    reporter: ProgressReporter,
    n_threads: int,
    n_folds: int = 0,
) -> Fit:
    """Fit kernels with their own weights and covariances, and also those of `n_folds` islands."""
    reporter.n_stages = 2
    columns = measure_columns(observations.rows.values, table.names, n_threads)
    data = StandardTable(observations, columns, None, rng, n_threads)
    _warn_of_points(data, table.names)
    _warn_of_fill_values(data, table)
    budget = Budget.of(data, settings.n_genes)
    search = Search(data, budget, settings, rng, reporter, n_folds)

    background = data.background if budget.has_background else None
    kernels = average(search, data.everything, background, rng)
    kernels = add_rare_groups(kernels, data.everything, background, budget.allowed, rng)
    if free:
        kernels = join([kernels, background])
        support = data.rows.numbers[data.real.nearest(kernels, 1, None)[:, 0]]
        kernels = data.in_table_units(kernels)
        kernels.centers[:, columns.constant] = observations.rows.values[0, columns.constant]
        _restore_exact_centers(kernels, table.values)
    else:
        kernels, indices = refit_on_rows(kernels, data, background, budget.allowed, rng)
        support = data.rows.numbers[indices]
        kernels = data.in_table_units(kernels)._replace(centers=table.values[support])
    folds = [
        (entries, data.in_table_units(join([island_average(search, island), background])))
        for island, entries in enumerate(search.islands.folds)
    ]
    scores = {size: search.score(one) for size, one in sorted(search.populations.items())}
    fitness, history = search.history[-1].fitness, _history(search)
    return Fit(kernels, support, support, _bandwidth(kernels), fitness, history, scores, folds)


def _bandwidth(kernels: Kernels) -> float:
    """Return the weighted geometric mean of each kernel's det(H)^(1/2d)."""
    variances = kernels.deviations**2
    correlations = kernels.covariances / outer(kernels.deviations)
    logs = np.linalg.slogdet(correlations)[1] + np.log(variances).sum(axis=1)
    return float(np.exp(np.average(logs, weights=kernels.weights) / (2 * kernels.n_features)))


def _history(search: Search) -> NDArray[Any]:
    """Describe each generation's elite. A short chromosome ends with its last row repeated."""
    data, records = search.data, []
    some = slice(None, None, 1 + len(data.rows) // HISTORY_ROWS)
    rows = data.real.like(data.rows.values[some], data.rows.weights[some])
    length, unit = max(len(one.elite) for one in search.history), np.log(data.columns.scale).mean()
    for number, (genes, fitness, mean_fitness) in enumerate(search.history, 1):
        elite = rows.as_kernels(genes)
        typical = data.rows.numbers[some][rows.nearest(elite, 1, None)[:, 0]]
        chromosome = typical.take(np.arange(length), mode="clip")
        records.append(
            (number, fitness, mean_fitness, _bandwidth(elite) * np.exp(unit), chromosome)
        )
    return history_of(records)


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
            "value. Use gakde.TableKDE, which gives it a probability.",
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
            "Such a value is fitted as real, and moves every mean. If it stands for a missing "
            "value, drop those rows, or make it NaN and use gakde.TableKDE.",
            ColumnWarning,
        )
