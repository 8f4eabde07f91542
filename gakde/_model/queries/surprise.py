"""How surprising each cell is, given the rest of its row.

The surprise of a value y is -log ∫ min(f, f(y)), where f is the field's distribution given the
other cells, and the integral is a sum for a category. That is the mass that is left when f is cut
off at y's height: 1 at the mode, and never less than the probability of a value as unlikely as y.
So it has no unit, and a surprise above s has a probability of at most exp(-s) in any kind of field.

A cell that may be a point or a number is first a code. The number then counts as a code whose
probability is that of its own code, times the mass that it leaves of the numbers' distribution.
"""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gakde._data.arrays import BLOCK_VALUES
from gakde._engine.normal_mixtures import NormalMixtures
from gakde._model.queries.field_predictive import as_number, log_codes
from gakde._schema.encoder import Encoder
from gakde._typing import Floats

if TYPE_CHECKING:
    from gakde._model.density import Density

# A number this many deviations out counts as infinite, before its square can overflow.
FARTHEST = 1e100
# Each level of a cell is tried with each combination of the row's missing codes that shift numbers.
# Beyond this many pairs, those codes take their likeliest levels instead.
MOST_PAIRS = 512


def explain(density: "Density", full: Floats) -> Floats:
    """Return the surprise of every visible cell, and 0 for a missing one."""
    surprises, size = np.empty(full.shape), max(1, BLOCK_VALUES // (4 * full.shape[1]))
    with np.errstate(all="ignore"):
        for start in range(0, len(full), size):
            surprises[start : start + size] = _block(density, full[start : start + size])
    return surprises


def explain_pattern(density: "Density", full: Floats, pattern: Floats) -> Floats:
    """Return -log P(each indicator | the row's cells and its other indicators)."""
    surprises, encoder = np.zeros(full.shape), density.encoder
    with np.errstate(all="ignore"):
        rows = density.encode(_without_infinite(density, full), pattern)[0]
        scores = density.scorer.logpdf(rows if encoder.indicated else rows[:0])
        for field, code in encoder.indicators.items():
            flipped = rows.copy()
            flipped[:, encoder.first_code + code] = 1 - rows[:, encoder.first_code + code]
            surprises[:, field] = np.logaddexp(0, density.scorer.logpdf(flipped) - scores)
    return surprises


def _block(density: "Density", full: Floats) -> Floats:
    cells, equations = _without_infinite(density, full), density.equations
    surprises = np.where(np.isnan(cells) & ~np.isnan(full), np.inf, 0.0)
    # A derived field that its members determine tells no more than they do.
    checks, free = list(equations.checks(cells)) if density.relations else [], cells.copy()
    for rows, equation, _ in checks:
        free[rows, equation.fields[-1]] = np.nan
    encoded = density.encoder.encode(free)[0]
    sizes = np.array([field.n_codes for field in density.encoder.fields])
    n_terms = _count_terms(density, encoded)
    is_costly = (n_terms > 1)[:, None] & (n_terms[:, None] * sizes > MOST_PAIRS) & ~np.isnan(free)
    is_costly &= sizes > 1
    completed = _with_likeliest_codes(density, encoded, is_costly.any(axis=1))
    for field in density.shown:
        if len(rows := np.flatnonzero(~np.isnan(free[:, field]))):
            chosen = np.where(is_costly[rows, field, None], completed[rows], encoded[rows])
            surprises[rows, field] = _surprise(density, chosen, field, free[rows, field])
    # Where a relation fails, a member is as surprising as the row would gain if it were mended.
    for rows, equation, misses in checks:
        rows = rows[misses > 0]
        for member in equation.fields if len(rows) else ():
            mended = cells[rows]
            mended[:, member] = np.nan
            gains = density.log_joint(mended, None, 1) - density.log_joint(cells[rows], None, 1)
            own = density.encoder.fields[member]
            gains -= 0 if own.whole else np.log(own.step)
            surprises[rows, member] = np.fmax(surprises[rows, member], gains)
    return surprises


def _count_terms(density: "Density", rows: Floats) -> Floats:
    """Return how many combinations of levels each row's missing, shifting codes have."""
    shifting = np.array(density.structure.shifting, np.intp)
    is_missing = np.isnan(rows[:, density.encoder.first_code + shifting])
    n_levels = np.array(density.structure.n_levels, float)[shifting]
    return np.asarray(np.where(is_missing, n_levels, 1).prod(axis=1))


def _with_likeliest_codes(density: "Density", rows: Floats, chosen: NDArray[np.bool_]) -> Floats:
    """Return a copy whose chosen rows have their missing, shifting codes filled one by one."""
    rows, encoder = rows.copy(), density.encoder
    for field, code in encoder.codes.items():
        column = encoder.first_code + code
        lacking = chosen & np.isnan(rows[:, column])
        if code in density.structure.shifting and lacking.any():
            rows[lacking, column] = log_codes(density, rows[lacking], field).argmax(axis=1)
    return rows


def _without_infinite(density: "Density", full: Floats) -> Floats:
    """Return a copy in which infinite cells, and numbers as good as infinite, are missing."""
    cells, kernels = np.where(np.isinf(full), np.nan, full), density.kernels
    for field, index in density.encoder.numbers.items():
        warp = density.encoder.fields[field].warp
        assert warp is not None
        reach = FARTHEST * np.sqrt(kernels.covariances[:, index, index].min())
        low, high = warp.inverse(kernels.centers[0, index] + np.array([-reach, reach]))
        cells[(cells[:, field] < low) | (cells[:, field] > high), field] = np.nan
    return cells


def _surprise(density: "Density", rows: Floats, index: int, cells: Floats) -> Floats:
    """Return the surprise of one field's cells, which the engine's `rows` hold too."""
    encoder, field = density.encoder, density.encoder.fields[index]
    own, heights = Encoder((field,), encoder.rare).encode(cells[:, None])
    encoder.hide(rows, index)
    logs = log_codes(density, rows, index)
    on_point = np.isin(np.rint(cells) if field.whole else cells, field.points)
    if field.warp is not None:
        others = np.flatnonzero(~on_point)
        # Without the Jacobian, what is left is the rare probability of a value out of bounds.
        is_outside = ~field.possible(field.wrap(np.rint(cells) if field.whole else cells))
        heights = logs[:, -1] + np.where(is_outside, np.log(encoder.rare), 0)
        heights += field.is_off_step(cells) * np.log(encoder.rare)
        heights[is_outside & field.declared] = -np.inf
        lacking = as_number(density, rows[others], index)
        for some, normals in density.scorer.conditionals(lacking, encoder.numbers[index]):
            numbers = _likeliest_number(normals, *own[others[some], :3].T[:, :, None])
            heights[others[some]] += normals.log_capped_mass(numbers)[:, 0]
    codes = own[on_point, -1].astype(np.intp) if field.n_codes > 1 else 0
    heights[on_point] = logs[on_point, codes]
    capped = np.logaddexp.reduce(np.minimum(logs, heights[:, None]), axis=1)
    return np.asarray(np.maximum(-capped, 0) + 0.0)


def _likeliest_number(normals: NormalMixtures, low: Floats, high: Floats, image: Floats) -> Floats:
    """Return where, in each row's interval or in its image, one of the normals is highest."""
    if (low == high).all() and not image.any():
        return low
    logs, means, deviations = normals
    images = [np.clip(means, low + offset, high + offset) for offset in (0, image)]
    numbers = np.where(np.abs(images[1] - means) < np.abs(images[0] - means), *images[::-1])
    heights = logs - np.log(deviations) - ((numbers - means) / deviations) ** 2 / 2
    return np.take_along_axis(numbers, heights.argmax(axis=1)[:, None], axis=1)
