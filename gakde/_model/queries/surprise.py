"""How surprising each cell is, given the rest of its row.

The surprise of a value y is -log ∫ min(f, f(y)), where f is the column's distribution given the
other cells, and the integral is a sum for a category. That is the mass that is left when f is cut
off at y's height: 1 at the mode, and never less than the probability of a value as unlikely as y. So it
has no unit, and a surprise above s has a probability of at most exp(-s) in any kind of column.

A cell that may be a point or a number is first a code. The number then counts as a code whose
probability is that of its own code, times the mass that it leaves of the numbers' distribution.
"""

import numpy as np

from gakde._model.density import Density
from gakde._model.queries.column_posterior import ColumnPosterior, row_blocks
from gakde._typing import Floats

# A number this many deviations out counts as infinite, before its square can overflow.
FARTHEST = 1e100


def explain(kernels: Density, cells: Floats) -> Floats:
    """Return the surprise of every cell, and 0 for a gap."""
    surprises = np.zeros(cells.shape)
    most_codes = max(field.n_codes for field in kernels.fields)
    with np.errstate(all="ignore"):
        for place in row_blocks(kernels, len(surprises), len(kernels.weights) + 3 * most_codes):
            surprises[place] = _block(kernels, cells[place].copy())
    return surprises


def _block(kernels: Density, cells: Floats) -> Floats:
    numbers = kernels.encoding.encode(cells)[0]
    for column, slot in kernels.slots.items():
        reach = FARTHEST * np.sqrt(kernels.covariances[:, slot, slot].min())
        cells[np.abs(numbers[:, slot] - kernels.centers[0, slot]) > reach, column] = np.inf
    surprises = np.where(np.isinf(cells), np.inf, 0.0)
    cells[np.isinf(cells)] = np.nan
    all_misses = [relation.misses(cells) for relation in kernels.relations]
    for column in range(cells.shape[1]):
        if not len(some := np.flatnonzero(~np.isnan(cells[:, column]))):
            continue
        others = cells[some]
        others[:, column] = np.nan
        # Given all its fellows, a member of a sum is certain, however odd. So one is left out.
        # If the sum fails, each member takes the blame, and their own surprises rank them.
        for relation, misses in zip(kernels.relations, all_misses, strict=True):
            if column in relation.columns:
                fellows = [member for member in relation.columns if member != column]
                others[~np.isnan(misses[some]), (fellows or [column])[-1]] = np.nan
                surprises[np.abs(misses) > 0, column] -= np.log(kernels.rare)
        posterior = ColumnPosterior(kernels, column, others)
        surprises[some, column] += _surprise(posterior, cells[some, column, None])
    return surprises


def _surprise(posterior: ColumnPosterior, cells: Floats) -> Floats:
    field, log_probabilities = posterior.field, np.log(posterior.probabilities)
    points, numbers, heights = posterior.read(cells)
    if field.warp is not None:
        # Without the Jacobian, what is left is the rare probability of a value out of bounds.
        heights += np.log(field.warp.scale(np.rint(cells) if field.whole else cells))
        heights += log_probabilities[:, -1:] + posterior.numbers.log_capped_mass(numbers)
    heights = np.where(np.isnan(points), heights, points)
    capped = np.logaddexp.reduce(np.minimum(log_probabilities, heights), axis=1)
    return np.asarray(np.maximum(-capped, 0) + 0.0)
