"""From a file's cells to its cost vectors: by row in a wide table, and by time in a long one."""

import re
from collections.abc import Sequence
from dataclasses import replace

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


def draft_of(content: bytes, options: Options, inputs: Sequence[str] = ()) -> Draft:
    """The cost vectors in a file, with their gaps, and after them the columns of a model's `inputs`."""
    grid = grid_of(content, options)
    roles = roles_of(grid)
    if options.columns is not None and not options.long_columns:
        return _wide(grid, roles, find_columns(options.columns, grid.names), inputs, options)
    options = replace(options, ignore=[*options.ignore, *inputs])
    # In a long table, `ignore` may name items too.
    for column in find_columns([name for name in options.ignore if has_column(grid.names, name)], grid.names):
        roles[column] = "nothing"
    numeric = [column for column, role in enumerate(roles) if role == "numbers"]
    axes = find_time_and_item(grid, roles, options)
    values = [column for column in numeric if column not in (axes or ())]
    if options.value is not None:
        values = find_columns([options.value], grid.names)
    if axes is not None and len(values) == 1:
        return _long(grid, roles, axes, values[0], inputs, options)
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
    return _wide(grid, roles, numeric, inputs, options)


def _long(
    grid: Grid, roles: Sequence[Role], axes: tuple[int, int], value: int, inputs: Sequence[str], options: Options
) -> Draft:
    """Pivot the costs, and then each input. One of the file's columns gives an input for every item."""
    draft = pivoted(grid, roles, *axes, value, options)
    items = draft.table.columns or ()
    for name in inputs:
        if has_column(grid.names, name):
            (column,) = find_columns([name], grid.names)
            _check_apart(column == value, name)
            more = pivoted(grid, roles, *axes, column, options)
            draft = draft.with_inputs(more, [f"{grid.name(column)} {item}" for item in items])
        else:
            _check_apart(has_column(items, name), name)
            more = pivoted(grid, roles, *axes, value, replace(options, columns=[name], ignore=()))
            draft = draft.with_inputs(more, [name])
    return draft


def _check_apart(is_cost: bool, name: str) -> None:
    if is_cost:
        raise ValueError(f"{name} holds costs, so as an input it would give them away; for earlier costs, set lags")


def _wide(grid: Grid, roles: Sequence[Role], costs: Sequence[int], inputs: Sequence[str], options: Options) -> Draft:
    features = find_columns(inputs, grid.names)
    for column, name in zip(features, inputs, strict=True):
        _check_apart(column in costs, name)
    columns = [*costs, *features]
    values, notes = grid.numbers(columns, options.decimal), grid.notes
    totals = values[:-1].sum(0)
    if len(values) > _FEWEST_SUMMED and totals.all() and np.allclose(values[-1], totals, _SUM_ROUNDING, 0):
        values, notes = values[:-1], [*notes, skipped(grid.unit, grid.lines[-1:], "the sum of the others")]
    labels = [
        j for kind in ("dates", "ids", "text") for j, role in enumerate(roles) if role == kind and j not in columns
    ]
    rows = tuple(grid.text(labels[0], len(values)).to_pylist()) if labels else None
    names = None if grid.names is None else tuple(map(grid.name, columns))
    table = Table(values, names, rows, tuple(notes))
    return Draft(table, lambda row, column: grid.cell(row, columns[column]), len(features))
