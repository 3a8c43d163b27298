"""Take files through the reader's steps, from their bytes to a draft of their cost vectors.

The files are parsed and joined into one `Grid`, from which the rows and columns that were asked for are selected. Each
column then gets a role, and each row a time. Those decide whether the table is wide, with a cost vector in each row, or
long, with a row for each time and item.
"""

from collections.abc import Sequence
from dataclasses import replace

from torch_dfot.runtime.wording import format_list
from torch_dfot.tables.archives import File, unpacked
from torch_dfot.tables.axes import Axes, check_may_be_wide, find_axes
from torch_dfot.tables.date_parts import with_joined_parts, with_named_parts
from torch_dfot.tables.formats import reporting_damage
from torch_dfot.tables.gaps import Draft
from torch_dfot.tables.grid import Grid
from torch_dfot.tables.long import long_draft
from torch_dfot.tables.options import Options, find_columns, has_column
from torch_dfot.tables.parts import as_one_table, joined_grid
from torch_dfot.tables.roles import Role, check_labels, roles_of
from torch_dfot.tables.selection import with_one_level, with_rows_where
from torch_dfot.tables.timeline import Timeline
from torch_dfot.tables.wide import wide_draft


def draft_of(files: Sequence[File], options: Options, inputs: Sequence[str] = ()) -> Draft:
    """Read the cost vectors in these files, with their gaps, and after them the columns of a model's `inputs`."""
    with reporting_damage():
        files = [inner for file in files for inner in unpacked(file)]
    grid = joined_grid(files, options)
    grid = replace(grid, markers=options.markers)
    grid = with_named_parts(grid)
    grid, options = with_one_level(grid, options)
    grid, constant_columns = with_rows_where(grid, options)

    # Unless `columns` names a wide table's costs, the reader finds them, and must not take the inputs for some.
    are_costs_named = options.columns is not None and not options.long_columns
    if not are_costs_named:
        options = replace(options, ignore=[*options.ignore, *inputs])

    roles = roles_of(grid)
    # In a long table, `ignore` may also name items, which are not columns of the grid.
    ignored_names = [name for name in options.ignore if has_column(grid.names, name)]
    for column in constant_columns + find_columns(ignored_names, grid.names):
        roles[column] = "nothing"
    grid, roles = with_joined_parts(grid, roles)
    if len(grid.parts) > 1:
        grid = as_one_table(grid, roles, Timeline(grid, roles, options))
    timeline = Timeline(grid, roles, options)

    if are_costs_named:
        cost_columns = find_columns(options.columns or (), grid.names)
        draft = wide_draft(grid, roles, timeline, cost_columns, options, inputs)
    else:
        draft = _long_or_wide_draft(grid, roles, timeline, options, inputs)
    return draft._replace(is_dated=timeline.date is not None)


def _long_or_wide_draft(
    grid: Grid, roles: Sequence[Role], timeline: Timeline, options: Options, inputs: Sequence[str]
) -> Draft:
    """Read a grid as a long table if it has times, items and one column of costs, and otherwise as a wide one."""
    axes = find_axes(grid, roles, timeline, options)
    value_columns = _value_columns(grid, roles, axes, options)
    if axes is not None and len(value_columns) == 1:
        return long_draft(grid, roles, timeline, axes, value_columns[0], options, inputs)

    notes = check_may_be_wide(grid, roles, timeline, axes, value_columns, options)
    find_columns(options.ignore, grid.names)  # In a wide table, an ignored name that is no column is an error.
    cost_columns = _cost_columns(grid, roles)
    set_aside = []
    for column, role in enumerate(roles):
        if role not in ("numbers", "nothing"):
            set_aside.append(f"{grid.name(column)} ({role})")
    if set_aside:
        notes.insert(0, f"set aside {format_list(set_aside, 12)}")
    return wide_draft(grid.with_notes(*notes), roles, timeline, cost_columns, options, inputs)


def _value_columns(grid: Grid, roles: Sequence[Role], axes: Axes | None, options: Options) -> list[int]:
    """Return the columns that may hold a long table's costs. An empty one does not count beside others."""
    if options.value is not None:
        return find_columns([options.value], grid.names)
    numeric = [column for column, role in enumerate(roles) if role == "numbers"]
    if axes is None:
        return numeric

    candidates = [column for column in numeric if column not in axes]
    if len(candidates) == 1:
        return candidates
    filled = [column for column in candidates if not grid.are_missing(column).all()]
    return filled or candidates


def _cost_columns(grid: Grid, roles: Sequence[Role]) -> list[int]:
    """Return the columns that hold a wide table's costs, and raise an error if another may hold some too."""
    numeric = [column for column, role in enumerate(roles) if role == "numbers"]
    if not numeric:
        raise ValueError("it has no column of costs, only dates, ids or text; set columns to name them")
    for column, role in enumerate(roles):
        check_labels(grid, column, role)
        if role == "ids or costs":
            raise ValueError(
                f"{grid.name(column)} may hold ids or costs; set ignore to leave it out, or set columns to name items"
            )
    return numeric
