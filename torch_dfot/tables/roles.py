"""Tell the columns of costs from those that only label the rows."""

import re
from typing import Literal

import numpy as np
import pyarrow as pa

from torch_dfot.tables.cells import DATE, WITH_UNIT, are_missing, are_numbers, matches, numbers_in
from torch_dfot.tables.grid import TOTALS, Grid
from torch_dfot.tables.options import plain

Role = Literal["numbers", "dates", "ids", "text", "totals", "nothing"]

_DATE_NAMES = re.compile(r"(.*_)?(date|datum|datetime|timestamp)|time")
_DATE_AS_NUMBER = r"^(19|20)\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])$"
# Such a column is an id only if it holds whole numbers.
_ID_NAMES = re.compile(
    r"|unnamed:_\d+|__index_level_\d+__|level_\d|index|idx|key|row|instant|n[or]\.?|.*#|(.*[_.-])?id|id_.*"
    r"|scenario|sample|year|yr|month|week|weekday|day|hour|hr|period|t"
)
# Whole numbers are a counter if they step by one over so many rows, or keep one direction over that many.
_STEPPING_ROWS, _MONOTONE_ROWS = 8, 20
# A column is first judged by so many rows, which spares a pattern match of every cost.
_FIRST_ROWS = 200


def roles_of(grid: Grid) -> list[Role]:
    """What each column holds."""
    roles = [_role_by_content_and_name(grid, column) for column in range(len(grid.columns))]
    numeric = [column for column, role in enumerate(roles) if role == "numbers"]
    if grid.names is None and numeric:  # Only a header can show that an empty column among the costs is a spacer.
        roles = ["numbers" if own == "nothing" and numeric[0] < j < numeric[-1] else own for j, own in enumerate(roles)]
    counters = [column for column in numeric if _is_counter(grid.columns[column])]
    if 2 * len(counters) < len(numeric):  # Otherwise that is what these costs are like.
        for column in counters:
            roles[column] = "ids"
    return roles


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
        filled, dated = ~are_missing(cells), matches(cells, DATE)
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
        filled = ~are_missing(cells)
        if not filled.any():
            return "numbers" if name or matches(cells, ".").any() else "nothing"
        return "dates" if 2 * matches(cells, DATE).sum() > filled.sum() else "text"
    if matches(grid.text(column, _FIRST_ROWS), _DATE_AS_NUMBER).all():
        return "dates"
    if name is None:
        return "numbers"
    if _DATE_NAMES.fullmatch(plain(name)):
        return "dates"
    if (_ID_NAMES.fullmatch(plain(name)) or re.search(r"[a-z]I[Dd]$", name)) and is_whole(cells):
        return "ids"
    return "totals" if name.casefold() in TOTALS else "numbers"


def _is_counter(cells: pa.Array) -> bool:
    if len(cells) < _STEPPING_ROWS or not is_whole(cells[:_FIRST_ROWS]):
        return False
    steps = np.diff(numbers_in(cells, "."))
    is_monotone = (steps > 0).all() or (steps < 0).all()
    return bool(is_monotone and (len(cells) >= _MONOTONE_ROWS or (np.abs(steps) == 1).all()))
