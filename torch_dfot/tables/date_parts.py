"""Join a date or a time of day that a table spreads over several columns."""

import contextlib
import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import pyarrow as pa

from torch_dfot.tables.cells import matches
from torch_dfot.tables.grid import Grid
from torch_dfot.tables.labels import combined, count_of, first_rows_of
from torch_dfot.tables.roles import Role, calendar_part, holds_clocks
from torch_dfot.tables.times.clocks import HOUR, clock_name, clock_of
from torch_dfot.tables.times.dates import full_year
from torch_dfot.tables.times.names import MONTHS, numbers_of

# These are the values that the first columns of a table without a header must have to be a date and an hour.
_PATTERNS = {"year": r"(19|20)\d\d", "month": r"0?[1-9]|1[0-2]", "day": r"0?[1-9]|[12]\d|3[01]", "period": r"\d{1,3}"}
_INTERVALS_IN_HOUR = (2, 4, 6, 12)


def with_named_parts(grid: Grid) -> Grid:
    """Name the columns of a table without a header, if it starts with a year, a month and a day."""
    if grid.names is not None or len(grid.columns) < len(_PATTERNS):
        return grid
    fits = [matches(grid.text(j), f"^({pattern})$").all() for j, pattern in enumerate(_PATTERNS.values())]
    if not all(fits[:3]):
        return grid
    days_repeat = 2 * count_of(*(grid.labels(j).codes for j in range(3))) <= len(grid)
    parts = list(_PATTERNS)[: 4 if fits[3] and days_repeat else 3]
    others = map(grid.name, range(len(parts), len(grid.columns)))
    return replace(grid, names=(*parts, *others)).noting(f"took its first columns for {', '.join(parts)}")


def with_joined_parts(grid: Grid, roles: Sequence[Role]) -> tuple[Grid, list[Role]]:
    """Append a column of dates if the year, month and day stand apart, and one of times if the parts of an hour do."""
    roles = list(roles)
    has_dates = any(role == "dates" and not holds_clocks(grid, j) for j, role in enumerate(roles))
    date_choices = [] if has_dates else [("year", "month", "day"), ("year", "month")]
    clock_choices = [("hour", "minute"), ("hour", "period")]
    column_of = {calendar_part(grid.name(j)): j for j in reversed(range(len(roles))) if roles[j] != "nothing"}

    for choices in (date_choices, clock_choices):
        for parts in (own for own in choices if column_of.keys() >= set(own)):
            columns = [column_of[part] for part in parts]
            are_adjacent = max(columns) - min(columns) < len(columns)
            if not are_adjacent and "numbers" in (roles[j] for j in columns):
                continue  # Far from the year, MM or MO is more likely an item.
            # Columns whose values make no date or time only happen to have such names.
            with contextlib.suppress(ValueError):
                cells = _joined(grid, columns, _writer(grid, parts, columns))
                grid = grid.with_column("/".join(map(grid.name, columns)), cells)
                roles = [*("ids" if j in columns else role for j, role in enumerate(roles)), "dates"]
                break
    return grid, roles


def _joined(grid: Grid, columns: Sequence[int], write: Callable[..., str]) -> pa.Array:
    """Write each different combination of these columns' cells once."""
    labels = [grid.labels(column) for column in columns]
    codes = combined(*(own.codes for own in labels))
    texts = [write(*(own.names[own.codes[row]] for own in labels)) for row in first_rows_of(codes)]
    return pa.array(texts).take(codes)


def _writer(grid: Grid, parts: Sequence[str], columns: Sequence[int]) -> Callable[..., str]:
    if parts[0] == "year":
        return _date_text
    if parts[1] == "minute":
        return _clock_text
    hours, intervals = ({_whole(name) for name in grid.labels(column).names} for column in columns)
    if len(intervals) not in _INTERVALS_IN_HOUR or intervals != set(range(1, len(intervals) + 1)) or max(hours) > 24:
        raise ValueError("the intervals do not divide an hour")
    first_hour = 1 if max(hours) == 24 else 0
    return partial(_interval_text, first_hour, HOUR / len(intervals))


def _date_text(year: str, month: str, day: str | None = None) -> str:
    (number,) = numbers_of((month.rstrip("."),), MONTHS) or [_whole(month)]
    if len(str(_whole(year))) not in (2, 4):
        raise ValueError(year)
    date = datetime.date(full_year(_whole(year)), number, 1 if day is None else _whole(day))
    return f"{date:%Y-%m}" if day is None else date.isoformat()


def _clock_text(hour: str, minute: str) -> str:
    text = f"{_whole(hour):02}:{_whole(minute):02}"
    # A column named "min" may hold the least of something. Minutes of a grid are multiples of five.
    if clock_of(text) is None or _whole(minute) % 5:
        raise ValueError(text)
    return text


def _interval_text(first_hour: int, length: float, hour: str, interval: str) -> str:
    """Write the start of one of the numbered intervals within an hour."""
    return clock_name((_whole(hour) - first_hour) * HOUR + (_whole(interval) - 1) * length)


def _whole(text: str) -> int:
    return int(re.sub(r"[.,]0*$", "", text))
