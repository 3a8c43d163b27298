"""Wide tables, which have a cost vector in each row."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from torch_dfot.tables.axes import Axes
from torch_dfot.tables.gaps import Draft
from torch_dfot.tables.grid import Grid, skipped
from torch_dfot.tables.long import check_apart, long_draft
from torch_dfot.tables.options import Options, find_columns
from torch_dfot.tables.roles import LABELLING, Role, calendar_part
from torch_dfot.tables.table import Table
from torch_dfot.tables.timeline import Timeline
from torch_dfot.tables.times.clocks import start_of
from torch_dfot.tables.times.stamps import Stamps

# A last row is the total of the others if there are so many,
_FEWEST_SUMMED = 4
# and if it agrees with their sum to this share, which allows for a spreadsheet's rounding.
_SUM_ROUNDING = 1e-4


def wide_draft(
    grid: Grid, roles: Sequence[Role], timeline: Timeline, costs: Sequence[int], options: Options, inputs: Sequence[str]
) -> Draft:
    """Read the columns `costs`, and after them those of the inputs."""
    features = find_columns(inputs, grid.names)
    for column, name in zip(features, inputs, strict=True):
        check_apart(column in costs, name)
    if options.repair_dst or options.resample:
        return _through_long_form(grid, timeline, costs, features, options)

    columns = [*costs, *features]
    values = grid.numbers(columns, options.decimal)
    notes = list(grid.notes)
    totals = values[:-1].sum(0)
    if len(values) > _FEWEST_SUMMED and totals.all() and np.allclose(values[-1], totals, _SUM_ROUNDING, 0):
        values = values[:-1]
        notes.append(skipped(grid.unit, grid.lines[-1:], "the sum of the others"))

    labels = [j for kind in LABELLING for j, own in enumerate(roles) if own == kind and j not in columns]
    rows = tuple(grid.text(labels[0], len(values)).to_pylist()) if labels else None
    names = None if grid.names is None else tuple(map(grid.name, columns))
    stamps = _stamps_of_rows(grid, roles, timeline)
    times = None
    if stamps is not None and stamps.times is not None:
        times = stamps.times[: len(values)]
        if change := stamps.change_of_step():
            notes.append(change)
    table = Table(values, names, rows, tuple(notes), times)
    return Draft(table, lambda row, column: grid.cell(row, columns[column]), len(features))


def _stamps_of_rows(grid: Grid, roles: Sequence[Role], timeline: Timeline) -> Stamps | None:
    """Return each row's stamp. A year is none if a week or a quarter beside it says more."""
    parts = {calendar_part(grid.name(j)) for j, role in enumerate(roles) if role in ("ids", "text")}
    is_year = timeline.date is not None and calendar_part(grid.name(timeline.date)) == "year"
    return None if is_year and parts - {"year", None} else timeline.of_rows()


def _through_long_form(
    grid: Grid, timeline: Timeline, costs: Sequence[int], features: Sequence[int], options: Options
) -> Draft:
    """Give each cost a row of its own, since times are repaired and averaged as a long table is pivoted."""
    if timeline.date is None or grid.names is None:
        raise ValueError(f"{'resample' if options.resample else 'repair_dst'} needs a header and a column of dates")
    kept = [j for j in (timeline.date, timeline.clock, *features) if j is not None]
    repeated = grid.take(np.tile(np.arange(len(grid)), len(costs)), kept)
    items = pa.array(list(map(grid.name, costs))).take(np.arange(len(costs)).repeat(len(grid)))
    values = pa.concat_arrays([grid.text(column) for column in costs])
    long = repeated.with_column("column", items).with_column("the value", values)
    roles: list[Role] = ["numbers"] * len(long.columns)
    axes = Axes(0, len(kept), None if timeline.clock is None else 1)
    value = axes.item + 1
    roles[0] = "dates"
    if axes.clock is not None:
        roles[axes.clock] = "ids"
    roles[axes.item] = "text"

    # The last period that has a value shows how long a day is. The first column stays, so that no day vanishes.
    are_numbered = start_of(grid.name(costs[0])) is None
    is_unused = long.are_missing(value) & (np.arange(len(long)) >= len(grid)) & are_numbered
    filled = long.take(np.flatnonzero(~is_unused))
    options = replace(options, ignore=(), columns=None)
    if axes.clock is None and Timeline(filled, roles, options).with_clock(0, axes.item):
        long = filled
    else:
        options = replace(options, columns=list(map(grid.name, costs)))
    inputs = list(map(grid.name, features))
    return long_draft(long, roles, Timeline(long, roles, options), axes, value, options, inputs)
