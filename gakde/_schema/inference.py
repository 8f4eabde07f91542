"""Infers a numeric column's kind: whole or real, its points of mass, and its bounds."""

import numpy as np
from numpy.typing import NDArray

from gakde._data.tally import Tally
from gakde.columns import Integer, Real

# With at most this many different values, each has its own probability in each kernel.
FEW_VALUES = 8
MOST_POINTS = 24
# A point of mass has at least this many rows, and this share of them unless it lies far out.
LEAST_ROWS, LEAST_SHARE = 5, 0.01
# On a rounded column it is an end or zero, and has this many times the rows of any value near it.
# A heavier one needs less: the pairs are (share of rows, ratio).
PEAKS = ((0.01, 10.0), (0.05, 2.5))
# Anywhere else it has this many times the rows of every other value, which no heap has.
TOWER = 10.0
# Upper bounds that shares and percentages have.
CEILINGS = (1, 100)
LEAST_ONES = 20


def infer_kind(tally: Tally) -> Real | Integer:
    """Return the kind of a column of numbers."""
    if not len(tally):
        return Real()
    # For whole numbers a point is no different in kind from any other value, so few need no list.
    all_points = not tally.whole and has_few_values(tally)
    is_point = np.ones(len(tally), bool) if all_points else _find_points(tally)
    # A point counts toward the bounds, unless it is a fill value that lies far out.
    body = tally.only(~_lies_far_out(tally, is_point))
    low, high = body.values[0], body.values[-1]
    reach = 2 * (high - low)
    lower = 0 if 0 <= low <= reach and high > 0 else None
    # A count that often is 1 and never 0, as the size of a household or of an order.
    if tally.whole and low == 1 < high and body.counts[0] >= max(LEAST_ONES, body.total / 100):
        lower = 1
    upper = 0 if -reach <= high <= 0 and low < 0 else None
    for ceiling in CEILINGS:
        if lower is not None and 0.98 * ceiling < high <= ceiling and _stops_abruptly(body):
            upper = ceiling
    return (Integer if tally.whole else Real)(lower, upper, points=tally.values[is_point].tolist())


def has_few_values(tally: Tally) -> bool:
    """Say whether there are so few values, so well repeated, that a new one would be a surprise."""
    is_repeated = tally.repeats.sum() >= 4 * len(tally) and (tally.repeats > 1).mean() >= 0.5
    return len(tally) == 1 or bool(len(tally) <= FEW_VALUES and is_repeated)


def _stops_abruptly(tally: Tally) -> bool:
    """Say whether the values stop abruptly at the top, rather than thin out."""
    low, top, high = tally.quantile([0, 0.95, 1])
    return bool(high - top < 0.1 * (high - low) or len(tally) == 2)


def _find_points(tally: Tally) -> NDArray[np.bool_]:
    is_point = np.zeros(len(tally), bool)
    if has_few_values(tally):
        return is_point
    repeated = (tally.repeats >= LEAST_ROWS) & (tally.counts >= 1)
    heavy = repeated & (tally.counts >= LEAST_SHARE * tally.total)
    is_point = _lies_far_out(tally, np.maximum(tally.repeats, tally.counts) >= LEAST_ROWS)
    if (~heavy).sum() > FEW_VALUES and not tally.only(~heavy).is_rounded:
        is_point |= heavy
    else:
        inner = np.flatnonzero(~is_point)
        for place in {inner[0], inner[-1], *np.flatnonzero(tally.values == 0)}:
            near = inner[(np.abs(inner - place) <= 3) & (inner != place)]
            count, rival = tally.counts[place], tally.counts[near].max(initial=0)
            is_point[place] |= heavy[place] and any(
                count >= share * tally.total and count >= ratio * rival for share, ratio in PEAKS
            )
        is_point |= heavy & _stands_alone(tally)
    is_point[np.argsort(-tally.counts * is_point, kind="stable")[MOST_POINTS:]] = False
    # What is left must be able to carry a density.
    return is_point | (not tally.whole and (~is_point).sum() == 1)


def _stands_alone(tally: Tally) -> NDArray[np.bool_]:
    """Mark a real value that towers over all others, or is popular though off their grid.

    Gaps that were filled with the median or the mean leave such a value.
    """
    alone, top = np.zeros(len(tally), bool), int(tally.counts.argmax())
    if not tally.whole and len(tally) > FEW_VALUES:
        others = tally.only(np.arange(len(tally)) != top)
        places = (tally.values - others.values[others.counts.argmax()]) / others.step
        off_grid = np.abs(places - np.rint(places)) > 1e-3
        alone[top] = tally.counts[top] >= TOWER * others.counts.max()
        alone |= off_grid & (off_grid.sum() == 1)
    return alone


def _lies_far_out(tally: Tally, candidates: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Mark the candidates that lie beyond all other values, by more than those others' range."""
    far, values = np.zeros(len(tally), bool), tally.values
    if len(tally) > 8:
        # Fill values are few, so the middle ones mark out the body.
        low, high = values[[3, -4]]
        inside = values[(values >= low - (high - low)) & (values <= high + (high - low))]
        low, high = inside[0], inside[-1]
        far = candidates & ((values < low - (high - low)) | (values > high + (high - low)))
        # A negative code among values that are otherwise never negative, as -1 for "unknown".
        if candidates[0] and values[0] < 0 <= values[1] and values[0] % 1 == 0:
            far[0] |= values[1] - values[0] > 2 * tally.step
    return far
