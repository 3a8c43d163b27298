"""Tell the columns of costs from those that only label the rows.

Each column gets one role, from its cells and its name:

- "numbers" may be costs.
- "dates" are dates, timestamps or times of day.
- "ids" are whole numbers that count or identify the rows.
- "text" is any other label.
- "totals" only sum up other columns.
- "nothing" is an empty column, or one that the options leave out.
- "ids or costs" could be either, so the user must say which.
"""

import re
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_dfot.tables.cells import DATE, WITH_UNIT, are_numbers, matches, numbers_in
from torch_dfot.tables.doubts import TOTALS
from torch_dfot.tables.grid import Grid
from torch_dfot.tables.options import name_key
from torch_dfot.tables.times.clocks import start_of
from torch_dfot.tables.times.names import unaccented
from torch_dfot.tables.writing import is_weight_heading

Role = Literal["numbers", "dates", "ids", "text", "totals", "nothing", "ids or costs"]
# Columns of these roles say what a row is about.
LABELLING = ("dates", "ids", "text", "ids or costs")

# Under one of these names, even numbers are dates.
_DATE_NAMES = re.compile(r"(.*_)?(date|datum|datetime|time_?stamp)|time(_period)?")
# These match a month such as 202401, and a date such as 20240131 or 31012024, which may have lost a leading zero.
YEAR_AND_MONTH = r"^(19|20)\d\d(0[1-9]|1[0-2])$"
_DATE_AS_NUMBER = r"^((19|20)\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])|[0-3]?\d[0-3]\d(19|20)\d\d)$"
# Under one of these names, or under an empty one, whole numbers are ids.
_ID_NAMES = re.compile(
    r"|unnamed:_\d+|__index_level_\d+__|level_\d|index|idx|key|row|instant|n[or]\.?|.*#|(.*[_.-])?id|id_.*"
    r"|scenario|sample|year|yr|month|week|weekday|day|hour|hr|period|t"
)
# These are the names of the parts of a time, from the longest to the shortest.
_CALENDAR_NAMES = {
    "year": r"year|yr|yyyy|jahr|annee|ano|anno|jaar",
    "quarter": r"quarter|qtr|quartal",
    "month": r"month|mnth|mo|mm|monat|mois|mes|mese|maand",
    "week": r"week|woche|kw|semaine|semana",
    "day": r"day|dy|dd|tag|jour|dia|giorno|dag",
    "weekday": r"weekday|day_of_week|wochentag",
    "hour": r"(hours?|hr|hh|he|stunde|heure|hora|ora|uur)(_?(ending|beginning|of_day))?",
    "period": r"half_?hour|period|periodo|slot|interval",
    "minute": r"minute|min|mi|minuto|minuut",
}
# One of these words may come before such a name, as in Delivery Hour.
_QUALIFIERS = r"(delivery|settlement|trading|operating|opr|local)_?"
CALENDAR_PARTS = tuple(_CALENDAR_NAMES)
# Names this short are also the codes of countries and shares, as NO, ID, HR and T are.
_LONGEST_CODE = 3
# Whole numbers are a counter if they step by one in a column of at least so many rows.
_STEPPING_ROWS = 8
# In a column of at least so many rows, they may be one if they always rise or always fall.
_MONOTONE_ROWS = 20
_LEAST_SPREADSHEET_DAY = 20_000  # That is in 1954.
# A column is first judged by so many rows, which spares a pattern match of every cost.
_FIRST_ROWS = 200


def roles_of(grid: Grid) -> list[Role]:
    # After weights that add up to 1, as `write_weighted` writes them, every column is an item whatever its name.
    if is_weight_heading(grid.name(0)) and np.isclose(numbers_in(grid.columns[0], ".").sum(), 1):
        return ["numbers"] * len(grid.columns)
    roles = [_role_by_content_and_name(grid, column) for column in range(len(grid.columns))]
    numeric = [column for column, role in enumerate(roles) if role == "numbers"]

    # Only a header can show that an empty column among the costs is a spacer, and not an item without values.
    for column, role in enumerate(roles):
        if role == "nothing" and grid.names is None and numeric and numeric[0] < column < numeric[-1]:
            roles[column] = "numbers"
    roles = [_role_of_id_or_code(grid, column, roles) if role == "ids" else role for column, role in enumerate(roles)]

    # Each of several files may count its rows anew, so the first is judged alone as well.
    first_length = int((grid.part_numbers == grid.part_numbers[0]).sum())
    counters = {own: _counting(grid.columns[own]) or _counting(grid.columns[own][:first_length]) for own in numeric}
    # If half of the numeric columns or more look like counters, that is simply what these costs are like.
    if 2 * sum(map(bool, counters.values())) < len(numeric):
        roles = [counters.get(column) or role for column, role in enumerate(roles)]
    return roles


def calendar_part(name: str) -> str | None:
    """Return the part of a time that a column's name stands for, such as "hour" for Stunde or Delivery Hour."""
    without_unit = name.split("(")[0]
    word = unaccented(name_key(without_unit))
    for part, names in _CALENDAR_NAMES.items():
        if re.fullmatch(f"({_QUALIFIERS})?({names})", word):
            return part
    return None


def is_whole(cells: pa.Array) -> bool:
    """Return whether all the numbers in a column are whole."""
    if pa.types.is_string(cells.type):
        return not matches(cells, r"[.,]\d*[1-9]").any()
    values = numbers_in(cells, ".")
    fractions = values[np.isfinite(values)] % 1
    return not fractions.any()


