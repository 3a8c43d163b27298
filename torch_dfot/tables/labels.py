"""Put the times and the items of a long table in order."""

import contextlib
import datetime
import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from torch_dfot.runtime.frames import Names

_CLOCK = re.compile(r"(?i)(?:(.*?),?[ T])?(\d\d?):(\d\d)(:\d\d)?(?:\.\d+)? ?([AP]M)? ?(?:Z|UTC|[-+]\d\d:?\d\d)?")
_DAY = re.compile(r"(\d{1,4})[-/.] ?(\d\d?)[-/.] ?(\d{1,4})")
# Where the year, the month and the day stand in a date.
_YEAR_FIRST, _DAY_FIRST, _MONTH_FIRST = (0, 1, 2), (2, 1, 0), (2, 0, 1)
# Dates that are not three numbers.
_OTHER_FORMS = ("%b %d, %Y", "%B %d, %Y", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%Y-%m")


class Labels(NamedTuple):
    """A column's distinct texts, and the index into them of each row."""

    names: Names
    codes: np.ndarray

    @staticmethod
    def of(cells: pa.Array) -> "Labels":
        """In order of first appearance."""
        encoded = cells.dictionary_encode()
        return Labels(tuple(encoded.dictionary.to_pylist()), np.asarray(encoded.indices).astype(np.int64))

    def renamed(self, names: list[str]) -> "Labels":
        """With a new name for each label. Those that get the same become one."""
        merged = Labels.of(pa.array(names, pa.string()))
        return Labels(merged.names, merged.codes[self.codes])

    def sorted_by(self, keys: list) -> "Labels":
        """In the order of a key for each label."""
        order = sorted(range(len(keys)), key=keys.__getitem__)
        return Labels(tuple(self.names[place] for place in order), np.argsort(order)[self.codes])


def day_and_clock(stamp: str) -> tuple[str, str]:
    """A timestamp's date, and its time as HH:MM. A date alone is at midnight, as spreadsheets write it."""
    if not (match := _CLOCK.fullmatch(stamp)):
        return stamp, "00:00"
    day, hour, minute, second, half = match.groups("")
    hours = int(hour) % 12 + 12 * (half.upper() == "PM") if half else int(hour)
    return day, f"{hours:02}:{minute}{second.removesuffix(':00')}"


def items_in_order(items: Labels) -> Labels:
    """By name, with numbers by their size, so that the order of the file's rows does not matter."""
    items = items.renamed([_usual_spelling(name) for name in items.names])
    return items.sorted_by([_natural_key(name) for name in items.names])


def times_in_order(times: Labels) -> Labels:
    """By time, if they can be read in only one way. Otherwise as the file has them, which asks for no guess."""
    readings = time_readings(times.names)
    return times.sorted_by(readings[0]) if len(readings) == 1 else times


def time_readings(names: Names) -> list[list]:
    """Every way to read these labels as times, each as a key to sort by for each label. There may be none."""
    with contextlib.suppress(ValueError):
        return [[float(name) for name in names]]
    days, clocks = zip(*map(day_and_clock, names), strict=True)
    return [list(zip(dates, clocks, strict=True)) for dates in date_readings(days)]


def date_readings(days: Names) -> list[list[datetime.date]]:
    """Every way to read these labels as dates. There are two if the day and the month could be swapped."""
    for form in _OTHER_FORMS:
        with contextlib.suppress(ValueError):
            return [[datetime.datetime.strptime(day, form).date() for day in days]]
    found = [_DAY.fullmatch(day) for day in days]
    parts = [[int(part) for part in match.groups()] for match in found if match]
    readings = []
    if len(parts) == len(days):
        for places in [_YEAR_FIRST] if parts[0][0] > 31 else [_DAY_FIRST, _MONTH_FIRST]:
            with contextlib.suppress(ValueError):
                readings.append([_date(*(own[place] for place in places)) for own in parts])
    return readings


def _usual_spelling(item: str) -> str:
    """One name for an hour, whether a file has 7:00:00 AM or 07:00, and 7.0 or 7."""
    if re.fullmatch(r"\d\d?:\d\d(:\d\d)?( ?[AP]M)?", item):
        return day_and_clock(item)[1]
    return re.sub(r"^(\d+)[.,]0+$", r"\1", item)


def _date(year: int, month: int, day: int) -> datetime.date:
    return datetime.date(year if year > 99 else year + (2000 if year < 69 else 1900), month, day)  # As `strptime` does.


def _natural_key(name: str) -> list[tuple[float, str]]:
    with contextlib.suppress(ValueError):
        return [(float(name), "")]
    return [(int(part), "") if part.isdecimal() else (np.inf, part) for part in re.split(r"(\d+)", name) if part]
