"""Read wide tables, which have a cost vector in each row."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from torch_dfot.runtime.wording import format_list
from torch_dfot.tables.axes import Axes
from torch_dfot.tables.doubts import check_are_totals
from torch_dfot.tables.gaps import Draft
from torch_dfot.tables.grid import Grid, skipped_note
from torch_dfot.tables.long import check_input_is_no_cost, long_draft
from torch_dfot.tables.options import AbsentColumnError, Options
from torch_dfot.tables.roles import LABELLING, Role, calendar_part, check_labels
from torch_dfot.tables.table import Table, with_notes
from torch_dfot.tables.timeline import Timeline
from torch_dfot.tables.times.clocks import start_of

# A first or a last row is taken for the total of the others only if there are at least so many of those.
_FEWEST_SUMMED = 4
# It must agree with their sum to this relative tolerance, which allows for a spreadsheet's rounding.
_SUM_ROUNDING = 1e-4


def wide_draft(grid: Grid, roles: Sequence[Role], timeline: Timeline, options: Options, inputs: Sequence[str]) -> Draft:
    """Read the columns of costs, and after them the columns named in `inputs`."""
    if options.columns is None:
        cost_columns = _cost_columns(grid, roles, options)
        others = [column for column, role in enumerate(roles) if role not in ("numbers", "nothing")]
        if others:
            listing = format_list((f"{grid.name(column)} ({roles[column]})" for column in others), 12)
            grid = grid.with_notes(f"set aside {listing}")
    else:
        cost_columns = grid.find(options.columns)
    input_columns = grid.find(inputs)
    for column, name in zip(input_columns, inputs, strict=True):
        check_input_is_no_cost(column in cost_columns, name)
    if options.repair_dst or options.resample:
        return _draft_through_long_form(grid, timeline, cost_columns, input_columns, options)

    columns = [*cost_columns, *input_columns]
    values = grid.numbers(columns, options.decimal)
    names = None if grid.names is None else tuple(map(grid.name, columns))
    # The rows are labelled by the first unused column of dates, or else of ids, or else of text.
    labelling = [column for wanted in LABELLING for column, role in enumerate(roles) if role == wanted]
    labels = next((tuple(grid.text(column).to_pylist()) for column in labelling if column not in columns), None)

    # A year gives no time to the rows if a week or a quarter beside it subdivides it.
    parts = {calendar_part(grid.name(column)) for column, role in enumerate(roles) if role in ("ids", "text")}
    is_year = timeline.date is not None and calendar_part(grid.name(timeline.date)) == "year"
    stamps = None if is_year and parts - {"year", None} else timeline.row_stamps()
    if stamps is not None:
        stamps.check_has_one_step("set ignore to leave out its times, and keep every row")
    table = Table(values, names, labels, tuple(grid.notes), None if stamps is None else stamps.times)
    draft = Draft(table, lambda row, column: grid.cell(row, columns[column]), len(input_columns))

    for row in (-1, 0):
        kept = np.delete(np.arange(len(values)), row)
        totals = values[kept].sum(0)
        if len(kept) >= _FEWEST_SUMMED and totals.all() and np.allclose(values[row], totals, _SUM_ROUNDING, atol=0):
            note = skipped_note(grid.unit, grid.lines[[row]], "the sum of the others")
            return draft._replace(table=with_notes(table, note)).with_rows(kept)
    return draft


def _cost_columns(grid: Grid, roles: Sequence[Role], options: Options) -> list[int]:
    """Return the columns that hold the costs, and raise an error if another may hold some too."""
    grid.find(options.ignore)  # In a wide table, an ignored name that is no column is an error.
    costs = [column for column, role in enumerate(roles) if role == "numbers"]
    if not costs:
        raise ValueError("it has no column of costs, only dates, ids or text; set columns to name them")
    for column, role in enumerate(roles):
        check_labels(grid, column, role)
        if role == "ids or costs":
            name = grid.name(column)
            raise ValueError(f"{name} may hold ids or costs; set ignore to leave it out, or set columns to name items")
    if totals := [column for column, role in enumerate(roles) if role == "totals"]:
        total_values, values = np.hsplit(grid.numbers(totals + costs, options.decimal), [len(totals)])
        check_are_totals(list(map(grid.name, totals)), total_values, values)
    return costs


def _draft_through_long_form(
    grid: Grid, timeline: Timeline, cost_columns: Sequence[int], input_columns: Sequence[int], options: Options
) -> Draft:
    """Melt a wide table into a long one and pivot it back, since times are repaired and averaged during a pivot."""
    if timeline.date is None or grid.names is None:
        option = "resample" if options.resample else "repair_dst"
        raise AbsentColumnError(f"{option} needs a header and a column of dates")

    # The long table's columns are the date, the time of day if there is one, the inputs, the item and the value.
    kept_columns = [column for column in (timeline.date, timeline.clock, *input_columns) if column is not None]
    names = [grid.name(column) for column in cost_columns]
    rows, items = np.divmod(np.arange(len(grid) * len(names)), len(names))
    values = pa.concat_arrays([grid.text(column) for column in cost_columns]).take(items * len(grid) + rows)
    long = grid.take(rows, kept_columns).with_column("column", pa.array(names).take(items))
    long = long.with_column("the value", values)
    axes = Axes(time=0, item=len(kept_columns), clock=None if timeline.clock is None else 1)
    known_roles: dict[int | None, Role] = {axes.time: "dates", axes.clock: "ids", axes.item: "text"}
    roles = [known_roles.get(column, "numbers") for column in range(len(long.columns))]

    # If the items are numbered periods, the last one that has a value shows how long a day is. So the empty ones are
    # dropped, except for the first item, which stays so that no day vanishes.
    is_unused = long.are_missing(axes.item + 1) & (items > 0) & (start_of(names[0]) is None)
    filled = long.take(np.flatnonzero(~is_unused))
    options = replace(options, ignore=(), columns=None)
    if axes.clock is None and Timeline(filled, roles, options).stamps_with_clock(axes.time, axes.item) is not None:
        long = filled
    else:
        options = replace(options, columns=names)  # The items are not times of day, so they keep the file's order.
    inputs = [grid.name(column) for column in input_columns]
    return long_draft(long, roles, Timeline(long, roles, options), axes, axes.item + 1, options, inputs)
