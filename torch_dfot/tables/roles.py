"""Tell the columns of costs from those that only label the rows."""

import re
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pyarrow as pa

from torch_dfot.tables.cells import DATE, WITH_UNIT, are_numbers, matches, numbers_in
from torch_dfot.tables.grid import TOTALS, Grid
from torch_dfot.tables.options import plain
from torch_dfot.tables.times.names import unaccented
from torch_dfot.tables.writing import is_weight_heading

Role = Literal["numbers", "dates", "ids", "text", "totals", "nothing"]

_DATE_NAMES = re.compile(r"(.*_)?(date|datum|datetime|timestamp)|time")
YEAR_AND_MONTH = r"^(19|20)\d\d(0[1-9]|1[0-2])$"
_DATE_AS_NUMBER = r"^(19|20)\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])$"
# Such a column is an id only if it holds whole numbers.
_ID_NAMES = re.compile(
    r"|unnamed:_\d+|__index_level_\d+__|level_\d|index|idx|key|row|instant|n[or]\.?|.*#|(.*[_.-])?id|id_.*"
    r"|scenario|sample|year|yr|month|week|weekday|day|hour|hr|period|t"
)
# These are the names of the parts of a time, from the longest to the shortest.
_CALENDAR_NAMES = {
    "year": r"year|yr|yyyy|jahr|annee|ano|anno|jaar",
    "quarter": r"quarter|qtr|quartal",
    "month": r"month|mnth|mon|mo|mm|monat|mois|mes|mese|maand",
    "week": r"week|woche|kw|semaine|semana",
    "day": r"day|dy|dd|tag|jour|dia|giorno|dag",
    "weekday": r"weekday|day_of_week|wochentag",
    "hour": r"(hour|hr|hh|he|stunde|heure|hora|ora|uur)(_?(ending|beginning|of_day))?",
    "period": r"half_?hour|period|periodo|slot|interval",
    "minute": r"minute|min|mi|minuto|minuut",
}
_QUALIFIERS = r"(delivery|settlement|trading|operating|opr|local)_?"
CALENDAR_PARTS = tuple(_CALENDAR_NAMES)
# Names this short are also the codes of countries and shares, as NO, ID, HR and T are.
_LONGEST_CODE = 3
# Whole numbers are a counter if they step by one over so many rows, or keep one direction over that many.
_STEPPING_ROWS, _MONOTONE_ROWS = 8, 20
# A column is first judged by so many rows, which spares a pattern match of every cost.
_FIRST_ROWS = 200


def roles_of(grid: Grid) -> list[Role]:
    """Say what each column holds."""
    if _is_written_by_us(grid):
        return ["numbers"] * len(grid.columns)
    roles = [_role_by_content_and_name(grid, column) for column in range(len(grid.columns))]
    numeric = [column for column, role in enumerate(roles) if role == "numbers"]
    if grid.names is None and numeric:  # Only a header can show that an empty column among the costs is a spacer.
        roles = ["numbers" if own == "nothing" and numeric[0] < j < numeric[-1] else own for j, own in enumerate(roles)]
    for column in _codes_among_ids(grid, roles):
        if sum(_are_written_alike(grid.name(column), grid.name(j)) for j in numeric) * 2 > len(numeric):
            roles[column] = "numbers"
    # Each of several files may count its rows anew.
    first_rows = int((grid.part_numbers == grid.part_numbers[0]).sum())
    counters = [j for j in numeric if _is_counter(grid.columns[j]) or _is_counter(grid.columns[j][:first_rows])]
    if 2 * len(counters) < len(numeric):  # Otherwise that is what these costs are like.
        for column in counters:
            roles[column] = "ids"
    return roles


def calendar_part(name: str) -> str | None:
    """Return the part of a time that a column's name stands for, such as "hour" for Stunde or Delivery Hour."""
    word = unaccented(plain(name.split("(")[0]))
    matching = (part for part, names in _CALENDAR_NAMES.items() if re.fullmatch(f"({_QUALIFIERS})?({names})", word))
    return next(matching, None)