def holds_clocks(grid: Grid, column: int) -> bool:
    """Return whether a column holds times of day without dates, or ranges of them."""
    return all(start_of(text) is not None for text in grid.text(column, _FIRST_ROWS).to_pylist())


def check_labels(grid: Grid, column: int, role: Role) -> None:
    """Refuse a column of labels that may really be costs, or in which a cell shows that its row is no record."""
    cells = grid.columns[column]
    if role not in LABELLING or not pa.types.is_string(cells.type):
        return

    is_total = matches(cells, f"(?i)^(sub)?({'|'.join(TOTALS)}):?$")
    if is_total.any():
        raise ValueError(f"{grid.cell(is_total.argmax(), column)}; remove the totals, or set ignore if that is a label")

    is_filled = ~grid.are_missing(column)
    if role == "text":
        has_unit = matches(cells, WITH_UNIT)
        if 2 * has_unit.sum() > is_filled.sum():
            raise ValueError(
                f"{grid.cell(has_unit.argmax(), column)}, a number with a unit; remove the units, or set ignore to "
                "leave out that column"
            )

    is_date = matches(cells, DATE)
    if 2 * is_date.sum() > is_filled.sum():
        is_word = is_filled & ~is_date & ~are_numbers(cells)
        if is_word.any():
            cell = grid.cell(is_word.argmax(), column)
            raise ValueError(f"{cell}, which is not a date; remove a row that is no record")


def _role_by_content_and_name(grid: Grid, column: int) -> Role:
    """Return the role that a column's own cells and name suggest, whatever the other columns hold."""
    cells = grid.columns[column]
    name = None if grid.names is None else grid.names[column]
    if pa.types.is_string(cells.type) and not (are_numbers(cells[:_FIRST_ROWS]).any() or are_numbers(cells).any()):
        is_filled = ~grid.are_missing(column)
        if is_filled.any():
            return "dates" if 2 * matches(cells, DATE).sum() > is_filled.sum() else "text"
        # A name, or a marker such as NA, shows that the column is an item that lacks all its values.
        return "numbers" if name or matches(cells, ".").any() else "nothing"

    first_cells = grid.text(column, _FIRST_ROWS)
    if matches(first_cells, _DATE_AS_NUMBER).all():
        return "dates"
    if name is None:
        return "dates" if matches(first_cells, YEAR_AND_MONTH).all() else "numbers"
    if _DATE_NAMES.fullmatch(name_key(name)):
        # Fractions that neither rise nor count a spreadsheet's days may be times of travel.
        times = numbers_in(pc.replace_substring(first_cells, ",", "."), ".")
        may_be_costs = not is_whole(cells) and (np.diff(times) < 0).any() and (times < _LEAST_SPREADSHEET_DAY).any()
        return "ids or costs" if may_be_costs and not matches(first_cells, DATE).any() else "dates"
    is_calendar_name = len(name) > _LONGEST_CODE and calendar_part(name) is not None and name.lower() != "hours"
    is_id_name = is_calendar_name or _ID_NAMES.fullmatch(name_key(name)) or re.search(r"[a-z]I[Dd]$", name)
    if name in grid.index_names or (is_id_name and is_whole(cells)):
        return "ids"
    return "totals" if name.casefold() in TOTALS else "numbers"


def _role_of_id_or_code(grid: Grid, column: int, roles: Sequence[Role]) -> Role:
    """Return the role of whole numbers under a name such as NO, ID or T, which is also a country's or a share's code.

    They are more likely costs if the other costs have similar names, are whole numbers too, or stand before them.
    """
    name = grid.name(column)
    cost_columns = [other for other, role in enumerate(roles) if role == "numbers"]
    steps = np.diff(numbers_in(grid.columns[column], "."))
    # Serial numbers, years and hours mostly stay, or step by one.
    mostly_counts = len(grid) >= _STEPPING_ROWS and 3 * np.isin(steps, (0, 1)).sum() > 2 * len(steps)
    counts_rows = mostly_counts or (steps == 1).all() or _counting(grid.columns[column])
    if not cost_columns or counts_rows or name in grid.index_names:
        return "ids"
    follows_costs = cost_columns[0] < column
    if grid.names and not grid.names[column] and follows_costs:
        return "ids or costs"
    if not name.isalpha() or len(name) > _LONGEST_CODE:
        return "ids"

    cost_names = [grid.name(other) for other in cost_columns]
    alike = [
        own for own in cost_names if own.isalpha() and len(own) == len(name) > 1 and own.isupper() == name.isupper()
    ]
    are_costs_whole = all(is_whole(grid.columns[other]) for other in cost_columns)
    follows_labels = any(role in ("dates", "text") for role in roles[:column])
    if 2 * len(alike) > len(cost_columns):
        if follows_costs or (follows_labels and are_costs_whole and name.lower() != "id"):
            return "numbers"
        return "ids or costs" if follows_labels or are_costs_whole else "ids"
    are_all_capitals = all(own.isupper() for own in [name, *cost_names])
    return "ids or costs" if are_all_capitals and are_costs_whole and (follows_costs or follows_labels) else "ids"


def _counting(cells: pa.Array) -> Role | None:
    """Return the role of whole numbers that step by one, or that only keep rising or falling. Others get None."""
    if len(cells) < _STEPPING_ROWS or not is_whole(cells[:_FIRST_ROWS]):
        return None
    steps = np.diff(numbers_in(cells, "."))
    if not ((steps > 0).all() or (steps < 0).all()):
        return None
    if np.median(abs(steps)) == 1 and (len(cells) >= _MONOTONE_ROWS or (abs(steps) == 1).all()):
        return "ids"
    return "ids or costs" if len(cells) >= _MONOTONE_ROWS else None
