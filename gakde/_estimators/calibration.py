"""Finds an outlier threshold from the scores of rows that a density has not seen."""

import math

import numpy as np
from numpy.typing import NDArray

from gakde._data.far_values import FEWEST_IN_CLUSTER, beyond_leaps, far_rows
from gakde._data.measures import measure_columns
from gakde._fit.detection.smoothing import weighted_quantiles
from gakde._progress import warn_caller
from gakde._typing import Floats
from gakde.exceptions import CalibrationWarning

# How many of the lowest scores give the slope of their tail.
TAIL_SCORES = 10
# A row so far out that its score overflows must still leave a finite threshold.
LOWEST_SCORE = -1e300
# A leap in the scores leads this many times further down, from so many nats above their median.
LEAP_RATIO, LEAP_MARGIN = 3.0, 5.0


def calibrate(scores: Floats, weights: Floats, share: float, n_rows: float) -> float:
    """Return the score below which `share` of new rows fall, from scores worth `n_rows` rows."""
    levels, places = np.unique(np.maximum(scores, LOWEST_SCORE), return_inverse=True)
    counts = np.bincount(places, weights / weights.sum()) * n_rows
    # A new score falls below the j-th lowest of n with probability j / (n + 1). Equal scores take
    # their middle rank, so all are flagged if that comes nearer to `share` than flagging none.
    probabilities = (np.cumsum(counts) - counts / 2 + 0.5) / (n_rows + 1)
    if share >= probabilities[0]:
        return float(np.interp(share, probabilities, levels))
    # Far out, a Gaussian's probability of a lower score falls by e for each nat, and no faster.
    tail = levels[: TAIL_SCORES + 1]
    nats = max(1.0, float((tail[-1] - tail).sum()) / max(1, len(tail) - 1))
    return float(levels[0]) - nats * (math.log(probabilities[0]) - math.log(share))


def warn_of_few_rows(n_rows: float, share: float, dependent: bool) -> None:
    """Warn if not even one of so many independent rows would lie below the threshold."""
    if (n_rows + 1) * share < 1:
        cause = "the rows of X depend on each other, and are" if dependent else "X is"
        warn_caller(
            f"contamination={share:g} needs about {math.ceil(1 / share):,} independent rows, but "
            f"{cause} worth only {n_rows:.0f}. The threshold is rough. Use more rows, or a higher "
            "contamination.",
            CalibrationWarning,
        )


def find_slips(scores: Floats, weights: Floats, values: Floats) -> NDArray[np.bool_]:
    """Mark the rows that score beyond a leap, and would put the threshold out of all reach.

    They must be few, or else lie far out in some column, as fill values do.
    """
    top = weighted_quantiles(scores, weights, [0.5]) + LEAP_MARGIN
    groups = beyond_leaps(top - np.maximum(scores, LOWEST_SCORE), weights, LEAP_RATIO, 0)
    far, slips = np.zeros((2, len(scores)), bool)
    if any(len(rows) >= FEWEST_IN_CLUSTER for rows in groups):
        far = far_rows(measure_columns(values, None, warn=False).standardize(values), weights)[0]
    for rows in groups:
        slips[rows] |= np.count_nonzero(~far[rows]) < FEWEST_IN_CLUSTER
    return slips
