"""How a timestamp is written, and in which zone, by the standard library alone.

Times are seconds since 1970, and NaN is missing.
"""

import datetime
import re
from bisect import bisect_left
from contextlib import suppress
from functools import lru_cache, partial
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gakde._schema.equivalence import ISO_DATE
from gakde._schema.kinds.durations import DAY, as_microseconds
from gakde._typing import Floats

STYLES = ("naive", "aware", "date", "iso", "text", "digits", "epoch")
TICKS = ("1000000000", "1000000", "1000", "1")  # in a second, for a count since 1970
DIGITS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# A count since 1970 shows its unit by its size, once it is past this many seconds: the year 1973.
LEAST_EPOCH = 1e8

_DATES = (
    *(order.replace(" ", s) for s in "/-." for order in ("%Y %m %d", "%d %m %Y", "%m %d %Y")),
    *(order.replace(" ", s) for s in "/-" for order in ("%d %m %y", "%m %d %y", "%Y %m")),
    "%y-%m-%d",
    *(
        day + form.replace("%b", month)
        for month in ("%b", "%B")
        for day in ("", "%a, ", "%A, ")
        for form in ("%d %b %Y", "%b %d, %Y", "%b %d %Y", "%d-%b-%Y", "%d-%b-%y", "%d%b%Y", "%b %Y")
    ),
)
_TIMES = (" %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p", " %H:%M:%S %z")
_TERM = re.compile(r"\d{4}[-/]\d")  # a year's term or quarter, and no month
_ISO_PARTS = re.compile(r"(0000-00-00(.00(:00(:00(\.0+)?)?)?)?)(.*)", re.S)
EPOCH = datetime.datetime(1970, 1, 1)
# Python's dates run from the year 1 to 9999. A zone's offset is asked for a little within that.
EARLIEST, LATEST = -62_135_596_800, 253_402_300_799
_OFFSET = re.compile(r"([-+])(\d\d):?(\d\d)")


class TimeStyle(NamedTuple):
    """`pattern` is `strftime`'s; for ISO 8601, an example in zeros; for an epoch, the unit."""

    name: str
    pattern: str = ""

    def parse(self, given: Any, has_zone: bool) -> datetime.datetime | None:
        """Read a time in this style, as ISO 8601, or as an object. Else return None."""
        with suppress(ValueError, OverflowError):
            if isinstance(given, np.datetime64):
                given = given.astype("M8[us]").item()
                return given if isinstance(given, datetime.datetime) else None
            given = getattr(given, "start_time", given)  # pandas' Period
            if isinstance(given, datetime.datetime):
                return given
            if isinstance(given, datetime.date):
                return datetime.datetime.combine(given, datetime.time())
            if isinstance(given, Real) and self.name == "epoch":
                time = EPOCH + datetime.timedelta(seconds=float(given) / int(self.pattern))
                return time.replace(tzinfo=datetime.UTC if has_zone else None)
            if isinstance(given, Real) and given % 1 == 0:
                given = str(int(given))  # type: ignore[call-overload]
            if isinstance(given, str):
                return self._parse_text(given.strip())
        return None

    def spell(self, values: Floats, zone: str | None) -> NDArray[Any]:
        """Write seconds since 1970, which are UTC's if there is a zone."""
        if self.name == "epoch":
            return _whole(np.rint(values * int(self.pattern)))
        walls = as_microseconds(to_wall(values, zone)).view("M8[us]")
        if self.name in ("naive", "date"):
            return walls.astype("M8[D]") if self.name == "date" else walls
        times = walls.tolist()
        if zone is not None:
            instants, own = as_microseconds(values).view("M8[us]").tolist(), find_zone(zone)
            times = [t and own.fromutc(t.replace(tzinfo=own)) for t in instants]
        if self.name == "digits":
            return _whole(np.array([t and t.strftime(self.pattern) for t in times], float))
        if self.name != "aware":
            times = [time and self._text(time) for time in times]
        return np.array(times, object)

    def _parse_text(self, text: str) -> datetime.datetime | None:
        if self.name in ("text", "digits"):
            with suppress(ValueError):
                if not text.isdigit() or DIGITS.get(len(text)) == self.pattern:
                    return datetime.datetime.strptime(text, self.pattern)
        if ISO_DATE.match(text) or (len(text) == 8 and text.isdigit()):
            return datetime.datetime.fromisoformat(text.replace(" UTC", "Z"))
        return None

    def _text(self, time: datetime.datetime) -> str:
        if self.name == "text" or not (parts := _ISO_PARTS.fullmatch(self.pattern)):
            return time.strftime(self.pattern)
        wall, suffix = parts[1], parts[6]
        if not (suffix and time.tzinfo):
            suffix, time = "", time.replace(tzinfo=None)
        elif "0" not in suffix:
            time = time.astimezone(datetime.UTC)
        full = time.isoformat(wall[10:11] or "T", "microseconds")
        return full[:26].ljust(len(wall), "0")[: len(wall)] + (
            full[26:] if "0" in suffix else suffix
        )


def styles_of(example: Any) -> list[TimeStyle]:
    """Return every style in which one value is a time."""
    if isinstance(example, datetime.date) and not isinstance(example, datetime.datetime):
        return [TimeStyle("date")]
    if isinstance(example, int) and abs(example) > 1e300:  # no float holds it
        return []
    if isinstance(example, Real):
        digits = DIGITS.get(len(f"{example:.0f}"))
        styles = [TimeStyle("digits", digits)] if digits else []
        units = [ticks for ticks in TICKS if float(example) >= LEAST_EPOCH * int(ticks)]
        styles += [TimeStyle("epoch", ticks) for ticks in units[:1]]
    elif not isinstance(example, str):
        styles = [TimeStyle("aware" if getattr(example, "tzinfo", None) else "naive")]
    elif (text := example.strip()).isdigit():
        styles = [TimeStyle("text", DIGITS[len(text)])] if len(text) in DIGITS else []
    elif ISO_DATE.match(text):
        styles = [TimeStyle("iso", re.sub(r"\d", "0", text))]
    else:
        times = _TIMES if ":" in text else ("",)
        is_likely = (
            len(text) < 50 and len(re.findall(r"\d", text)) >= 4 and not _TERM.fullmatch(text)
        )
        styles = [TimeStyle("text", d + t) for d in _DATES for t in times] if is_likely else []
    return [style for style in styles if style.parse(example, False)]


def _whole(values: Floats) -> NDArray[Any]:
    return values if np.isnan(values).any() else values.astype(np.int64)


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
