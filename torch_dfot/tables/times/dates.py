"""Read dates. All those of a column are read together, since one alone may not show where its month stands."""

import contextlib
import datetime
import re
from collections.abc import Sequence

import numpy as np

from torch_dfot.tables.times.names import MONTHS, WEEKDAYS, WORD, numbers_of

# Each order gives the places of the year, the month and the day among a date's three numbers.
_Order = tuple[int, int, int]
_YEAR_FIRST = (0, 1, 2)
_DAY_FIRST = (2, 1, 0)
_MONTH_FIRST = (2, 0, 1)

_FILLERS = {"st", "nd", "rd", "th", "of", "de", "er"}
_YEAR = r"(1[6-9]\d\d|2[01]\d\d)"
_DIGITS_ONLY = re.compile(rf"{_YEAR}(?:(\d\d)(\d\d)?)?")
_PART_OF_YEAR = re.compile(rf"{_YEAR}[-/ ]?([wmqsh])(\d\d?)")
_QUARTER_FIRST = re.compile(rf"(q\d)[-/ ]?{_YEAR}")
_MONTH_AND_SHORT_YEAR = re.compile(rf"({WORD})-(\d\d)")
_SHORT_NUMBERS = re.compile(r"\d\d([-.])\d\d\1\d\d")


def date_readings(days: Sequence[str], dayfirst: bool | None = None) -> list[np.ndarray]:
    """Return every way to read these labels as dates. There are two if the day and the month could be swapped.

    A month, a quarter or a year stands for its first day. An empty label is NaT.
    """
    days = _with_full_years([day.casefold() for day in days])
    if not any(days) or _are_half_converted(days):
        return []
    readings = {}
    for order in _plausible_orders(days, dayfirst):
        with contextlib.suppress(ValueError):
            readings[order] = np.array([_date(day, order) if day else None for day in days], "datetime64[D]")

    year_first = readings.pop(_YEAR_FIRST, None)
    # With the day taken for the year, one month would spread over three decades.
    if year_first is not None and all(_span(year_first) < _span(other) for other in readings.values()):
        return [year_first]
    if len(readings) == 2:
        is_same = np.array_equal(readings[_DAY_FIRST], readings[_MONTH_FIRST], equal_nan=True)
        # No country writes the month first with dots.
        is_dotted = not any("/" in day or "-" in day for day in days)
        if is_same or is_dotted:
            del readings[_MONTH_FIRST]
    return list(readings.values())


def _plausible_orders(days: Sequence[str], dayfirst: bool | None) -> list[_Order]:
    orders = {None: [_DAY_FIRST, _MONTH_FIRST], True: [_DAY_FIRST], False: [_MONTH_FIRST]}[dayfirst]
    if not dayfirst and all(_SHORT_NUMBERS.fullmatch(day) for day in days if day):
        return [*orders, _YEAR_FIRST]
    return orders


def _are_half_converted(days: Sequence[str]) -> bool:
    """Whether a spreadsheet has converted just the dates that it could read with the day and the month swapped."""
    converted = [day for day in days if re.fullmatch(r"\d{4}-\d\d-\d\d", day)]
    kept = [match for day in days if (match := re.fullmatch(r"(\d\d?)[-./](\d\d?)[-./]\d+", day))]
    were_swappable = all(int(day[-2:]) <= 12 for day in converted)
    return bool(converted and kept) and were_swappable and all(max(map(int, own.groups())) > 12 for own in kept)


def _with_full_years(days: list[str]) -> list[str]:
    """Spell out the year of Jan-24, as spreadsheets write a month. In Jan-24, Jan-25 the number is a day."""
    found = [match for day in days if (match := _MONTH_AND_SHORT_YEAR.fullmatch(day))]
    if len(found) == len(days) > 1 and found[0][1] != found[1][1]:
        return [f"{match[1]} {full_year(int(match[2]))}" for match in found]
    return days


def _date(text: str, order: _Order) -> datetime.date:
    """Read one date, or raise a `ValueError`. `order` holds only where the text does not show its own."""
    if match := _DIGITS_ONLY.fullmatch(text):
        return datetime.date(*map(int, match.groups("1")))
    if match := _PART_OF_YEAR.fullmatch(_QUARTER_FIRST.sub(r"\2\1", text)):
        return _start_of_part(int(match[1]), match[2], int(match[3]))

    numbers = re.findall(r"\d+", text)
    words = [word for word in re.findall(WORD, text) if word not in _FILLERS]
    if words and len(numbers) < 3:
        numbers, order = _with_month(numbers, words.pop())
    if words and numbers_of(tuple(words), WEEKDAYS, 2) is None:
        raise ValueError(text)
    if len(numbers) == 2:
        month, year = sorted(numbers, key=len)
        numbers = [year, month, "1"] if re.fullmatch(_YEAR, year) else []
    if len(numbers) != 3 or max(map(len, numbers)) > 4:
        raise ValueError(text)
    if int(numbers[0]) > 31:
        order = _YEAR_FIRST
    year, month, day = (numbers[place] for place in order)
    return datetime.date(full_year(int(year)), int(month), int(day))


def _with_month(numbers: list[str], word: str) -> tuple[list[str], _Order]:
    """Put the number of a named month between the day and the year."""
    month = numbers_of((word,), MONTHS)
    if month is None or not numbers:
        raise ValueError(word)
    return [numbers[0], str(month[0]), *numbers[1:]], _DAY_FIRST


def _start_of_part(year: int, kind: str, number: int) -> datetime.date:
    """Return the first day of a year's week, month, quarter or half, which statisticians call a semester."""
    if kind == "w":
        return datetime.date.fromisocalendar(year, number, 1)
    months = {"m": 1, "q": 3, "s": 6, "h": 6}[kind]
    return datetime.date(year, months * (number - 1) + 1, 1)


def full_year(year: int) -> int:
    """Give a year of two digits its century, as `strptime` does."""
    return year if year > 99 else year + (2000 if year < 69 else 1900)


def _span(dates: np.ndarray) -> np.timedelta64:
    return np.nanmax(dates) - np.nanmin(dates)
