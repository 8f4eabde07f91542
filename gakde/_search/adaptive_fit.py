"""The adaptive fit, from a checked table to a mixture in the user's units."""

from dataclasses import replace
from functools import partial

import numpy as np

from gakde._density.kernels import Kernels, join
from gakde._frames.arrays import describe_column
from gakde._genetic.bandwidth_shape import Landscape
from gakde._genetic.evolution import evolve
from gakde._genetic.paper_fit import Fit
from gakde._genetic.settings import Settings
from gakde._progress import ProgressReporter, warn_caller
from gakde._rows.measures import measure_columns
from gakde._rows.observations import Observations
from gakde._rows.table import Table
from gakde._schema.profile import find_fill_value
from gakde._search.averaging import SEED_KERNELS, Ensemble, average, search_ensemble
from gakde._search.row_centers import refit_on_rows
from gakde._search.standardized import StandardTable
from gakde._typing import Floats, Generator, Indices, Names
from gakde.exceptions import ColumnWarning

# The paper's algorithm chooses the search's first kernels among this many rows, or on a wide
# table this many.
SEED_ROWS, WIDE_SEED_ROWS = 1_000, 128
# Free kernels soon leave the rows that they start on, so that choice is cut short.
FREE_GENERATIONS = 10
# A kernel of the average must earn this much log-density on the whole table. For each row that is
# at least the second figure, and at most one of the next two: a kernel on a row may be replaced by
# several, and so costs more than a free one.
PRICE_IN_TOTAL, LEAST_PRICE = 1.0, 2e-4
FREE_PRICE, ROW_PRICE = 3e-4, 8e-4
# The average has at most this many times the chosen size.
MOST_GROWTH = 4


def fit_adaptive(
    table: Table,
    observations: Observations,
    free: bool,
    settings: Settings,
    rng: Generator,
    reporter: ProgressReporter,
    n_threads: int,
) -> Fit:
    """Go on from the paper's estimator to kernels with their own weights and covariances."""
    reporter.n_stages = 2
    columns = measure_columns(observations.rows.values, table.names, n_threads)
    data = StandardTable(observations, columns, (), rng, n_threads)
    _warn_of_points(data, table.names)
    _warn_of_fill_values(data, table)
    rows = data.some_rows(WIDE_SEED_ROWS if data.everything.is_wide else SEED_ROWS, rng)
    n_genes = settings.n_genes or SEED_KERNELS
    if free:
        settings = replace(settings, n_generations=min(settings.n_generations, FREE_GENERATIONS))
    winner = evolve(Landscape(rows, n_threads), n_genes, settings, rng, reporter)
    covariances = np.tile(winner.covariance, (len(winner.support), 1, 1))
    start = Kernels.plain(winner.gammas, rows.values[winner.support], covariances)

    ensemble = search_ensemble(data, start, settings.n_genes, rng, reporter)
    kernels, support = _finish(ensemble, data, table, free, rng)
    fit = Fit(kernels, support, rows.numbers[winner.genes], winner, ensemble.size_scores)
    if not data.everything.is_wide:
        return fit
    members = [data.in_table_units(member) for member in ensemble.members]
    return fit._replace(
        refit=partial(_refit, ensemble._replace(members=members), table, free, n_threads)
    )


def _refit(
    ensemble: Ensemble,
    table: Table,
    free: bool,
    n_threads: int,
    observations: Observations,
    rng: Generator,
) -> Kernels:
    """Estimate the members' kernels anew from these observations, and average them."""
    columns = measure_columns(observations.rows.values, table.names, n_threads, warn=False)
    data, members = StandardTable(observations, columns, (), rng, n_threads), []
    for member in map(data.in_standard_units, ensemble.members):
        # A kernel that is left without rows would stay on those that are now held out.
        members.append(member.take(np.unique(data.everything.assign(member).owners)).normalized())
    return _finish(ensemble._replace(members=members, n_steps=1), data, table, free, rng)[0]


def _finish(
    ensemble: Ensemble, data: StandardTable, table: Table, free: bool, rng: Generator
) -> tuple[Kernels, Indices | None]:
    """Return the average in the user's units, and the rows that its kernels stand on, if any."""
    price = max(PRICE_IN_TOTAL / data.everything.total, LEAST_PRICE)
    price = min(price, FREE_PRICE if free else ROW_PRICE)
    kernels = average(ensemble, data, MOST_GROWTH * ensemble.size, price, rng)
    background = data.background if ensemble.has_background else None
    if free:
        kernels, support = data.in_table_units(join([kernels, background])), None
        _restore_exact_centers(kernels, table.values)
    else:
        kernels, indices = refit_on_rows(kernels, data, background, ensemble.budget, rng)
        support = data.rows.numbers[indices]
        kernels = data.in_table_units(kernels)._replace(centers=table.values[support])
    return kernels, support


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
