"""Join a date or a time of day that a table spreads over several columns."""

import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import pyarrow as pa

from torch_dfot.tables.cells import matches
from torch_dfot.tables.grid import Grid
from torch_dfot.tables.labels import combined_codes, count_distinct, first_rows_of
from torch_dfot.tables.roles import Role, calendar_part, holds_clocks
from torch_dfot.tables.times.clocks import HOUR, clock_name, clock_of
from torch_dfot.tables.times.dates import full_year
from torch_dfot.tables.times.names import MONTHS, calendar_numbers

# These are the values that the first columns of a table without a header must have to be a date and an hour.
_PATTERNS = {"year": r"(19|20)\d\d", "month": r"0?[1-9]|1[0-2]", "day": r"0?[1-9]|[12]\d|3[01]", "period": r"\d{1,3}"}
# An hour may be divided into so many numbered intervals.
_INTERVALS_IN_HOUR = (2, 4, 6, 12)


def with_named_parts(grid: Grid) -> Grid:
    """Name the columns of a table without a header, if it starts with a year, a month and a day."""
    if grid.names is not None or len(grid.columns) < len(_PATTERNS):
        return grid
    parts = []
    for column, (part, pattern) in enumerate(_PATTERNS.items()):
        if matches(grid.text(column), f"^({pattern})$").all():
            parts.append(part)
    if parts[:3] != ["year", "month", "day"]:
        return grid
    # Small whole numbers in the fourth column may be costs, unless each day has several rows.
    day_count = count_distinct(*(grid.labels(column).codes for column in range(3)))
    if 2 * day_count > len(grid):
        parts = parts[:3]

    other_names = [grid.name(column) for column in range(len(parts), len(grid.columns))]
    grid = replace(grid, names=tuple(parts + other_names))
    return grid.with_notes(f"took its first columns for {', '.join(parts)}")


def with_joined_parts(grid: Grid, roles: Sequence[Role]) -> tuple[Grid, list[Role]]:
    """Append a column of dates if the year, month and day stand apart, and one of times if the parts of an hour do.

    The returned roles take each new column for dates, and the columns that it was joined from for ids.
    """
    roles = list(roles)
    has_dates = any(role == "dates" and not holds_clocks(grid, column) for column, role in enumerate(roles))
    date_choices = [] if has_dates else [("year", "month", "day"), ("year", "month")]
    clock_choices = [("hour", "minute"), ("hour", "period")]

    column_of_part: dict[str | None, int] = {}
    for column, role in enumerate(roles):
        if role != "nothing":
            column_of_part.setdefault(calendar_part(grid.name(column)), column)

    # Of each list of choices, the first that can be joined is taken.
    for choices in (date_choices, clock_choices):
        for parts in choices:
            if not all(part in column_of_part for part in parts):
                continue
            columns = [column_of_part[part] for part in parts]
            # Far from the year, MM or MO is more likely an item than a month.
            are_adjacent = max(columns) - min(columns) < len(columns)
            if not are_adjacent and any(roles[column] == "numbers" for column in columns):
                continue
            try:
                cells = _joined(grid, columns, _formatter(grid, parts, columns))
            except ValueError:
                continue  # The columns only happen to be so named.
            grid = grid.with_column("/".join(map(grid.name, columns)), cells)
            for column in columns:
                roles[column] = "ids"
            roles.append("dates")
            break
    return grid, roles


def _joined(grid: Grid, columns: Sequence[int], format_cells: Callable[..., str]) -> pa.Array:
    """Return a column with one text for each row's cells. Each distinct combination of them is formatted only once."""
    column_labels = [grid.labels(column) for column in columns]
    codes = combined_codes(*(labels.codes for labels in column_labels))
    texts = []
    for row in first_rows_of(codes):
        cells = [labels.names[labels.codes[row]] for labels in column_labels]
        texts.append(format_cells(*cells))
    return pa.array(texts).take(codes)


def _formatter(grid: Grid, parts: Sequence[str], columns: Sequence[int]) -> Callable[..., str]:
    """Return a function that writes these parts as one date or time, and raises a `ValueError` if they make none."""
    if parts[0] == "year":
        return _date_text
    if parts[1] == "minute":
        return _clock_text

    hour_column, interval_column = columns
    hours = {_integer(name) for name in grid.labels(hour_column).names}
    intervals = {_integer(name) for name in grid.labels(interval_column).names}
    count = len(intervals)
    are_numbered_from_one = intervals == set(range(1, count + 1))
    if count not in _INTERVALS_IN_HOUR or not are_numbered_from_one or max(hours) > 24:
        raise ValueError("the intervals do not divide an hour")
    first_hour = 1 if max(hours) == 24 else 0
    length = HOUR / count
    return lambda hour, interval: clock_name((_integer(hour) - first_hour) * HOUR + (_integer(interval) - 1) * length)


def _date_text(year: str, month: str, day: str | None = None) -> str:
    """Write a date as 2024-01-31, or without a day as 2024-01. The month may be a name or a number."""
    named_months = calendar_numbers((month.rstrip("."),), MONTHS)
    month_number = named_months[0] if named_months else _integer(month)
    year_number = _integer(year)
    if len(str(year_number)) not in (2, 4):
        raise ValueError(year)
    day_number = 1 if day is None else _integer(day)
    date = datetime.date(full_year(year_number), month_number, day_number)
    return f"{date:%Y-%m}" if day is None else date.isoformat()


def _clock_text(hour: str, minute: str) -> str:
    """Write an hour and a minute as HH:MM."""
    text = f"{_integer(hour):02}:{_integer(minute):02}"
    # A column named "min" may hold a minimum. The minutes of regular intervals are multiples of five.
    if clock_of(text) is None or _integer(minute) % 5:
        raise ValueError(text)
    return text


def _integer(text: str) -> int:
    """Read a whole number, which may be written as 7.0 or 7,0."""
    return int(re.sub(r"[.,]0*$", "", text))
