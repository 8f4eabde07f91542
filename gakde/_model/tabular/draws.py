"""Draws rows, or the gaps of rows, that follow a `TableMixture`'s own `logpdf`."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gakde._data.arrays import BLOCK_VALUES
from gakde._model.density import Density, gap_factors
from gakde._model.gaussians import cholesky
from gakde._schema.field import Field
from gakde._typing import Floats, Indices

if TYPE_CHECKING:
    from numpy.random import Generator

# A row that leaves the bounds is drawn again, this often at most, and is then moved inside them.
ATTEMPTS = 30
# A Gaussian narrower than this many whole numbers chooses among those within `REACH` of its centre.
# Rounding a draw from it would spread it further than its heights there say.
NARROW, REACH = 2.0, 10


def draw_rows(kernels: Density, n_rows: int, rng: "Generator") -> Floats:
    """Return the cells of new rows."""
    cells = kernels.encoding.solved(np.full((n_rows, len(kernels.fields)), np.nan))
    if not np.isnan(cells).all():
        return draw_gaps(kernels, cells, rng)
    factors, size = cholesky(kernels.covariances), _block_rows(kernels)
    for start in range(0, n_rows, size):
        block = cells[start : start + size]
        owners = rng.choice(len(kernels.weights), len(block), p=kernels.weights)
        _fill(kernels, block, owners, kernels.centers[owners], factors[owners], rng)
    return cells


def draw_gaps(kernels: Density, cells: Floats, rng: "Generator") -> Floats:
    """Return the cells, with each row's gaps drawn together, given its other cells."""
    cells, size = kernels.encoding.solved(cells), _block_rows(kernels)
    gaps = np.isnan(cells)
    incomplete = np.flatnonzero(gaps.any(axis=1))
    for start in range(0, len(incomplete), size):
        rows = incomplete[start : start + size]
        for _ in range(ATTEMPTS):  # a kernel may be unable to obey a relation that others can
            block = np.where(gaps[rows], np.nan, cells[rows])
            failed = _fill(kernels, block, *_choose_kernels(kernels, block, rng), rng)
            cells[rows] = block
            if not len(rows := rows[failed]):
                break
    return cells


def _choose_kernels(
    kernels: Density, cells: Floats, rng: "Generator"
) -> tuple[Indices, Floats, Floats]:
    """Draw each row's kernel. Return it, with the mean and the factor of the row's numbers."""
    owners, means = np.empty(len(cells), np.intp), np.empty((len(cells), len(kernels.slots)))
    gaps = np.empty(means.shape, bool)
    for place, shares, posterior in kernels.posteriors(cells):
        owners[place] = choose(kernels.heed_gaps(shares, cells[place]), rng)
        chosen = np.arange(len(shares)), owners[place]
        means[place], gaps[place] = posterior.means[chosen], posterior.variances[chosen] > 0
    return owners, means, gap_factors(kernels.covariances[owners], gaps)


def choose(probabilities: Floats, rng: "Generator") -> Indices:
    """Draw a place in each row of probabilities, which need not sum to 1."""
    totals = np.cumsum(probabilities, axis=1)
    return np.asarray((totals[:, :-1] <= rng.random((len(totals), 1)) * totals[:, -1:]).sum(axis=1))


