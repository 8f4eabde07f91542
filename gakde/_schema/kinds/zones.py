"""Time zones, by the standard library alone. Times are seconds since 1970, and NaN is missing."""

import datetime
import re
from bisect import bisect_left
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any

import numpy as np

from gakde._schema.kinds.durations import DAY
from gakde._typing import Floats

EPOCH = datetime.datetime(1970, 1, 1)
# Python's dates run from the year 1 to 9999. A zone's offset is asked for a little within that.
EARLIEST, LATEST = -62_135_596_800, 253_402_300_799
_OFFSET = re.compile(r"([-+])(\d\d):?(\d\d)")


def zone_name(zone: Any, when: datetime.datetime = EPOCH) -> str:
    """Return the name of any library's zone; if it has none, its offset at that time."""
    name = zone if isinstance(zone, str) else getattr(zone, "key", getattr(zone, "zone", None))
    if name is None and "/" in getattr(zone, "_filename", ""):  # dateutil's
        name = zone._filename.rpartition("zoneinfo/")[2]
    if name is None:
        minutes = round(zone.utcoffset(when).total_seconds() / 60)
        name = f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"
    return "UTC" if name == "+00:00" else name


@lru_cache(64)
def find_zone(name: str) -> datetime.tzinfo:
    """Return the zone of a name or an offset."""
    if name == "UTC":
        return datetime.UTC
    if found := _OFFSET.fullmatch(name):
        offset = datetime.timedelta(hours=int(found[2]), minutes=int(found[3]))
        return datetime.timezone(-offset if found[1] == "-" else offset)
    import zoneinfo

    try:
        return zoneinfo.ZoneInfo(name)
    except (LookupError, ValueError, OSError):
        raise ValueError(
            f"The time zone {name!r:.60} is unknown here. Install the package tzdata."
        ) from None


def to_wall(instants: Floats, zone: str | None) -> Floats:
    """Return what the zone's clocks show at these instants."""
    return instants + _offsets(instants, zone, on_wall=False)


def from_wall(walls: Floats, zone: str | None) -> Floats:
    """Return the instants at which the zone's clocks show these times; of two, the first."""
    return walls - _offsets(walls, zone, on_wall=True)


def offset_changes(name: str | None) -> tuple[Floats, Floats]:
    """Return when a zone's offset changes up to 2500, and the offsets from before the first on."""
    if name in (None, "UTC"):
        return np.empty(0), np.zeros(1)
    offset = partial(_offset, find_zone(name), False)
    # No zone changed before 1800. From 2100 on, only yearly rules are left.
    days = [*range(-62_091, 47_482), *range(47_482, 193_600, 7)]
    changes, offsets = [], [offset(days[0] * DAY)]
    for start, end in pairwise(day * int(DAY) for day in days):
        if (later := offset(end)) != offsets[-1]:
            seconds = range(start, end + 1)
            changes.append(seconds[bisect_left(seconds, True, key=lambda t: offset(t) == later)])
            offsets.append(later)
    return np.array(changes, float), np.array(offsets)


def _offset(zone: datetime.tzinfo, on_wall: bool, seconds: float) -> float:
    seconds = min(max(seconds, EARLIEST + 2 * DAY), LATEST - 2 * DAY)
    time = EPOCH + datetime.timedelta(seconds=seconds)
    time = time.replace(tzinfo=zone) if on_wall else zone.fromutc(time.replace(tzinfo=zone))
    return (time.utcoffset() or datetime.timedelta()).total_seconds()


def _offsets(times: Floats, name: str | None, on_wall: bool) -> Floats | float:
    if name in (None, "UTC"):
        return 0.0
    offset = partial(_offset, find_zone(name), on_wall)
    times = np.where(np.isnan(times), 0, times)
    if len(times) == 1:
        return offset(times[0])
    # An offset seldom changes, so ask once a day, and for each row only on a day when it does.
    days = np.floor(times / DAY) * DAY
    distinct = np.unique(days)
    ends = np.array([(offset(day), offset(day + DAY)) for day in distinct.tolist()]).reshape(-1, 2)
    offsets, later = ends.T.take(distinct.searchsorted(days), axis=1)
    changing = offsets != later
    offsets[changing] = [offset(time) for time in times[changing].tolist()]
    return np.asarray(offsets)
