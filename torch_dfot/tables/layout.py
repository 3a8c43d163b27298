"""From a file's cells to its cost vectors: by row in a wide table, and by time in a long one."""

import re
from collections.abc import Sequence

import numpy as np

from torch_dfot.runtime.wording import listed
from torch_dfot.tables.formats import grid_of
from torch_dfot.tables.gaps import Draft
from torch_dfot.tables.grid import Grid, skipped
from torch_dfot.tables.long import find_time_and_item, pivoted
from torch_dfot.tables.options import Options, find_columns, has_column, plain
from torch_dfot.tables.roles import Role, check_labels, roles_of
from torch_dfot.tables.table import Table

# Beside dates that repeat, a column of this name lists the items, so the other columns are not items.
_ITEM_NAMES = re.compile(r"hour|hr|half_?hour|period|slot|item")
# A last row is the total of the others if there are so many, and it agrees to this share: a spreadsheet's rounding.
_FEWEST_SUMMED, _SUM_ROUNDING = 4, 1e-4


def draft_of(content: bytes, options: Options) -> Draft:
    """The cost vectors in a file, with their gaps."""
    grid = grid_of(content, options)
    roles = roles_of(grid)
    if options.columns is not None and not options.long_columns:
        return _wide(grid, roles, find_columns(options.columns, grid.names), options)
    # In a long table, `ignore` may name items too.
    for column in find_columns([name for name in options.ignore if has_column(grid.names, name)], grid.names):
        roles[column] = "nothing"
    numeric = [column for column, role in enumerate(roles) if role == "numbers"]
    axes = find_time_and_item(grid, roles, options)
    values = [column for column in numeric if column not in (axes or ())]
    if options.value is not None:
        values = find_columns([options.value], grid.names)
    if axes is not None and len(values) == 1:
        return pivoted(grid, roles, *axes, values[0], options)
    if options.long_columns and axes is None:
        raise ValueError(
            "it has neither timestamps with a date and a clock time, nor two columns that make a grid of times and "
            "items; set time and item"
        )
    if axes is not None and (options.long_columns or _ITEM_NAMES.fullmatch(plain(grid.name(axes[1])))):
        raise ValueError(
            f"it has a row for each {grid.name(axes[0])} and {grid.name(axes[1])}; set value to the column of costs, "
            f"among {listed(map(grid.name, values), 20)}; or set columns, to take each row as a cost vector"
        )

    find_columns(options.ignore, grid.names)
    if not numeric:
        raise ValueError("it has no column of costs, only dates, ids or text; set columns to name them")
    for column, role in enumerate(roles):
        check_labels(grid, column, role)
    aside = [f"{grid.name(j)} ({role})" for j, role in enumerate(roles) if role not in ("numbers", "nothing")]
    grid.notes.extend([f"set aside {listed(aside, 12)}"] if aside else [])
    if axes is not None and (axes[0] == axes[1] or axes[1] in numeric):
        grid.notes.append("took each row for a cost vector; if each day is one, set value to the column of its costs")
    return _wide(grid, roles, numeric, options)


def _wide(grid: Grid, roles: Sequence[Role], columns: Sequence[int], options: Options) -> Draft:
    values, notes = grid.numbers(columns, options.decimal), grid.notes
    totals = values[:-1].sum(0)
    if len(values) > _FEWEST_SUMMED and totals.all() and np.allclose(values[-1], totals, _SUM_ROUNDING, 0):
        values, notes = values[:-1], [*notes, skipped(grid.unit, grid.lines[-1:], "the sum of the others")]
    labels = [
        j for kind in ("dates", "ids", "text") for j, role in enumerate(roles) if role == kind and j not in columns
    ]
    rows = tuple(grid.text(labels[0], len(values)).to_pylist()) if labels else None
    names = None if grid.names is None else tuple(map(grid.name, columns))
    return Draft(Table(values, names, rows, tuple(notes)), lambda row, column: grid.cell(row, columns[column]))
