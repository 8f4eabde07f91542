"""Finds the values that lie beyond a great gap from the rest of their column."""

import numpy as np
from numpy.typing import NDArray

from gakde._typing import Floats

# A gap is great if it leads this many spreads from the median, and so many times further out.
LEAST_DISTANCE, LEAST_RATIO = 25.0, 8.0
# Fewer rows than this beyond a gap, and less than this share, are slips rather than a cluster.
FEWEST_IN_CLUSTER, LARGEST_SHARE = 10, 0.1


def beyond_gaps(standard: Floats, weights: Floats) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Mark the standardised rows that lie beyond a great gap, and those of them that are wild."""
    remote, wild = np.zeros((2, len(standard)), bool)
    for sign, extreme in ((1, np.fmax), (-1, np.fmin)):
        if not (standard.size and sign * extreme.reduce(standard, None) > LEAST_DISTANCE):
            continue
        for column in np.flatnonzero(sign * extreme.reduce(standard) > LEAST_DISTANCE):
            distances = sign * standard[:, column]
            rows = np.flatnonzero((distances > LEAST_DISTANCE / LEAST_RATIO) & (weights > 0))
            rows = rows[np.argsort(-distances[rows], kind="stable")]
            nearer = np.append(distances[rows[1:]], LEAST_DISTANCE / LEAST_RATIO)
            masses, typical = np.cumsum(weights[rows]), np.median(weights[weights > 0])
            for last in np.flatnonzero(distances[rows] > LEAST_RATIO * nearer):
                if masses[last] <= LARGEST_SHARE * weights.sum():
                    remote[rows[: last + 1]] = True
                    wild[rows[: last + 1]] |= (
                        max(last + 1, masses[last] / typical) < FEWEST_IN_CLUSTER
                    )
    # Sparse columns can make most rows wild in one of them.
    if weights[remote].sum() > 3 * LARGEST_SHARE * weights.sum():
        remote[:] = wild[:] = False
    return remote, wild


def find_fill_value(standard: Floats, remote: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Mark the rows of a column's far cluster, if it is all one value, as a fill value is."""
    far = remote & (np.abs(standard) > LEAST_DISTANCE)
    return np.asarray(far & (far.any() and np.ptp(standard[far]) == 0))
