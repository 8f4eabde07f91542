"""Draws the missing cells of rows, given their other cells. A new row is one that lacks all."""

from typing import TYPE_CHECKING

import numpy as np

from gakde._data.arrays import BLOCK_VALUES
from gakde._typing import Floats, Indices

if TYPE_CHECKING:
    from numpy.random import Generator

    from gakde._model.density import Density

# A row is drawn again, this often at most, if a relation asks for a fraction or breaks a bound.
ATTEMPTS = 100
# Such a completion loses this many nats, and so is drawn only if all do.
FAILED = 1e4


def draw_missing(
    density: "Density", full: Floats, pattern: Floats | None, rng: "Generator", gaps: bool = False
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


def _draw_completions(density: "Density", full: Floats, rng: "Generator") -> Floats:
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


def _draw_within(logs: Floats, groups: Indices, rng: "Generator") -> Indices:
    """Draw one index of each group, in proportion to exp(logs), by the Gumbel-max trick."""
    order = np.lexsort((logs + rng.gumbel(size=len(logs)), groups))
    return order[np.cumsum(np.bincount(groups)) - 1]
