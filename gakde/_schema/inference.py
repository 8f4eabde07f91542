"""Infers a numeric column's kind from its profile: whole or real, its points, and its bounds."""

from gakde._data.profile import ColumnProfile
from gakde.columns import Integer, Real

# Upper bounds that shares and percentages have.
CEILINGS = (1, 100)
LEAST_ONES = 20


def infer_kind(profile: ColumnProfile) -> Real | Integer:
    """Return the kind of a column of numbers."""
    if not len(profile):
        return Real()
    # A point counts toward the bounds, unless it is a fill value.
    body = profile.only(~(profile.fill_values & profile.points))
    low, high = body.values[0], body.values[-1]
    reach = 2 * (high - low)
    lower = 0 if 0 <= low <= reach and high > 0 else None
    # A count that often is 1 and never 0, as the size of a household or of an order.
    if profile.whole and low == 1 < high and body.counts[0] >= max(LEAST_ONES, body.total / 100):
        lower = 1
    upper = 0 if -reach <= high <= 0 and low < 0 else None
    for ceiling in CEILINGS:
        if lower is not None and 0.98 * ceiling < high <= ceiling and _stops_abruptly(body):
            upper = ceiling
    kind = Integer if profile.whole else Real
    return kind(lower, upper, points=profile.values[profile.points].tolist())


def _stops_abruptly(profile: ColumnProfile) -> bool:
    """Say whether the values stop abruptly at the top, rather than thin out."""
    low, top, high = profile.quantile([0, 0.95, 1])
    return bool(high - top < 0.1 * (high - low) or len(profile) == 2)
