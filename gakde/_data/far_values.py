"""Finds values that lie beyond a leap: an empty stretch far longer than the way to it."""

import numpy as np
from numpy.typing import NDArray

from gakde._typing import Floats, Indices

# A far value is this many spreads from the median, and so many times further than the one before.
LEAST_DISTANCE, LEAST_RATIO = 25.0, 8.0
# Far values hold at most this share of the rows. Fewer rows than this are slips, not a cluster.
LARGEST_SHARE, FEWEST_IN_CLUSTER = 0.1, 10


def beyond_leaps(
    distances: Floats,
    weights: Floats,
    ratio: float = LEAST_RATIO,
    least: float = LEAST_DISTANCE,
    largest_share: float = LARGEST_SHARE,
) -> list[Indices]:
    """Return the indices beyond each leap, smallest group first. Each group holds those before it.

    A leap ends at a distance above `least` that is over `ratio` times the next smaller one.
    """
    order = np.flatnonzero((distances > least / ratio) & (weights > 0))
    order = order[np.argsort(-distances[order], kind="stable")]
    nearer = np.append(distances[order[1:]], least / ratio)
    is_few = np.cumsum(weights[order]) <= largest_share * weights.sum()
    return [order[: i + 1] for i in np.flatnonzero((distances[order] > ratio * nearer) & is_few)]


def far_rows(standard: Floats, weights: Floats) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Mark the standardised rows that hold a far value, and those of them that are slips."""
    far, slips = np.zeros((2, len(standard)), bool)
    for sign, extreme in ((1, np.fmax), (-1, np.fmin)):
        if not (standard.size and sign * extreme.reduce(standard, None) > LEAST_DISTANCE):
            continue
        typical = np.median(weights[weights > 0])
        for column in np.flatnonzero(sign * extreme.reduce(standard) > LEAST_DISTANCE):
            for rows in beyond_leaps(sign * standard[:, column], weights):
                far[rows] = True
                slips[rows] |= max(len(rows), weights[rows].sum() / typical) < FEWEST_IN_CLUSTER
    # With sparse columns, most rows can be far in one of them.
    if weights[far].sum() > 3 * LARGEST_SHARE * weights.sum():
        far[:] = slips[:] = False
    return far, slips


def find_fill_value(standard: Floats, far: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Mark the rows of a column's far cluster, if it is all one value, as a fill value is."""
    own = far & (np.abs(standard) > LEAST_DISTANCE)
    return np.asarray(own & (own.any() and np.ptp(standard[own]) == 0))
