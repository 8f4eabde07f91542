"""Gives a column its heaps, where no warp can because other columns are tied to it.

The mixture is cut into thin slices across that column, and the slices on heaps gain weight. Within
a slice the other columns keep their relation to it. Each slice needs kernels of its own, so only
the column that gains most is cut.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gakde._data.distinct import Rows
from gakde._data.profile import ColumnProfile
from gakde._fit.table.condensing import OpenKernels
from gakde._fit.table.recalibration import marginal_cdf
from gakde._mixture.kernels import Kernels, join, outer
from gakde._mixture.merging import merge_closest
from gakde._model.density import Density
from gakde._typing import Floats

MOST_VALUES = 4_000
# A slice spans this many neighbouring values, and its standard deviation is this share of them.
SPANS, DEVIATION = (1, 2, 3, 5, 8), 0.27
# Slices are added this many at a time, for at most this many rounds.
EACH_ROUND, N_ROUNDS = 6, 8
# They must gain this many nats a row, for their kernels come out of the mixture's budget.
LEAST_GAIN = 0.1
# A slice is merged from at most this many kernels, to at most this many.
MOST_SOURCES, MOST_KERNELS = 64, 16
# The uncut mixture keeps its share of the budget, but no less than this.
LEAST_UNCUT = 0.25


class _Slices(NamedTuple):
    gain: float
    column: int
    shares: Floats  # of the uncut mixture, and then of each slice
    centers: Floats
    deviations: Floats


def slice_heaps(
    kernels: Density,
    tallies: Sequence[ColumnProfile | None],
    rows: Rows,
    budget: int,
    n_threads: int,
) -> Density:
    """Return at most `budget` kernels. The last, which may be the background, stays as it is."""
    found = [
        _find_slices(kernels, column, tally)
        for column, tally in enumerate(tallies)
        if tally is not None
        and tally.is_rounded
        and SPANS[-1] < len(tally) <= MOST_VALUES
        and not kernels.fields[column].period
    ]
    best = max(found, key=lambda slices: slices.gain, default=None)
    if best is None or best.gain < LEAST_GAIN or len(kernels.weights) < 2:
        return kernels
    if budget < 3 * len(best.shares):
        return kernels
    cut = _cut(kernels, best, budget, n_threads)
    gains = cut.logpdf(rows.values, n_threads) - kernels.logpdf(rows.values, n_threads)
    # Merging costs the training rows about twice what it costs new ones.
    return cut if np.average(gains, weights=rows.weights) > -best.gain else kernels


def _find_slices(kernels: Density, column: int, tally: ColumnProfile) -> _Slices:
    """Add slices where rows most exceed what is expected, while each pays for its place."""
    from scipy.special import ndtr

    field = kernels.fields[column]
    assert field.warp is not None
    edges = field.warp.forward(np.clip(tally.cells, *field.edges))  # the cells' starts and ends
    counts = np.minimum(tally.counts, tally.repeats)
    n, below, price = counts.sum(), np.r_[0, np.cumsum(counts)], math.log(len(tally)) + 1
    firsts = np.concatenate([np.arange(len(tally) - span + 1) for span in SPANS])
    lasts = np.concatenate([np.arange(span - 1, len(tally)) for span in SPANS])
    seen, starts, ends = below[lasts + 1] - below[firsts], edges[0, firsts], edges[1, lasts]
    centers, deviations = starts / 2 + ends / 2, DEVIATION * (ends - starts)
    seen[deviations <= 1e-9 * np.abs(centers)] = 0
    # A row that is alone is no heap, however far out it lies.
    seen[seen < 3.5] = 0
    curves, shares, chosen = marginal_cdf(kernels, column, edges)[None], np.ones(1), list[int]()
    masses = np.maximum(curves[:, 1] - curves[:, 0], 1e-300)
    for _ in range(N_ROUNDS):
        curve = np.einsum("s,sev->ev", shares, curves)
        expected = np.maximum(n * (curve[1, lasts] - curve[0, firsts]), 0.1)
        excess = np.maximum(seen - expected, 0)
        gains, new = seen * np.log1p(excess / expected) - excess, list[int]()
        gains[chosen] = 0
        while len(new) < EACH_ROUND and gains[top := int(gains.argmax())] > price:
            new.append(top)
            gains[(firsts <= lasts[top]) & (lasts >= firsts[top])] = 0
        if not new:
            break
        chosen += new
        distances = (edges - centers[new, None, None]) / deviations[new, None, None]
        curves, shares = np.r_[curves, ndtr(distances)], np.r_[shares, excess[new] / n]
        masses = np.maximum(curves[:, 1] - curves[:, 0], 1e-300)
        for _ in range(15):
            ratios = counts / np.einsum("s,sv->v", shares, masses)
            shares = shares * np.einsum("sv,v->s", masses, ratios) / n
    gain = (counts * np.log(np.einsum("s,sv->v", shares, masses) / masses[0])).sum()
    # Rows that the mixture had all but lost would outweigh any heap.
    gain = min(gain, 5 * n * (1 - shares[0]))
    kept = np.r_[True, shares[1:] * n > 2]
    shares = np.maximum(shares[kept], np.r_[0.02, np.zeros(kept.sum() - 1)])
    parts = shares / shares.sum(), centers[chosen][kept[1:]], deviations[chosen][kept[1:]]
    return _Slices(float(gain - price * len(chosen)) / n, column, *parts)


def _cut(kernels: Density, slices: _Slices, budget: int, n_threads: int) -> Density:
    slot, opened = kernels.slots[slices.column], OpenKernels(kernels)
    body, units, levels = opened.body, opened.units, opened.levels
    # The column's points, if it has any, stay with the uncut kernels.
    end = sum(levels[: slices.column + 1])
    own = slice(end - levels[slices.column], end)
    on_number = body.copy()
    on_number.weights[:] *= body.probabilities[:, end - 1]
    on_number.probabilities[:, own], on_number.probabilities[:, end - 1] = kernels.rare**2, 1
    body.probabilities[:, end - 1] *= slices.shares[0]
    left = body.probabilities[:, own].sum(axis=1)
    body.weights[:], body.probabilities[:, own] = (
        body.weights * left,
        body.probabilities[:, own] / left[:, None],
    )

    spare = budget - 1 - len(slices.centers)
    uncut = min(body.size, max(1, int(spare * max(body.weights.sum(), LEAST_UNCUT))))
    roots = np.sqrt(slices.shares[1:])
    sizes = np.minimum(1 + (spare - uncut) * roots / roots.sum(), MOST_KERNELS).astype(int)
    places = zip(slices.centers / units[slot], slices.deviations / units[slot], strict=True)
    pieces = [
        merge_closest(_slice(on_number, slot, *place), size, levels, 1).normalized(total)
        for place, size, total in zip(
            places, sizes.tolist(), slices.shares[1:] * on_number.weights.sum(), strict=True
        )
    ]
    uncut = budget - 1 - sum(piece.size for piece in pieces)
    return opened.with_body(join([*pieces, merge_closest(body, uncut, levels, n_threads)]))


def _slice(kernels: Kernels, slot: int, center: float, deviation: float) -> Kernels:
    """Return the kernels that reach a slice, with its mean and deviation in that one column."""
    variances = kernels.covariances[:, slot, slot]
    offsets, reaches = center - kernels.centers[:, slot], variances + deviation**2
    logs = np.log(kernels.weights) - (offsets**2 / reaches + np.log(reaches)) / 2
    kept = np.argsort(-logs, kind="stable")[: min(MOST_SOURCES, (logs > logs.max() - 9).sum())]
    piece, variances = kernels.take(kept), variances[kept]
    slopes = piece.covariances[:, slot] / variances[:, None]
    narrowed = np.clip(deviation**2, 1e-9 * variances, variances)
    piece.centers[:] += slopes * offsets[kept, None]
    piece.covariances[:] -= outer(slopes) * (variances - narrowed)[:, None, None]
    return piece._replace(weights=np.exp(logs[kept] - logs.max()))
