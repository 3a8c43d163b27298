"""Pivot long tables, which have a row for each time and item.

A *place* is one entry of the pivoted table: a pair of a time and an item. It gets a value only if exactly one row of
the file is for it, and is a gap otherwise.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torch_dfot.runtime.memory import require_memory
from torch_dfot.runtime.wording import format_count, format_list
from torch_dfot.tables.axes import Axes, advice_on_repeats, labels_within
from torch_dfot.tables.doubts import TOTALS, check_are_totals
from torch_dfot.tables.gaps import Draft
from torch_dfot.tables.grid import Grid
from torch_dfot.tables.items import find_items
from torch_dfot.tables.labels import first_rows_of
from torch_dfot.tables.options import Options, find_columns, positions_named
from torch_dfot.tables.placement import Placement, place_rows
from torch_dfot.tables.resampling import resampled
from torch_dfot.tables.roles import Role, check_labels
from torch_dfot.tables.table import Table
from torch_dfot.tables.timeline import Timeline
from torch_dfot.tables.times.daylight import changed_days, repaired

# Pivoting takes so many bytes for each pair of a time and an item.
_BYTES_PER_PLACE = 40


def long_draft(
    grid: Grid,
    roles: Sequence[Role],
    timeline: Timeline,
    axes: Axes,
    value_column: int,
    options: Options,
    inputs: Sequence[str],
) -> Draft:
    """Pivot the costs, and append the `inputs`.

    An input that names one of the file's columns is pivoted too, and gives a column for every item. Any other input
    must name an item that is not among the costs, and gives one column.
    """
    check_labels(grid, axes.time, roles[axes.time])
    placement = place_rows(grid, timeline, axes, options)
    grid = placement.grid
    _, place_codes, counts = np.unique(placement.places, return_inverse=True, return_counts=True)
    if 2 * (counts > 1).sum() > len(counts) and (label_columns := labels_within(grid, roles, place_codes)):
        raise ValueError(
            f"it has several rows for each {axes.described(grid)}; {advice_on_repeats(grid, label_columns)}"
        )

    all_items = _pivoted(placement, value_column, options)
    items = all_items.table.columns or ()
    ignored_names = [name for name in options.ignore if not grid.has(name)]
    find_items(ignored_names, [*grid.all_names(), *items])  # A misspelt name may be meant for a column or for an item.
    ignored = find_items(ignored_names, items)
    wanted = range(len(items)) if options.columns is None else find_items(options.columns, items)
    kept = [item for item in wanted if item not in ignored]
    totals = [item for item in kept if items[item].casefold() in TOTALS and options.columns is None]
    kept = [item for item in kept if item not in totals]
    set_aside = [items[item] for item in totals]
    draft = all_items.with_columns(kept)
    check_are_totals(set_aside, all_items.table.values[:, totals], draft.table.values)

    cost_names = draft.table.columns or ()
    for name in inputs:
        if grid.has(name):
            (column,) = grid.find([name])
            check_input_is_no_cost(column == value_column, name)
            input_names = [f"{grid.name(column)} {item}" for item in cost_names]
            draft = draft.with_inputs(_pivoted(placement, column, options).with_columns(kept), input_names)
        else:
            check_input_is_no_cost(bool(positions_named(name, cost_names)), name)
            draft = draft.with_inputs(all_items.with_columns(find_columns([name], items)), [name])

    rows = format_list(grid.name(column) for column in (axes.time, axes.clock) if column is not None)
    rows, columns = (f"day of {rows}", "time of day") if axes.item == axes.time else (rows, grid.name(axes.item))
    how = f"read {grid.name(value_column)} with a row for each {rows} and a column for each {columns}"
    notes = [*grid.notes, how, *draft.table.notes]
    used = (*axes, value_column)
    set_aside += [grid.name(column) for column, role in enumerate(roles) if column not in used and role != "nothing"]
    if set_aside:
        notes.append(f"set aside {format_list(set_aside)}")
    table = replace(draft.table, notes=tuple(notes))
    return draft._replace(table=table, file_order=first_rows_of(placement.rows.codes))


def check_input_is_no_cost(is_cost: bool, name: str) -> None:
    if is_cost:
        raise ValueError(f"{name} holds costs, so as an input it would give them away; for earlier costs, set lags")


def _pivoted(placement: Placement, value_column: int, options: Options) -> Draft:
    """Put each value of a column in its place, and then repair and resample the times as the options ask."""
    grid = placement.grid
    shape = (len(placement.rows.names), len(placement.items.names))
    size = shape[0] * shape[1]
    description = f"a table of {shape[0]:,} times and {shape[1]:,} items"
    require_memory(_BYTES_PER_PLACE * size, description, "check time and item")

    places = placement.places
    counts = np.bincount(places, minlength=size).reshape(shape)
    sums = np.bincount(places, grid.numbers([value_column], options.decimal)[:, 0], minlength=size).reshape(shape)
    means = sums / np.maximum(counts, 1)
    del sums  # It is as large as the table.
    counts[np.isnan(means)] = 0  # Some publishers list the hour that the clocks skip, and leave its value empty.
    values = np.where(counts == 1, means, np.nan)  # Of two values for one place, neither is to be trusted.

    def explain(row: int, column: int) -> str:
        sources = np.flatnonzero(places == row * shape[1] + column)
        pair = f"{placement.rows.names[row]} and the item {placement.items.names[column]}"
        if len(sources) == 0:
            return f"no {grid.unit} is for {pair}"
        if len(sources) == 1:
            return f"{grid.cell(sources[0], value_column)}, at {pair}"
        return f"{grid.places(sources)} are all for {pair}"

    stamps = placement.row_stamps
    notes = []
    hints = []
    if options.repair_dst:
        days = repaired(values, means, counts, stamps, placement.clocks, options.zone())
        if days:
            notes.append(f"repaired {format_count(len(days), 'day')} of 23 or 25 hours: {format_list(days, 4)}")
    elif stamps.dates is not None and np.isnan(values).any():
        days = changed_days(stamps.dates[stamps.days.codes], counts.sum(1), options.zone())
        if days:
            hints.append(f"the clocks changed on {format_list(days, 4)}; set repair_dst to give such days 24 hours")

    table = Table(values, placement.items.names, placement.rows.names, tuple(notes), stamps.times)
    draft = Draft(table, explain, hints=tuple(hints), clock_samples=placement.clock_samples)
    step = options.step()
    return draft if step is None else resampled(draft, placement, step)
