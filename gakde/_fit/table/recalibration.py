"""Bends a fitted model's warps a little, so that it gives each rounded value its due.

Kernels are too smooth for a column whose values are popular and unpopular by turns. Moving the
cells' edges mends that, and disturbs the column's relations far less than making it normal would.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gakde._data.distinct import Rows
from gakde._data.profile import ColumnProfile
from gakde._model.density import Density
from gakde._schema.warp import Warp
from gakde._typing import Floats

MOST_CELLS = 1_000
# At most this share of the rows may lie away from the middles of the cells.
MOST_OFF_GRID = 0.1
# A marginal is computed at this many places at most, and is straight between them.
MOST_KNOTS = 600
# The model's own probabilities count as one of these numbers of rows for each cell.
TRUSTS = np.geomspace(0.1, 1_000, 13)
# The counts must be explained better by this many nats in all, and this many a row.
LEAST_EVIDENCE, LEAST_GAIN = 5.0, 0.01


def recalibrate(
    kernels: Density, tallies: Sequence[ColumnProfile | None], rows: Rows, n_threads: int
) -> Density:
    """Bend each warp whose column's counts ask for it, unless that costs the rows too much."""

    def score(trial: Density) -> float:
        return float(np.average(trial.logpdf(rows.values, n_threads), weights=rows.weights))

    mark = None
    for column, tally in enumerate(tallies):
        if tally is not None and (bent := _bend(kernels, column, tally)):
            mark = score(kernels) if mark is None else mark
            if (reached := score(bent[0])) - mark > bent[1]:
                kernels, mark = bent[0], reached
    return kernels


def marginal_cdf(kernels: Density, column: int, numbers: Floats) -> Floats:
    """Return the share of a column's warped numbers that the kernels put below each of these."""
    from scipy.special import ndtr

    slot, knots = kernels.slots[column], np.unique(numbers)
    knots = np.r_[knots[: -1 : 1 + len(knots) // MOST_KNOTS], knots[-1]]
    weights = kernels.weights * kernels.probabilities[column][:, -1]
    distances = (knots[:, None] - kernels.centers[:, slot]) / np.sqrt(
        kernels.covariances[:, slot, slot]
    )
    curve = (weights * ndtr(distances)).sum(axis=1) / weights.sum()
    return np.asarray(np.interp(numbers, knots, curve))


def _bend(kernels: Density, column: int, tally: ColumnProfile) -> tuple[Density, float] | None:
    """Return kernels with a new warp, and by how much a row the counts that made it flatter it."""
    from scipy.special import gammaln

    field, slot = kernels.fields[column], kernels.slots[column]
    warp = field.warp
    assert warp is not None
    if field.period or not tally.is_rounded or len(tally) < 3:
        return None
    edges = _grid(tally).clip(*field.edges)
    if not 2 < len(edges) <= MOST_CELLS or (np.diff(edges) <= 1e-12 * np.abs(edges[1:])).any():
        return None
    off_grid = np.abs((tally.values - edges[1]) / tally.spacing % 1 - 0.5) > 0.1
    if tally.counts[off_grid].sum() > MOST_OFF_GRID * tally.total:
        return None
    places = warp.forward(edges)
    fine = np.unique(np.r_[places, np.linspace(places[0], places[-1], 512)])
    curve = marginal_cdf(kernels, column, fine)
    curve = (curve - curve[0]) / (curve[-1] - curve[0]) + np.linspace(0, 1e-6, len(fine))
    probabilities = np.diff(np.interp(places, fine, curve))
    counts = np.histogram(tally.values, edges, weights=np.minimum(tally.counts, tally.repeats))[0]

    # The evidence for a Dirichlet about the model's probabilities, over that for those probabilities alone.
    priors, n = TRUSTS[:, None] * len(probabilities) * probabilities, counts.sum()
    evidence = (gammaln(priors + counts) - gammaln(priors) - counts * np.log(probabilities)).sum(
        axis=1
    )
    evidence -= gammaln(priors.sum(axis=1) + n) - gammaln(priors.sum(axis=1))
    if not evidence.max() > max(LEAST_EVIDENCE, LEAST_GAIN * n):
        return None
    shares = np.r_[0, np.cumsum(priors[evidence.argmax()] + counts)]
    moved = np.interp(shares / shares[-1] * curve[-1], curve, fine)
    scales = np.diff(edges) / np.maximum(np.diff(moved), 1e-6 * np.diff(places))

    below, above = warp.knots < edges[0], warp.knots > edges[-1]
    first, last = warp.scale(np.array([np.nextafter(edges[0], -np.inf), edges[-1]]))
    bent = Warp(
        np.r_[warp.knots[below], edges.repeat(2), warp.knots[above]],
        np.r_[warp.scales[below], first, scales.repeat(2), last, warp.scales[above]],
    )
    centers, fields = kernels.centers.copy(), list(kernels.fields)
    centers[:, slot] += bent.forward(edges[:1]) - places[0]
    fields[column] = replace(field, warp=bent)
    flattery = (counts @ np.log(np.diff(shares) / shares[-1] / probabilities) - evidence.max()) / n
    return replace(kernels, fields=tuple(fields), centers=centers), float(flattery) / 2


def _grid(tally: ColumnProfile) -> Floats:
    """Return the edges of equal cells over all but the outermost rows. The commonest is centred."""
    origin = tally.values[tally.counts.argmax()]
    low, high = np.rint((tally.quantile([0.002, 0.998]) - origin) / tally.spacing)
    return np.asarray(
        origin + tally.spacing * (np.arange(low, min(high, low + MOST_CELLS) + 2) - 0.5)
    )
