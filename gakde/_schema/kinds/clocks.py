"""How a timestamp is written, and in which zone, by the standard library alone.

Times are seconds since 1970, and NaN is missing.
"""

import datetime
import re
from bisect import bisect_left
from contextlib import suppress
from functools import lru_cache, partial
from itertools import pairwise, product
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gakde._schema.equivalence import ISO_DATE
from gakde._schema.kinds.durations import DAY, as_microseconds, in_seconds
from gakde._typing import Floats

STYLES = ("naive", "aware", "date", "iso", "text", "digits", "epoch")
TICKS = ("1000000000", "1000000", "1000", "1")  # in a second, for a count since 1970
DIGITS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# A count since 1970 shows its unit by its size, once it is past this many seconds: the year 1973.
LEAST_EPOCH = 1e8

# A time of day, perhaps with an offset, in text whose digits are all zeros.
_CLOCK = re.compile(
    r"(?:(?<!0)0?0:00|(?<=T)0000)(:?00)?([.,]0+)?( ?[AP]M)?( ?(?:Z|[-+]00:?00))?", re.I
)
# What ISO 8601 allows after a date. A date with an offset, as XML has it, is still that date.
_ISO_END = re.compile(r"(?P<time>[Tt _].*)|Z|[-+](0\d|1[0-4]):(00|30|45)|")
# What the words of a date may be, by their number: a month, or a weekday and a month.
_WORDS = {0: [""], 1: ["b", "B"], 2: ["ab", "AB", "aB", "Ab"]}
# The other letters that may stand in it, beside abbreviations. Any more make it a code, or a typo.
_FILLERS = {"t", "at", "st", "nd", "rd", "th"}
_TERM = re.compile(r"\d{4}[-/]\d")  # a year's term or quarter, and no month
_ISO_PARTS = re.compile(r"(0000-00-00([^-+]00(:00(:00(\.0+)?)?)?)?)(.*)", re.S)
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
                is_near = EARLIEST <= in_seconds(np.array([given]))[0] <= LATEST + 1
                given = given.astype("M8[us]").item() if is_near else None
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
        """Try the column's own pattern, then ISO 8601, then any spelling that has one reading."""
        if text.isdigit():
            pattern = DIGITS[8] if len(text) == 8 else self.pattern
            return _strptime(text, pattern) if DIGITS.get(len(text)) == pattern else None
        if time := (self.name == "text" and _strptime(text, self.pattern)) or _from_iso(text):
            return time
        patterns = _patterns(text)
        if any(re.search(r"%d\W%m|%m\W%y", pattern) for pattern in patterns):
            return None
        return next(filter(None, (_strptime(text, pattern) for pattern in patterns)), None)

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
    elif _from_iso(text):
        styles = [TimeStyle("iso", re.sub(r"\d", "0", text))]
    else:
        return [
            TimeStyle("text", pattern) for pattern in _patterns(text) if _strptime(text, pattern)
        ]
    return [style for style in styles if style.parse(example, False)]


def _plain(text: str) -> str:
    """Write UTC as Z, and drop the digits below a microsecond."""
    return re.sub(r" ?(UTC|GMT)$", "Z", re.sub(r"(?<=[.,]\d{6})\d+", "", text))


def _from_iso(text: str) -> datetime.datetime | None:
    if ISO_DATE.match(text) and (end := _ISO_END.fullmatch(text, 10)):
        with suppress(ValueError):
            whole = text.replace(" UTC", "Z") if end["time"] else text[:10]
            return datetime.datetime.fromisoformat(whole)
    return None


def _strptime(text: str, pattern: str) -> datetime.datetime | None:
    with suppress(ValueError, re.error):
        return datetime.datetime.strptime(_plain(text), pattern)
    return None


def _patterns(text: str) -> list[str]:
    """Return the patterns that the layout of some text allows. `strptime` decides among them."""
    shape = re.sub(r"\d", "0", _plain(text))
    if (
        len(text) >= 50
        or shape.count("0") < 4
        or re.search("[%{}~@#]", text)
        or _TERM.fullmatch(text)
    ):
        return []
    before, clock, after = shape, "", ""
    if found := _CLOCK.search(shape):
        seconds, fraction, noon, offset = found.groups("")
        clock = ("%I" if noon else "%H") + ":" * (":" in found[0][:3]) + "%M"
        clock += seconds.replace("00", "%S") + re.sub("0+", "%f", fraction)
        clock += re.sub(r"\S+", "%p", noon) + re.sub(r"\S+", "%z", offset)
        before, after = shape[: found.start()], shape[found.end() :]
    # "~" stands for the time, "@" for a word, and "#" for a separator that is left out.
    layout = re.sub(r"[A-Za-z]{3,}", "@", f"{before}~{after}").replace("0" * 8, "0000#00#00")
    if not _FILLERS.issuperset(re.findall("[a-z]+(?![a-z.])", layout.lower())):
        return []
    widths = [len(digits) for digits in re.findall("0+", layout)]
    patterns = []
    for order, words in product(_orders(widths, layout), _WORDS.get(layout.count("@"), ())):
        pattern = re.sub("0+", "%{}", layout).format(*order).replace("#", "")
        patterns.append(pattern.replace("@", "%{}").format(*words).replace("~", clock))
    return patterns


def _orders(widths: list[int], layout: str) -> list[str]:
    """Return the orders in which numbers of these widths may be a year, a month and a day."""
    if "@" in layout:
        orders = ["Y", "Yd", "dY", "dy"]
    elif found := re.search(r"0([-/.#]|[^ -~])0+(\1|[^ -~])0", layout):
        orders = ["Ymd", "dmY", "mdY"]
        orders += ["dmy", "mdy"] * (found[1] != "." or widths == [2, 2, 2]) + ["ymd"] * (
            found[1] == "-"
        )
    else:
        orders = ["Ym", "mY"] if re.fullmatch("0+[-/]0+~", layout) else []
    is_year = [width == 4 for width in widths]
    return [order for order in orders if [part == "Y" for part in order] == is_year]


def _whole(values: Floats) -> NDArray[Any]:
    return values if np.isnan(values).any() else values.astype(np.int64)


def zone_name(zone: Any) -> str | None:
    """Return the name of any library's zone, or its offset; None if it has neither to keep."""
    name = zone if isinstance(zone, str) else getattr(zone, "key", getattr(zone, "zone", None))
    if name is None:  # dateutil's
        name = getattr(zone, "_filename", "").rpartition("zoneinfo/")[2]
    if not name or name.startswith("/"):
        if (offset := zone.utcoffset(None)) is None:
            return None
        minutes = round(offset.total_seconds() / 60)
        name = f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"
    return "UTC" if name.upper() in ("UTC", "Z", "+00:00") else name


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