def _block_rows(kernels: Density) -> int:
    most_codes = max(field.n_codes for field in kernels.fields)
    return max(1, BLOCK_VALUES // (len(kernels.slots) ** 2 + most_codes + 2 * REACH))


def _fill(
    kernels: Density,
    cells: Floats,
    owners: Indices,
    means: Floats,
    factors: Floats,
    rng: "Generator",
) -> Indices:
    """Fill the gaps in place, from each row's kernel. Return the rows that break a relation."""
    gaps, rows = np.isnan(cells), np.arange(len(cells))
    for _ in range(ATTEMPTS):
        block = np.where(gaps[rows], np.nan, cells[rows])
        _draw_points(kernels, block, owners[rows], rng)
        _draw_numbers(kernels, block, means[rows], factors[rows], rng)
        _obey_relations(kernels, block, gaps[rows])
        cells[rows] = block
        # What a relation asks for may be a fraction, or out of bounds.
        failed = np.zeros(len(rows), bool)
        for relation in kernels.relations:
            failed |= (relation.misses(block) != 0) & gaps[rows][:, relation.columns].any(axis=1)
            for column in relation.columns:
                failed |= gaps[rows, column] & ~kernels.fields[column].possible(block[:, column])
        if not len(rows := rows[failed]):
            break
    return rows


def _draw_points(kernels: Density, cells: Floats, owners: Indices, rng: "Generator") -> None:
    """Draw each gap's code, and leave it a gap if that is the code of a number."""
    for column, field in enumerate(kernels.fields):
        if len(field.points):
            rows = np.flatnonzero(np.isnan(cells[:, column]))
            codes = choose(kernels.probabilities[column][owners[rows]], rng)
            cells[rows, column] = np.r_[field.points, np.nan][codes]


def _draw_numbers(
    kernels: Density, cells: Floats, means: Floats, factors: Floats, rng: "Generator"
) -> None:
    """Draw one column after another, each given those before it."""
    wanted, rows = np.isnan(cells), np.arange(len(cells))
    for _ in range(ATTEMPTS):
        noise, failed = rng.standard_normal((len(rows), means.shape[1])), np.zeros(len(rows), bool)
        for column, slot in kernels.slots.items():
            field, some = kernels.fields[column], np.flatnonzero(wanted[rows, column])
            line = factors[rows[some], slot]
            centers = means[rows[some], slot] + (line[:, :slot] * noise[some, :slot]).sum(axis=1)
            drawn, noise[some, slot] = _draw_column(
                field, centers, line[:, slot], noise[some, slot], rng
            )
            cells[rows[some], column] = drawn
            failed[some] |= ~field.allowed(drawn)
        if not len(rows := rows[failed]):
            return
    for column in kernels.slots:
        stray = rows[wanted[rows, column]]
        cells[stray, column] = np.clip(cells[stray, column], *kernels.fields[column].bounds)


def _draw_column(
    field: Field, centers: Floats, deviations: Floats, noise: Floats, rng: "Generator"
) -> tuple[Floats, Floats]:
    """Return cells, and the noise that leads exactly to them, which later columns depend on."""
    cells, warp = field.from_numbers(centers + deviations * noise), field.warp
    if not field.whole or warp is None:
        return cells, noise
    middles = field.from_numbers(centers)
    reaches = [field.from_numbers(centers + side * 3 * deviations) for side in (-1, 1)]
    narrow = np.flatnonzero(reaches[1] - reaches[0] <= 6 * NARROW)
    options = middles[narrow, None] + np.arange(-REACH, REACH + 1.0)
    distances = (warp.forward(options) - centers[narrow, None]) / deviations[narrow, None]
    logs = -(distances**2) / 2 - np.log(warp.scale(options))
    with np.errstate(under="ignore"):
        chosen = choose(np.exp(logs - logs.max(axis=1, keepdims=True)), rng)
    cells[narrow] = options[np.arange(len(narrow)), chosen]
    return cells, (warp.forward(cells) - centers) / deviations


def _obey_relations(kernels: Density, cells: Floats, gaps: NDArray[np.bool_]) -> None:
    """In each row, work out the last drawn member of a relation from the others."""
    gaps = gaps.copy()
    for relation in kernels.relations:
        members = np.array(relation.columns)
        rows = np.flatnonzero(gaps[:, members].any(axis=1))
        last = members[::-1][gaps[rows][:, members[::-1]].argmax(axis=1)]
        cells[rows, last], gaps[rows, last] = np.nan, False
        relation.solve(cells)
