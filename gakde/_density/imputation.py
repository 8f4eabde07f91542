"""Fills the missing cells of rows: by a joint draw, or with means and likeliest levels.

A new row is one that lacks all its cells.
"""

from collections.abc import Collection

import numpy as np

from gakde._density.density import Density
from gakde._density.field_predictive import FieldPredictive
from gakde._frames.arrays import BLOCK_VALUES
from gakde._typing import Floats, Generator, Indices

# A row is drawn again, this often at most, if a relation asks for a fraction or breaks a bound.
ATTEMPTS = 100
# Such a completion loses this many nats, and so is drawn only if all do.
FAILED = 1e4
# A value with less probability than this is passed over when a mean is rounded.
NEGLIGIBLE = 1e-3


def draw_cells(density: Density, n_rows: int, rng: Generator, gaps: bool = False) -> Floats:
    """Return the cells of new rows. With `gaps`, some are missing, as in the table."""
    nothing = np.broadcast_to(density.given_row, (n_rows, len(density.encoder.fields)))
    return draw_missing(density, nothing, None, rng, gaps)[:, density.shown]


def impute(
    density: Density, cells: Floats, rng: "Generator | None", absent: Collection[int] = ()
) -> Floats:
    """Fill the missing cells by one joint draw, or else with means and likeliest levels.

    That the `absent` fields are missing tells nothing. A row with no density stays as it is.
    """
    filled, rows = cells.copy(), np.flatnonzero(np.isnan(cells).any(axis=1))
    rows = rows[np.isfinite(density.logpdf(cells[rows], 1))]
    full, pattern = density.full_rows(cells[rows]), density.pattern(cells[rows], absent)
    if rng is None:
        filled[rows] = fill_missing(density, full, pattern)[:, density.shown]
    else:
        filled[rows] = draw_missing(density, full, pattern, rng)[:, density.shown]
    return filled


def draw_missing(
    density: Density, full: Floats, pattern: Floats | None, rng: Generator, gaps: bool = False
) -> Floats:
    """Return full rows with every cell filled. With `gaps`, the drawn indicators empty some."""
    encoder, filled = density.encoder, np.empty(full.shape)
    size = max(256, BLOCK_VALUES // (4 * full.shape[1]))
    with np.errstate(all="ignore"):
        for start in range(0, len(full), size):
            rows = np.arange(start, min(start + size, len(full)))
            cells = _draw_completions(density, full[rows], rng)
            for _ in range(ATTEMPTS):
                engine_rows = density.encode(cells, None if pattern is None else pattern[rows])[0]
                _, codes, numbers = density.scorer.draw(engine_rows, rng)
                drawn = np.where(np.isnan(cells), encoder.decode(codes, numbers), cells)
                failed = density.equations.enforce(drawn, cells)
                for field, indicator in encoder.indicators.items() if gaps else ():
                    drawn[codes[:, indicator] == 1, field] = np.nan
                filled[rows], rows, cells = drawn, rows[failed], cells[failed]
                if not len(rows):
                    break
    return filled


def _draw_completions(density: Density, full: Floats, rng: Generator) -> Floats:
    """Draw the relations' members that are summed over, and solve for those that follow."""
    if not density.relations:
        return full
    completed, sources = density.equations.complete(full)
    if len(completed) > len(full):
        rows, logs = density.encode(completed, None)
        logs += density.scorer.logpdf(rows)
        # A completion that leaves another member a fraction would break its relation.
        logs[density.equations.enforce(density.equations.solve(completed), completed)] -= FAILED
        completed = completed[_draw_within(logs, sources, rng)]
    return density.equations.solve(completed)


def _draw_within(logs: Floats, groups: Indices, rng: Generator) -> Indices:
    """Draw one index of each group, in proportion to exp(logs), by the Gumbel-max trick."""
    order = np.lexsort((logs + rng.gumbel(size=len(logs)), groups))
    return order[np.cumsum(np.bincount(groups)) - 1]


def fill_missing(density: Density, full: Floats, pattern: Floats) -> Floats:
    """Return full rows with their visible cells filled."""
    filled = _fill_members(density, full, pattern) if density.relations else full.copy()
    for j in density.shown:
        field, rows = density.encoder.fields[j], np.flatnonzero(np.isnan(filled[:, j]))
        if field.is_blank or not len(rows):
            continue
        predictive = FieldPredictive(density, j, full[rows], pattern[rows])
        if field.vocabulary is None:
            filled[rows, j] = predictive.guess()
        else:
            filled[rows, j] = predictive.probabilities(field.points).argmax(axis=1)
    return filled


def _fill_members(density: Density, full: Floats, pattern: Floats) -> Floats:
    """Fill the relations' members one by one, each on a step, so that the relations hold."""
    equations = density.equations
    with np.errstate(all="ignore"):
        filled = equations.solve(full)
        for j in sorted(equations.members, key=equations.derived.__contains__):
            if len(rows := np.flatnonzero(np.isnan(filled[:, j]))):
                predictive = FieldPredictive(density, j, filled[rows], pattern[rows])
                below = predictive.cdf(predictive.mean()[:, None] + predictive.field.step / 2)
                filled[rows, j] = predictive.ppf(np.maximum(below - NEGLIGIBLE, NEGLIGIBLE))[:, 0]
                filled = equations.solve(filled)
        # Factors other than 1 may have left a remainder. A draw then finds values that have none.
        rows = np.flatnonzero(equations.enforce(filled, full))
    drawn = draw_missing(density, full[rows], pattern[rows], np.random.default_rng(0))
    filled[rows[:, None], equations.members] = drawn[:, equations.members]
    return filled