def check_no_doubt(grid: Grid, roles: Sequence[Role]) -> None:
    """Refuse to set aside a column such as T or KEY, if only its name tells it from the items beside it."""
    numeric = [column for column, role in enumerate(roles) if role == "numbers"]
    for column in _codes_among_ids(grid, roles):
        is_among_costs = numeric[0] < column or "dates" in roles[:column]
        are_alike = all(grid.name(j).isupper() and is_whole(grid.columns[j]) for j in (column, *numeric))
        if is_among_costs and are_alike:
            raise ValueError(
                f"{grid.name(column)} may hold ids or costs; set ignore to leave it out, or set columns to name items"
            )


def is_whole(cells: pa.Array) -> bool:
    """Whether all the numbers in a column are whole."""
    if pa.types.is_string(cells.type):
        return not matches(cells, r"[.,]\d*[1-9]").any()
    values = numbers_in(cells, ".")
    return not (values[np.isfinite(values)] % 1).any()


def check_labels(grid: Grid, column: int, role: Role) -> None:
    """Refuse to set aside a column that may be costs, or whose odd cell shows that a row is no record."""
    if role in ("dates", "ids", "text") and pa.types.is_string((cells := grid.columns[column]).type):
        if (totals := matches(cells, f"(?i)^(sub)?({'|'.join(TOTALS)}):?$")).any():
            raise ValueError(f"{grid.cell(totals.argmax(), column)}; remove the rows of totals among the records")
        filled, dated = ~grid.are_missing(column), matches(cells, DATE)
        if role == "text" and 2 * (with_unit := matches(cells, WITH_UNIT)).sum() > filled.sum():
            raise ValueError(
                f"{grid.cell(with_unit.argmax(), column)}, a number with a unit; remove the units, or set ignore to "
                "leave out that column"
            )
        if 2 * dated.sum() > filled.sum() and (odd := filled & ~dated & ~are_numbers(cells)).any():
            raise ValueError(f"{grid.cell(odd.argmax(), column)}, which is not a date; remove a row that is no record")


def _role_by_content_and_name(grid: Grid, column: int) -> Role:
    cells, name = grid.columns[column], None if grid.names is None else grid.names[column]
    if pa.types.is_string(cells.type) and not are_numbers(cells[:_FIRST_ROWS]).any() and not are_numbers(cells).any():
        filled = ~grid.are_missing(column)
        if not filled.any():
            return "numbers" if name or matches(cells, ".").any() else "nothing"
        return "dates" if 2 * matches(cells, DATE).sum() > filled.sum() else "text"
    if matches(grid.text(column, _FIRST_ROWS), _DATE_AS_NUMBER).all():
        return "dates"
    if name is None:
        return "dates" if matches(grid.text(column, _FIRST_ROWS), YEAR_AND_MONTH).all() else "numbers"
    if _DATE_NAMES.fullmatch(plain(name)):
        return "dates"
    if (_ID_NAMES.fullmatch(plain(name)) or re.search(r"[a-z]I[Dd]$", name)) and is_whole(cells):
        return "ids"
    return "totals" if name.casefold() in TOTALS else "numbers"


def _is_written_by_us(grid: Grid) -> bool:
    """Whether the first column holds weights that add up to 1, so that every other is an item, whatever its name."""
    return is_weight_heading(grid.name(0)) and bool(np.isclose(numbers_in(grid.columns[0], ".").sum(), 1))


def _codes_among_ids(grid: Grid, roles: Sequence[Role]) -> list[int]:
    """Return the ids whose names could be codes of items, and whose numbers do not count rows or hours."""
    found = []
    for column, role in enumerate(roles):
        name = grid.name(column)
        if role == "ids" and name.isalpha() and len(name) <= _LONGEST_CODE:
            values = numbers_in(grid.columns[column], ".")
            steps = np.diff(values)
            # An hour of the day steps by one too, except at midnight.
            is_counting = 3 * (steps == 1).sum() > 2 * len(steps) or _is_counter(grid.columns[column])
            if not is_counting and (steps.any() or len(steps) < _STEPPING_ROWS):
                found.append(column)
    return found


def _are_written_alike(first: str, second: str) -> bool:
    return second.isalpha() and len(first) == len(second) > 1 and first.isupper() == second.isupper()


def _is_counter(cells: pa.Array) -> bool:
    if len(cells) < _STEPPING_ROWS or not is_whole(cells[:_FIRST_ROWS]):
        return False
    steps = np.diff(numbers_in(cells, "."))
    is_monotone = (steps > 0).all() or (steps < 0).all()
    return bool(is_monotone and (len(cells) >= _MONOTONE_ROWS or (np.abs(steps) == 1).all()))
