"""Sets rows aside that a density has not seen, and finds an outlier threshold from their scores."""

import math
from typing import TYPE_CHECKING

import numpy as np

from gakde._data.copies import find_copied
from gakde._data.distinct import distinct_rows
from gakde._data.table import effective_rows
from gakde._progress import warn_caller
from gakde._typing import Floats, Indices
from gakde.exceptions import CalibrationWarning

if TYPE_CHECKING:
    from numpy.random import Generator

# With this many held-out rows below the threshold, the share flagged is known to a twentieth.
ENOUGH_OUTLIERS = 400
# How many of the lowest scores give the slope of their tail.
TAIL_SCORES = 10
# A row so far out that its score overflows must still leave a finite threshold.
LOWEST_SCORE = -1e300


def merge_copies(values: Floats, weights: Floats) -> Floats:
    """Return weights that put each row's copies on the first of them, so no split parts them."""
    rows, places = distinct_rows(values, weights)
    counted = places >= 0
    copied = find_copied(rows.values, np.bincount(places[counted]).astype(float))
    merged = np.where(counted & copied[places], 0.0, weights)
    merged[rows.numbers[copied]] = rows.weights[copied]
    return merged


def hold_out(values: Floats, rows: Indices, share: float, rng: "Generator") -> Indices:
    """Choose a third of the rows: fewer if that is plenty, and up to half to reach `share`."""
    wanted = max(min(len(rows) // 3, ENOUGH_OUTLIERS / share), min(len(rows) // 2, 1 / share))
    order = rng.permutation(rows)
    # The density keeps two values of each column, lest the split make a column constant.
    kept = [0, *((column[order] != column[order[0]]).argmax() for column in values.T)]
    spare = np.delete(order, kept)
    if len(spare) == 0:
        raise ValueError(
            f"X has {len(rows)} rows that count, and the density needs them all. "
            "Give more rows, so that some can be held out for the threshold."
        )
    return np.sort(spare[-math.ceil(wanted) :])


def calibrate(scores: Floats, weights: Floats, share: float) -> float:
    """Return the score below which `share` of new rows fall, from the scores of held-out rows."""
    weights = weights / float(weights.max())
    n_rows = effective_rows(weights)
    if (n_rows + 1) * share < 1:
        warn_caller(
            f"contamination={share:g} needs about {2 * math.ceil(1 / share):,} rows, so that half "
            f"can be held out, but only {n_rows:.0f} could be. The threshold is extrapolated "
            "below their lowest score, and is rough. Use more rows, or a higher contamination.",
            CalibrationWarning,
        )
    levels, places = np.unique(np.maximum(scores, LOWEST_SCORE), return_inverse=True)
    counts = np.bincount(places, weights) * (n_rows / weights.sum())
    # A new score falls below the j-th lowest of n with chance j / (n + 1). Equal scores take their
    # middle rank, so they are all flagged if that comes nearer to `share` than flagging none.
    chances = (np.cumsum(counts) - counts / 2 + 0.5) / (n_rows + 1)
    if share >= chances[0]:
        return float(np.interp(share, chances, levels))
    # Far out, a Gaussian's chance of a lower score falls by e for each nat, and no faster.
    tail = levels[: TAIL_SCORES + 1]
    nats = max(1.0, float((tail[-1] - tail).sum()) / max(1, len(tail) - 1))
    return float(levels[0]) - nats * (math.log(chances[0]) - math.log(share))
