"""Read dates. All those of a column are read together, since one alone may not show where its month stands."""

import contextlib
import datetime
import re
from collections.abc import Sequence

import numpy as np

from torch_dfot.tables.times.names import MONTHS, WEEKDAYS, WORD, calendar_numbers

# Each order gives the positions of the year, the month and the day among a date's three numbers.
_Order = tuple[int, int, int]
_YEAR_FIRST = (0, 1, 2)
_DAY_FIRST = (2, 1, 0)
_MONTH_FIRST = (2, 0, 1)

# These words say nothing about a date, as in "1st of May" and "1er mai".
_FILLERS = {"st", "nd", "rd", "th", "of", "de", "er"}
_YEAR = r"(1[6-9]\d\d|2[01]\d\d)"
_DIGITS_ONLY = re.compile(rf"{_YEAR}(?:(\d\d)(\d\d)?)?")  # 2024, 202401 or 20240131
_PART_OF_YEAR = re.compile(rf"{_YEAR}[-/ ]?([wmqsh])(\d\d?)")  # 2024-q1
_MONTHS_IN_PART = {"m": 1, "q": 3, "s": 6, "h": 6}  # A half may be called a semester. "w" is a week.
_QUARTER_FIRST = re.compile(rf"(q\d)[-/ ]?{_YEAR}")  # q1 2024
_MONTH_AND_SHORT_YEAR = re.compile(rf"(?P<month>{WORD})-(?P<year>\d\d)")  # jan-24
_SHORT_NUMBERS = re.compile(r"\d\d([-.])\d\d\1\d\d")  # 24-01-31


def date_readings(days: Sequence[str], dayfirst: bool | None = None) -> list[np.ndarray]:
    """Return every way to read these labels as dates: none, one, or two if the day and the month could be swapped.

    Each reading is an array with a date for each label. A month, a quarter or a year stands for its first day, and an
    empty label is NaT.
    """
    days = _with_full_years([day.casefold() for day in days])
    if not any(days) or _are_half_converted(days):
        return []

    # A year of four digits shows its own position in any order.
    orders = [_DAY_FIRST, _MONTH_FIRST]
    if dayfirst is not None:
        orders = [_DAY_FIRST if dayfirst else _MONTH_FIRST]
    if not dayfirst and all(_SHORT_NUMBERS.fullmatch(day) for day in days if day):
        orders.append(_YEAR_FIRST)
    readings = {}
    for order in orders:
        with contextlib.suppress(ValueError):
            dates = [_read_date(day, order) if day else None for day in days]
            readings[order] = np.array(dates, "datetime64[D]")

    # The year is taken to be first only if that gives the shortest span. With the day mistaken for the year, one month
    # would spread over three decades.
    year_first = readings.pop(_YEAR_FIRST, None)
    if year_first is not None and all(_span(year_first) < _span(other) for other in readings.values()):
        return [year_first]

    if len(readings) == 2:
        is_same = np.array_equal(readings[_DAY_FIRST], readings[_MONTH_FIRST], equal_nan=True)
        # No country writes the month first with dots.
        is_dotted = not any("/" in day or "-" in day for day in days)
        if is_same or is_dotted:
            del readings[_MONTH_FIRST]
    return list(readings.values())


def _are_half_converted(days: Sequence[str]) -> bool:
    """Return whether a spreadsheet has converted just the dates that it could read with the day and the month swapped.

    Such a column mixes ISO dates whose day is at most 12 with dates in the original form whose day is above 12.
    """
    converted_days = []
    unconverted_days = []
    for day in days:
        if re.fullmatch(r"\d{4}-\d\d-\d\d", day):
            converted_days.append(int(day[-2:]))
        elif match := re.fullmatch(r"(\d\d?)[-./](\d\d?)[-./]\d+", day):
            unconverted_days.append(max(int(match[1]), int(match[2])))
    return bool(converted_days and unconverted_days) and max(converted_days) <= 12 < min(unconverted_days)


def _with_full_years(days: list[str]) -> list[str]:
    """Spell out the years of labels such as Jan-24, which is how spreadsheets write a month.

    If the first two labels share their month, as Jan-24 and Jan-25 do, the numbers are days and stay as they are.
    """
    matches = [match for day in days if (match := _MONTH_AND_SHORT_YEAR.fullmatch(day))]
    if len(days) < 2 or len(matches) < len(days) or matches[0]["month"] == matches[1]["month"]:
        return days
    return [f"{match['month']} {full_year(int(match['year']))}" for match in matches]


def _read_date(text: str, order: _Order) -> datetime.date:
    """Read one date, or raise a `ValueError`. `order` holds only where the text does not show its own."""
    if match := _DIGITS_ONLY.fullmatch(text):
        year, month, day = match.groups(default="1")
        return datetime.date(int(year), int(month), int(day))
    with_year_first = _QUARTER_FIRST.sub(r"\2\1", text)
    if match := _PART_OF_YEAR.fullmatch(with_year_first):
        year, kind, number = match.groups()
        if kind == "w":
            return datetime.date.fromisocalendar(int(year), int(number), 1)
        return datetime.date(int(year), _MONTHS_IN_PART[kind] * (int(number) - 1) + 1, 1)

    # If a number is lacking, the last word must be the month. Any other words must be weekdays.
    numbers = re.findall(r"\d+", text)
    words = [word for word in re.findall(WORD, text) if word not in _FILLERS]
    if words and len(numbers) < 3:
        months = calendar_numbers((words.pop(),), MONTHS)
        if months is None or not numbers:
            raise ValueError(text)
        numbers.insert(1, str(months[0]))
        order = _DAY_FIRST
    if words and calendar_numbers(tuple(words), WEEKDAYS, fewest_letters=2) is None:
        raise ValueError(text)

    # Two numbers are a month and a year of four digits, in either order.
    if len(numbers) == 2:
        month, year = sorted(numbers, key=len)
        if not re.fullmatch(_YEAR, year):
            raise ValueError(text)
        numbers = [year, month, "1"]
    if len(numbers) != 3 or max(map(len, numbers)) > 4:
        raise ValueError(text)

    if int(numbers[0]) > 31:
        order = _YEAR_FIRST
    year, month, day = (numbers[position] for position in order)
    return datetime.date(full_year(int(year)), int(month), int(day))


def full_year(year: int) -> int:
    """Give a year of two digits its century, as `strptime` does."""
    if year > 99:
        return year
    century = 2000 if year < 69 else 1900
    return century + year


def _span(dates: np.ndarray) -> np.timedelta64:
    return np.nanmax(dates) - np.nanmin(dates)
