"""Take files through the reader's steps, from their bytes to a draft of their cost vectors.

1. Parse, in `archives.py`, `formats.py`, `text.py` and `workbooks.py`. The standard library splits text, calamine reads
   workbooks, and Arrow reads Parquet and holds the cells, so neither pandas nor polars is needed.
2. Find the header and the records, in `sheets.py`, `sections.py` and `header.py`. Each file or sheet becomes a `Grid`.
3. Join the grids, and keep the rows and columns that were asked for, in `parts.py` and `selection.py`.
4. Give each column a role and each row a time, in `roles.py`, `date_parts.py` and `timeline.py`. From those `axes.py`
   tells whether the table is wide, with a cost vector in each row, or long, with a row for each time and item.
5. Shape the cost vectors, in `wide.py`, or in `placement.py`, `long.py` and `resampling.py`.
"""

from collections.abc import Sequence
from dataclasses import replace

from torch_dfot.runtime.files import Unpacker
from torch_dfot.tables.archives import File, unpacked
from torch_dfot.tables.axes import check_may_be_wide, find_axes
from torch_dfot.tables.date_parts import with_joined_parts, with_named_parts
from torch_dfot.tables.gaps import Draft
from torch_dfot.tables.long import long_draft
from torch_dfot.tables.options import Options
from torch_dfot.tables.parts import as_one_table, joined_grid
from torch_dfot.tables.roles import roles_of
from torch_dfot.tables.selection import with_one_level, with_rows_where
from torch_dfot.tables.table import with_notes
from torch_dfot.tables.timeline import Timeline
from torch_dfot.tables.wide import wide_draft


def draft_of(files: Sequence[File], options: Options, inputs: Sequence[str] = ()) -> Draft:
    """Read the cost vectors in these files, with their gaps, and after them the columns of a model's `inputs`."""
    grid = joined_grid([inner for file in files for inner in unpacked(file, Unpacker())], options)
    grid = with_named_parts(replace(grid, markers=options.markers))
    grid, options = with_one_level(grid, options)
    grid, constant_columns = with_rows_where(grid, options)

    # Unless `columns` names a wide table's costs, the reader finds them, and must not take the inputs for some.
    are_costs_named = any(map(grid.has, options.columns or ())) and not options.long_columns
    if not are_costs_named:
        options = replace(options, ignore=[*options.ignore, *inputs])
    roles = roles_of(grid)
    # In a long table, `ignore` may also name items, which are not columns of the grid.
    for column in constant_columns + grid.find([name for name in options.ignore if grid.has(name)]):
        roles[column] = "nothing"
    grid, roles = with_joined_parts(grid, roles)
    if len(grid.parts) > 1:
        grid = as_one_table(grid, roles, Timeline(grid, roles, options))
    timeline = Timeline(grid, roles, options)

    axes = None if are_costs_named else find_axes(grid, roles, timeline, options)
    value_columns = [column for column, role in enumerate(roles) if role == "numbers" and column not in (axes or ())]
    if options.value is not None:
        value_columns = grid.find([options.value])
    elif axes is not None and len(value_columns) > 1:
        value_columns = [column for column in value_columns if not grid.are_missing(column).all()] or value_columns

    if axes is not None and len(value_columns) == 1:
        draft = long_draft(grid, roles, timeline, axes, value_columns[0], options, inputs)
    else:
        if not are_costs_named:
            check_may_be_wide(grid, roles, timeline, axes, value_columns, options)
        draft = wide_draft(grid, roles, timeline, options, inputs)

    table = draft.table
    problem = None if timeline.date is None else timeline.written_stamps(timeline.date).why_undated()
    if problem and table.times is None:
        table = with_notes(table, f"its rows have no times, as {problem}")
    return draft._replace(table=table, is_dated=timeline.date is not None, are_items_named=options.columns is not None)
