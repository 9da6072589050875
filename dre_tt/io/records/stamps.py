"""Times as loggers write them: numbers with a unit, dates, times of day, and counts since 1970."""

import re
from contextlib import suppress
from datetime import datetime

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError

CLOCK = r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?( ?[AP]M)?( ?(Z|UTC|[+-]\d\d(:?\d\d)?))?"
TIME_OF_DAY = re.compile(CLOCK, re.IGNORECASE)
MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
DAY = re.compile(
    r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])(\d\d?|[a-z]{3})\2(\d\d){1,2}"
    rf"|\d\d? {MONTH},? \d{{4}}|{MONTH} \d\d?,? \d{{4}}",
    re.IGNORECASE,
)
STAMP = re.compile(rf"(?:{DAY.pattern})(,?[T ] *{CLOCK})?|{CLOCK}", re.IGNORECASE)
DURATION = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d):(\d\d(?:[.,]\d+)?)")  # or a time of day
SECONDS_IN = {
    "nanoseconds": (1e-9, r"ns|nsec|nanos"),
    "microseconds": (1e-6, r"[uµμ]s(ec)?|micros"),
    "milliseconds": (1e-3, r"ms(ec)?|millis"),
    "seconds": (1.0, r"s|sec|secs"),
    "minutes": (60.0, r"mins?"),
    "hours": (3600.0, r"h|hrs?"),
    "days": (86400.0, r"d"),
}
TIME_NAME = re.compile(
    r"(t|(?i:(elapsed|rel(ative)?|unix|epoch)?[ _]?(date)?[ _]?time([ _]?stamp)?|stamp|date|zeit|temps|elapsed|x-axis))"
    r"( ?[\[(].*|[ _/]+(in )?(?P<unit>\w+))?"
)
SPREADSHEET_DAYS = (36526, 73051)  # since 1900: the dates from 2000 to 2099
SINCE_1970 = (0.9e9, 4.2e9)  # seconds: a count in this range stands for a date from 1998 to 2103


def unit_named(word: str) -> str | None:
    """The key in SECONDS_IN for a word such as "(ms)"."""
    word = word.strip("[]() ").lower()
    return next((name for name, (_, short) in SECONDS_IN.items() if re.fullmatch(f"{name}?|{short}", word)), None)


def unit_in(name: str) -> str | None:
    """The unit of time in a column's name, such as "time [ms]", "Time/s" or "millis", if it has one."""
    words = re.findall(r"[^\W_]+", name)
    return unit_named(words[-1]) if len(words) > 1 or len(name) > 1 and words else None


def names_a_time(name: str) -> bool:
    """Whether a column's name says that it holds the time."""
    if match := TIME_NAME.fullmatch(name):
        return not match["unit"] or bool(unit_named(match["unit"]))
    return len(name) > 3 and bool(unit_named(name))


def unit_since_1970(count: float) -> str | None:
    """The unit in which a number is the date of a measurement, if that is finer than seconds."""
    finer = ((name, factor) for name, (factor, _) in SECONDS_IN.items() if factor < 1)
    return next((name for name, factor in finer if SINCE_1970[0] < count * factor < SINCE_1970[1]), None)


def seconds_from_first(cells: list[tuple[int, str]]) -> Array:
    """The seconds from the first of some dates or times of day to each. Every cell comes with its line number."""
    if all(durations := [DURATION.fullmatch(cell) for _, cell in cells]):
        parts = np.array([[float((part or "0").replace(",", ".")) for part in m.groups()] for m in durations if m])
        return _past_midnight((parts - parts[0]) @ [86400, 3600, 60, 1])
    if not DAY.match(cells[0][1]):
        if any(cell.count(":") < 2 and re.search(r"[.,]", cell) for _, cell in cells):
            raise InputError(f"line {cells[0][0]} has {cells[0][1]!r}; write times of day as hours:minutes:seconds.")
        return _past_midnight(_parsed(cells, day_first=False))
    if re.match(r"\d{4}|(\d+.)?[a-zA-Z]", cells[0][1]):
        return _parsed(cells, day_first=False)
    if re.match(r"\d+\.", cells[0][1]):
        return _parsed(cells, day_first=True)
    return _in_either_order(cells)


def _in_either_order(cells: list[tuple[int, str]]) -> Array:
    """01/02/2025 is in January or in February. The record must leave only one reading, or both must agree."""
    leading = np.array([[int(part) for part in re.findall(r"\d+", cell)[:2]] or [1, 1] for _, cell in cells])
    readings = [_parsed(cells, day_first) for day_first in (False, True) if leading[:, int(day_first)].max() <= 12]
    readings = [found for found in readings if (np.diff(found) >= 0).all()] or readings[:1]
    if not readings or not np.array_equal(readings[0], readings[-1]):
        raise InputError(
            f"line {cells[0][0]} has {cells[0][1]!r}, and the dates do not show whether the day or the month is "
            "first; write them as year-month-day."
        )
    return readings[0]


def _parsed(cells: list[tuple[int, str]], day_first: bool) -> Array:
    """The seconds from the first date to each, where a date such as 01/02 has the day first or not."""
    from dateutil.parser import parse

    def moment(cell: str) -> datetime:
        with suppress(ValueError):
            return datetime.fromisoformat(cell)  # which is a hundred times as fast
        return parse(cell, dayfirst=day_first, default=datetime(2000, 1, 1))

    seconds, first = [], None
    for line, cell in cells:
        try:
            first = first or moment(cell)
            seconds.append((moment(cell) - first).total_seconds())
        except (ValueError, OverflowError, TypeError):
            raise InputError(f"line {line} has {cell[:40]!r} where a date like {cells[0][1]!r} belongs.") from None
    return np.array(seconds)


def _past_midnight(seconds: Array) -> Array:
    """A time of day that falls by over half a day has passed midnight."""
    return seconds + 86400 * np.cumsum(np.diff(seconds, prepend=0) < -43200)
