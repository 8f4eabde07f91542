"""Columns of lengths of time, and of times of day: `Duration`. A value is in seconds."""

import datetime
import math
import re
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gakde._frames.frames import Frame
from gakde._schema.kinds.column import Reading, SchemaColumn
from gakde._typing import Floats
from gakde.columns import Kind, _is_missing

DAY = 86_400
FORMS = ("timedelta", "time", "seconds", "minutes text", "seconds text")

# As pandas and Python print a duration, and as ISO 8601 has it.
_CLOCK = re.compile(r"(?:(-?\d+) days?,? ?)?(?:([-+]?)(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?)?")
_ISO = re.compile(r"(-?)P(?:(-?\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+\.?\d*)S)?)?")


@dataclass(frozen=True, eq=False, kw_only=True)
class DurationColumn(SchemaColumn):
    """The one field is a number, whose kind the fit infers."""

    form: str = FORMS[0]  # how the training table wrote a value

    @property
    def field_kinds(self) -> dict[str, Kind | None]:
        return {"": None}

    def value_of(self, given: Any) -> float:
        if _is_missing(given) or (isinstance(given, str) and given.strip() in ("", "NaT")):
            return math.nan
        if isinstance(given, datetime.timedelta):
            return round(given.total_seconds(), 6)
        if isinstance(given, np.timedelta64):
            return float(in_seconds(np.array([given]))[0])
        if isinstance(given, Real) and self.form == "seconds":
            return float(given)
        text = given.isoformat() if isinstance(given, datetime.time) else given
        if isinstance(text, str) and (seconds := spelt_duration(text)) is not None:
            return seconds
        raise ValueError(
            "which is no duration. Give a timedelta, or text such as '2 days 01:30:00'. A number "
            "has no unit: convert it."
        )

    def read(self, frame: Frame, index: int, subject: str | None) -> Reading:
        if frame.holds(index) == "durations":
            return in_seconds(frame.column(index)), None
        return super().read(frame, index, subject)

    def spell(self, values: Floats, like: tuple[Frame, int] | None = None) -> NDArray[Any]:
        examples = like[0].examples(like[1]) if like else []
        form = form_of(examples[0]) if examples else self.form
        if form == "seconds":
            return values
        if form == "timedelta":
            return as_microseconds(values).view("m8[us]")
        spelt = [None if value != value else _written(value, form) for value in values.tolist()]
        return np.array(spelt, object)

    def show(self, part: str, cell: float) -> str:
        return show_duration(cell)


def spelt_duration(text: str) -> float | None:
    """Return the seconds that text spells, if it does."""
    if (found := _CLOCK.fullmatch(text := text.strip())) and text:
        days, sign, *clock = found.groups("0")
        outer, inner = 1, -1 if sign == "-" else 1
    elif (found := _ISO.fullmatch(text)) and re.search(r"\d", text):
        sign, days, *clock = found.groups("0")
        outer, inner = -1 if sign == "-" else 1, 1
    else:
        return None
    hours, minutes, seconds = map(float, clock)
    return round(outer * (float(days) * DAY + inner * (hours * 3600 + minutes * 60 + seconds)), 6)


def form_of(example: Any) -> str:
    """Say how a duration is written."""
    if isinstance(example, str):
        return "minutes text" if example.count(":") == 1 else "seconds text"
    if isinstance(example, datetime.timedelta | np.timedelta64):
        return "timedelta"
    return "time" if isinstance(example, datetime.time) else "seconds"


def in_seconds(times: NDArray[Any]) -> Floats:
    """Return NumPy's durations, or its times since 1970, to the microsecond."""
    times, kind = (
        np.ma.filled(times, times.dtype.type("NaT", np.datetime_data(times.dtype))),
        times.dtype.kind,
    )
    seconds = times.astype(f"{kind}8[s]").view(np.int64).astype(float)
    exact = times.astype(f"{kind}8[us]").view(np.int64) / 1e6
    # Beyond 290,000 years, the microseconds overflow.
    return np.where(np.isnat(times), np.nan, np.where(np.abs(seconds) < 9e12, exact, seconds))


def as_microseconds(seconds: Floats) -> NDArray[np.int64]:
    """Return counts that NumPy can view as times. NaN becomes NaT."""
    counts = np.where(np.isnan(seconds), -(2.0**63), np.rint(seconds.clip(-9e12, 9e12) * 1e6))
    return counts.astype(np.int64)


def show_duration(seconds: float) -> str:
    """Put seconds in the largest unit that they reach two of."""
    units = (("days", DAY), ("hours", 3600), ("minutes", 60))
    name, size = next((unit for unit in units if abs(seconds) >= 2 * unit[1]), ("seconds", 1))
    return f"{round(seconds / size, 2):,g} {name}"


def _written(seconds: float, form: str) -> Any:
    if form == "time":
        within_day = datetime.timedelta(seconds=min(max(seconds, 0), DAY - 1e-6))
        return (datetime.datetime.min + within_day).time()
    sign, seconds = "-" * (seconds < 0), abs(seconds)
    minutes, rest = divmod(round(seconds, 6) if form == "seconds text" else seconds + 30, 60)
    text = f"{sign}{int(minutes // 60):02}:{int(minutes % 60):02}"
    return text if form == "minutes text" else f"{text}:{rest:09.6f}".rstrip("0").rstrip(".")
